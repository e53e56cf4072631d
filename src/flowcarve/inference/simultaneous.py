"""Inference that holds for all the coefficients of one model at once, whichever are reported.

A choice made by eye cannot be repeated, so it cannot be conditioned on. But it was a choice among
the coefficients of the full model, and the law of their largest statistic allows for any such one.

`Simultaneous` has the same `law` and `term_p_value` as the hybrid's `Bound`, so callers can use
either. That is why those two methods take arguments that they do not need.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import optimize, special

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats, Ints, stream
from flowcarve.inference.law import LineLaw
from flowcarve.models.base import Line

MOST_VALUES = 2_000_000  # Monte Carlo draws times coefficients
MOST_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Simultaneous:
    """The adjustment that makes p-values and intervals hold for all coefficients at once.

    Attributes:
        correlations: The correlation matrix of the coefficients' estimates.
        terms: The number of terms that the coefficients belong to.
        any_contrast: Whether it must hold for every combination of them too, by Scheffe's bound.
    """

    correlations: Floats
    terms: int
    any_contrast: bool = False
    _levels: dict[float, float] = field(default_factory=dict, init=False)

    def law(self, line: Line, given: LineLaw | None) -> LineLaw:
        """Return the simultaneous form of one coefficient's own law, `given`."""
        assert given, "nothing is conditioned on, so nothing can tie"
        return SimultaneousLaw(given.edges, given.log_weight, given.slope, own=given, bound=self)

    def term_p_value(
        self, line: Line, size: int, length: float, given: Callable[[float], float]
    ) -> float:
        """Return the p-value of a term of several columns, by Sidak's bound over the terms.

        `given(c)` is the term's own p-value if its length is limited to c, so `given(inf)` is its
        plain p-value, p. The result is 1 - (1 - p)^terms.
        """
        return float(-np.expm1(special.xlog1py(self.terms, -given(np.inf))))

    def adjusted(self, p_value: float) -> float:
        """Return the chance that some coefficient has a two-sided p-value as small as this.

        It is count * p_value * E(1 / N), where N is the number of p-values that are so small, given
        that one is (Owen, Maximov and Chertkov, 2019). That is precise far out in the tail too.
        """
        count = len(self.correlations)
        if not 1e-300 < p_value < 1:
            return min(count * p_value, 1.0)
        threshold = -special.ndtri(p_value / 2)
        if self.any_contrast:
            return float(lengths.tail(threshold**2, count, np.inf))
        residuals, which, uniforms = self._draws
        # In each draw, put statistic `which` beyond the threshold, and draw the others given it.
        beyond = -special.ndtri(uniforms * p_value / 2)
        statistics = residuals + beyond[:, None] * self.correlations[which]
        shares = 1 / np.maximum((np.abs(statistics) >= threshold).sum(axis=1), 1)
        return float(np.clip(count * p_value * shares.mean(), p_value, 1))

    def each_alpha(self, alpha: float) -> float:
        """Return the level of each coefficient's own test that gives `alpha` for them all."""
        if self.any_contrast:
            return float(2 * special.ndtr(-lengths.quantile(alpha, len(self.correlations), np.inf)))
        if alpha not in self._levels:
            least = alpha / len(self.correlations) / 2
            own_alpha = optimize.brentq(lambda p: self.adjusted(p) - alpha, least, alpha, rtol=1e-6)
            self._levels[alpha] = float(own_alpha)
        return self._levels[alpha]

    @cached_property
    def _draws(self) -> tuple[Floats, Ints, Floats]:
        """The fixed Monte Carlo draws behind `adjusted`, as three arrays with a row a draw.

        They are the normal statistics less their regression on one of them, the index of that one,
        and a uniform from which to draw its value in the tail.
        """
        rng = stream("simultaneous")
        count = len(self.correlations)
        draws = int(np.clip(MOST_VALUES // count, count, MOST_DRAWS))
        values, vectors = np.linalg.eigh(self.correlations)
        statistics = rng.standard_normal((draws, count)) @ (vectors * np.sqrt(values.clip(0))).T
        which = np.arange(draws) % count
        given = statistics[np.arange(draws), which]
        residuals = statistics - given[:, None] * self.correlations[which]
        uniforms = 1 - rng.random(draws)
        return residuals, which, uniforms


@dataclass(frozen=True, kw_only=True)
class SimultaneousLaw(LineLaw):
    """One coefficient's law, with its p-values and intervals made to hold for them all.

    Attributes:
        own: The coefficient's law before that adjustment.
        bound: The adjustment.
    """

    own: LineLaw
    bound: Simultaneous

    def p_value(self, shift: float, side: str = "two-sided") -> float:
        two_sided = self.bound.adjusted(self.own.p_value(shift))
        if side == "two-sided":
            return two_sided
        return two_sided / 2 if self.own.p_value(shift, side) < 0.5 else 1 - two_sided / 2

    def interval(self, level: float) -> tuple[float, float]:
        return self.own.interval(1 - self.bound.each_alpha(1 - level))
