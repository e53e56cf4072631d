"""The number of principal components, chosen by cross-validation (the paper's section 6.4).

With X = U D V', model k has the first k columns of X V, and the least loss wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, standardise
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.design import Design
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.solvers.base import Loss

UNPENALISED = 100.0  # a column on this scale hardly feels the ridge in a logistic fold


@dataclass(frozen=True)
class PCR(Procedure):
    """Up to `max_components` principal components of standardised X, by cross-validation."""

    max_components: int = 8
    folds: int = 5
    shuffle: int | None = None

    _chooses_columns = False

    def _bind(self, setting: Setting) -> Selector:
        folds = setting.folds(self.folds, self.shuffle)
        check_whole("max_components", self.max_components, 1, 50)
        X = standardise(setting.candidates.matrix)
        most = max(1, min(self.max_components, np.linalg.matrix_rank(X, rtol=1e-9), len(X) // 3))
        scores = X @ (loadings := components(X, most)[1])
        features = np.hstack([UNPENALISED * setting.kept, scores])
        loss = setting.family.nested_loss(features, folds)
        return Components(setting.candidates, loadings, scores, lambda Y: loss(Y)[:, -most - 1 :])

    def _event(self) -> str:
        return f"{self.folds}-fold cross-validation choosing this number of principal components"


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

    def __init__(self, scores: Floats, counts: Sequence[int], loss: Loss) -> None:
        self.scores, self.counts, self.loss = scores, np.array(counts), loss
        self.candidates = self.design(np.array(scores.shape[1:]))

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.counts[self.loss(Y).argmin(axis=1), None]

    def design(self, choice: Ints) -> Design:
        return Design(self.scores[:, : choice[0]], tuple(f"PC{k + 1}" for k in range(choice[0])))

    def members(self, choices: Ints) -> Bools:
        return np.arange(self.scores.shape[1]) < choices

    def possible(self, columns: int) -> tuple[float, int]:
        """The components are orthogonal, so a Gaussian response has fewer targets still."""
        return np.log(len(self.counts)), columns

    def largest(self, choice: Ints) -> Floats:
        return self.scores


class Components(ComponentCount):
    """Those of the standardised `columns`."""

    def __init__(self, columns: Design, loadings: Floats, scores: Floats, loss: Loss) -> None:
        super().__init__(scores, range(scores.shape[1] + 1), loss)
        self.columns, self.loadings = columns, loadings

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        assert self.candidates
        own, varies = self.columns.matrix, np.ptp(self.columns.matrix, axis=0) > 0
        new = X.matrix[:, np.isin(X.names, self.columns.names)]
        standardised = (new - own.mean(axis=0))[:, varies] / own.std(axis=0)[varies]
        return dict(
            zip(self.candidates.names, (standardised @ self.loadings[varies]).T, strict=True)
        )
