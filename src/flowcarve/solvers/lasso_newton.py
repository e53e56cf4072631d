"""The lasso for any compiled `Likelihood`, as glmnet defines it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import Folds, StratifiedFolds
from flowcarve.solvers.kernels.lasso_newton import paths
from flowcarve.solvers.kernels.likelihoods import Likelihood
from flowcarve.solvers.likelihood import HeldOut, best_predictor, dense, residuals

TOLERANCE = 1e-4
FOLD_TOLERANCE = 1e-2


class NewtonSolver(LassoSolver):
    """`fixed` has the columns that are not penalised, and X the others.

    Any weights must have a mean of 1.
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
        self.likelihood, self.fixed, self.X = likelihood, fixed, X
        self.ridge, self.groups = float(penalty.ridge), penalty.groups
        self.Xt, self.free = dense(np.hstack([fixed, X]).T), fixed.shape[1]
        self.folds, self.held_out = folds, None
        if isinstance(folds, Folds):
            self.held_out = HeldOut(likelihood, folds.tests(len(X)))

    def scores(self, Y: Floats) -> Floats:
        empty = best_predictor(self.likelihood, self.fixed, Y)
        return residuals(self.likelihood, Y, empty) @ self.X

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        # A short path keeps the active set small.
        alphas, every = np.outer(alpha, [8, 4, 2, 1]), np.arange(len(self.X))
        return self._paths(self.Xt, Y, every, alphas, TOLERANCE)[1][:, -1, self.free :]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        if self.held_out:
            return self._losses(self.held_out, Y, alphas)
        assert isinstance(self.folds, StratifiedFolds)
        found = np.empty((len(Y), self.folds.count, alphas.shape[1]))
        splits, which = np.unique(self.folds.assign(Y), axis=0, return_inverse=True)
        for k, split in enumerate(splits):
            own, tests = which.ravel() == k, [np.flatnonzero(split == f) for f in np.unique(split)]
            found[own] = self._losses(HeldOut(self.likelihood, tests), Y[own], alphas[own])
        return found

    def _losses(self, held_out: HeldOut, Y: Floats, alphas: Floats) -> Floats:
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
        Y, alphas, sizes = dense(Y), dense(alphas), np.ones(len(Xt), dtype=np.int64)
        if self.groups is not None:
            sizes[self.free :] = np.repeat(self.groups, self.groups)
        return paths(self.likelihood, Xt, self.free, sizes, Y, rows, alphas, self.ridge, tolerance)
