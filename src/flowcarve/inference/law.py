"""The selective law on one coefficient's line, and its p-values and intervals.

A line is the set of responses that differ only in one estimate (see `models.base`). A position s on
it is a value of that estimate, and a shift is a value of the true coefficient. Both are in standard
errors from the observed estimate, so the observed position is 0.

The density is normal(s - shift) * weight(s). The weight is the selection probability, times any
factor by which the base density departs from a normal one. On each cell of a grid, log weight(s) =
a + b s, so that, with Z standard normal,

    mass of the cell (low, high) = exp(a + b shift + b^2 / 2) P(low < Z + shift + b < high).

A selection region is a weight with b = 0. A smooth factor is never held constant on a cell, for it
can change by many orders of magnitude across one: `smooth` gives it cells of its own. All sums are
of logarithms, so a statistic far out in a tail keeps its precision. The p-values are the
quantile-based ones of the paper's section 3.3.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.normality import log_normal_mass

FARTHEST = 1e6  # an interval's end beyond this many standard errors is reported as infinite
BEND = 2e-3  # near the estimate, the most that a smooth log weight may depart from a cell's line
FAINT = 50.0  # a log weight this far below the estimate's needs only its leading digits
MOST_HALVINGS = 30  # of a cell, in `smooth`


def log_sum(values: Floats) -> float:
    """Return log(sum(exp(values))), which is -inf if there are no values."""
    if not values.size:
        return -np.inf
    top = values.max()
    if top == -np.inf:
        return -np.inf
    return float(top + np.log(np.exp(values - top).sum()))


@dataclass(frozen=True)
class LineLaw:
    """The law of the position S on a line, at every shift.

    On cell k, the log weight is `log_weight[k] + slope[k] * s`.

    Attributes:
        edges: The edges of the cells. They rise from -inf to inf, and include 0.
        log_weight: The intercept on each cell, or -inf if the cell has no mass.
        slope: The slope on each cell, or one slope for them all.
    """

    edges: Floats
    log_weight: Floats
    slope: Floats | float = 0.0

    @cached_property
    def _slopes(self) -> Floats:
        return np.broadcast_to(self.slope, self.log_weight.shape)

    @cached_property
    def _support(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The lower edges, upper edges, log weights and slopes of the cells with any mass."""
        kept = self.log_weight > -np.inf
        if not kept.any():
            raise RareSelectionError(
                "The selection is too rare to sample: no response on this term's line chose the "
                "same model."
            )
        low, high = self.edges[:-1][kept], self.edges[1:][kept]
        return low, high, self.log_weight[kept], self._slopes[kept]

    @property
    def pieces(self) -> tuple[Floats, Floats]:
        """The starts and the ends of the stretches that have any mass."""
        changes = np.diff(np.isfinite(self.log_weight), prepend=False, append=False)
        return self.edges[changes][::2], self.edges[changes][1::2]

    def log_masses(self, shift: float) -> tuple[Floats, Floats]:
        """Return the lower edge and the unnormalised log mass of each cell with any mass."""
        low, high, log_weight, slope = self._support
        mean = shift + slope
        height = log_weight + slope * (shift + slope / 2)
        return low, height + log_normal_mass(low - mean, high - mean)

    def log_odds(self, shift: float) -> float:
        """Return log P(S > 0) - log P(S < 0), which increases with the shift."""
        low, mass = self.log_masses(shift)
        left = np.searchsorted(low, 0)
        return log_sum(mass[left:]) - log_sum(mass[:left])

    def pivot(self, shift: float) -> float:
        """Return P(S < 0), which is the left-tailed p-value and is uniform at the true shift."""
        return self.p_value(shift, "left")

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        """Return the p-value of a shift. `side` is "two-sided", "left" or "right"."""
        odds = self.reported_odds(self.monotone_odds(shift))
        if side == "two-sided":
            return float(2 * special.expit(-abs(odds)))
        return float(special.expit({"left": -odds, "right": odds}[side]))

    def interval(self, level: float) -> tuple[float, float]:
        """Return the ends of the equal-tailed confidence interval, as shifts."""
        odds = self.odds_at(1 - level)
        return self._solve(-odds), self._solve(odds)

    def monotone_odds(self, shift: float) -> float:
        """Return the log odds, made monotone in the shift. Only a `StudentLaw` changes them."""
        return self.log_odds(shift)

    def reported_odds(self, odds: float) -> float:
        """Return the log odds that a p-value is made from. Only a `ReferredLaw` changes them."""
        return odds

    def odds_at(self, p_value: float) -> float:
        """Return the positive log odds that give this two-sided p-value."""
        return -float(special.logit(p_value / 2))

    def _solve(self, odds: float, start: float = 0.0, step: float = 2.5) -> float:
        """Return the shift with these log odds, searching outwards from `start`.

        The first move is of length `step`. The result is infinite if the search passes `FARTHEST`.
        """

        def gap(shift: float) -> float:
            return float(np.clip(self.log_odds(shift) - odds, -1e9, 1e9))

        sign = 1.0 if gap(start) < 0 else -1.0
        near, far = start, start + step * sign
        while sign * gap(far) < 0:
            if abs(far) > FARTHEST:
                return sign * np.inf
            near, far = far, start + 3 * (far - start)
        return float(optimize.brentq(gap, near, far, xtol=1e-8))

    def times(self, other: "LineLaw") -> "LineLaw":
        """Return the law whose weight is the product of the two laws' weights."""
        edges = np.union1d(self.edges, other.edges)
        ours, theirs = self._cell(edges[:-1]), other._cell(edges[:-1])
        log_weight = self.log_weight[ours] + other.log_weight[theirs]
        return LineLaw(edges, log_weight, self._slopes[ours] + other._slopes[theirs])

    def at(self, s: Floats) -> Floats:
        """Return the log weight at each position."""
        cell = self._cell(s)
        return self.log_weight[cell] + self._slopes[cell] * np.nan_to_num(s)

    def _cell(self, s: Floats) -> Ints:
        """Return the index of the cell that holds each position."""
        return np.searchsorted(self.edges, s, side="right") - 1


