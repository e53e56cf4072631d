"""Hybrid inference (McCloskey, 2024): condition on a simultaneous bound too, to limit the length.

With a chance of 1 - beta, no target that could have been reported is over c standard errors from
its estimate. So reject a value that is further than c. Test any other given the selection and
given that distance, at the level (alpha - beta) / (1 - beta). On average over selections, the two
steps together have the level alpha. Here beta is alpha / 10, so each c has its own alpha.

After a narrow win such an interval can be tiny, and lie far from the estimate. So
`inference.table` widens it to hold the naive one.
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
MOST_LOG_TARGETS = 600.0
STEPS_INWARDS = 8  # at which an end is looked for, since a Student's pivot can turn back


@dataclass(frozen=True)
class Bound:
    """There are exp(`log_targets`) possible targets, in a space of this `dimension`.

    With a sandwich, each direction has a variance of its own. The rest is filled in by `at`.
    """

    log_targets: float
    dimension: int
    is_sandwich: bool = False
    degrees_of_freedom: float = np.inf
    size: int = 1
    own_freedom: float = np.inf
    scale: float = 1.0

    def at(self, line: Line, size: int = 1) -> "Bound":
        """For the length of this many of the model's statistics, or for that of a ray."""
        size, scale = (line.size, line.scale) if isinstance(line, Ray) else (size, 1.0)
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
        """The lesser of Sidak's and Scheffe's bounds on the chance that some target is beyond c."""
        each = lengths.tail(c**2, self.size, self.own_freedom)
        targets = np.exp(min(self.log_targets, MOST_LOG_TARGETS))
        sidak = -np.expm1(special.xlog1py(targets, -each))
        squared, degrees_of_freedom = (c / self.scale) ** 2, self.degrees_of_freedom
        if self.is_sandwich:  # Hotelling's law
            degrees_of_freedom -= self.dimension - 1
            squared *= degrees_of_freedom / self.degrees_of_freedom
        return float(
            min(
                sidak,
                lengths.tail(squared, self.dimension, degrees_of_freedom)
                if degrees_of_freedom > 0
                else 1,
            )
        )

    def second_level(self, c: float) -> float:
        beta = min(max(self.beta(c), SHARE * SMALLEST), SHARE)
        return (beta / SHARE - beta) / (1 - beta)

    def p_value(self, c: float) -> float:
        """The alpha that goes with c."""
        return min(alpha, 1.0) if (alpha := self.beta(c) / SHARE) > SMALLEST else 0.0

    def reach(self, alpha: float) -> float:
        """The c that goes with alpha."""
        return self.last_rejection(lambda c: self.beta(c) - SHARE * alpha, start=0.0)

    def last_rejection(
        self, evidence: Callable[[float], float], start: float | None = None
    ) -> float:
        """The c at which `evidence` stops being positive."""
        low = self.reach(1.0) if start is None else start
        if evidence(low) <= 0:
            return low
        while evidence(high := 1.3 * low + 1) > 0:
            if not self.p_value(low := high):
                return high
        return float(optimize.brentq(evidence, low, high, xtol=1e-9, rtol=1e-10))

    def test(self, length: float, given: Callable[[float], float]) -> float:
        """The p-value of a length. `given(c)` is its p-value among selected ones of at most c."""

        def evidence(c: float) -> float:
            p_value = given(c) if length < c else 0.0
            return float(np.log(self.second_level(c) / max(p_value, SMALLEST / 1e9)))

        return self.p_value(self.last_rejection(evidence))


@dataclass(frozen=True, kw_only=True)
class HybridLaw(LineLaw):
    """At each shift, it is the law `given` the selection, within the c that just rejects there.

    After a tie, `is_tied`, the selection leaves no evidence, and only the bound rejects.
    """

    given: LineLaw
    line: Line
    bound: Bound
    is_tied: bool = False
    _reaches: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, line: Line, bound: Bound, given: LineLaw | None) -> "HybridLaw":
        law = given or UNSELECTED
        cells = law.edges, law.log_weight, law.slope
        return cls(*cells, given=law, line=line, bound=bound.at(line), is_tied=given is None)

    def log_masses(self, shift: float) -> tuple[Floats, Floats]:
        """Only the probes' errors need them. The observed point is kept inside."""
        low, high = self.line.window(shift, self._reach(shift))
        inside = self.given.times(truncated(min(low, -0.1), max(high, 0.1)))
        return inside.log_masses(shift)

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        two_sided = self.bound.p_value(c := self._reach(shift))
        if side == "two-sided":
            return two_sided
        is_tail = (self._odds(shift, c) > 0) == (side == "left")
        return two_sided / 2 if is_tail else 1 - two_sided / 2

    def interval(self, level: float) -> tuple[float, float]:
        c = self.bound.reach(1 - level)
        limit = self.given.odds_at(self.bound.second_level(c))
        return self._end(-1, c, limit), self._end(1, c, limit)

    def _end(self, sign: int, c: float, limit: float) -> float:
        def evidence(distance: float) -> float:
            return sign * self._odds(sign * distance, c) - limit

        outer = c
        while evidence(outer) <= 0 or evidence(-outer) > 0:
            if (outer := 2 * outer) > FARTHEST:
                return sign * np.inf
        steps = pairwise(np.linspace(outer, -outer, 2 * STEPS_INWARDS + 1))
        far, near = next(pair for pair in steps if evidence(pair[1]) <= 0)
        return sign * float(optimize.brentq(evidence, near, far, xtol=1e-8))

    def _reach(self, shift: float) -> float:
        def evidence(c: float) -> float:
            return abs(self._odds(shift, c)) - self.given.odds_at(self.bound.second_level(c))

        if shift not in self._reaches:
            self._reaches[shift] = self.bound.last_rejection(evidence)
        return self._reaches[shift]

    def _odds(self, shift: float, c: float) -> float:
        """Within c of the shift. They are finite, so that a root can be looked for."""
        low, high = self.line.window(shift, c)
        if not low < 0 < high:
            return float(np.sign(low + high)) * 1e9
        if self.is_tied:
            return 0.0
        edges = np.array([-np.inf, max(low, -1e300), 0, min(high, 1e300), np.inf])
        _, left, right, _ = cell_masses(self.given, edges, shift).clip(-1e300)
        return float(np.clip(right - left, -1e9, 1e9))
