"""The number of principal components, chosen by cross-validation (the paper's section 6.4).

With the singular value decomposition X = U D V', the columns of V are the loadings and those of X V
are the scores. Model k has the first k scores, and the model with the least cross-validated loss
wins.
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
        loadings = components(X, most)[1]
        scores = X @ loadings
        features = np.hstack([UNPENALISED * setting.kept, scores])
        # The nested losses are those of the first 0, 1, ... features. The last `most` + 1 of those
        # models have every kept column, and from 0 to `most` components.
        loss = setting.family.nested_loss(features, folds)
        return Components(setting.candidates, loadings, scores, lambda Y: loss(Y)[:, -most - 1 :])

    def _event(self) -> str:
        return f"{self.folds}-fold cross-validation choosing this number of principal components"


def components(X: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the first `count` left and right singular vectors of X, as columns.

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
    """A selector whose choice is the number of components with the least loss.

    `loss` maps responses to a loss for each of the `counts`. The first count wins a tie.
    """

    def __init__(self, scores: Floats, counts: Sequence[int], loss: Loss) -> None:
        self.scores = scores
        self.counts = np.array(counts)
        self.loss = loss
        # The candidates are the columns of the choice that takes every component.
        self.candidates = self.design(np.array(scores.shape[1:]))

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.counts[self.loss(Y).argmin(axis=1), None]

    def design(self, choice: Ints) -> Design:
        return Design(self.scores[:, : choice[0]], tuple(f"PC{k + 1}" for k in range(choice[0])))

    def members(self, choices: Ints) -> Bools:
        return np.arange(self.scores.shape[1]) < choices

    def possible(self, columns: int) -> tuple[float, int]:
        """Return the log of the number of counts, and the columns of the largest model.

        The hybrid's bound counts the targets from these. For a Gaussian response that count is too
        high, since an orthogonal component has the same coefficient in every model.
        """
        return np.log(len(self.counts)), columns

    def largest(self, choice: Ints) -> Floats:
        return self.scores


class Components(ComponentCount):
    """The selector of `PCR`, which can also compute the components of `columns` at new rows."""

    def __init__(self, columns: Design, loadings: Floats, scores: Floats, loss: Loss) -> None:
        super().__init__(scores, range(scores.shape[1] + 1), loss)
        self.columns = columns
        self.loadings = loadings

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        assert self.candidates
        old = self.columns.matrix
        varies = np.ptp(old, axis=0) > 0
        new = X.matrix[:, np.isin(X.names, self.columns.names)]
        standardised = (new - old.mean(axis=0))[:, varies] / old.std(axis=0)[varies]
        scores = standardised @ self.loadings[varies]
        return dict(zip(self.candidates.names, scores.T, strict=True))
