"""The selective law on one coefficient's line, and its p-values and intervals.

Positions s and shifts are in standard errors from the estimate; the observed position is 0. The
density is normal(s - shift) * weight(s), with the weight constant on each cell of a grid. All sums
are of logarithms, so a statistic far out in a tail keeps its precision.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from flowcarve.arrays import Floats
from flowcarve.errors import RareSelectionError

FARTHEST = 1e6  # an interval's end beyond this many standard errors is reported as infinite


def log_normal_mass(low: Floats, high: Floats) -> Floats:
    """log P(low < Z < high)."""
    flip = low > -high
    near = special.log_ndtr(np.where(flip, -low, high))
    far = special.log_ndtr(np.where(flip, -high, low))
    with np.errstate(divide="ignore"):
        return np.asarray(near + np.log(-np.expm1(np.minimum(far - near, 0))))


def log_sum(values: Floats) -> float:
    if not values.size or (top := values.max()) == -np.inf:
        return -np.inf
    return float(top + np.log(np.exp(values - top).sum()))


@dataclass(frozen=True)
class LineLaw:
    """`edges` increase and include 0; `log_weight` has one entry for each cell."""

    edges: Floats
    log_weight: Floats

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, int]:
        kept = self.log_weight > -np.inf
        if not kept.any():
            raise RareSelectionError(
                "The selection is too rare to sample: no response on this term's line chose the "
                "same model."
            )
        low, high = self.edges[:-1][kept], self.edges[1:][kept]
        return low, high, self.log_weight[kept], int((high <= 0).sum())

    def log_odds(self, shift: float) -> float:
        """log P(S > 0) - log P(S < 0), which increases with the shift."""
        low, high, log_weight, left = self._cells
        mass = log_weight + log_normal_mass(low - shift, high - shift)
        return log_sum(mass[left:]) - log_sum(mass[:left])

    def pivot(self, shift: float) -> float:
        """P(S < 0): the left-tailed p-value, and uniform at the true shift."""
        return float(special.expit(-self.log_odds(shift)))

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        odds = self.log_odds(shift)
        if side == "two-sided":
            return float(2 * special.expit(-abs(odds)))
        return float(special.expit({"left": -odds, "right": odds}[side]))

    def interval(self, level: float) -> tuple[float, float]:
        odds = float(special.logit((1 + level) / 2))
        return self._solve(-odds), self._solve(odds)

    def _solve(self, odds: float) -> float:
        def gap(shift: float) -> float:
            return float(np.clip(self.log_odds(shift) - odds, -1e9, 1e9))

        sign = 1.0 if gap(0.0) < 0 else -1.0
        near, far = 0.0, 2.5 * sign
        while sign * gap(far) < 0:
            if abs(far) > FARTHEST:
                return sign * np.inf
            near, far = far, 3 * far
        return float(optimize.brentq(gap, near, far, xtol=1e-8))

    def times(self, other: "LineLaw") -> "LineLaw":
        """The law whose weight is the product of the two."""
        edges = np.union1d(self.edges, other.edges)
        return LineLaw(edges, self.at(edges[:-1]) + other.at(edges[:-1]))

    def at(self, s: Floats) -> Floats:
        return np.asarray(self.log_weight[np.searchsorted(self.edges, s, side="right") - 1])


UNSELECTED = LineLaw(np.array([-np.inf, 0, np.inf]), np.zeros(2))


def truncated(low: float, high: float) -> LineLaw:
    """Weight 1 between `low` and `high`, which lie on either side of 0."""
    edges = np.unique([-np.inf, low, 0, high, np.inf])
    return LineLaw(edges, np.where((edges[:-1] >= low) & (edges[1:] <= high), 0.0, -np.inf))


def scan_points(null: float, step: float, reach: float, growth: float, far: float) -> Floats:
    """Points `step` apart within `reach` of 0 and of `null`, then further and further apart."""
    count = int(np.log(max(far, abs(null), 2 * reach) / reach) / np.log(growth)) + 1
    half = np.concatenate(
        [np.arange(0, reach - step / 2, step), reach * growth ** np.arange(count + 1)]
    )
    around = np.concatenate([-half[:0:-1], half])
    moved = around + np.round(null / step) * step
    # Each point belongs to the nearer of the two centres.
    points = np.concatenate(
        [around[abs(around) <= abs(around - null)], moved[abs(moved - null) < abs(moved)], [0]]
    )
    return np.unique(points.round(9))


def midpoints(edges: Floats) -> Floats:
    """A position for each cell. The two unbounded cells take one just past their finite edge."""
    finite = np.concatenate([edges[1:2] - 2, edges[1:-1], edges[-2:-1] + 2])
    return np.asarray((finite[:-1] + finite[1:]) / 2)
