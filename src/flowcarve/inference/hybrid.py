"""Hybrid inference (McCloskey, 2024), which limits the length of a selective interval.

With probability 1 - beta, no target that could have been reported is over c standard errors from
its estimate. So a value further away than c is rejected. Any other is tested given the selection
and given that distance, at the second level (alpha - beta) / (1 - beta). On average over
selections, the two steps together have the level alpha. Here beta is alpha / 10, so each c has its
own alpha, and a p-value is the alpha of the c that just rejects.

When a term was only just selected, such an interval can be tiny and lie far from the estimate. So
`inference.table` widens it to hold the naive one.

In this file c is always that distance, and never the whitened parameter. S is the position on a
target's line, and is observed at 0. A shift is a value of the target, in standard errors from its
estimate. A tie is a selection that changes at the observed point itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats
from flowcarve.inference.law import FARTHEST, UNSELECTED, LineLaw, cell_masses, truncated
from flowcarve.models.base import Line
from flowcarve.models.protocols import Ray

SHARE = 0.1  # beta over alpha
SMALLEST = 1e-290  # a p-value under this is reported as 0
MOST_LOG_TARGETS = 600.0  # so that the number of targets does not overflow
STEPS_INWARDS = 8  # at which an end is looked for, since a Student's pivot can turn back


@dataclass(frozen=True)
class Bound:
    """A simultaneous bound on the statistics of all the targets that could be reported.

    The last four attributes are filled in by `at`, for the line or the ray that is tested.

    Attributes:
        log_targets: The logarithm of the number of possible targets.
        dimension: The dimension of the space that they span.
        is_sandwich: Whether a sandwich gives each direction a variance estimate of its own.
        degrees_of_freedom: Those of the model's estimate of its standard errors.
        size: The number of statistics whose length is tested.
        own_freedom: The degrees of freedom of the line that is tested.
        scale: The factor by which a ray scales its length, or 1 for any other line.
    """

    log_targets: float
    dimension: int
    is_sandwich: bool = False
    degrees_of_freedom: float = np.inf
    size: int = 1
    own_freedom: float = np.inf
    scale: float = 1.0

    def at(self, line: Line, size: int = 1) -> "Bound":
        """Return the bound for the length of `size` statistics, or for that of a ray."""
        scale = 1.0
        if isinstance(line, Ray):
            size = line.size
            scale = line.scale
        return replace(
            self,
            degrees_of_freedom=line.model.degrees_of_freedom,
            size=size,
            own_freedom=line.degrees_of_freedom,
            scale=scale,
        )

    def law(self, line: Line, given: LineLaw | None) -> LineLaw:
        """Return the hybrid law on a line. `given` is the selective one, or None after a tie."""
        return HybridLaw.of(line, self, given)

    def term_p_value(
        self, line: Line, size: int, length: float, given: Callable[[float], float]
    ) -> float:
        """Return the p-value of a term of this `size`: see `test`."""
        return self.at(line, size).test(length, given)

    def beta(self, c: float) -> float:
        """Return a bound on the probability that some target's statistic is beyond c.

        It is the lesser of Sidak's bound and Scheffe's.

        Sidak's is 1 - (1 - p)^m, for m targets that each have the tail probability p. Scheffe's is
        the chance that the statistic's length, in all `dimension` directions, is beyond c.
        """
        one_target = lengths.tail(c**2, self.size, self.own_freedom)
        targets = np.exp(min(self.log_targets, MOST_LOG_TARGETS))
        sidak = -np.expm1(special.xlog1py(targets, -one_target))
        squared = (c / self.scale) ** 2
        degrees_of_freedom = self.degrees_of_freedom
        if self.is_sandwich:  # Hotelling's law
            degrees_of_freedom -= self.dimension - 1
            squared *= degrees_of_freedom / self.degrees_of_freedom
        if degrees_of_freedom > 0:
            scheffe = lengths.tail(squared, self.dimension, degrees_of_freedom)
            return float(min(sidak, scheffe))
        return float(min(sidak, 1))

    def second_level(self, c: float) -> float:
        """Return the level of the selective test that goes with c."""
        beta = min(max(self.beta(c), SHARE * SMALLEST), SHARE)
        # This is (alpha - beta) / (1 - beta), since alpha is beta / SHARE.
        return (beta / SHARE - beta) / (1 - beta)

    def p_value(self, c: float) -> float:
        """Return the overall level alpha that goes with c."""
        alpha = self.beta(c) / SHARE
        return min(alpha, 1.0) if alpha > SMALLEST else 0.0

    def reach(self, alpha: float) -> float:
        """Return the c that goes with the overall level alpha."""
        return self.last_rejection(lambda c: self.beta(c) - SHARE * alpha, start=0.0)

    def last_rejection(
        self, evidence: Callable[[float], float], start: float | None = None
    ) -> float:
        """Return the c at which `evidence(c)` stops being positive.

        The search goes upwards from `start`, or else from the c whose alpha is 1. It stops early at
        a c whose alpha is reported as 0.
        """
        low = self.reach(1.0) if start is None else start
        if evidence(low) <= 0:
            return low
        high = 1.3 * low + 1
        while evidence(high) > 0:
            if not self.p_value(high):
                return high
            low = high
            high = 1.3 * low + 1
        return float(optimize.brentq(evidence, low, high, xtol=1e-9, rtol=1e-10))

    def test(self, length: float, given: Callable[[float], float]) -> float:
        """Return the hybrid p-value of a length.

        `given(c)` is its selective p-value, conditional on the length being at most c.
        """

        def evidence(c: float) -> float:
            # The evidence is positive if this c rejects. A length beyond c is always rejected.
            p_value = given(c) if length < c else 0.0
            return float(np.log(self.second_level(c) / max(p_value, SMALLEST / 1e9)))

        return self.p_value(self.last_rejection(evidence))


@dataclass(frozen=True, kw_only=True)
class HybridLaw(LineLaw):
    """The law on a line whose p-values and intervals are the hybrid ones.

    At each shift, it is the selective law, truncated to within the c that just rejects that shift.

    Attributes:
        given: The law given the selection alone.
        line: The target's line.
        bound: The simultaneous bound, filled in for that line.
        is_tied: Whether a tie decided the selection. That leaves no evidence, so only the bound
            rejects.
    """

    given: LineLaw
    line: Line
    bound: Bound
    is_tied: bool = False
    _reaches: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, line: Line, bound: Bound, given: LineLaw | None) -> "HybridLaw":
        """Return the hybrid law on a line. `given` is the selective one, or None after a tie."""
        law = given or UNSELECTED
        cells = law.edges, law.log_weight, law.slope
        return cls(*cells, given=law, line=line, bound=bound.at(line), is_tied=given is None)

    def log_masses(self, shift: float) -> tuple[Floats, Floats]:
        """Return the lower edges and log masses of the cells within c of the shift.

        Only the Monte Carlo errors need them. The observed point is always kept inside.
        """
        low, high = self.line.window(shift, self._reach(shift))
        inside = self.given.times(truncated(min(low, -0.1), max(high, 0.1)))
        return inside.log_masses(shift)

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        c = self._reach(shift)
        two_sided = self.bound.p_value(c)
        if side == "two-sided":
            return two_sided
        # The left tail is the smaller one if most of the mass lies above 0.
        is_tail = (self._odds(shift, c) > 0) == (side == "left")
        return two_sided / 2 if is_tail else 1 - two_sided / 2

    def interval(self, level: float) -> tuple[float, float]:
        c = self.bound.reach(1 - level)
        limit = self.given.odds_at(self.bound.second_level(c))
        return self._end(-1, c, limit), self._end(1, c, limit)

    def _end(self, sign: int, c: float, limit: float) -> float:
        """Return the interval's lower end for a `sign` of -1, or its upper end for 1.

        It is the outermost shift at which the log odds reach `sign * limit`.
        """

        def evidence(distance: float) -> float:
            return sign * self._odds(sign * distance, c) - limit

        # Widen until the shifts at `outer` and `-outer` bracket the end. Then step inwards, to the
        # first shift that is not rejected.
        outer = c
        while evidence(outer) <= 0 or evidence(-outer) > 0:
            outer = 2 * outer
            if outer > FARTHEST:
                return sign * np.inf
        steps = pairwise(np.linspace(outer, -outer, 2 * STEPS_INWARDS + 1))
        far, near = next(pair for pair in steps if evidence(pair[1]) <= 0)
        return sign * float(optimize.brentq(evidence, near, far, xtol=1e-8))

    def _reach(self, shift: float) -> float:
        """Return the c at which this shift is just rejected. The answer is cached."""

        def evidence(c: float) -> float:
            # This is positive if the selective test rejects, at the second level of this c.
            return abs(self._odds(shift, c)) - self.given.odds_at(self.bound.second_level(c))

        if shift not in self._reaches:
            self._reaches[shift] = self.bound.last_rejection(evidence)
        return self._reaches[shift]

    def _odds(self, shift: float, c: float) -> float:
        """Return log P(S > 0) - log P(S < 0), given that S is within c of the shift.

        The result is kept finite, so that a root can be looked for.
        """
        low, high = self.line.window(shift, c)
        if not low < 0 < high:  # the observed point is beyond the bound, which rejects
            return float(np.sign(low + high)) * 1e9
        if self.is_tied:
            return 0.0
        edges = np.array([-np.inf, max(low, -1e300), 0, min(high, 1e300), np.inf])
        _, left, right, _ = cell_masses(self.given, edges, shift).clip(-1e300)
        return float(np.clip(right - left, -1e9, 1e9))
