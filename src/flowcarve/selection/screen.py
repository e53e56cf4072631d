"""Screening: the terms that, each on its own, are most associated with the response."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.checks import check_whole
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.terms import TermSelector


@dataclass(frozen=True)
class Screen(Procedure):
    """The `k` terms with the smallest p-values in a test of each alone, beside any kept ones.

    For a Gaussian or binomial response it is the F-test: among single columns, that takes those
    most correlated with y, of either sign. For counts, survival times, and a binomial response
    with weights or trials, it is the score test.
    """

    k: int

    def _bind(self, setting: Setting) -> Selector:
        return Strongest(setting, self.k)

    def _event(self) -> str:
        which = "this term being the one" if self.k == 1 else f"these {self.k} terms being those"
        return f"{which} most associated with the response"


class Strongest(TermSelector):
    def __init__(self, setting: Setting, count: int) -> None:
        super().__init__(setting)
        check_whole("k", count, 1, len(self.terms))
        self.count = count
        self.screener = setting.family.screener(self.X, self.fixed, self.starts)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        order = self.screener(Y)
        # Equal terms, as a discrete response has, go by their order and not by rounding.
        last = np.partition(order, self.count - 1, axis=1)[:, [self.count - 1]]
        order = np.where(np.isclose(order, last, rtol=1e-9, atol=1e-20), last, order)
        best = np.argsort(order, axis=1, kind="stable")[:, : self.count]
        chosen = np.zeros(order.shape, dtype=np.int8)
        np.put_along_axis(chosen, best, 1, axis=1)
        return chosen
