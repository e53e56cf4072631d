"""Losses and likelihood-ratio tests of nested logistic models, for a batch of responses.

A fit minimises sum(log(1 + exp(eta)) - y eta) + |beta|^2 / 2C, as scikit-learn's does, where eta is
the linear predictor. The kernels fit several responses at once, one in each SIMD lane.

A batch Y has shape (batch, n), with a response in each row. `to_lanes` regroups it as (blocks, n,
LANES), where a block is the LANES responses of one pack, and `from_lanes` undoes that.
`shared_features` returns the columns transposed, and `pairs`, the product of each two of them, from
which the kernel makes its Hessians.
"""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, batches, with_intercept
from flowcarve.solvers.folds import StratifiedFolds
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.newton import nested_losses, shared_features

AT_ONCE = 256  # responses, so that their features stay in the cache


class LogisticLoss:
    """The cross-validated log loss of nested logistic models, on stratified folds.

    Model m uses the first `sizes[m]` columns of Z. `C` is scikit-learn's inverse ridge penalty.
    With `accuracy`, the loss is the error rate.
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
        self.Z = with_intercept(Z, intercept)
        self.folds = folds
        self.accuracy = accuracy
        self.sizes = np.asarray(sizes, dtype=np.int64) + intercept
        self.ridge = np.full(self.Z.shape[1], 1 / C, dtype=np.float32)
        self.ridge[: int(intercept)] = 0  # the intercept is not penalised

    def features(self, shared: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Return the features for the fold whose test rows are marked in `test`.

        Here all responses use the `shared` ones. A subclass whose features depend on the training
        rows returns separate features for each lane.
        """
        return shared

    def __call__(self, Y: Floats) -> Floats:
        """Return each model's mean loss over the folds, with shape (batch, models)."""
        features = shared_features(self.Z)
        parts = batches(Y, AT_ONCE)
        losses = np.concatenate([self._sum_over_folds(part, *features) for part in parts])
        # Equal error rates must tie exactly, whatever the order in which folds were added.
        return losses.round(9) / self.folds.count

    def _sum_over_folds(self, Y: Floats, shared: np.ndarray, pairs: np.ndarray) -> Floats:
        """Return the sum over the folds of each model's mean test loss."""
        y = to_lanes(Y, np.float32)
        labels = to_lanes(self.folds.assign(Y), np.int16)
        losses = []
        for fold in range(self.folds.count):
            test = (labels == fold).astype(np.float32)
            Z = self.features(shared, test)
            # The kernel fits the rows marked in `1 - test`, and sums the loss of those in `test`.
            totals = nested_losses(
                Z, pairs, y, 1 - test, test, self.sizes, self.ridge, self.accuracy
            )
            losses.append(totals / test.sum(axis=1, keepdims=True))
        return from_lanes(np.sum(losses, axis=0), len(Y))


class DevianceDrops:
    """Likelihood-ratio tests that add the columns of an orthonormal basis one at a time.

    Each statistic is referred to chi-squared with one degree of freedom.

    The basis starts with any intercept, which is not tested. A test rejects at level `alpha` if its
    statistic is over `cut`.
    """

    def __init__(self, basis: Floats, intercept: bool, alpha: float) -> None:
        n, d = basis.shape
        self.Z, self.pairs = shared_features(np.sqrt(n) * basis)  # at mean square 1
        self.ridge = np.zeros(d, np.float32)
        self.sizes = np.arange(int(intercept), d + 1)
        self.cut = float(special.chdtri(1, alpha))

    def __call__(self, Y: Floats) -> Floats:
        """Return twice the fall in the log loss as each column is added, shape (batch, tests)."""
        y = to_lanes(Y, np.float32)
        rows = np.ones_like(y)
        # Every row is both fitted and measured. `False` asks for the log loss, not the error count.
        losses = nested_losses(self.Z, self.pairs, y, rows, rows, self.sizes, self.ridge, False)
        return -2 * np.diff(from_lanes(losses, len(Y)), axis=1)
