"""The number of principal components, chosen by cross-validation."""

from collections.abc import Callable, Sequence

import numpy as np

from flowcarve.arrays import Floats, Ints, Rng, standardise
from flowcarve.errors import FlowcarveError
from flowcarve.selection.base import Design, Selector
from flowcarve.selection.folds import StratifiedFolds
from flowcarve.selection.validation import LogisticLoss


def components(X: Floats, count: int) -> tuple[Floats, Floats]:
    """The first left and right singular vectors of X, as columns.

    Signs follow one rule: each component's loading of largest size is positive.
    """
    left, values, right = np.linalg.svd(X, full_matrices=False)
    rank = int((values > 1e-10 * values[0]).sum())
    if rank < count:
        raise FlowcarveError(f"The predictors have {rank} components; {count} were asked for.")
    right = right[:count]
    signs = np.sign(right[np.arange(count), np.abs(right).argmax(axis=1)])
    return left[:, :count] * signs, right.T * signs


class ComponentCount(Selector):
    """The count with the least loss; the smallest wins a tie."""

    def __init__(
        self, scores: Floats, counts: Sequence[int], loss: Callable[[Floats], Floats]
    ) -> None:
        self.scores, self.counts, self.loss = scores, np.array(counts), loss

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.asarray(self.counts[self.loss(Y).argmin(axis=1), None])

    def design(self, choice: Ints) -> Design:
        return Design(self.scores[:, : choice[0]], tuple(f"PC{k + 1}" for k in range(choice[0])))

    def largest(self, choice: Ints) -> Floats:
        return self.scores


class RefittedLoss(LogisticLoss):
    """Log loss with scaling and PCA refitted on each fold's training rows."""

    def __init__(self, X: Floats, most: int, folds: StratifiedFolds, C: float) -> None:
        X = standardise(X)
        loadings = components(X, most)[1]
        self.scores = X @ loadings
        super().__init__(self.scores, np.arange(most + 1), folds, True, C)
        self.X = np.ascontiguousarray(X, dtype=np.float32)
        self.start = (loadings.sum(axis=1) / np.sqrt(most)).astype(np.float32)
        # With four fewer steps, close eigenvalues change 2% of the study's choices.
        self.steps = min(X.shape[1], 2 * most + 16)

    def features(self, shared: np.ndarray, train: np.ndarray) -> np.ndarray:
        from flowcarve.selection.lanczos import fold_scores

        own = np.ones((len(shared), *train.shape), np.float32)
        fold_scores(self.X, train, self.start, self.steps, own[1:])
        return own


def refitted_pcr(X: Floats, most: int = 4, folds: int = 5, C: float = 1.0) -> ComponentCount:
    """The paper's simulated logistic PCR: 0 to `most` components, by log loss."""
    loss = RefittedLoss(X, most, StratifiedFolds(len(X), folds), C)
    return ComponentCount(loss.scores, range(most + 1), loss)


def single_cell_pcr(scores: Floats, folds: int = 5) -> ComponentCount:
    """The paper's PBMC analysis: one or more fixed components, by accuracy, no intercept."""
    counts = np.arange(1, scores.shape[1] + 1)
    splits = StratifiedFolds(len(scores), folds, shuffle=10)
    loss = LogisticLoss(scores, counts, splits, intercept=False, C=10.0, accuracy=True)
    return ComponentCount(scores, counts.tolist(), loss)
