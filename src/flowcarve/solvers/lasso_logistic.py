"""The logistic lasso for a batch of responses, by coordinate descent along warm-started paths.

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
from flowcarve.kernels.descent import logistic_descent
from flowcarve.kernels.lanes import LANES, from_lanes, to_lanes
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import Folds, StratifiedFolds

LOGISTIC_TOLERANCE = 1e-3


class LogisticSolver(LassoSolver):
    """Log loss, in single precision, with stratified folds drawn for each response."""

    costly = True
    slack = 1.01

    def __init__(self, X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty) -> None:
        self.X, fixed = penalty.penalised(X, intercept), with_intercept(penalty.kept, intercept)
        self.Xt = np.ascontiguousarray(np.hstack([fixed, self.X]).T, dtype=np.float32)
        self.intercept, self.penalty, self.free = intercept, penalty, fixed.shape[1]
        self.folds = folds and StratifiedFolds(len(X), folds.count, folds.shuffle)

    def scores(self, Y: Floats) -> Floats:
        if self.penalty.kept.shape[1]:
            empty = LogisticSolver(self.X[:, :0], None, self.intercept, self.penalty)
            _, eta = next(empty.path(Y, np.full((len(Y), 1), 1 / len(self.X))))
            return np.asarray((Y - special.expit(eta)) @ self.X)
        if self.intercept:
            return Y @ self.X
        return np.asarray(Y @ self.X - self.X.sum(axis=0) / 2)  # the empty model predicts one half

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        # A short path keeps the active set small.
        return list(self.path(Y, np.outer(alpha, [8, 4, 2, 1])))[-1][0]

    def path(self, Y: Floats, alphas: Floats) -> Iterator[tuple[Floats, Floats]]:
        """On all rows, for each column of `alphas`: the coefficients and the linear predictors."""
        blocks = zip(to_lanes(Y, np.float32), to_lanes(alphas, np.float32), strict=True)
        walks = [self._walk(y, np.ones_like(y), grid, LOGISTIC_TOLERANCE) for y, grid in blocks]
        for fits in zip(*walks, strict=True):
            beta, eta = (from_lanes(np.stack(part), len(Y)) for part in zip(*fits, strict=True))
            yield beta, eta

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        assert self.folds
        labels, grids = to_lanes(self.folds.assign(Y), np.int16), to_lanes(alphas, np.float32)
        losses = np.zeros((len(grids), self.folds.count, *grids.shape[1:]))
        for y, label, grid, loss in zip(
            to_lanes(Y, np.float32), labels, grids, losses, strict=True
        ):
            for fold in range(self.folds.count):
                test = (label == fold).astype(np.float32)
                share, found = test / test.sum(axis=0), np.zeros(LANES)
                for m, (beta, eta) in enumerate(
                    self._walk(y, 1 - test, grid, 10 * LOGISTIC_TOLERANCE)
                ):
                    rows = np.log1p(np.exp(np.minimum((1 - 2 * y) * eta, 50)))
                    # The empty model's loss is computed once, so that its ties are exact.
                    found = np.where(beta.any(axis=0) | (m == 0), (rows * share).sum(axis=0), found)
                    loss[fold, m] = found
        return np.moveaxis(losses, -1, 1).reshape(-1, *losses.shape[1:3])[: len(Y)]

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        def gradient(eta: Floats, rows: Bools) -> Floats:
            return np.asarray((Y[rows] - special.expit(eta[rows])) @ self.X)

        alone = LogisticSolver(self.X[:, support], None, self.intercept, self.penalty)
        for beta, eta in alone.path(Y, alphas):
            yield beta, partial(gradient, eta)

    def _walk(
        self, y: Floats, train: Floats, grid: Floats, tolerance: float
    ) -> Iterator[tuple[Floats, Floats]]:
        beta, eta = np.zeros((len(self.Xt), LANES), np.float32), np.zeros_like(y)
        for penalty in grid * train.sum(axis=0):
            ridge = np.float32(self.penalty.ridge) * penalty
            logistic_descent(self.Xt, y, train, beta, eta, penalty, ridge, tolerance, self.free)
            yield beta[self.free :], eta
