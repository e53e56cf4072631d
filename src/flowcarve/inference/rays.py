"""The exact test of several coefficients in a linear model (Loftus and Taylor, 2015).

Hold fixed the direction of the group's scores, and all the rest of y. At the null their length is
chi, or its F form if sigma is estimated, truncated to the part of that ray that selects this model.
"""

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import Rng
from flowcarve.inference.coarse import coarse_scan
from flowcarve.inference.direct import exact_law
from flowcarve.inference.law import LineLaw, log_sum
from flowcarve.inference.twins import confirmed_law
from flowcarve.models.base import Ray
from flowcarve.sampling.problem import Problem

SCAN_LEVEL = 0.5  # no interval is wanted, so the scan need not reach the ends of a wide one


def ray_test(problem: Problem, ray: Ray, rng: Rng) -> tuple[LineLaw, float, float]:
    """The pieces of the ray that select the model, the p-value, and its standard error."""

    def p_value(pieces: LineLaw) -> float:
        return ray_p_value(pieces, ray)

    pieces = confirmed_law(problem, ray, SCAN_LEVEL, rng, every_piece=True)
    if not pieces and problem.coarse:
        scan = coarse_scan(problem, ray, rng)
        return scan.law(), p_value(scan.law()), scan.error(p_value)
    pieces = pieces or exact_law(problem, ray, SCAN_LEVEL, rng)
    return pieces, p_value(pieces), 0.0


def ray_p_value(pieces: LineLaw, ray: Ray) -> float:
    r = ray.length(pieces.edges)
    chosen = np.flatnonzero(np.isfinite(pieces.log_weight) & (r[1:] > r[:-1]))
    masses = np.array([lengths.log_mass(r[k], r[k + 1], ray.size, ray.freedom) for k in chosen])
    return float(np.exp(log_sum(masses[pieces.edges[chosen] >= 0]) - log_sum(masses)))
