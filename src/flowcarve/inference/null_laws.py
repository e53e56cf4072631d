"""A statistic's law at the null, with and without selection, as bins that can be drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats
from flowcarve.core.file_format import stored
from flowcarve.inference.law import LineLaw, cell_masses
from flowcarve.inference.selection_probability import base_law
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line
from flowcarve.models.protocols import Ray

BINS = 240
HISTOGRAM_BINS = 36
MARGIN = 3.5  # standard errors shown beyond the observed value
MOST_BOUNDARIES = 40


@stored("NullLaw")
@dataclass(frozen=True, eq=False)
class NullLaw:
    """Densities between `edges`, each scaled to a peak of 1.

    `chance` is that of the same selection in each bin, and is empty if it is not known. `signed`
    says that the statistic is one coefficient's, and not the length of several.
    """

    edges: Floats
    before: Floats
    after: Floats
    chance: Floats
    observed: float
    signed: bool


def of_line(line: Line, law: LineLaw) -> NullLaw:
    null = line.shift(0.0)
    centre, base_density = line.centre(null), base_law(line)
    reach = max(abs(centre), 1) + MARGIN
    s = _edges(centre - reach, centre + reach, law)
    cells, middles = np.concatenate([[-np.inf], s, [np.inf]]), (s[:-1] + s[1:]) / 2
    before, after = (
        _peaked(cell_masses(each, cells, null)[1:-1], s)
        for each in (
            studentised(base_density, line.model.degrees_of_freedom, line.model.is_tilted),
            law,
        )
    )
    chance = _chance(law.at(middles), base_density.at(middles))
    return NullLaw(s - centre, before, after, chance, -centre, signed=True)


def of_ray(ray: Ray, law: LineLaw) -> NullLaw:
    """`law` has the chance of the same selection along the ray."""
    observed = float(ray.length())
    s = _edges(-ray.estimate, _reach(observed, ray.size) / ray.scale - ray.estimate, law)
    r, middles = ray.length(s), (s[:-1] + s[1:]) / 2
    base_density = base_law(ray).at(middles)
    chance = _chance(law.at(middles), base_density)
    masses = base_density + _masses(
        lambda at: lengths.log_density(at, ray.size, ray.degrees_of_freedom), r
    )
    after = _peaked(masses + special.xlogy(1, chance), r)
    return NullLaw(r, _peaked(masses, r), after, chance, observed, signed=False)


def of_draws(scores: Floats, observed: Floats, degrees_of_freedom: float) -> NullLaw:
    """From simulated scores that selected the same model, one in each row."""
    size, length = len(observed), float(np.linalg.norm(observed))
    r = np.linspace(0, _reach(length, size), HISTOGRAM_BINS + 1)
    before = _peaked(
        _masses(lambda middles: lengths.log_density(middles, size, degrees_of_freedom), r), r
    )
    after = _peaked(special.xlogy(1, np.histogram(np.linalg.norm(scores, axis=1), r)[0]), r)
    return NullLaw(r, before, after, np.empty(0), length, signed=False)


def _chance(log_weight: Floats, log_base_density: Floats) -> Floats:
    """Of the same selection: the weight without its carrier."""
    return np.exp(np.minimum(log_weight - np.maximum(log_base_density, -1e300), 0)).astype(
        np.float32
    )


def _reach(length: float, size: int) -> float:
    return float(max(length, np.sqrt(size)) + MARGIN)


def _edges(low: float, high: float, law: LineLaw) -> Floats:
    """Equal bins, cut again where the selection region begins or ends."""
    boundaries = law.edges[1:-1][np.diff(np.isinf(law.log_weight))]
    boundaries = boundaries[(low < boundaries) & (boundaries < high)][:MOST_BOUNDARIES]
    return np.union1d(np.linspace(low, high, BINS + 1), boundaries)


def _masses(log_density: Callable[[Floats], Floats], edges: Floats) -> Floats:
    widths = np.diff(edges).clip(1e-300)
    return log_density(edges[:-1] + widths / 2) + np.log(widths)


def _peaked(log_masses: Floats, edges: Floats) -> Floats:
    heights = log_masses - np.log(np.diff(edges).clip(1e-300))
    return np.asarray(np.exp(heights - max(heights.max(), -1e300)), dtype=np.float32)
