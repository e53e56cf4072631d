"""Surrogate selectors: batched imitations of scikit-learn's common selectors.

They use the same grids, folds and stopping rules. A surrogate is still only a guess at what the
estimator does, so whoever uses one confirms its answers. A net is a lasso or an elastic net.
"""

import copy
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from sklearn import model_selection
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, LassoCV, LinearRegression, Ridge
from sklearn.pipeline import Pipeline

from flowcarve.core.arrays import Bools, Floats, Ints, batches, standardise

Masks: TypeAlias = Callable[[Floats], Bools]  # from responses (batch, n) to columns (batch, p)
NETS = (Lasso, ElasticNet, LassoCV, ElasticNetCV)
KEEP_EVERY_COLUMN = (LinearRegression, Ridge)
SPLIT_WITHOUT_Y = (
    model_selection.KFold,
    model_selection.RepeatedKFold,
    model_selection.ShuffleSplit,
    model_selection.TimeSeriesSplit,
    model_selection.PredefinedSplit,
)
MOST_COLUMNS = 100  # for a net: its sweeps cost the square of their number
MOST_RESPONSES = 128  # in one pass, which bounds the memory of their paths
SAME_NUMBER = 1e-6  # the share by which two numbers may differ, and still count as the same
LASSO_THRESHOLD = 1e-5  # SelectFromModel's default


def surrogate_of(estimator: Any, values: Any) -> Masks | None:
    """Return a function that imitates the estimator's selection, or None if there is none.

    `values` is the matrix that the estimator is fitted to. Only exact classes are imitated, since a
    subclass may do anything.
    """
    steps = [step for _, step in estimator.steps] if type(estimator) is Pipeline else [estimator]
    if type(steps[-1]) in KEEP_EVERY_COLUMN and not steps[-1].positive:
        steps.pop()
    if len(steps) != 1 or sparse.issparse(values):
        return None
    step = steps[0]
    threshold = 0.0
    if type(step) is SelectKBest and step.score_func is f_regression and step.k != "all":
        return MostCorrelated(np.asarray(values, dtype=float), step.k)
    if type(step) is SelectFromModel and step.importance_getter == "auto" and not step.max_features:
        threshold = step.threshold
        step = step.estimator
        if threshold is None and type(step) in (Lasso, LassoCV):
            threshold = LASSO_THRESHOLD
    if type(step) not in NETS or not isinstance(threshold, Real) or values.shape[1] > MOST_COLUMNS:
        return None
    cv = getattr(step, "cv", None)
    plain_folds = cv is None or isinstance(cv, Integral | list) or type(cv) in SPLIT_WITHOUT_Y
    if step.positive or step.selection != "cyclic" or not plain_folds:
        return None
    return Net(clone(step), values, float(threshold))


class MostCorrelated:
    """The surrogate of `SelectKBest(f_regression)`: the `count` columns most correlated with y."""

    def __init__(self, X: Floats, count: int) -> None:
        self.X = standardise(X)
        self.count = count

    def __call__(self, Y: Floats) -> Bools:
        """Return a mask of the selected columns for each response."""
        # Sorting twice gives each column's rank, from 0 for the least correlated.
        order = np.argsort(np.abs(Y @ self.X), axis=1, kind="stable")
        return np.asarray(order.argsort(axis=1) >= order.shape[1] - self.count)


