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

from flowcarve.core.arrays import Floats
from flowcarve.models.row_scores import RowScores, sum_by_cluster
from flowcarve.models.sandwich import Covariance
from flowcarve.solvers.likelihood import sensitivities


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
        from_scores = self.scores.transposed(row_draws[:, None])
        changes = from_scores + self.scores.curved(put_back[:, None])
        return changes[:, 0] / self._sensitivities

    def draws(self, V: Floats) -> Floats:
        """Return `root().T @ V`."""
        V = V / self._sensitivities[:, None]
        whitened = self.scores.whitened(V)
        labels = self.linear.labels
        scores = self.scores.by_cluster(V, labels)
        put_back = sum_by_cluster(self._taken[:, None] * whitened, labels)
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
