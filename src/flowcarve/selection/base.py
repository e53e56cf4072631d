"""What every selection procedure provides, once it is bound to its predictors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.arrays import Bools, Floats, Ints, Rng

UNREPEATABLE = (
    "The selector answers differently for the same data. Fix its random_state, or declare it as "
    "flowcarve.Custom(function, random=True)."
)


@dataclass(frozen=True)
class Design:
    """The selected model's features, shape (n, d), without the intercept."""

    matrix: Floats
    names: tuple[str, ...]


class Selector(ABC):
    """A procedure with its predictors fixed. A choice is a vector of integers naming a model."""

    batched = True  # takes a whole batch in one call
    at_once = 64  # this many responses cost about as much as one
    costly = False  # takes about a millisecond or more a response
    random = False  # uses the random stream that it is given
    has_changed = False  # some simulated response has made another choice than the observed one

    @abstractmethod
    def select(self, Y: Floats, rng: Rng) -> Ints:
        """The choice for each row of `Y`: (batch, n) in, (batch, k) out."""

    @abstractmethod
    def design(self, choice: Ints) -> Design: ...

    @abstractmethod
    def largest(self, choice: Ints) -> Floats:
        """Features that span every candidate model; their residual estimates sigma."""

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Which rows select `choice`. Subclasses may stop early on rows that cannot."""
        return np.asarray((self.select(Y, rng) == choice).all(axis=1))

    def choose(self, y: Floats, rng: Rng) -> Ints:
        return np.asarray(self.select(y[None], rng)[0])

    def seconds_a_call(self) -> float:
        """The measured time for one response, or 0 if it is not worth measuring."""
        return 0.0

    def notes(self) -> list[str]:
        """What the user should know about the terms of the observed choice."""
        return []

    def check_repeatable(self, y: Floats, choice: Ints, rng: Rng) -> None:  # noqa: B027
        """Raise if equal data can give different choices. Only a user's selector can."""


class ColumnSelector(Selector):
    """A selector whose choice is a 0/1 mask over the columns of X, perhaps with signs."""

    def __init__(self, X: Floats, names: tuple[str, ...] | None = None) -> None:
        self.X = X
        self.names = names or tuple(f"x{j}" for j in range(X.shape[1]))

    def design(self, choice: Ints) -> Design:
        columns = np.flatnonzero(choice)
        return Design(self.X[:, columns], tuple(self.names[j] for j in columns))

    def largest(self, choice: Ints) -> Floats:
        return self.X
