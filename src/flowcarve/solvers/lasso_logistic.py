"""The logistic lasso for a batch of responses, along warm-started paths.

It minimises mean(log(1 + exp(eta)) - y eta) + alpha * |beta|_1, as glmnet does, where eta is the
linear predictor. The kernels fit several responses at once, one in each SIMD lane.

Y has shape (batch, n), with a response in each row, and `alphas` has m decreasing penalties for
each. `to_lanes` regroups the responses into the kernels' packs, and `from_lanes` undoes that.
`solvers.base.LassoSolver` describes the public methods.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, with_intercept
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import StratifiedFolds
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.logistic_paths import HOPELESS, fold_losses, paths
from flowcarve.solvers.kernels.logistic_rows import Columns
from flowcarve.solvers.kernels.newton import shared_features
from flowcarve.solvers.kernels.packs import LANES

TOLERANCE = 1e-3  # for a fit to all rows
FOLD_TOLERANCE = 2e-3  # for a fit in cross-validation
# Beyond either of these, Newton's steps run on the rows and not on an information matrix.
MOST_NARROW_COLUMNS = 48
MOST_PRODUCTS = 50_000_000  # rows times pairs of columns


def columns_of(X: Floats, free: int, ridge: float) -> Columns:
    """Return X in the form that the kernels take. Its first `free` columns are not penalised."""
    n, p = X.shape
    is_narrow = p <= MOST_NARROW_COLUMNS and n * p * (p + 1) // 2 <= MOST_PRODUCTS
    # `pairs` has the product of each two columns, from which the information matrix is made. If it
    # is empty, the kernels work on the rows.
    pairs = shared_features(X if is_narrow else X[:, :0])[1]
    Xt = np.ascontiguousarray(X.T, dtype=np.float32)
    X = np.ascontiguousarray(X, dtype=np.float32)
    lengths = np.linalg.norm(X, axis=0)
    largest = float(np.abs(X).max(initial=0))
    longest = float(lengths.max(initial=0))
    return Columns(X, Xt, pairs, free, float(ridge), largest, lengths, longest)


class LogisticSolver(LassoSolver):
    """The lasso with log loss, in single precision, with stratified folds for each response."""

    at_once = LANES
    costly = True
    slack = 1.01

    def __init__(
        self, X: Floats, folds: StratifiedFolds | None, intercept: bool, penalty: Penalty
    ) -> None:
        self.X = penalty.penalised(X, intercept)
        fixed = with_intercept(penalty.kept, intercept)
        self.intercept = intercept
        self.ridge = penalty.ridge
        self.free = fixed.shape[1]  # the number of columns that are not penalised
        self.columns = columns_of(np.hstack([fixed, self.X]), self.free, self.ridge)
        self._columns_by_support: dict[bytes, Columns] = {}
        self.folds = folds

    def scores(self, Y: Floats) -> Floats:
        if self.free > self.intercept:  # the empty model has kept columns to fit
            fixed = self._with_only(np.zeros(self.X.shape[1], dtype=bool))
            # No column here is penalised, so this alpha sets only the fit's tolerance.
            beta = self._paths(fixed, Y, np.full((len(Y), 1), 1 / len(self.X)))[:, 0]
            return (Y - special.expit(beta @ fixed.Xt)) @ self.X
        if self.intercept:
            return Y @ self.X  # X is centred, so the fitted constant adds nothing
        return Y @ self.X - self.X.sum(axis=0) / 2  # the empty model predicts one half

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        return self._paths(self.columns, Y, self._stages(alpha))[:, -1, self.free :]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        return self._losses(Y, alphas, only_best=False)

    def total_losses(self, Y: Floats, alphas: Floats) -> Floats:
        totals = self._losses(Y, alphas, only_best=True).sum(axis=1)
        return np.where(totals < HOPELESS, totals, np.nan)

    def _losses(self, Y: Floats, alphas: Floats, only_best: bool) -> Floats:
        """Return the folds' losses. With `only_best`, alphas that will not win may be skipped."""
        assert self.folds
        y, folds, grids = (to_lanes(a, np.float32) for a in (Y, self.folds.assign(Y), alphas))
        count = self.folds.count
        losses = fold_losses(self.columns, y, folds, count, grids, FOLD_TOLERANCE, only_best)
        return from_lanes(losses, len(Y))

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        columns = self._with_only(support)

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return (Y[rows] - special.expit(beta[rows] @ columns.Xt)) @ self.X

        for beta in self._paths(columns, Y, alphas).swapaxes(0, 1):
            yield beta[:, self.free :], partial(gradient, beta)

    def _with_only(self, support: Bools) -> Columns:
        """Return the unpenalised columns and those in `support`, which are cached."""
        key = support.tobytes()
        if key not in self._columns_by_support:
            kept = np.append(np.ones(self.free, dtype=bool), support)
            self._columns_by_support[key] = columns_of(
                self.columns.X[:, kept], self.free, self.ridge
            )
        return self._columns_by_support[key]

    @staticmethod
    def _paths(columns: Columns, Y: Floats, alphas: Floats) -> Floats:
        """Return the coefficients fitted to all rows, with shape (batch, alphas, columns)."""
        betas = paths(columns, to_lanes(Y, np.float32), to_lanes(alphas, np.float32), TOLERANCE)
        return from_lanes(betas, len(Y))
