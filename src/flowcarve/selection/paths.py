"""Warm-started lasso paths for a batch of responses, on all rows or across folds.

Penalties are on the scale of one row: the objective is (mean loss) + alpha * |beta|_1.
"""

from collections.abc import Iterator

import numpy as np

from flowcarve.arrays import Floats, Ints, centred
from flowcarve.selection import homotopy, wide
from flowcarve.selection.descent import gram_descent, logistic_descent
from flowcarve.selection.folds import StratifiedFolds
from flowcarve.selection.lanes import LANES, from_lanes, to_lanes
from flowcarve.selection.validation import with_intercept

FOLD_TOLERANCE = 1e-3
FINAL_TOLERANCE = 1e-8
LOGISTIC_TOLERANCE = 1e-3
MOST_FOR_HOMOTOPY = 80


def _per_lane(alpha: Floats) -> np.ndarray:
    return to_lanes(alpha[:, None], np.float64).reshape(-1, LANES)


class GramSolver:
    """Squared loss by Gram matrices: the cost of a fit does not grow with the rows."""

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool) -> None:
        self.X, self.tests, self.intercept = centred(X) if intercept else X, tests, intercept
        self.gram = self.X.T @ self.X
        self.few = X.shape[1] <= MOST_FOR_HOMOTOPY
        self.parts = [self.X[test] for test in tests]
        self.rows = np.array([len(X) - len(test) for test in tests], dtype=float)
        self.means, grams, test_grams = [], [], []
        for part, rows in zip(self.parts, self.rows, strict=True):
            mean = -part.sum(axis=0) / rows * intercept  # of the training rows
            gram = self.gram - part.T @ part - rows * np.outer(mean, mean)
            varies = gram.diagonal() > 1e-10 * self.gram.diagonal()
            self.means.append(mean)
            grams.append(gram * np.outer(varies, varies))
            test_grams.append((part - mean).T @ (part - mean) / len(part))
        self.grams, self.test_grams = np.array(grams), np.array(test_grams)

    def coefficients(self, Y: Floats, alpha: Floats) -> Floats:
        if self.few:
            return homotopy.coefficients(self.gram, Y @ self.X, alpha[:, None] * len(self.X))[:, 0]
        gradient = to_lanes(Y @ self.X, np.float64)
        beta = np.zeros_like(gradient)
        gram_descent(self.gram, beta, gradient, _per_lane(alpha * len(self.X)), FINAL_TOLERANCE)
        return from_lanes(beta, len(Y))

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        """Index of each row's best alpha among the decreasing `alphas`, shape (batch, m).

        With `wanted`, only whether the index is that one can be relied on.
        """
        scores, targets = self._fold_scores(Y)
        if self.few:
            return homotopy.best_penalties(
                self.grams, self.test_grams, self.rows, scores, targets, alphas, wanted
            )
        # Single precision is twice as fast, and far finer than the folds' tolerance.
        losses, unit = np.zeros_like(alphas), alphas[:, :1]
        for f, rows in enumerate(self.rows):
            gradient, target = (to_lanes(a[:, f] / unit, np.float32) for a in (scores, targets))
            gram, test_gram = (g[f].astype(np.float32) for g in (self.grams, self.test_grams))
            beta = np.zeros_like(gradient)
            for m, alpha in enumerate((alphas / unit).T):
                penalty = _per_lane(alpha * rows).astype(np.float32)
                gram_descent(gram, beta, gradient, penalty, FOLD_TOLERANCE)
                loss = (beta * (test_gram @ beta - target)).sum(axis=1, dtype=float)
                losses[:, m] += loss.ravel()[: len(Y)]
        return np.asarray(losses.argmin(axis=1))

    def _fold_scores(self, Y: Floats) -> tuple[Floats, Floats]:
        """X'y on each fold's training rows, and the linear term of its mean test error."""
        Y = Y - Y.mean(axis=1, keepdims=True) if self.intercept else Y
        pieces = [Y[:, test] for test in self.tests]
        held = np.stack([y @ part for y, part in zip(pieces, self.parts, strict=True)], axis=1)
        scores, sizes = held.sum(axis=1, keepdims=True) - held, len(self.X) - self.rows
        if self.intercept:  # centre both sides on the training rows
            level = -np.stack([y.sum(axis=1) for y in pieces], axis=1) / self.rows
            cross = level[:, :, None] * np.array(self.means)
            scores -= self.rows[:, None] * cross
            held += (2 * self.rows + sizes)[:, None] * cross
        return scores, held * (2 / sizes[:, None])


