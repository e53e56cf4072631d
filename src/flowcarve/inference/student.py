"""The law on a line when sigma is estimated: Student's t takes the normal's place.

The selection probability stays the same, and the words are those of `inference.law`. Far out, t is
nearly flat. So the pivot, P(S < 0), would turn back as theta moves away, and most intervals would
be unbounded. Three steps prevent that.

1. Beyond `reach` standard errors, which chance all but never gives, the density ends as a normal's.
2. To make up for that, a pivot is read as the distance that would give it with no selection, and
   that distance is referred to t. With no selection the answer is exactly t's.
3. Where the pivot still turns back, it keeps the value that it had reached. That is sound, since
   for any given sigma the evidence against a theta is evidence against all those beyond it.

A sandwich gives each line fewer degrees of freedom than the residuals have. The selector does not
see that extra noise, so it enters only in the second step.

S is the position on the line, and is observed at 0. A shift is theta, the true coefficient, in
standard errors from its estimate. The log odds are log P(S > 0) - log P(S < 0). A `LineLaw`
multiplies its density by a weight, whose logarithm is straight on each of its cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats
from flowcarve.core.normality import log_normal_mass
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.models.base import Line

LEAST_CURVATURE = 0.01  # a segment must be a piece of a normal
SEGMENTS = 48  # of the approximation to t, on each side of 0
GRID_POINTS = 21  # on each side, at which a turn of the pivot is looked for


@dataclass(frozen=True)
class Bell:
    """An approximation to the t density by segments of normal densities.

    Between `edges` k and k + 1, the log density is

        heights[k] - curvatures[k] (x - centres[k])^2 / 2.
    """

    edges: Floats
    heights: Floats
    curvatures: Floats
    centres: Floats


def reach(degrees_of_freedom: float) -> float:
    """Return the distance, in standard errors, beyond which the density ends as a normal's."""
    return float(2 * np.sqrt(degrees_of_freedom) + 6)


@lru_cache(maxsize=64)
def bell(degrees_of_freedom: float) -> Bell:
    """Return the approximation to the t density. Each segment meets log t at both its ends."""
    # `x` has the segments' edges from 0 upwards, which are closest together near 0.
    x = reach(degrees_of_freedom) * np.linspace(0, 1, SEGMENTS + 1) ** 2
    values = -(degrees_of_freedom + 1) / 2 * np.log1p(x**2 / degrees_of_freedom)
    widths = np.diff(x)
    # A fall is minus the slope of the log density.
    exact_falls = (degrees_of_freedom + 1) * x / (degrees_of_freedom + x**2)
    curvatures = np.maximum(np.diff(exact_falls) / widths, LEAST_CURVATURE)
    # These are the falls at the start of each segment. The last segment is the normal tail, which
    # has a curvature of 1.
    falls = np.append(-np.diff(values) / widths - curvatures * widths / 2, exact_falls[-1])
    curvatures = np.append(curvatures, 1)
    heights = values + falls**2 / (2 * curvatures)
    centres = x - falls / curvatures
    return Bell(
        edges=np.concatenate([[-np.inf], -x[:0:-1], x, [np.inf]]),
        heights=np.concatenate([heights[::-1], heights]),
        curvatures=np.concatenate([curvatures[::-1], curvatures]),
        centres=np.concatenate([-centres[::-1], centres]),
    )


@dataclass(frozen=True)
class ReferredLaw(LineLaw):
    """A law whose density stays normal, but whose answers are referred to t.

    It takes only the second of the module's steps, and is for a weight with smooth factors.
    """

    degrees_of_freedom: float = 1.0

    def reported_odds(self, odds: float) -> float:
        if not np.isfinite(odds):
            return odds
        # `_solve` finds the shift at which the law without selection has these log odds.
        distance = self._unselected._solve(min(abs(odds), 1e8))
        tail = special.stdtr(self.degrees_of_freedom, -distance)
        return float(-np.sign(odds) * special.logit(tail))

    def odds_at(self, p_value: float) -> float:
        return self._unselected.log_odds(-special.stdtrit(self.degrees_of_freedom, p_value / 2))

    @cached_property
    def _unselected(self) -> LineLaw:
        """The law with the same density, but no selection."""
        return UNSELECTED


