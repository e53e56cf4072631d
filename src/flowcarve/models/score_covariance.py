"""The sandwich's estimate S of the covariance of a response that is fitted by maximum likelihood.

It is the sum of the outer products of the rows' or the clusters' scores at the largest model. Near
that fit the model is a weighted least squares, so `Covariance` says what the fit takes from each
residual, and that is put back. In a Cox model this is approximate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.whitening import Whitening
from flowcarve.models.residuals import Residuals
from flowcarve.models.sandwich import Covariance
from flowcarve.solvers.kernels.row_scores import CURVED, DIAGONAL, SCORES, TRANSPOSED, by_rows
from flowcarve.solvers.likelihood import Observed, dense, residuals, sensitivities


@dataclass(frozen=True)
class RowScores:
    """Of a response, at the linear predictor `eta`. Columns have shape (n, k)."""

    observed: Observed
    eta: Floats

    def times(self, which: int, Z: Floats) -> Floats:
        """See `solvers.kernels.row_scores.by_rows`."""
        likelihood, y = self.observed.likelihood, self.observed.y
        return by_rows(likelihood, y, dense(self.eta), dense(Z.T), which).T

    def by_cluster(self, Z: Floats, labels: Ints) -> Floats:
        return _sums(self.times(SCORES, Z), labels)

    @cached_property
    def roots(self) -> Floats:
        """Of the weights of that least squares. A row that is never at risk has next to none."""
        weights = self.times(DIAGONAL, np.ones((len(self.eta), 1)))[:, 0]
        return np.sqrt(np.maximum(weights, 1e-12 * weights.mean()))

    def whitened(self, Z: Floats) -> Floats:
        return self.times(CURVED, Z) / self.roots[:, None]

    def whitening(self, intercept: bool) -> Whitening:
        strata = self.observed.likelihood.strata
        return Whitening(intercept, self.roots, (strata,) if len(strata) else ())

    def linearised(self, Z: Floats, intercept: bool) -> Residuals:
        """Z has the fit's columns, without the intercept."""
        likelihood, roots = self.observed.likelihood, self.roots
        working = residuals(likelihood, self.observed.y[None], self.eta)[0] / roots
        features = self.whitened(Z) / roots[:, None]
        return Residuals.of(features, working, self.whitening(intercept))


@dataclass(frozen=True)
class ScoreCovariance:
    """`linear` is that of the linearised fit. S is `root() @ root().T`."""

    scores: RowScores
    linear: Covariance

    def root(self) -> LinearOperator:
        """It has a column for each cluster, and then one for each direction that is unseen."""
        shape = len(self.scores.eta), self.clusters + self.linear.unseen.shape[1]
        return LinearOperator(shape, self.moves, dtype=float)

    @property
    def clusters(self) -> int:
        return int(self.linear.labels.max()) + 1

    def moves(self, draws: Floats) -> Floats:
        """root @ draws."""
        own, unseen = draws[self.linear.labels], self._unseen @ draws[self.clusters :]
        put_back = (self._taken * own + unseen) / self.scores.roots
        changes = self.scores.times(TRANSPOSED, own[:, None]) + self.scores.times(
            CURVED, put_back[:, None]
        )
        return changes[:, 0] / self._sensitivities

    def draws(self, V: Floats) -> Floats:
        """root.T @ V."""
        V = V / self._sensitivities[:, None]
        whitened, labels = self.scores.whitened(V), self.linear.labels
        own = self.scores.by_cluster(V, labels) + _sums(self._taken[:, None] * whitened, labels)
        return np.vstack([own, self._unseen.T @ whitened])

    def degrees_of_freedom(self, V: Floats) -> float:
        """The degrees of freedom of V' S V."""
        whitened = self.scores.whitened(V / self._sensitivities[:, None])
        return self.linear.degrees_of_freedom(np.linalg.qr(whitened)[0])

    @cached_property
    def _taken(self) -> Floats:
        return self.linear.residuals - self.linear.fit.values

    @cached_property
    def _unseen(self) -> Floats:
        """They get the average variance, and at least the model's own."""
        return max(self.linear.fit.sigma, 1.0) * self.linear.unseen

    @cached_property
    def _sensitivities(self) -> Floats:
        return sensitivities(self.scores.observed.likelihood, self.scores.eta)


def _sums(V: Floats, labels: Ints) -> Floats:
    return np.column_stack([np.bincount(labels, v) for v in V.T])
