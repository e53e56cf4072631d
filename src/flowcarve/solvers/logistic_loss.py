"""Losses and likelihood-ratio tests of nested logistic models, for a batch of responses.

A fit minimises sum(log(1 + exp(eta)) - y eta) + |beta|^2 / 2C, as scikit-learn's does.
"""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, batches, with_intercept
from flowcarve.solvers.folds import StratifiedFolds
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.newton import nested_losses, shared_features

AT_ONCE = 256  # responses, so that their features stay in the cache


class LogisticLoss:
    """Mean over stratified folds of the log loss, or error rate, of nested logistic models.

    Model m uses the first `sizes[m]` columns of Z. `C` is scikit-learn's inverse ridge penalty.
    """

    def __init__(
        self,
        Z: Floats,
        sizes: Ints,
        folds: StratifiedFolds,
        intercept: bool,
        C: float = np.inf,
        accuracy: bool = False,
    ) -> None:
        self.Z, self.folds, self.accuracy = with_intercept(Z, intercept), folds, accuracy
        self.sizes = np.asarray(sizes, dtype=np.int64) + intercept
        self.ridge = np.full(self.Z.shape[1], 1 / C, dtype=np.float32)
        self.ridge[: int(intercept)] = 0

    def features(self, shared: np.ndarray, test: np.ndarray) -> np.ndarray:
        """A subclass whose features depend on the training rows returns each lane's own."""
        return shared

    def __call__(self, Y: Floats) -> Floats:
        features = shared_features(self.Z)
        parts = batches(Y, AT_ONCE)
        losses = np.concatenate([self._summed(part, *features) for part in parts])
        # Equal error rates must tie exactly, whatever the order in which folds were added.
        return losses.round(9) / self.folds.count

    def _summed(self, Y: Floats, shared: np.ndarray, pairs: np.ndarray) -> Floats:
        y, labels = to_lanes(Y, np.float32), to_lanes(self.folds.assign(Y), np.int16)
        losses = []
        for fold in range(self.folds.count):
            test = (labels == fold).astype(np.float32)
            Z = self.features(shared, test)
            found = nested_losses(
                Z, pairs, y, 1 - test, test, self.sizes, self.ridge, self.accuracy
            )
            losses.append(found / test.sum(axis=1, keepdims=True))
        return from_lanes(np.sum(losses, axis=0), len(Y))


class DevianceDrops:
    """Twice the fall in the log loss as each column is added: chi-squared, with one degree."""

    def __init__(self, basis: Floats, intercept: bool, alpha: float) -> None:
        n, d = basis.shape
        self.Z, self.pairs = shared_features(np.sqrt(n) * basis)
        self.ridge = np.zeros(d, np.float32)
        self.sizes = np.arange(int(intercept), d + 1)
        self.cut = float(special.chdtri(1, alpha))

    def __call__(self, Y: Floats) -> Floats:
        y = to_lanes(Y, np.float32)
        rows = np.ones_like(y)
        losses = nested_losses(self.Z, self.pairs, y, rows, rows, self.sizes, self.ridge, False)
        return -2 * np.diff(from_lanes(losses, len(Y)), axis=1)
