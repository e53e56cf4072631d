"""What a family lends to the built-in selectors. Each takes responses Y of shape (batch, n)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, centred, project_out
from flowcarve.core.whitening import PLAIN, Whitening

Loss = Callable[[Floats], Floats]  # the cross-validated loss of each model: (batch, models)
Estimator = Callable[[Floats], Floats]  # the coefficients of one model: (batch, columns)
Screener = Callable[[Floats], Floats]  # a number for each term, that falls with its p-value
# The coefficients of some columns fitted alone, and for chosen rows the gradient of all columns.
RestrictedFit = tuple[Floats, Callable[[Bools], Floats]]


class NestedTests(Protocol):
    """Tests that add the columns of a basis one at a time. A test rejects above `cut`."""

    cut: float

    def __call__(self, Y: Floats) -> Floats:
        """The statistic of each test, shape (batch, tests)."""
        ...


class Stepper(Protocol):
    """A stepwise search. `costly` says that it takes about a millisecond or more a response."""

    costly: bool

    def __call__(self, Y: Floats) -> Bools:
        """The terms that each search ends with, shape (batch, terms)."""
        ...


@dataclass(frozen=True)
class Penalty:
    """`kept` has the columns that are not penalised, as `Setting.kept` gives them.

    For a group lasso, `groups` has the number of columns in each group, in order. Squared loss has
    the weights and the absorbed effects of `whitening`, and its columns come whitened.
    """

    kept: Floats
    l1_ratio: float = 1.0
    groups: Ints | None = None
    whitening: Whitening = PLAIN

    @property
    def ridge(self) -> float:
        """The weight of |beta|^2 / 2, for each unit of that of |beta|_1."""
        return (1 - self.l1_ratio) / self.l1_ratio

    def penalised(self, X: Floats, intercept: bool) -> Floats:
        """X less what the unpenalised columns fit of it, which changes no coefficient of X.

        Of columns that are equal or opposite, the lasso fits as well with any, and some solvers
        would share the effect among all. So without a ridge, all but the first become 0.
        """
        X = centred(X) if intercept else X
        if self.kept.shape[1]:
            rest = project_out(X, self.kept / np.sqrt(len(X)))
            X = rest * (np.linalg.norm(rest, axis=0) > 1e-9 * np.linalg.norm(X, axis=0))
        mixes = np.random.default_rng(0).standard_normal((2, len(X)))
        marks = np.round(np.log(np.abs(mixes @ X).T + 1e-300), 9)  # only such columns have the same
        is_first = np.isin(np.arange(len(marks)), np.unique(marks, axis=0, return_index=True)[1])
        return X if self.ridge or is_first.all() else X * is_first


class LassoSolver(ABC):
    """Minimises (mean loss) + alpha * (|beta|_1 + ridge * |beta|^2 / 2).

    Each row of `alphas` decreases: (batch, m).
    """

    X: Floats  # see `Penalty.penalised`
    ridge: float
    groups: Ints | None = None  # see `Penalty`
    at_once = 64  # this many responses cost about as much as one
    costly: bool  # takes about a millisecond or more a response
    slack: float  # how far the solver's tolerance can put a gradient above its bound

    def strengths(self, values: Floats) -> Floats:
        """For each column, along the last axis: its size, or the root mean square of its group."""
        if (groups := self.groups) is None:
            return np.abs(values)
        totals = np.add.reduceat(values**2, np.cumsum(groups) - groups, axis=-1)
        return np.repeat(np.sqrt(totals / groups), groups, axis=-1)

    def scores(self, Y: Floats) -> Floats:
        """Minus the gradient of the summed loss at the empty model, shape (batch, p)."""
        return Y @ self.X

    @abstractmethod
    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        """The fit to all rows, at one alpha for each response."""

    @abstractmethod
    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        """The mean loss on each fold's test rows, shape (batch, folds, m)."""

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        """The index of each response's best alpha, by cross-validation.

        With `wanted`, only whether the index is that one can be relied on.
        """
        return self.losses(Y, alphas).sum(axis=1).argmin(axis=1)

    def on_path(self, Y: Floats, scores: Floats, alphas: Floats, support: Bools) -> Bools:
        """Whether each response has this support at some alpha.

        It has if the supported columns, fitted alone, are all used, and no column's gradient is
        above n * alpha: those are the lasso's optimality conditions. It takes no ridge or groups.
        """
        found, bounds = np.zeros(len(Y), dtype=bool), self.slack * (alphas * len(self.X))
        for m, (beta, gradient) in enumerate(self._restricted_path(Y, scores, alphas, support)):
            used = beta.all(axis=1) & ~found
            found[used] = np.abs(gradient(used)).max(axis=1) <= bounds[used, m]
        return found

    @abstractmethod
    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]: ...
