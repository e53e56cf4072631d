"""Screening: the terms that, each on its own, are most associated with the response."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng, project_out
from flowcarve.core.checks import check_whole
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.terms import TermSelector


@dataclass(frozen=True)
class Screen(Procedure):
    """The `k` terms with the smallest p-values in an F-test of each alone, beside any kept ones.

    Among single columns, those are the ones most correlated with y, of either sign.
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
        blocks = np.split(self.X, self.starts[1:-1], axis=1)
        self.bases = np.hstack([np.linalg.qr(Z)[0] if Z.shape[1] > 1 else Z for Z in blocks])

    def select(self, Y: Floats, rng: Rng) -> Ints:
        strength = np.add.reduceat((Y @ self.bases) ** 2, self.starts[:-1], axis=1)
        if np.ptp(self.sizes):
            total = (project_out(Y.T, self.fixed) ** 2).sum(axis=0)
            order = self._log_p(strength / np.maximum(total[:, None], 1e-300))
        else:
            order = -strength / np.maximum(strength.max(axis=1, keepdims=True), 1e-300)
        # Equal terms, as a discrete response has, go by their order and not by rounding.
        best = np.argsort(order.round(12), axis=1, kind="stable")[:, : self.count]
        chosen = np.zeros(order.shape, dtype=np.int8)
        np.put_along_axis(chosen, best, 1, axis=1)
        return chosen

    def _log_p(self, shares: Floats) -> Floats:
        from flowcarve.kernels.steps import log_f_tails  # numba is slow to import

        freedom = max(len(self.fixed) - self.fixed.shape[1], self.sizes.max() + 1)
        return log_f_tails(-np.log1p(-np.minimum(shares, 1 - 1e-15)), self.sizes, float(freedom))