@dataclass(frozen=True)
class StudentLaw(ReferredLaw):
    """A law whose density is that of t, on `residual_degrees_of_freedom`.

    It takes all three of the module's steps. Its answers are referred to t on `degrees_of_freedom`.
    """

    residual_degrees_of_freedom: float = 1.0

    def log_masses(self, shift: float) -> tuple[Floats, Floats]:
        # Cut the cells at the edges of the bell's segments. On each part, a normal density times
        # the weight is another normal density, whose mass has a closed form.
        shape = bell(self.residual_degrees_of_freedom)
        moved = shift + shape.edges
        edges = np.union1d(self.edges, moved)
        cell = self._cell(edges[:-1])
        kept = self.log_weight[cell] > -np.inf
        if not kept.any():
            return super().log_masses(shift)  # which raises
        low, high, cell = edges[:-1][kept], edges[1:][kept], cell[kept]
        segment = np.searchsorted(moved, low, side="right") - 1
        slope = self._slopes[cell]
        centre = shift + shape.centres[segment]
        root = np.sqrt(shape.curvatures[segment])
        mean = centre + slope / root**2
        height = self.log_weight[cell] + shape.heights[segment] + slope * (centre + mean) / 2
        mass = log_normal_mass(root * (low - mean), root * (high - mean))
        return low, height - np.log(root) + mass

    def log_odds(self, shift: float) -> float:
        """Return the log odds. They are cached, since the same shifts come up many times."""
        if shift not in self._known_odds:
            self._known_odds[shift] = super().log_odds(shift)
        return self._known_odds[shift]

    def interval(self, level: float) -> tuple[float, float]:
        limit = self.odds_at(1 - level)
        return self._first_crossing(-limit), self._first_crossing(limit)

    def monotone_odds(self, shift: float) -> float:
        """Return the most extreme log odds on the way from the estimate to this shift."""
        passed = np.copysign(self._grid, shift)[self._grid < abs(shift)]
        odds = [self.log_odds(shift), *map(self.log_odds, passed)]
        return max(odds) if shift > 0 else min(odds)

    def _first_crossing(self, odds: float) -> float:
        """Return the first shift, going out from the estimate, that has these log odds."""
        sign = 1.0 if self.log_odds(0.0) < odds else -1.0
        for start, following in pairwise(sign * self._grid):
            if sign * (self.log_odds(following) - odds) >= 0:
                return self._solve(odds, start, self._grid[1])
        return self._solve(odds, sign * self._grid[-1], self._grid[1])

    @cached_property
    def _grid(self) -> Floats:
        """The distances at which a turn is looked for. Beyond them, the odds only rise."""
        return np.linspace(0, 1.3 * reach(self.residual_degrees_of_freedom), GRID_POINTS)

    @cached_property
    def _known_odds(self) -> dict[float, float]:
        return {}

    @cached_property
    def _unselected(self) -> LineLaw:
        return studentised(UNSELECTED, self.residual_degrees_of_freedom)


def studentised(law: LineLaw, degrees_of_freedom: float, is_smooth: bool = False) -> LineLaw:
    """Return the law with Student's t in the normal's place.

    `degrees_of_freedom` are those of sigma's estimate, and are infinite if sigma is known. With
    `is_smooth`, the density stays normal: see `ReferredLaw`.
    """
    if np.isinf(degrees_of_freedom):
        return law
    cells = law.edges, law.log_weight, law.slope
    if is_smooth:
        return ReferredLaw(*cells, degrees_of_freedom)
    return StudentLaw(*cells, degrees_of_freedom, degrees_of_freedom)


def studentised_on(line: Line, law: LineLaw, is_smooth: bool = False) -> LineLaw:
    """Return the law with the degrees of freedom of this line and of its model."""
    student = studentised(law, line.model.degrees_of_freedom, is_smooth)
    if isinstance(student, ReferredLaw):
        return replace(student, degrees_of_freedom=line.degrees_of_freedom)
    return student
