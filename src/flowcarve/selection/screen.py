"""Screening: the terms that, each on its own, are most associated with the response."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.errors import check_whole
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.terms import TermSelector, in_whole_terms


@dataclass(frozen=True)
class Screen(Procedure):
    """The `k` terms with the smallest p-values in a test of each alone, beside any kept ones.

    For a Gaussian or binomial response it is the F-test: among single columns, that takes those
    most correlated with y, of either sign. For counts, survival times, and a binomial response
    with weights or trials, it is the score test.
    """

    k: int

    _takes_estimates = True

    def _bind(self, setting: Setting) -> Selector:
        return in_whole_terms(Strongest(setting, self.k), setting)

    def _event(self) -> str:
        which = "this term being the one" if self.k == 1 else f"these {self.k} terms being those"
        return f"{which} most associated with the response"


class Strongest(TermSelector):
    """The selector of `Screen`, which takes the `count` terms with the strongest tests.

    The base class sets `X` to the candidates, `fixed` to a basis of what is in every model, and
    `starts` to the first column of each term. `screener` gives a number for each response and term,
    and a smaller number means a smaller p-value.
    """

    def __init__(self, setting: Setting, count: int) -> None:
        super().__init__(setting)
        check_whole("k", count, 1, len(self.terms))
        self.count = count
        # The last argument is the largest model's columns, which here are all the candidates.
        self.screener = setting.family.screener(self.X, self.fixed, self.starts, self.X)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return smallest(self.screener(Y), self.count)


def smallest(order: Floats, count: int, rounding: float = 1e-20) -> Ints:
    """Return a 0/1 mask of the `count` smallest numbers in each row of `order`.

    A discrete response gives ties. So numbers that are equal up to a relative 1e-9, or an absolute
    `rounding`, count as tied, and the first of them win.
    """
    last = np.partition(order, count - 1, axis=1)[:, [count - 1]]
    order = np.where(np.isclose(order, last, rtol=1e-9, atol=rounding), last, order)
    chosen = np.zeros(order.shape, dtype=np.int8)
    np.put_along_axis(chosen, np.argsort(order, axis=1, kind="stable")[:, :count], 1, axis=1)
    return chosen


def most_extreme(estimates: Floats, count: int, lowest: bool) -> Ints:
    """Return a 0/1 mask of the `count` highest estimates in each row, or the `lowest`.

    Each row is rescaled first, so that what counts as a tie does not depend on the units.
    """
    sizes = np.maximum(np.abs(estimates).max(axis=1, keepdims=True), 1e-300)
    return smallest((1 if lowest else -1) * estimates / sizes, count, rounding=1e-8)