class Net:
    """The surrogate of a net, which selects the coefficients larger in size than `threshold`.

    Attributes:
        net: The scikit-learn estimator, which is never fitted itself.
        values: The matrix as the estimator gets it, which may be in single precision.
        at_once: This many responses cost about as much as one.
        ratios: The values of `l1_ratio` to try.
        whole: The solver that fits every row.
        folds: For each fold, the solver of its training rows and the positions of its test rows.
            It is empty if the penalty is fixed.
    """

    def __init__(self, net: Any, values: Any, threshold: float) -> None:
        from flowcarve.solvers.cyclic import CyclicNet  # it imports numba

        X = np.asarray(values, dtype=float)

        def solver(rows: Ints) -> CyclicNet:
            return CyclicNet(X, rows, net.fit_intercept, float(net.tol), int(net.max_iter))

        self.net = net
        self.values = values
        self.threshold = threshold
        self.at_once = CyclicNet.at_once
        self.ratios = np.atleast_1d(np.asarray(getattr(net, "l1_ratio", 1), dtype=float))
        rows = np.arange(len(X))
        self.whole = solver(rows)
        splits = model_selection.check_cv(net.cv).split(X) if hasattr(net, "cv") else ()
        self.folds = [(solver(rows[train]), rows[test]) for train, test in splits]

    def __call__(self, Y: Floats) -> Bools:
        """Return a mask of the selected columns for each response."""
        coefficients = [self._fitted(part)[0] for part in batches(Y, MOST_RESPONSES)]
        return np.asarray(np.abs(np.concatenate(coefficients)) > self.threshold)

    def repeats_numbers(self, Y: Floats) -> bool:
        """Return whether the estimator gets the same coefficients and errors for these responses.

        That is a far sharper test than whether it selects the same columns.
        """
        with warnings.catch_warnings(action="ignore"):  # it has warned of the observed response
            fits = [clone(self.net).fit(copy.deepcopy(self.values), y) for y in Y]
        coefficients = [fit.coef_ for fit in fits]
        errors = [fit.mse_path_.sum(axis=-1).ravel() if self.folds else np.empty(0) for fit in fits]
        pairs = zip(self._fitted(Y), (np.array(coefficients), np.array(errors)), strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, SAME_NUMBER, 0) for a, b in pairs)

    def _fitted(self, Y: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, and the cross-validated error of each l1_ratio and alpha.

        There are no errors if the penalty is fixed.
        """
        errors = np.empty((len(Y), 0))
        if self.folds:
            grids = [self.grid(Y, ratio) for ratio in self.ratios]
            pairs = zip(grids, self.ratios, strict=True)
            errors = np.hstack([self.errors(Y, grid, ratio) for grid, ratio in pairs])
            best = errors.argmin(axis=1)
            alphas = np.hstack(grids)[np.arange(len(Y)), best]
            ratios = self.ratios[best // grids[0].shape[1]]
        else:
            alphas = np.full(len(Y), self.net.alpha)
            ratios = np.full(len(Y), self.ratios[0])
        return self.whole.paths(Y, alphas[:, None], ratios)[:, 0], errors

    def errors(self, Y: Floats, alphas: Floats, ratio: float) -> Floats:
        """Return the test errors summed over the folds, of shape (batch, alphas)."""
        ratios = np.full(len(Y), ratio)
        return np.asarray(sum(fold.errors(Y, alphas, ratios, test) for fold, test in self.folds))

    def grid(self, Y: Floats, ratio: float) -> Floats:
        """Return the decreasing alphas that scikit-learn would try, of shape (batch, alphas)."""
        alphas = self.net.alphas
        if alphas is None or isinstance(alphas, str):  # before scikit-learn 1.9
            alphas = self.net.n_alphas if isinstance(self.net.n_alphas, Integral) else 100
        if not isinstance(alphas, Integral):
            return np.tile(np.sort(alphas)[::-1], (len(Y), 1))
        # The smallest alpha that selects nothing is max |X'y| / (n * l1_ratio).
        top = np.abs(self.whole.scores(Y)).max(axis=1, keepdims=True) / (Y.shape[1] * ratio)
        return np.asarray(top * np.geomspace(1, self.net.eps, int(alphas)))


class NetOnLine:
    """A cross-validated net with one `l1_ratio`, at each of its penalties: see `SettingsOnLine`.

    `members_of` turns masks of the net's columns into masks of the candidates.
    """

    def __init__(self, net: Net, members_of: Callable[[Bools], Bools], Y: Floats) -> None:
        self.net = net
        self.members_of = members_of
        self.Y = Y
        self.alphas = net.grid(Y, net.ratios[0])

    def members(self, is_wanted: Bools) -> tuple[Ints, Bools]:
        settings, rows = np.nonzero(is_wanted.T)
        ratios = np.full(len(rows), self.net.ratios[0])
        coefficients = self.net.whole.paths(self.Y, self.alphas[rows, settings, None], ratios, rows)
        masks = np.abs(coefficients[:, 0]) > self.net.threshold
        found = self.members_of(masks)
        members = np.zeros((*is_wanted.T.shape, found.shape[1]), dtype=bool)
        members[settings, rows] = found
        return np.arange(found.shape[1]), members

    def losses(self, is_wanted: Bools) -> Floats:
        # Each fit starts from the one before it, so all the larger penalties are needed too.
        stop = np.flatnonzero(is_wanted.any(axis=0))[-1] + 1
        losses = np.full(is_wanted.shape, np.nan)
        losses[:, :stop] = self.net.errors(self.Y, self.alphas[:, :stop], self.net.ratios[0])
        return losses
