"""Tests by the distance from the null, and the intervals that they give.

S is the position on a line, which is observed at 0, and the shift is the value that is tested (see
`inference.law`). The p-value is P(|S - shift| >= |shift|), given the selection.

An equal-tailed test rejects whenever the data lie just inside an edge of the selection region, on
either side. That is as rare as it should be, but the features of one clustering share their edges:
after a near tie, it rejects for most of them at once. This test, that of Chen and Gao (2025),
seldom does.

With `whole_tails` it never does. The tails then count in full, as if nothing were cut from them.
That can only raise a p-value, and leaves it no smaller than the naive one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.normality import log_normal_mass
from flowcarve.inference.law import FARTHEST, LineLaw
from flowcarve.inference.methods import Scanning
from flowcarve.inference.selection_probability import FlowEstimate, SelectionProbability
from flowcarve.models.base import Line
from flowcarve.models.protocols import Ray

# The distances from the estimate at which an interval's end is first looked for.
TRIED = np.concatenate(
    [np.arange(0, 6, 0.25), np.geomspace(6, 60, 16), np.geomspace(100, FARTHEST, 5)]
)


@dataclass(frozen=True)
class SymmetricLaw(LineLaw):
    """A law whose two-sided test is by the distance from the null.

    Attributes:
        whole_tails: Whether the tails count in full, as if the selection cut nothing from them.
    """

    whole_tails: bool = False

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        if side != "two-sided":
            return super().p_value(shift, side)
        return float(np.exp(self._log_p(np.array([shift]))[0]))

    def interval(self, level: float) -> tuple[float, float]:
        """Return the farthest shift on each side that is not rejected."""
        return self._end(-TRIED, np.log1p(-level)), self._end(TRIED, np.log1p(-level))

    def _end(self, shifts: Floats, least: float) -> float:
        """Return the farthest shift, towards `shifts`, whose log p-value is above `least`."""
        last = np.flatnonzero(self._log_p(shifts) > least)[-1]
        if last == len(shifts) - 1:
            return float(shifts[-1] * np.inf)

        def gap(shift: float) -> float:
            return float(max(self._log_p(np.array([shift]))[0], -1e9) - least)

        return float(optimize.brentq(gap, shifts[last], shifts[last + 1], xtol=1e-6))

    def _log_p(self, shifts: Floats) -> Floats:
        """Return the log of the two-sided p-value at each shift.

        On each cell of the law, the density is exp(`height`) times a normal one with this `mean`.
        """
        low, high, log_weight, slope = self._support
        shift = shifts[:, None]
        mean = shift + slope
        height = log_weight + slope * (shift + slope / 2)
        # Cut each cell into its parts below, within and above the observed distance from the shift.
        first, last = (np.clip(shift + sign * np.abs(shift), low, high) for sign in (-1, 1))
        edges = np.stack(np.broadcast_arrays(low, first, last, high)) - mean
        below, within, above = np.logaddexp.reduce(
            height + log_normal_mass(edges[:-1], edges[1:]), axis=2
        )
        if self.whole_tails:
            below = above = special.log_ndtr(-np.abs(shifts))
        # This is the log of tails / (tails + within).
        return special.log_expit(np.logaddexp(below, above) - within)


@dataclass(frozen=True)
class SymmetricScanning(Scanning):
    """A scan that gives a `SymmetricLaw` on each line, and leaves a ray's law as it is."""

    whole_tails: bool = False

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        probability = super().selection_probability(line, level, rng)
        if isinstance(line, Ray):
            return probability
        return probability.then(
            lambda law: SymmetricLaw(law.edges, law.log_weight, law.slope, self.whole_tails)
        )
