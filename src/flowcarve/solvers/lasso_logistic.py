"""The logistic lasso for a batch of responses, along warm-started paths.

It minimises mean(log(1 + exp(eta)) - y eta) + alpha * |beta|_1, as glmnet does.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from flowcarve.core.arrays import (
    Bools,
    Floats,
    with_intercept,
)
from flowcarve.kernels.lanes import LANES, from_lanes, to_lanes
from flowcarve.kernels.lasso_logistic import logistic_path
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import Folds, StratifiedFolds

TOLERANCE = 1e-3
FOLD_TOLERANCE = 1e-2


class LogisticSolver(LassoSolver):
    """Log loss, in single precision, with stratified folds drawn for each response."""

    costly = True
    slack = 1.01

    def __init__(self, X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty) -> None:
        self.X, fixed = penalty.penalised(X, intercept), with_intercept(penalty.kept, intercept)
        self.Xt = np.ascontiguousarray(np.hstack([fixed, self.X]).T, dtype=np.float32)
        self.intercept, self.penalty, self.free = intercept, penalty, fixed.shape[1]
        self.ridge = np.float32(penalty.ridge)
        self.folds = folds and StratifiedFolds(len(X), folds.count, folds.shuffle)

    def scores(self, Y: Floats) -> Floats:
        if self.penalty.kept.shape[1]:
            fixed = self.Xt[: self.free]
            beta = self._paths(fixed, Y, np.full((len(Y), 1), 1 / len(self.X)))[0]
            return np.asarray((Y - special.expit(beta @ fixed)) @ self.X)
        if self.intercept:
            return Y @ self.X
        return np.asarray(Y @ self.X - self.X.sum(axis=0) / 2)  # the empty model predicts one half

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        # A short path keeps the active set small.
        return self._paths(self.Xt, Y, np.outer(alpha, [8, 4, 2, 1]))[-1][:, self.free :]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        assert self.folds
        labels, grids = to_lanes(self.folds.assign(Y), np.int16), to_lanes(alphas, np.float32)
        losses = np.zeros((len(grids), self.folds.count, *grids.shape[1:]))
        no_betas = np.empty((0, 0, LANES), np.float32)
        for y, label, grid, loss in zip(
            to_lanes(Y, np.float32), labels, grids, losses, strict=True
        ):
            for fold in range(self.folds.count):
                train = (label != fold).astype(np.float32)
                size = train.sum(axis=0)
                loss[fold] = logistic_path(
                    self.Xt, self.free, y, train, grid * size, self.ridge, FOLD_TOLERANCE, no_betas
                ) / (len(y) - size)
        return np.moveaxis(losses, -1, 1).reshape(-1, *losses.shape[1:3])[: len(Y)]

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        Xt = self.Xt[np.append(np.ones(self.free, dtype=bool), support)]

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return np.asarray((Y[rows] - special.expit(beta[rows] @ Xt)) @ self.X)

        for beta in self._paths(Xt, Y, alphas):
            yield beta[:, self.free :], partial(gradient, beta)

    def _paths(self, Xt: Floats, Y: Floats, alphas: Floats) -> list[Floats]:
        """For each column of `alphas`, the coefficients fitted to all rows: (batch, columns)."""
        penalties = to_lanes(alphas * len(self.X), np.float32)
        betas = np.zeros((*penalties.shape[:2], len(Xt), LANES), np.float32)
        for y, penalty, beta in zip(to_lanes(Y, np.float32), penalties, betas, strict=True):
            logistic_path(Xt, self.free, y, np.ones_like(y), penalty, self.ridge, TOLERANCE, beta)
        return [from_lanes(beta, len(Y)) for beta in betas.swapaxes(0, 1)]
