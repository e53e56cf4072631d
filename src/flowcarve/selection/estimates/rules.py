"""The built-in rules for estimates: the top k, and those that are significant."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.core.errors import check_among, check_between, check_whole


class Rule(ABC):
    """`count` is the number of estimates in all, of which the rows of Y may have only some."""

    @abstractmethod
    def _masks(self, Y: Floats, errors: Floats, count: int, freedom: float) -> Bools: ...

    @abstractmethod
    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        """Those that decide whether a chosen one still is, if it alone moves."""

    @abstractmethod
    def _event(self) -> str: ...


@dataclass(frozen=True)
class Top(Rule):
    """The `k` highest estimates. `by` may also be "lowest", or "size" for the furthest from 0.

    With `standardize`, each is first divided by its standard error.
    """

    k: int = 1
    by: str = "highest"
    standardize: bool = False

    def _masks(self, Y: Floats, errors: Floats, count: int, freedom: float) -> Bools:
        check_whole("k", self.k, 1, count)
        scores = self._scores(Y, errors)
        last = np.partition(scores, -self.k, axis=1)[:, [-self.k]]
        above, tied = scores > last, scores == last  # of those that tie, the first win
        return above | (tied & (tied.cumsum(axis=1) <= self.k - above.sum(axis=1, keepdims=True)))

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        next_best = np.where(chosen, -np.inf, self._scores(y, errors)).argmax()
        return np.union1d(np.flatnonzero(chosen), [next_best])

    def _scores(self, Y: Floats, errors: Floats) -> Floats:
        check_among("by", self.by, ("highest", "lowest", "size"))
        Y = Y / errors if self.standardize else Y
        return np.abs(Y) if self.by == "size" else Y if self.by == "highest" else -Y

    def _event(self) -> str:
        end = {"size": "furthest from 0"}.get(self.by, self.by)
        place = f"the {end}" if self.k == 1 else f"among the {self.k} {end}"
        return f"being {place}{', in standard errors' * bool(self.standardize)}"


@dataclass(frozen=True)
class Significant(Rule):
    """The estimates whose two-sided p-values are at most `alpha`.

    `adjust` may be "bonferroni", or "bh" for Benjamini and Hochberg's false discovery rate.
    """

    alpha: float = 0.05
    adjust: str | None = None

    def _masks(self, Y: Floats, errors: Floats, count: int, freedom: float) -> Bools:
        check_between("alpha", self.alpha, 0, 1)
        sizes = np.abs(Y) / errors
        if self.adjust is None:
            return sizes >= lengths.quantile(self.alpha, 1, freedom)
        check_among("adjust", self.adjust, ("bonferroni", "bh"))
        if self.adjust == "bonferroni":
            return sizes >= lengths.quantile(self.alpha / count, 1, freedom)
        most = (sizes >= lengths.quantile(self.alpha, 1, freedom)).sum(axis=1).max(initial=1)
        limits = lengths.quantile(self.alpha * np.arange(1, most + 1) / count, 1, freedom)
        passes = -np.sort(-sizes, axis=1)[:, :most] >= limits
        return sizes >= np.where(passes, limits, np.inf).min(axis=1, keepdims=True)

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        return np.flatnonzero(chosen)

    def _event(self) -> str:
        by = {"bonferroni": " after Bonferroni's adjustment", "bh": " as a false discovery rate"}
        return f"being significant at {self.alpha:g}{by.get(self.adjust or '', '')}"


RULES = {"top": Top, "significant": Significant}