UNSELECTED = LineLaw(np.array([-np.inf, 0, np.inf]), np.zeros(2))  # the plain normal law


def cell_masses(law: LineLaw, edges: Floats, shift: float) -> Floats:
    """Return the unnormalised log mass between each two `edges`, which run from -inf to inf."""
    finer = law.times(LineLaw(edges, np.zeros(len(edges) - 1)))
    # `times` returns a plain `LineLaw`, but a subclass has its own way to find the masses.
    finer = replace(law, edges=finer.edges, log_weight=finer.log_weight, slope=finer.slope)
    low, mass = finer.log_masses(shift)
    masses = np.full(len(edges) - 1, -np.inf)
    np.logaddexp.at(masses, np.searchsorted(edges, low, side="right") - 1, mass)
    return masses


def through(s: Floats, log_weight: Floats) -> LineLaw:
    """Return the law of a finite log weight that is known only at the positions `s`.

    The log weight is straight between those positions, and level outside them.
    """
    nodes = np.union1d(s, [0.0])
    heights = np.interp(nodes, s, log_weight)
    slope = np.concatenate([[0], np.diff(heights) / np.diff(nodes), [0]])
    return _from_lines(nodes, np.concatenate([heights[:1], heights]), slope)


def smooth(log_weight: Callable[[Floats], Floats], nodes: Floats) -> LineLaw:
    """Return the law of a finite log weight that can be evaluated anywhere among the nodes.

    The cells between the nodes are halved until the log weight is all but straight on each. Beyond
    the first and the last node, it goes on in a straight line.
    """
    nodes = np.union1d(nodes, [0.0])
    heights = log_weight(nodes)
    # `heights` has the log weight at each node, and `middles` has it at each cell's centre.
    faint = heights[nodes == 0] - FAINT
    middles = log_weight((nodes[:-1] + nodes[1:]) / 2)
    for _ in range(MOST_HALVINGS):
        centres = (nodes[:-1] + nodes[1:]) / 2
        highest = np.maximum(heights[:-1], heights[1:])
        # More curvature is allowed far from the estimate, and where the weight is faint.
        allowed = BEND * (1 + np.abs(centres) + np.maximum(faint - highest, 0))
        curved = np.flatnonzero(np.abs(middles - (heights[:-1] + heights[1:]) / 2) > allowed)
        if not len(curved):
            break
        quarters = (centres[curved] + np.stack([nodes[curved], nodes[curved + 1]])) / 2
        lower, upper = log_weight(quarters.ravel()).reshape(2, -1)
        nodes = np.insert(nodes, curved + 1, centres[curved])
        heights = np.insert(heights, curved + 1, middles[curved])
        middles[curved] = lower
        middles = np.insert(middles, curved + 1, upper)
    # Each chord is raised by its mean gap from a parabola through the cell's three values.
    starts = heights[:-1] + 2 / 3 * (middles - (heights[:-1] + heights[1:]) / 2)
    slope = np.diff(heights) / np.diff(nodes)
    heights = np.concatenate([heights[:1], starts, heights[-1:]])
    return _from_lines(nodes, heights, np.pad(slope, 1, "edge"))


def _from_lines(nodes: Floats, heights: Floats, slope: Floats) -> LineLaw:
    """Return the law whose log weight has these heights and slopes on the nodes' cells.

    Each cell's height is at its lower edge, except that the first cell's is at its upper one.
    """
    edges = np.concatenate([[-np.inf], nodes, [np.inf]])
    return LineLaw(edges, heights - slope * np.concatenate([nodes[:1], nodes]), slope)


def truncated(low: float, high: float) -> LineLaw:
    """Return the normal law truncated to (low, high), which lie on either side of 0."""
    edges = np.unique([-np.inf, low, 0, high, np.inf])
    return LineLaw(edges, np.where((edges[:-1] >= low) & (edges[1:] <= high), 0.0, -np.inf))


def scan_points(null: float, step: float, reach: float, growth: float, far: float) -> Floats:
    """Return rising positions that are dense near 0 and near `null`.

    They are `step` apart within `reach` of either. Beyond that, their distances grow by the factor
    `growth`, until they pass `far`.

    `null` is the mean position if the coefficient is 0. The p-value rests on the points near there,
    and the interval on those near the estimate.
    """
    count = int(np.log(max(far, abs(null), 2 * reach) / reach) / np.log(growth)) + 1
    half = np.append(np.arange(0, reach - step / 2, step), reach * growth ** np.arange(count + 1))
    around_zero = np.concatenate([-half[:0:-1], half])
    around_null = around_zero + np.round(null / step) * step
    # Each point belongs to the nearer of the two centres.
    around_zero = around_zero[abs(around_zero) <= abs(around_zero - null)]
    around_null = around_null[abs(around_null - null) < abs(around_null)]
    return np.unique(np.concatenate([around_zero, around_null, [0]]).round(9))


def midpoints(edges: Floats) -> Floats:
    """Return the middle of each cell. An unbounded cell takes 1 past its finite edge."""
    finite = np.concatenate([edges[1:2] - 2, edges[1:-1], edges[-2:-1] + 2])
    return (finite[:-1] + finite[1:]) / 2