class WideSolver:
    """Squared loss with more columns than rows, where a Gram matrix would be the larger thing."""

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool) -> None:
        self.X, self.tests, self.intercept = centred(X) if intercept else X, tests, intercept
        self.Xt = np.ascontiguousarray(self.X.T)

    def coefficients(self, Y: Floats, alpha: Floats) -> Floats:
        beta, nothing = np.zeros((len(Y), len(self.Xt))), np.empty((len(self.Xt), 0))
        for y, penalty, row in zip(np.ascontiguousarray(Y), alpha * len(self.X), beta, strict=True):
            wide.path_fits(self.Xt, y, np.array([penalty]), nothing, row)
        return beta

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        losses = np.zeros_like(alphas)
        for test in self.tests:
            train = np.delete(np.arange(len(self.X)), test)
            Xt = self.Xt - self.intercept * self.Xt[:, train].mean(axis=1, keepdims=True)
            seen, held = (np.ascontiguousarray(Xt[:, rows]) for rows in (train, test))
            for y, grid, loss in zip(Y, alphas, losses, strict=True):
                y = y - self.intercept * y[train].mean()
                fits = wide.path_fits(seen, y[train], grid * len(train), held, np.zeros(len(Xt)))
                loss += ((y[test] - fits) ** 2).mean(axis=1)
        return np.asarray(losses.argmin(axis=1))


class LogisticSolver:
    """Log loss, in single precision, with stratified folds drawn for each response."""

    def __init__(self, X: Floats, folds: StratifiedFolds, intercept: bool) -> None:
        self.X = centred(X) if intercept else X
        self.Xt = np.ascontiguousarray(with_intercept(self.X, intercept).T, dtype=np.float32)
        self.folds, self.free = folds, int(intercept)

    def coefficients(self, Y: Floats, alpha: Floats) -> Floats:
        # A short path keeps the active set small.
        return list(self.path(Y, np.outer(alpha, [8, 4, 2, 1])))[-1][0]

    def path(self, Y: Floats, alphas: Floats) -> Iterator[tuple[Floats, Floats]]:
        """On all rows, for each column of `alphas`: the coefficients and the linear predictors."""
        blocks = zip(to_lanes(Y, np.float32), to_lanes(alphas, np.float32), strict=True)
        walks = [self._walk(y, np.ones_like(y), grid, LOGISTIC_TOLERANCE) for y, grid in blocks]
        for fits in zip(*walks, strict=True):
            beta, eta = (from_lanes(np.stack(part), len(Y)) for part in zip(*fits, strict=True))
            yield beta, eta

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        labels, grids = to_lanes(self.folds.assign(Y), np.int16), to_lanes(alphas, np.float32)
        losses = np.zeros(grids.shape)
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
                    loss[m] += found
        return np.asarray(from_lanes(losses, len(Y)).argmin(axis=1))

    def _walk(
        self, y: Floats, train: Floats, grid: Floats, tolerance: float
    ) -> Iterator[tuple[Floats, Floats]]:
        beta, eta = np.zeros((len(self.Xt), LANES), np.float32), np.zeros_like(y)
        for penalty in grid * train.sum(axis=0):
            logistic_descent(self.Xt, y, train, beta, eta, penalty, tolerance, self.free)
            yield beta[self.free :], eta
