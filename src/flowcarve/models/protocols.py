"""The abilities that a model may offer beside its lines.

Every model has a line for each target: the responses that differ only in that target's estimate. It
inherits those of the classes here that it can honour, and `analysis.plan` asks for them to choose a
method. A scan runs the selector along a line to find where it makes the observed choice. The
whitened statistic u and the whitened parameter are defined in `models.base`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.models.base import Line, Model, Target


@dataclass(frozen=True, eq=False)
class Ray(Line):
    """The line through the null of several targets and the observed point.

    Its estimate is the length of their whitened statistic, and its error is 1. At the null, `scale`
    times that length, squared, is chi-squared on `size` degrees of freedom. If the line's own
    degrees of freedom are finite, it is `size` times an F instead.

    Attributes:
        axes: The orthonormal columns along which u measures the targets: see `Model.axes`.
        size: The number of targets.
        scale: The factor that gives the length its null law.
    """

    axes: Floats
    size: int
    scale: float = 1.0

    @property
    def own_axes(self) -> Floats:
        return self.axes

    def length(self, s: Floats | float = 0.0) -> Floats:
        """Return the scaled length of the statistic at these positions."""
        return self.scale * np.maximum(self.estimate + s, 0)

    @property
    def naive_p_value(self) -> float:
        """The p-value of the observed length, ignoring selection."""
        return float(lengths.tail(self.length() ** 2, self.size, self.degrees_of_freedom))


class Exact(Model):
    """A model with just one response at each point of a line, so lines and rays can be scanned."""

    @abstractmethod
    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        """Return the ray for the joint test that all these targets are 0."""


class Scannable(Model):
    """A model that simulates its responses, but whose fit can also be scanned."""

    @abstractmethod
    def scanned(self) -> Exact:
        """Return an `Exact` model of the same fit, with no randomisation."""


class Simulator(Model):
    """A model that draws responses, for rejection sampling, flows, the joint set and the MLE."""

    @abstractmethod
    def simulate(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Return the response that the selector sees, and its jittered u, for each parameter."""

    @abstractmethod
    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        """Return the u of each response. With randomisation it is a draw, given Y."""

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        """Return the statistic as a flow learns it: spread out, if it lies on a lattice."""
        return u


@dataclass(frozen=True)
class Moves:
    """The move that a Markov chain makes next, for each response of a batch.

    Attributes:
        kinds: Which of the model's kinds of move to make.
        sizes: How large each move is. A size b leaves a correlation of about sqrt(1 - b^2) in what
            is moved, so 1 draws it afresh.
        mirrored: Whether the move also reflects in the mean, if the model's law is symmetric. A
            selection region often has a piece on each side of the null.
    """

    kinds: Ints
    sizes: Floats
    mirrored: Bools


class Mover(Simulator):
    """A simulator that can also make the steps of a Markov chain."""

    kinds_of_move = 1

    @abstractmethod
    def move(self, Y: Floats, whitened_parameter: Floats, moves: Moves, rng: Rng) -> Floats:
        """Return each response after a random change that is reversible for `simulate`'s law."""


class Null(ABC):
    """The law of the response when some targets are all 0, given the rest of the statistic.

    The targets' scores are their whitened statistic, measured from the null, and are about N(0, I)
    under it.

    Attributes:
        observed: The scores of the observed response.
        naive_p_value: The p-value of the usual test, which ignores selection.
    """

    observed: Floats
    naive_p_value: float

    @abstractmethod
    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        """Return `count` responses drawn from the null law, and their scores."""

    @abstractmethod
    def scores(self, Y: Floats, rng: Rng) -> Floats:
        """Return the targets' scores for each response."""

    @abstractmethod
    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        """Return each response after a random change that is reversible for the null law."""


class Nulls(Simulator):
    """A simulator with null laws, for the global test and for a term with no ray to scan."""

    @abstractmethod
    def null(self, targets: Sequence[Target]) -> Null:
        """Return the law of the response when these targets are all 0."""
