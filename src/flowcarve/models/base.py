"""The coordinates that every model shares.

With R'R the Fisher information at the estimate, parameters become c = R (theta - estimate), and
the statistic becomes u, whitened and measured from its observed value. A model is then an
exponential family, density(u) = h(u) exp(c'u - A(c)), with u about N(c, I) before selection and
the observed u at 0.

Coefficient j has a line u = s * direction, along which the other sufficient statistics are fixed.
On it the law of s depends on theta_j alone, through shift = (theta_j - estimate_j) / error_j.
This is the conditioning of the paper's section 5.1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.models.bend import Bend
from flowcarve.models.left_out import LeftOut

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline


@dataclass(frozen=True)
class Line:
    index: int
    name: str
    direction: Floats
    estimate: float
    error: float
    bend: Bend | None = None  # if the model is not an exponential family

    def shift(self, theta: float) -> float:
        distance = (theta - self.estimate) / self.error
        return self.bend.at(distance)[0] if self.bend else distance

    def theta(self, shift: float) -> float:
        return self.estimate + self.error * (self.bend.distance(shift) if self.bend else shift)

    def unit(self, theta: float) -> float:
        """How far the coefficient moves for each unit of the shift, there."""
        distance = (theta - self.estimate) / self.error
        return self.error / self.bend.at(distance)[1] if self.bend else self.error


@dataclass(frozen=True, kw_only=True)
class Ray(Line):
    """The line through the null of `size` coefficients and the observed point.

    Its estimate is the length of their whitened statistic, and its error is 1. At the null, `scale`
    times that length has the law in `core.lengths`, with `freedom` degrees of freedom.
    """

    size: int
    freedom: float
    scale: float = 1.0

    def length(self, s: Floats | float = 0.0) -> Floats:
        """At these positions, scaled."""
        return np.asarray(self.scale * np.maximum(self.estimate + s, 0))


@dataclass(frozen=True)
class Steps:
    """For each response, which of the model's kinds of move to make, and how large.

    A size b leaves a correlation of about sqrt(1 - b^2) in what is moved, so 1 draws it afresh.
    A `mirrored` step also reflects in the mean, if the model's law is symmetric: a region often
    has a piece on each side of the null.
    """

    kinds: Ints
    sizes: Floats
    mirrored: Bools


class Model(ABC):
    kinds_of_move = 1
    exact = False  # given what is held fixed, a point on a line determines the selector's input
    freedom = np.inf  # of the estimate of the standard errors, if they are estimated
    randomisation_sd = 0.0  # along a line, in standard errors
    left_out: LeftOut | None = None  # what probes and the nulls of `group` allow for

    def __init__(self, names: tuple[str, ...], estimate: Floats, root: Floats, rows: int) -> None:
        """`estimate` may start with nuisance entries; `names` are for the rest."""
        self.estimate, self.root, self.rows = estimate, root, rows
        self.dimension = len(estimate)
        self.inverse_root = solve_triangular(root, np.eye(self.dimension))
        errors = np.linalg.norm(self.inverse_root, axis=1)
        self.lines = [
            Line(j, name, self.inverse_root[j] / errors[j], float(estimate[j]), float(errors[j]))
            for j, name in enumerate(names, start=self.dimension - len(names))
        ]

    def context(self, theta: Floats) -> Floats:
        return np.asarray((theta - self.estimate) @ self.root.T)

    def theta(self, context: Floats) -> Floats:
        return np.asarray(self.estimate + context @ self.inverse_root.T)

    def allow_for(self, candidates: Callable[[], Floats], intercept: bool) -> None:  # noqa: B027
        """Set `left_out`, from features that span every candidate model.

        A model that holds the whole residual fixed has no need to.
        """

    @abstractmethod
    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """For each row of `context`, the response that the selector sees, and u."""

    @abstractmethod
    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        """Responses when every coefficient is 0, and their scores, about N(0, I)."""

    @abstractmethod
    def null_scores(self) -> Floats:
        """The observed value of the scores that `simulate_null` returns."""

    @abstractmethod
    def move(self, Y: Floats, context: Floats, steps: Steps, rng: Rng) -> Floats:
        """A random change to each response, that is reversible for the law of `simulate`."""

    @abstractmethod
    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        """The same, for `simulate_null`."""

    @abstractmethod
    def statistics(self, Y: Floats, context: Floats, rng: Rng) -> Floats:
        """The u that goes with each response. With randomisation it is a draw, given Y."""

    @abstractmethod
    def null_statistics(self, Y: Floats, rng: Rng) -> Floats:
        """The scores that go with each response of `simulate_null`."""

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        """The statistic as a flow learns it: spread out, if it lies on a lattice."""
        return u

    @abstractmethod
    def naive_global_p(self) -> float:
        """The classical test that every coefficient is 0."""

    @abstractmethod
    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Responses at or near the positions `s`, and the positions that they really have.

        The randomisation's component along the line is left out: see `randomisation_sd`.
        """

    def group(self, columns: Ints) -> "Model":
        """A model whose null is that these entries of theta are 0, given the others' statistics."""
        raise FlowcarveError("This family has no test of several coefficients.")

    def ray(self, columns: Ints, name: str) -> Ray:
        """In an `exact` model, the ray of these entries of theta."""
        raise FlowcarveError("This family has no test of several coefficients.")

    def anchors(self, line: Line, shifts: Floats) -> Floats:
        """Contexts with coefficient j at `shifts` and the others at their best fit."""
        return np.outer(shifts, line.direction)

    def centre(self, line: Line, shift: float) -> float:
        """The mean of s before selection."""
        return shift

    def carrier(self, line: Line) -> "CubicSpline | None":
        """log(h / standard normal density) on the line, up to a constant; None if h is normal.

        No mass lies beyond its first and last knots.
        """
        return None

    def classical(self, line: Line) -> Line:
        """With the estimate and the standard error that the usual analysis reports."""
        return replace(line, bend=None)

    def cautions(self) -> list[str]:
        return []

    def line_cautions(self, line: Line) -> list[str]:
        return []
