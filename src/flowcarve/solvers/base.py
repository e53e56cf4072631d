"""What a family lends to the built-in selectors. Each takes responses Y of shape (batch, n)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints

Loss = Callable[[Floats], Floats]  # the cross-validated loss of each model: (batch, models)
# The coefficients of some columns fitted alone, and for chosen rows the gradient of all columns.
RestrictedFit = tuple[Floats, Callable[[Bools], Floats]]


class NestedTests(Protocol):
    """Tests that add the columns of a basis one at a time. A test rejects above `cut`."""

    cut: float

    def __call__(self, Y: Floats) -> Floats:
        """The statistic of each test, shape (batch, tests)."""
        ...


class LassoSolver(ABC):
    """Minimises (mean loss) + alpha * |beta|_1. Each row of `alphas` decreases: (batch, m)."""

    X: Floats  # centred, if there is an intercept
    at_once = 64  # this many responses cost about as much as one
    costly: bool  # takes about a millisecond or more a response
    slack: float  # how far the solver's tolerance can put a gradient above its bound

    def scores(self, Y: Floats) -> Floats:
        """Minus the gradient of the summed loss at the empty model, shape (batch, p)."""
        return Y @ self.X

    @abstractmethod
    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        """The fit to all rows, at one alpha for each response."""

    @abstractmethod
    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        """The index of each response's best alpha, by cross-validation.

        With `wanted`, only whether the index is that one can be relied on.
        """

    def on_path(self, Y: Floats, scores: Floats, alphas: Floats, support: Bools) -> Bools:
        """Whether each response has this support at some alpha.

        It has if the supported columns, fitted alone, are all used, and no column's gradient is
        above n * alpha: those are the lasso's optimality conditions.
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
