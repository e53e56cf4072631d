"""The sandwich's estimate S of the covariance of a response that is fitted by maximum likelihood.

It is the sum of the outer products of the rows' or the clusters' scores at the largest model. Near
that fit the model is a weighted least squares, so `Covariance` says what the fit takes from each
residual, and that is put back. In a Cox model this is approximate.

S is never formed. It is used through a square root, which turns standard normal "draws" into
changes in the response. A direction is "unseen" if the largest model fits it exactly.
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
    """The rows' scores for one response, at the linear predictor `eta`.

    A row's score for a column is its part of the log-likelihood's derivative in that column's
    coefficient. `observed` has the response and its likelihood. The methods take a matrix Z of
    shape (n, k), with one row for each row of the data.
    """

    observed: Observed
    eta: Floats

    def times(self, which: int, Z: Floats) -> Floats:
        """Return Z multiplied by the n by n matrix that `which` names.

        SCORES turns a column into the rows' scores for it, and TRANSPOSED is its transpose. CURVED
        is minus the log-likelihood's Hessian in eta. DIAGONAL has the rows' weights, and differs
        from CURVED only in a Cox model.
        """
        likelihood = self.observed.likelihood
        y = self.observed.y
        return by_rows(likelihood, y, dense(self.eta), dense(Z.T), which).T

    def by_cluster(self, Z: Floats, labels: Ints) -> Floats:
        """Return each cluster's score for each column of Z."""
        return _sum_by_cluster(self.times(SCORES, Z), labels)

    @cached_property
    def roots(self) -> Floats:
        """The square roots of the weights of the least squares that approximates the fit.

        A row that is never at risk has next to no weight.
        """
        weights = self.times(DIAGONAL, np.ones((len(self.eta), 1)))[:, 0]
        return np.sqrt(np.maximum(weights, 1e-12 * weights.mean()))

    def whitened(self, Z: Floats) -> Floats:
        """Return the columns of Z as that least squares has them, with its weights applied."""
        return self.times(CURVED, Z) / self.roots[:, None]

    def whitening(self, intercept: bool) -> Whitening:
        """Return the whitening of that least squares, which absorbs any strata."""
        strata = self.observed.likelihood.strata
        return Whitening(intercept, self.roots, (strata,) if len(strata) else ())

    def linearised(self, Z: Floats, intercept: bool) -> Residuals:
        """Return the residuals of that least squares. Z has the columns, without the intercept."""
        likelihood = self.observed.likelihood
        roots = self.roots
        # `residuals` is the log-likelihood's gradient in eta.
        working = residuals(likelihood, self.observed.y[None], self.eta)[0] / roots
        # `Residuals.of` applies the weights itself, so they are taken out here.
        features = self.whitened(Z) / roots[:, None]
        return Residuals.of(features, working, self.whitening(intercept))


@dataclass(frozen=True)
class ScoreCovariance:
    """The sandwich estimate S, which is `root() @ root().T`.

    Attributes:
        scores: The rows' scores at the largest model.
        linear: The sandwich estimate for the least squares that approximates that fit.
    """

    scores: RowScores
    linear: Covariance

    def root(self) -> LinearOperator:
        """Return a root of S, with a column for each cluster and then each unseen direction."""
        shape = len(self.scores.eta), self.clusters + self.linear.unseen.shape[1]
        return LinearOperator(shape, self.moves, dtype=float)

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return int(self.linear.labels.max()) + 1

    def moves(self, draws: Floats) -> Floats:
        """Return `root() @ draws`, the change in the response that these draws make.

        There is a draw for each cluster, and then one for each unseen direction. They first give a
        change in each row's residual, which the sensitivities turn into one in its response.
        """
        row_draws = draws[self.linear.labels]
        unseen = self._unseen @ draws[self.clusters :]
        put_back = (self._taken * row_draws + unseen) / self.scores.roots
        from_scores = self.scores.times(TRANSPOSED, row_draws[:, None])
        changes = from_scores + self.scores.times(CURVED, put_back[:, None])
        return changes[:, 0] / self._sensitivities

    def draws(self, V: Floats) -> Floats:
        """Return `root().T @ V`."""
        V = V / self._sensitivities[:, None]
        whitened = self.scores.whitened(V)
        labels = self.linear.labels
        scores = self.scores.by_cluster(V, labels)
        put_back = _sum_by_cluster(self._taken[:, None] * whitened, labels)
        return np.vstack([scores + put_back, self._unseen.T @ whitened])

    def degrees_of_freedom(self, V: Floats) -> float:
        """Return the degrees of freedom of V' S V."""
        whitened = self.scores.whitened(V / self._sensitivities[:, None])
        return self.linear.degrees_of_freedom(np.linalg.qr(whitened)[0])

    @cached_property
    def _taken(self) -> Floats:
        """What the fit takes from each residual: its HC2 or CR3 value, less its plain one."""
        return self.linear.residuals - self.linear.fit.values

    @cached_property
    def _unseen(self) -> Floats:
        """The unseen directions, scaled to the average variance and at least the model's own."""
        return max(self.linear.fit.sigma, 1.0) * self.linear.unseen

    @cached_property
    def _sensitivities(self) -> Floats:
        """The derivative of each row's residual in its response."""
        return sensitivities(self.scores.observed.likelihood, self.scores.eta)


def _sum_by_cluster(V: Floats, labels: Ints) -> Floats:
    return np.column_stack([np.bincount(labels, v) for v in V.T])
