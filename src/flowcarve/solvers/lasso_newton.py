"""The lasso for any compiled `Likelihood`, as glmnet defines it.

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
from flowcarve.solvers.kernels.lasso_newton import FEW, paths
from flowcarve.solvers.kernels.likelihoods import Likelihood
from flowcarve.solvers.likelihood import HeldOut, best_predictor, dense, residuals

TOLERANCE = 1e-4  # for a fit to all rows
FOLD_TOLERANCE = 1e-2  # for a fit in cross-validation


class NewtonSolver(LassoSolver):
    """A lasso that penalises the columns of X, and not those of `fixed`.

    Any weights in the likelihood must have a mean of 1.

    Attributes:
        Xt: The columns of `fixed` and then those of X, transposed. `dense` gives them the memory
            layout that the kernels expect.
        free: The number of leading columns in `Xt` that are not penalised.
        held_out: The folds' rows, with the rule that measures a fit on the test rows. It is None if
            there are no folds, or if they are stratified and so differ between responses.
    """

    at_once = 1
    costly = True
    slack = 1.01

    def __init__(
        self,
        likelihood: Likelihood,
        fixed: Floats,
        X: Floats,
        folds: Folds | StratifiedFolds | None,
        penalty: Penalty,
    ) -> None:
        self.likelihood = likelihood
        self.fixed = fixed
        self.X = X
        self.ridge = float(penalty.ridge)
        self.groups = penalty.groups
        self.Xt = dense(np.hstack([fixed, X]).T)
        self.free = fixed.shape[1]
        self.folds = folds
        self.held_out: HeldOut | None = None
        if isinstance(folds, Folds):
            self.held_out = HeldOut(likelihood, folds.tests(len(X)))

    def scores(self, Y: Floats) -> Floats:
        # This is the linear predictor of the fit to `fixed` alone. The residuals are the
        # log-likelihood's gradient in that predictor.
        empty = best_predictor(self.likelihood, self.fixed, Y)
        return residuals(self.likelihood, Y, empty) @ self.X

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        # Among many columns, coming down from 8 times alpha keeps few in the model at each stage.
        alphas = np.outer(alpha, [8, 4, 2, 1] if len(self.Xt) > FEW else [1])
        all_rows = np.arange(len(self.X))
        return self._paths(self.Xt, Y, all_rows, alphas, TOLERANCE)[1][:, -1, self.free :]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        if self.held_out:
            return self._losses(self.held_out, Y, alphas)
        assert isinstance(self.folds, StratifiedFolds)
        losses = np.empty((len(Y), self.folds.count, alphas.shape[1]))
        # Stratified folds depend on the response, so fit together the responses that share them.
        splits, which = np.unique(self.folds.assign(Y), axis=0, return_inverse=True)
        for k, split in enumerate(splits):
            members = which.ravel() == k
            tests = [np.flatnonzero(split == f) for f in np.unique(split)]
            losses[members] = self._losses(
                HeldOut(self.likelihood, tests), Y[members], alphas[members]
            )
        return losses

    def _losses(self, held_out: HeldOut, Y: Floats, alphas: Floats) -> Floats:
        """Return the losses of responses that share their folds, shape (batch, folds, m)."""
        deviances = []
        for fold, train in enumerate(held_out.trains):
            fit = self._paths(self.Xt, Y, train, alphas, FOLD_TOLERANCE)
            deviances.append(held_out.deviance(fold, self.Xt, fit, dense(Y)))
        return held_out.losses(deviances, Y)

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        Xt = self.Xt[np.append(np.ones(self.free, dtype=bool), support)]

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return residuals(self.likelihood, Y[rows], beta[rows] @ Xt) @ self.X

        betas = self._paths(Xt, Y, np.arange(len(self.X)), alphas, TOLERANCE)[1]
        for beta in betas.swapaxes(0, 1):
            yield beta[:, self.free :], partial(gradient, beta)

    def _paths(
        self, Xt: Floats, Y: Floats, rows: Ints, alphas: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Return the deviances and the coefficients of the fits to `rows`, at each alpha."""
        Y = dense(Y)
        alphas = dense(alphas)
        # Each column gets the size of its group, which is 1 if it stands alone.
        sizes = np.ones(len(Xt), dtype=np.int64)
        if self.groups is not None:
            sizes[self.free :] = np.repeat(self.groups, self.groups)
        return paths(self.likelihood, Xt, self.free, sizes, Y, rows, alphas, self.ridge, tolerance)
