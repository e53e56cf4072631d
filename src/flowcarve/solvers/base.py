"""The interfaces of the solvers that a family provides for the built-in selectors.

Every solver works on a batch: many responses for the same X, stacked as the rows of Y. So Y has
shape (batch, n), and the matrix of columns X has shape (n, p).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, centred, project_out
from flowcarve.core.whitening import PLAIN, Whitening

ROWS_FOR_ONE_STAGE = 10  # for each column: see `LassoSolver._stages`

Loss = Callable[[Floats], Floats]  # the cross-validated loss of each model: (batch, models)
Estimator = Callable[[Floats], Floats]  # the coefficients of one model: (batch, columns)
Screener = Callable[[Floats], Floats]  # a number for each term, which is smaller if its p-value is
# The coefficients of some columns fitted alone, and a function of a mask of the responses. For
# those responses, it returns minus the summed loss's gradient at that fit, in all p columns.
RestrictedFit = tuple[Floats, Callable[[Bools], Floats]]


class NestedTests(Protocol):
    """A sequence of tests that add the columns of a basis one at a time.

    Attributes:
        cut: The critical value. A test rejects if its statistic is above it.
    """

    cut: float

    def __call__(self, Y: Floats) -> Floats:
        """Return the statistic of each test, with shape (batch, tests)."""
        ...


class Stepper(Protocol):
    """A stepwise search among terms.

    Attributes:
        costly: Whether a search takes about a millisecond or more for each response.
    """

    costly: bool

    def __call__(self, Y: Floats) -> Bools:
        """Return a mask of the terms that each search ends with, with shape (batch, terms)."""
        ...


@dataclass(frozen=True)
class Penalty:
    """The form of a lasso's penalty, and what is exempt from it.

    Attributes:
        kept: A basis of the kept columns, which are not penalised. Its columns have mean square 1,
            and are orthogonal to each other and to any intercept.
        l1_ratio: The elastic net's share of L1 penalty. At 1 it is the plain lasso.
        groups: For a group lasso, the number of columns in each group, in order.
        whitening: The weights and absorbed effects of a squared loss, which have already been
            applied to its columns. `PLAIN` means that there are none.
    """

    kept: Floats
    l1_ratio: float = 1.0
    groups: Ints | None = None
    whitening: Whitening = PLAIN

    @property
    def ridge(self) -> float:
        """Return the weight of |beta|^2 / 2 in the penalty, relative to that of |beta|_1."""
        return (1 - self.l1_ratio) / self.l1_ratio

    def penalised(self, X: Floats, intercept: bool) -> Floats:
        """Return the residuals of X on the unpenalised columns. No coefficient of X changes.

        If columns are equal or opposite, the lasso fits as well with any of them, and some solvers
        would share the effect among all. So without a ridge, all but the first become 0.
        """
        X = centred(X) if intercept else X
        if self.kept.shape[1]:
            residuals = project_out(X, self.kept / np.sqrt(len(X)))
            # A column that the kept ones span leaves only rounding error, which is set to 0.
            is_unspanned = np.linalg.norm(residuals, axis=0) > 1e-9 * np.linalg.norm(X, axis=0)
            X = residuals * is_unspanned
        # Only equal or opposite columns have random projections of the same sizes. The sizes are
        # compared to about 9 significant digits, by rounding their logarithms.
        directions = np.random.default_rng(0).standard_normal((2, len(X)))
        fingerprints = np.round(np.log(np.abs(directions @ X).T + 1e-300), 9)
        first_columns = np.unique(fingerprints, axis=0, return_index=True)[1]
        is_first = np.isin(np.arange(len(fingerprints)), first_columns)
        return X if self.ridge or is_first.all() else X * is_first


def group_magnitudes(values: Floats, groups: Ints) -> Floats:
    """Return, for each entry, the root mean square of its group along the last axis.

    `groups` has the number of entries in each group, in order.
    """
    totals = np.add.reduceat(values**2, np.cumsum(groups) - groups, axis=-1)
    return np.repeat(np.sqrt(totals / groups), groups, axis=-1)


@runtime_checkable
class FollowsLines(Protocol):
    """A solver for which close responses along a line, in order, cost far less than others.

    It can fit only the wanted `alphas`. Those and their mask have the shape (batch, m).
    """

    def largest_scores(self, Y: Floats) -> Floats:
        """Return the largest size of each response's `LassoSolver.scores`."""

    def wanted_supports(self, Y: Floats, alphas: Floats, is_wanted: Bools) -> Ints:
        """Return the columns in each fit to all rows, with shape (batch, m, n).

        An entry that is not used is -1.
        """

    def wanted_losses(self, Y: Floats, alphas: Floats, is_wanted: Bools) -> Floats:
        """Return what `LassoSolver.losses` does, but with NaN at the other alphas."""


