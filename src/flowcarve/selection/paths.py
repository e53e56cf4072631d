"""Warm-started lasso paths for a batch of responses, on all rows or across folds.

Penalties are on the scale of one row: the objective is (mean loss) + alpha * |beta|_1.
"""

import numpy as np

from flowcarve.arrays import Floats, Ints, centred
from flowcarve.selection import homotopy
from flowcarve.selection.descent import gram_descent, row_descent
from flowcarve.selection.folds import StratifiedFolds
from flowcarve.selection.lanes import LANES, from_lanes, to_lanes
from flowcarve.selection.validation import with_intercept

FOLD_TOLERANCE = 1e-3
FINAL_TOLERANCE = 1e-8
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
            return homotopy.coefficients(self.gram, Y @ self.X, alpha * len(self.X))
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


class RowSolver:
    """Logistic loss, or squared loss with more predictors than rows."""

    def __init__(
        self, X: Floats, folds: list[Ints] | StratifiedFolds, intercept: bool, logistic: bool
    ) -> None:
        self.X = centred(X) if intercept else X
        self.Xt = np.ascontiguousarray(with_intercept(self.X, intercept).T)
        self.folds, self.free, self.logistic = folds, int(intercept), logistic

    def coefficients(self, Y: Floats, alpha: Floats) -> Floats:
        tolerance = 1e-4 if self.logistic else FINAL_TOLERANCE
        found = []
        for y, last in zip(to_lanes(Y, np.float64), _per_lane(alpha * len(self.X)), strict=True):
            beta, eta, rows = np.zeros((len(self.Xt), LANES)), np.zeros_like(y), np.ones_like(y)
            for factor in (8, 4, 2):  # a short path keeps the active set small
                row_descent(
                    self.Xt, y, rows, beta, eta, factor * last, 0.05, self.free, self.logistic
                )
            row_descent(self.Xt, y, rows, beta, eta, last, tolerance, self.free, self.logistic)
            found.append(beta[self.free :])
        return from_lanes(np.stack(found), len(Y))

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        labels = to_lanes(self._labels(Y), np.int16)
        grids = to_lanes(alphas, np.float64)
        losses = np.zeros_like(grids)
        for y, label, grid, loss in zip(
            to_lanes(Y, np.float64), labels, grids, losses, strict=True
        ):
            for fold in range(label.max() + 1):
                test = (label == fold).astype(float)
                train = 1 - test
                rows, share = train.sum(axis=0), test / test.sum(axis=0)
                beta, eta = np.zeros((len(self.Xt), LANES)), np.zeros_like(y)
                before = np.zeros(LANES)
                for m, alpha in enumerate(grid):
                    row_descent(
                        self.Xt,
                        y,
                        train,
                        beta,
                        eta,
                        alpha * rows,
                        FOLD_TOLERANCE,
                        self.free,
                        self.logistic,
                    )
                    # The empty model's loss is computed once, so that its ties are exact.
                    fresh = beta[self.free :].any(axis=0) | (m == 0)
                    before = np.where(
                        fresh, np.einsum("nb,nb->b", self._loss(y, eta), share), before
                    )
                    loss[m] += before
        return np.asarray(from_lanes(losses, len(Y)).argmin(axis=1))

    def _loss(self, y: Floats, eta: Floats) -> Floats:
        if self.logistic:
            return np.asarray(np.log1p(np.exp(np.minimum((1 - 2 * y) * eta, 50))))
        return (y - eta) ** 2

    def _labels(self, Y: Floats) -> Ints:
        if isinstance(self.folds, StratifiedFolds):
            return self.folds.assign(Y)
        labels = np.empty(Y.shape, np.int16)
        for fold, test in enumerate(self.folds):
            labels[:, test] = fold
        return labels
