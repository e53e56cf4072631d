"""A statistic's law at the null, with and without selection, in bins for plotting.

The statistic is one coefficient's, on its line, or the length of several coefficients' scores. The
law of a length comes from a ray, which is the line from the null through the observed point, or
from simulated draws.

A `LineLaw` has cells, on each of which `at` gives a log weight. For a selective law, that weight is
the selection probability times the weight of `base_law`, the law before selection. `cell_masses`
integrates a law between any edges, and returns logarithms.
"""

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

BINS = 240  # for a law that can be evaluated
HISTOGRAM_BINS = 36  # for a law that is known only by draws
MARGIN = 3.5  # standard errors shown beyond the observed value
MOST_BOUNDARIES = 40  # of the selection region, at which bins are cut


@stored("NullLaw")
@dataclass(frozen=True, eq=False)
class NullLaw:
    """A statistic's densities at the null, each scaled to a peak of 1.

    Attributes:
        edges: The edges of the bins.
        before: The density in each bin before selection.
        after: The density in each bin given the selection.
        chance: The selection probability in each bin. It is empty if that is not known.
        observed: The observed statistic.
        signed: Whether the statistic is one coefficient's, and not the length of several.
    """

    edges: Floats
    before: Floats
    after: Floats
    chance: Floats
    observed: float
    signed: bool


def of_line(line: Line, law: LineLaw) -> NullLaw:
    """Return the null law of one coefficient's statistic, from the selective law on its line.

    The statistic is measured from its mean at the null, in standard errors.
    """
    # `null` is the value 0 in standard errors from the estimate. `centre` is the mean position
    # there.
    null = line.shift(0.0)
    centre = line.centre(null)
    base_density = base_law(line)
    reach = max(abs(centre), 1) + MARGIN
    s = _edges(centre - reach, centre + reach, law)
    cells = np.concatenate([[-np.inf], s, [np.inf]])
    middles = (s[:-1] + s[1:]) / 2
    unselected = studentised(base_density, line.model.degrees_of_freedom, line.model.is_tilted)
    # The first and the last cell are unbounded, and are not plotted.
    before = _scale_to_peak(cell_masses(unselected, cells, null)[1:-1], s)
    after = _scale_to_peak(cell_masses(law, cells, null)[1:-1], s)
    chance = _chance(law.at(middles), base_density.at(middles))
    return NullLaw(s - centre, before, after, chance, -centre, signed=True)


def of_ray(ray: Ray, law: LineLaw) -> NullLaw:
    """Return the null law of a length. `law` has the selection probability along its ray."""
    observed = float(ray.length())
    # `s` has positions on the ray, whose null is at minus the estimate. `r` has their lengths.
    s = _edges(-ray.estimate, _reach(observed, ray.size) / ray.scale - ray.estimate, law)
    r = ray.length(s)
    middles = (s[:-1] + s[1:]) / 2
    base_density = base_law(ray).at(middles)
    chance = _chance(law.at(middles), base_density)
    masses = base_density + _masses(
        lambda at: lengths.log_density(at, ray.size, ray.degrees_of_freedom), r
    )
    # xlogy(1, x) is log(x), with no warning where x is 0.
    after = _scale_to_peak(masses + special.xlogy(1, chance), r)
    return NullLaw(r, _scale_to_peak(masses, r), after, chance, observed, signed=False)


def of_draws(scores: Floats, observed: Floats, degrees_of_freedom: float) -> NullLaw:
    """Return the null law of a length, from simulated scores that gave the observed selection.

    `scores` has one draw in each row.
    """
    size = len(observed)
    length = float(np.linalg.norm(observed))
    r = np.linspace(0, _reach(length, size), HISTOGRAM_BINS + 1)
    masses = _masses(lambda middles: lengths.log_density(middles, size, degrees_of_freedom), r)
    before = _scale_to_peak(masses, r)
    counts = np.histogram(np.linalg.norm(scores, axis=1), r)[0]
    after = _scale_to_peak(special.xlogy(1, counts), r)
    # Draws that were all accepted do not show the selection probability, so `chance` is empty.
    return NullLaw(r, before, after, np.empty(0), length, signed=False)


def _chance(log_weight: Floats, log_base_density: Floats) -> Floats:
    """Return the selection probability: a law's weight, divided by its base density."""
    log_probability = log_weight - np.maximum(log_base_density, -1e300)
    return np.exp(np.minimum(log_probability, 0)).astype(np.float32)


def _reach(length: float, size: int) -> float:
    """Return the greatest length to show, given the observed length of `size` scores."""
    return float(max(length, np.sqrt(size)) + MARGIN)


def _edges(low: float, high: float, law: LineLaw) -> Floats:
    """Return the edges of equal bins, cut again where the selection region begins or ends."""
    boundaries = law.edges[1:-1][np.diff(np.isinf(law.log_weight))]
    boundaries = boundaries[(low < boundaries) & (boundaries < high)][:MOST_BOUNDARIES]
    return np.union1d(np.linspace(low, high, BINS + 1), boundaries)


def _masses(log_density: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Return the log mass of each bin, by the midpoint rule."""
    widths = np.diff(edges).clip(1e-300)
    return log_density(edges[:-1] + widths / 2) + np.log(widths)


def _scale_to_peak(log_masses: Floats, edges: Floats) -> Floats:
    """Return the density in each bin, scaled to a peak of 1."""
    heights = log_masses - np.log(np.diff(edges).clip(1e-300))
    return np.asarray(np.exp(heights - max(heights.max(), -1e300)), dtype=np.float32)
