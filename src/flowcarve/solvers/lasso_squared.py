"""The lasso with squared loss for a batch of responses, on all rows or across folds.

It minimises |y - X beta|^2 / 2n + alpha * |beta|_1, as scikit-learn's `Lasso` does.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flowcarve.core.arrays import (
    Bools,
    Floats,
    Ints,
    centred,
    less_mean,
)
from flowcarve.kernels import homotopy, wide
from flowcarve.kernels.descent import gram_descent
from flowcarve.kernels.lanes import LANES, from_lanes, to_lanes
from flowcarve.solvers.base import LassoSolver, RestrictedFit
from flowcarve.solvers.folds import Folds, plain_folds

FOLD_TOLERANCE = 1e-3
FINAL_TOLERANCE = 1e-8
MOST_FOR_HOMOTOPY = 80
MOST_CHEAP_COLUMNS = 30
MOST_KEPT_VALUES = 25_000_000  # in all folds' copies of a wide X


def _per_lane(alpha: Floats) -> np.ndarray:
    return to_lanes(alpha[:, None], np.float64).reshape(-1, LANES)


def squared_solver(X: Floats, folds: Folds | None, intercept: bool) -> LassoSolver:
    n, p = X.shape
    tests = plain_folds(n, folds.count, folds.shuffle) if folds else []
    if p > max(n, MOST_FOR_HOMOTOPY):
        return WideSolver(X, tests, intercept)
    return GramSolver(X, tests, intercept)


class SquaredSolver(LassoSolver):
    """`tests` has the test rows of each fold."""

    slack = 1 + 1e-6

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool) -> None:
        self.X, self.tests, self.intercept = centred(X) if intercept else X, tests, intercept
        self.costly = X.shape[1] > MOST_CHEAP_COLUMNS
        self._crosses: dict[bytes, Floats] = {}  # X_support' X, for each support asked about

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        if support.tobytes() not in self._crosses:
            self._crosses[support.tobytes()] = self.X[:, support].T @ self.X
        cross = self._crosses[support.tobytes()]

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return np.asarray(scores[rows] - beta[rows] @ cross)

        gram, own_scores = cross[:, support].copy(), scores[:, support].copy()
        path = homotopy.coefficients(gram, own_scores, alphas * len(self.X))
        for beta in path.transpose(1, 0, 2):
            yield beta, partial(gradient, beta)


class GramSolver(SquaredSolver):
    """Squared loss by Gram matrices: the cost of a fit does not grow with the rows."""

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool) -> None:
        super().__init__(X, tests, intercept)
        self.gram = self.X.T @ self.X
        self.few = X.shape[1] <= MOST_FOR_HOMOTOPY
        self.parts = [self.X[test] for test in tests]
        self.rows = np.array([len(X) - len(test) for test in tests], dtype=float)
        self.means, grams, test_grams = [], [], []
        for part, rows in zip(self.parts, self.rows, strict=True):
            # The mean of the training rows, since X's own is 0.
            mean = -part.sum(axis=0) / rows if intercept else np.zeros(X.shape[1])
            gram = self.gram - part.T @ part - rows * np.outer(mean, mean)
            varies = gram.diagonal() > 1e-10 * self.gram.diagonal()
            self.means.append(mean)
            grams.append(gram * np.outer(varies, varies))
            test_grams.append((part - mean).T @ (part - mean) / len(part))
        self.grams, self.test_grams = np.array(grams), np.array(test_grams)

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        if self.few:
            return homotopy.coefficients(self.gram, scores, alpha[:, None] * len(self.X))[:, 0]
        gradient = to_lanes(scores, np.float64)
        beta = np.zeros_like(gradient)
        gram_descent(self.gram, beta, gradient, _per_lane(alpha * len(self.X)), FINAL_TOLERANCE)
        return from_lanes(beta, len(Y))

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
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
        Y = less_mean(Y, self.intercept)
        pieces = [Y[:, test] for test in self.tests]
        held = np.stack([y @ part for y, part in zip(pieces, self.parts, strict=True)], axis=1)
        scores, sizes = held.sum(axis=1, keepdims=True) - held, len(self.X) - self.rows
        if self.intercept:  # centre both sides on the training rows
            level = -np.stack([y.sum(axis=1) for y in pieces], axis=1) / self.rows
            cross = level[:, :, None] * np.array(self.means)
            scores -= self.rows[:, None] * cross
            held += (2 * self.rows + sizes)[:, None] * cross
        return scores, held * (2 / sizes[:, None])


class WideSolver(SquaredSolver):
    """Squared loss with more columns than rows, where a Gram matrix would be the larger thing."""

    at_once = 1

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool) -> None:
        super().__init__(X, tests, intercept)
        self.Xt = np.ascontiguousarray(self.X.T)
        self.trains = [np.delete(np.arange(len(X)), test) for test in tests]
        self.means = [self.Xt[:, train].mean(axis=1, keepdims=True) for train in self.trains]
        fits_in_memory = len(tests) * X.size <= MOST_KEPT_VALUES
        self._kept = list(map(self._split, range(len(tests)))) if fits_in_memory else None

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        beta, nothing = np.zeros((len(Y), len(self.Xt))), np.empty((len(self.Xt), 0))
        for y, penalty, row in zip(np.ascontiguousarray(Y), alpha * len(self.X), beta, strict=True):
            wide.path_fits(self.Xt, y, np.array([penalty]), nothing, row)
        return beta

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        losses = np.zeros_like(alphas)
        for fold, (train, test) in enumerate(zip(self.trains, self.tests, strict=True)):
            seen, held = self._kept[fold] if self._kept else self._split(fold)
            for y, grid, loss in zip(Y, alphas, losses, strict=True):
                if self.intercept:
                    y = y - y[train].mean()
                fits = wide.path_fits(seen, y[train], grid * len(train), held, np.zeros(len(seen)))
                loss += ((y[test] - fits) ** 2).mean(axis=1)
        return np.asarray(losses.argmin(axis=1))

    def _split(self, fold: int) -> tuple[Floats, Floats]:
        """X' on the fold's training rows and on its test rows, centred on the former."""
        Xt = self.Xt - self.means[fold] if self.intercept else self.Xt
        train, test = self.trains[fold], self.tests[fold]
        return np.ascontiguousarray(Xt[:, train]), np.ascontiguousarray(Xt[:, test])
