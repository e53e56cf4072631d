"""Cross-validated losses of fixed designs, for a batch of responses."""

import numpy as np

from flowcarve.arrays import Floats, Ints
from flowcarve.selection.folds import StratifiedFolds, plain_folds


def with_intercept(Z: Floats, intercept: bool) -> Floats:
    return np.column_stack([np.ones(len(Z)), Z]) if intercept else Z


class SquaredError:
    """Mean over folds of the test error of least squares, less the part that all designs share.

    That is a quadratic form in the folds' scores Z_f' y_f, so nothing is refitted.
    """

    def __init__(
        self, designs: list[Floats], folds: int, shuffle: int | None, intercept: bool
    ) -> None:
        self.intercept = intercept
        self.tests = plain_folds(len(designs[0]), folds, shuffle)
        self.bases = [np.linalg.qr(with_intercept(Z, intercept))[0] for Z in designs]
        self.grams = [np.stack([Q[t].T @ Q[t] for t in self.tests]) for Q in self.bases]
        self.inverses = [np.linalg.pinv(np.eye(G.shape[1]) - G, 1e-13, True) for G in self.grams]

    def __call__(self, Y: Floats) -> Floats:
        Y = Y - Y.mean(axis=1, keepdims=True) if self.intercept else Y
        parts = [Y[:, test] for test in self.tests]
        shares = 1 / np.array([len(test) for test in self.tests])
        losses = []
        for Q, grams, inverses in zip(self.bases, self.grams, self.inverses, strict=True):
            scores = np.stack([part @ Q[t] for part, t in zip(parts, self.tests, strict=True)])
            beta = (scores.sum(axis=0) - scores) @ inverses
            losses.append(shares @ np.einsum("fbk,fbk->fb", beta, beta @ grams - 2 * scores))
        return np.stack(losses, axis=1)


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

    def features(self, shared: np.ndarray, train: np.ndarray) -> np.ndarray:
        """A subclass whose features depend on the training rows returns each lane's own."""
        return shared

    def __call__(self, Y: Floats) -> Floats:
        from flowcarve.selection.lanes import LANES, from_lanes, to_lanes
        from flowcarve.selection.newton import nested_losses, shared_features

        shared, pairs = shared_features(self.Z)
        responses = to_lanes(Y, np.float32)
        losses = np.zeros((len(responses), len(self.sizes), LANES))
        for y, labels, loss in zip(
            responses, to_lanes(self.folds.assign(Y), np.int16), losses, strict=True
        ):
            for fold in range(self.folds.count):
                test = (labels == fold).astype(np.float32)
                train = 1 - test
                found = nested_losses(
                    self.features(shared, train),
                    pairs,
                    y,
                    train,
                    test,
                    self.sizes,
                    self.ridge,
                    self.accuracy,
                )
                loss += found / test.sum(axis=0)
        # Equal error rates must tie exactly, whatever the order in which folds were added.
        return from_lanes(losses, len(Y)).round(9) / self.folds.count
