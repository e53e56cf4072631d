"""What a model may offer beside its lines. It inherits those that it can honour.

`analysis.plan` asks for them.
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
    """The line through the null of `size` targets and the observed point.

    Its estimate is the length of their whitened statistic, and its error is 1. At the null, `scale`
    times that length has the law in `core.lengths`, with `degrees_of_freedom` degrees of freedom.
    """

    axes: Floats  # of its targets: see `Model.axes`
    size: int
    scale: float = 1.0

    @property
    def own_axes(self) -> Floats:
        return self.axes

    def length(self, s: Floats | float = 0.0) -> Floats:
        """At these positions, scaled."""
        return self.scale * np.maximum(self.estimate + s, 0)

    @property
    def naive_p_value(self) -> float:
        return float(lengths.tail(self.length() ** 2, self.size, self.degrees_of_freedom))


class Exact(Model):
    """Each point of a line has just one response, so lines and rays can be scanned."""

    @abstractmethod
    def ray(self, name: str, targets: Sequence[Target]) -> Ray: ...


class Scannable(Model):
    """It simulates, and so is not `Exact`, but the same fit can be scanned."""

    @abstractmethod
    def scanned(self) -> Exact:
        """With one response at each point of a line, and no randomisation."""


class Simulator(Model):
    """It serves rejection sampling, and so flows, the joint set and the MLE."""

    @abstractmethod
    def simulate(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """For each row of `whitened_parameter`, the response that the selector sees, and u, jittered."""

    @abstractmethod
    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        """The u that goes with each response. With randomisation it is a draw, given Y."""

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        """The statistic as a flow learns it: spread out, if it lies on a lattice."""
        return u


@dataclass(frozen=True)
class Moves:
    """For each response, which of the model's kinds of move to make, and how large.

    A size b leaves a correlation of about sqrt(1 - b^2) in what is moved, so 1 draws it afresh.
    A `mirrored` move also reflects in the mean, if the model's law is symmetric: a region often
    has a piece on each side of the null.
    """

    kinds: Ints
    sizes: Floats
    mirrored: Bools


class Mover(Simulator):
    """It serves chains."""

    kinds_of_move = 1

    @abstractmethod
    def move(self, Y: Floats, whitened_parameter: Floats, moves: Moves, rng: Rng) -> Floats:
        """A random change to each response, that is reversible for the law of `simulate`."""


class Null(ABC):
    """That some targets are all 0, given the rest of the statistic. Scores are about N(0, I)."""

    observed: Floats  # the scores of the data
    naive_p_value: float

    @abstractmethod
    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        """Responses, and their scores."""

    @abstractmethod
    def scores(self, Y: Floats, rng: Rng) -> Floats: ...

    @abstractmethod
    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats: ...


class Nulls(Simulator):
    """It serves the global test, and a term's test where no ray can be scanned."""

    @abstractmethod
    def null(self, targets: Sequence[Target]) -> Null: ...
