"""scikit-learn's elastic net and its cross-validation, for a batch of responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.solvers.kernels.cyclic import cyclic_path
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.packs import LANES


@dataclass(frozen=True)
class CyclicNet:
    """Fits to the rows `train` of X. `alphas` are scikit-learn's: (batch, m), and falling."""

    X: Floats
    train: Ints
    intercept: bool
    tolerance: float
    most_sweeps: int
    at_once = LANES  # this many responses cost about as much as one

    def scores(self, Y: Floats) -> Floats:
        return self._centred(Y)[:, self.train] @ self._X[self.train]

    def paths(self, Y: Floats, alphas: Floats, l1_ratios: Floats) -> Floats:
        """Coefficients (batch, m, p). Each response has its own l1_ratio."""
        squares = (self._centred(Y)[:, self.train] ** 2).sum(axis=1, keepdims=True)
        total, share = len(self.train) * alphas, l1_ratios[:, None]
        parts = self.scores(Y), squares, total * share, total * (1 - share)
        scores, squares, penalties, ridges = (to_lanes(part, np.float64) for part in parts)
        found = cyclic_path(
            self._gram, scores, squares, penalties, ridges, self.tolerance, self.most_sweeps
        )
        return from_lanes(found, len(Y))

    def errors(self, Y: Floats, alphas: Floats, l1_ratios: Floats, test: Ints) -> Floats:
        """The mean squared error on the rows `test`: (batch, m)."""
        w, X, held_out = self.paths(Y, alphas, l1_ratios), self._X[test], self._centred(Y)[:, test]
        changes = ((w @ (X.T @ X) - 2 * (held_out @ X)[:, None]) * w).sum(axis=2)
        return ((held_out**2).sum(axis=1, keepdims=True) + changes) / len(test)

    def _centred(self, Y: Floats) -> Floats:
        return Y - Y[:, self.train].mean(axis=1, keepdims=True) if self.intercept else Y

    @property
    def _X(self) -> Floats:
        return self._centred(self.X.T).T

    @cached_property
    def _gram(self) -> Floats:
        rows = self._X[self.train]
        return rows.T @ rows
