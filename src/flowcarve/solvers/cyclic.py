"""scikit-learn's elastic net and its cross-validation, for many responses at once.

The fit uses cyclic coordinate descent with scikit-learn's stopping rule. A surrogate selector,
which is a fast stand-in for a user's estimator, can then make the same choices as scikit-learn,
even where that stops short of the optimum. Over the training rows, the objective is

    mean((y - X beta)^2) / 2 + alpha * (l1_ratio * |beta|_1 + (1 - l1_ratio) * |beta|^2 / 2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.solvers.kernels.cyclic import TOGETHER, Lanes, Paths, cyclic_paths
from flowcarve.solvers.kernels.lanes import aligned_zeros
from flowcarve.solvers.kernels.packs import LANES


@dataclass(frozen=True)
class CyclicNet:
    """An elastic net that is fitted to the rows `train` of X.

    The methods take Y of shape (batch, n), with a response in each row. Each response has a row of
    m decreasing penalties in `alphas`, of shape (batch, m).

    Attributes:
        tolerance: The tolerance of the stopping rule.
        most_sweeps: The limit on the number of passes through the columns.
    """

    X: Floats
    train: Ints
    intercept: bool
    tolerance: float
    most_sweeps: int
    at_once = LANES  # this many responses cost about as much as one

    def scores(self, Y: Floats) -> Floats:
        """Return X'y on the training rows, after any centring, with shape (batch, p)."""
        return self._centred(Y)[:, self.train] @ self._X[self.train]

    def paths(
        self, Y: Floats, alphas: Floats, l1_ratios: Floats, which: Ints | slice = slice(None)
    ) -> Floats:
        """Return the coefficients of the responses `Y[which]`, with shape (batch, m, p).

        Each of those has its own row of `alphas`, and its own l1_ratio.
        """
        squares = (self._centred(Y)[:, self.train] ** 2).sum(axis=1)
        # The kernel's loss is a sum over the rows, not a mean, so its penalties are this large.
        total = len(self.train) * alphas
        l1_share = l1_ratios[:, None]
        parts = self.scores(Y)[which], squares[which], total * l1_share, total * (1 - l1_share)
        betas = np.empty((*alphas.shape, self.X.shape[1]))
        paths = Paths(*map(np.ascontiguousarray, (*parts, betas)))
        vectors = aligned_zeros(4, len(self._gram), LANES)
        lanes = Lanes(*vectors, *np.zeros((4, LANES)), *np.zeros((2, LANES), np.int64))
        cyclic_paths(self._gram, paths, self.tolerance, self.most_sweeps, lanes)
        return betas

    def errors(self, Y: Floats, alphas: Floats, l1_ratios: Floats, test: Ints) -> Floats:
        """Return the mean squared error on the rows `test`, with shape (batch, m)."""
        beta = self.paths(Y, alphas, l1_ratios)
        X = self._X[test]
        held_out = self._centred(Y)[:, test]
        # |y - X beta|^2 = |y|^2 + beta' (X'X beta - 2 X'y)
        changes = ((beta @ (X.T @ X) - 2 * (held_out @ X)[:, None]) * beta).sum(axis=2)
        return ((held_out**2).sum(axis=1, keepdims=True) + changes) / len(test)

    def _centred(self, Y: Floats) -> Floats:
        """Return each row of Y less its training mean, if there is an intercept."""
        return Y - Y[:, self.train].mean(axis=1, keepdims=True) if self.intercept else Y

    @cached_property
    def _X(self) -> Floats:
        """X, centred on its training rows if there is an intercept."""
        return self._centred(self.X.T).T

    @cached_property
    def _gram(self) -> Floats:
        rows = self._X[self.train]
        return np.pad(rows.T @ rows, (0, -rows.shape[1] % TOGETHER))
