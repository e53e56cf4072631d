"""The lasso for any `Likelihood`, as glmnet defines it.

It minimises the mean negative log-likelihood plus the penalty of `LassoSolver`, by Newton's method
along a warm-started path of penalties.

Y holds a batch of responses, one in each row, and `alphas` has m decreasing penalties for each. A
`Likelihood` describes a logistic, count or Cox model. A deviance is -2 log likelihood, up to a
constant. The public methods are described in `solvers.base.LassoSolver`.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import Folds, StratifiedFolds
from flowcarve.solvers.lasso_paths import FEW, LassoProblem, paths
from flowcarve.solvers.likelihood import Observed, best_predictor, cross_validate, residuals
from flowcarve.solvers.samples import SampleBatch, dense, in_steps

CHEAP_ROWS = 1_000  # responses times rows, whose folds cost less than Python's part in each step


class NewtonSolver(LassoSolver):
    """A lasso that penalises the columns of X, and not those of `fixed`.

    `observed` has the likelihood, in which any weights must have a mean of 1. Its response serves
    only to start the fits, with the information at its fit to `fixed`.
    """

    costly = True
    slack = 1.01

    def __init__(
        self,
        observed: Observed,
        fixed: Floats,
        X: Floats,
        folds: Folds | StratifiedFolds | None,
        penalty: Penalty,
    ) -> None:
        self.observed = observed
        self.likelihood = observed.likelihood
        self.fixed = fixed
        self.X = X
        self.ridge = float(penalty.ridge)
        self.groups = penalty.groups
        self.free = fixed.shape[1]
        self.empty_fit = best_predictor(self.likelihood, fixed, observed.y[None])[0]
        self.problem = self._problem(X, penalty.groups)
        self.folds = folds
        self.at_once = int(np.clip(CHEAP_ROWS // len(X), 1, 4))
        # Stratified folds depend on the response, and the others do not.
        self.folds_of_rows = folds.of_rows(len(X)) if isinstance(folds, Folds) else None

    def _problem(self, X: Floats, groups: Ints | None = None) -> LassoProblem:
        """Return the lasso on the columns of `fixed` and then these."""
        groups = np.ones(X.shape[1], dtype=np.int64) if groups is None else groups
        groups = np.append(np.ones(self.free, dtype=np.int64), groups)
        whole = np.hstack([self.fixed, X])
        covered = whole if whole.shape[1] <= FEW else whole[:, :0]
        information = self.observed.slopes(covered, self.empty_fit)[1] / len(X)
        return LassoProblem(dense(whole.T), self.free, groups, self.ridge, information)

    def scores(self, Y: Floats) -> Floats:
        # This is the linear predictor of the fit to `fixed` alone. The residuals are the
        # log-likelihood's gradient in that predictor.
        empty = best_predictor(self.likelihood, self.fixed, Y) if self.free else np.zeros(1)
        return residuals(self.likelihood, Y, empty) @ self.X

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        return self._paths(self.problem, Y, self._stages(alpha))[:, -1, self.free :]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        assert self.folds
        count = self.folds.count
        losses = []
        for part in in_steps(len(Y), count * _size(self.problem)):
            folds = self.folds_of_rows
            if isinstance(self.folds, StratifiedFolds):
                folds = self.folds.assign(Y[part])
            assert folds is not None
            each = np.repeat(alphas[part], count, axis=0)
            fit = partial(paths, self.problem, alphas=each)
            losses.append(cross_validate(self.likelihood, self.problem.Xt, Y[part], folds, fit))
        return np.concatenate(losses) / 2  # the loss is half the deviance

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        problem = self._problem(self.X[:, support])

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return residuals(self.likelihood, Y[rows], beta[rows] @ problem.Xt) @ self.X

        for beta in self._paths(problem, Y, alphas).swapaxes(0, 1):
            yield beta[:, self.free :], partial(gradient, beta)

    def _paths(self, problem: LassoProblem, Y: Floats, alphas: Floats) -> Floats:
        """Return the coefficients fitted to all rows, with shape (batch, alphas, columns)."""
        betas = [
            paths(problem, SampleBatch(self.likelihood, Y[part]), alphas[part])[1]
            for part in in_steps(len(Y), _size(problem))
        ]
        return np.concatenate(betas)


def _size(problem: LassoProblem) -> int:
    """Return about how many numbers a fit works on: its rows, or some of its matrix if larger."""
    columns, rows = problem.Xt.shape
    return max(rows, columns, min(rows, columns) ** 2 // 10)