class LassoSolver(ABC):
    """A solver that minimises (mean loss) + alpha * (|beta|_1 + ridge * |beta|^2 / 2).

    The methods take `alphas` of shape (batch, m), which has a decreasing grid of penalties for each
    response. Their argument `scores` is what the method of that name returns for Y.
    """

    X: Floats  # see `Penalty.penalised`
    ridge: float  # see `Penalty.ridge`
    groups: Ints | None = None  # see `Penalty`
    at_once = 64  # this many responses cost about as much as one
    costly: bool  # takes about a millisecond or more a response
    slack: float  # the factor by which the solver's tolerance can put a gradient over its bound

    def strengths(self, values: Floats) -> Floats:
        """Return each column's absolute value, or the root mean square of its group.

        The last axis of `values` runs over the columns.
        """
        return np.abs(values) if self.groups is None else group_magnitudes(values, self.groups)

    def scores(self, Y: Floats) -> Floats:
        """Return minus the gradient of the summed loss at the empty model, shape (batch, p).

        The default, X'y, is that of squared loss.
        """
        return Y @ self.X

    @abstractmethod
    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        """Return the coefficients fitted to all rows, at one alpha for each response."""

    def _stages(self, alpha: Floats) -> Floats:
        """Return the penalties through which Newton's method should come down to each alpha.

        With few rows for each column, a first step at alpha itself would admit far too many.
        """
        rows, columns = self.X.shape
        return np.outer(alpha, [1] if rows >= ROWS_FOR_ONE_STAGE * columns else [8, 4, 2, 1])

    def path(self, scores: Floats, alphas: Floats) -> Floats:
        """Return the coefficients at each alpha, with shape (batch, m, p).

        Only the solvers that work from a Gram matrix have this.
        """
        raise NotImplementedError

    @abstractmethod
    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        """Return the mean loss on each fold's test rows, with shape (batch, folds, m)."""

    def total_losses(self, Y: Floats, alphas: Floats) -> Floats:
        """Return the sum of the folds' losses, with shape (batch, m).

        A solver may leave NaN for the largest and the smallest alphas, if they will not win.
        """
        return self.losses(Y, alphas).sum(axis=1)

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        """Return the index of each response's best alpha, by cross-validation.

        A caller that asks only whether the best index is `wanted` lets a solver stop early. The
        answer is then reliable only as to whether it equals `wanted`. With -1, it is the best
        index.
        """
        return np.nanargmin(self.total_losses(Y, alphas), axis=1)

    def on_path(self, Y: Floats, scores: Floats, alphas: Floats, support: Bools) -> Bools:
        """Return whether each response's lasso uses just the columns `support`, at some alpha.

        It does if those columns, fitted alone, all have nonzero coefficients, and no column's
        gradient is above n * alpha. These are the lasso's optimality conditions, so the check does
        not apply with a ridge or groups.
        """
        has_support = np.zeros(len(Y), dtype=bool)
        bounds = self.slack * (alphas * len(self.X))
        for m, (beta, gradient) in enumerate(self._restricted_path(Y, scores, alphas, support)):
            to_check = beta.all(axis=1) & ~has_support
            has_support[to_check] = np.abs(gradient(to_check)).max(axis=1) <= bounds[to_check, m]
        return has_support

    @abstractmethod
    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        """Yield, for each alpha in turn, the lasso that is fitted to `support` alone."""
        ...
