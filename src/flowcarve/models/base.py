"""The coordinates that every model shares, and the line of a contrast in them.

With R'R the Fisher information at the estimate, parameters become c = R (theta - estimate), which
is called the context, and the statistic becomes u, whitened and measured from its observed value.
A model is then an exponential family, density(u) = h(u) exp(c'u - A(c)), with u about N(c, I)
before selection and the observed u at 0.

A contrast of theta has a line u = s * direction, along which the other sufficient statistics are
fixed. On it the law of s depends on that contrast alone, through its shift, which is its distance
from its estimate in standard errors. This is the conditioning of the paper's section 5.1.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats, Rng
from flowcarve.models.left_out import LeftOut

BATCH_VALUES = 2_000_000  # numbers in one batch of responses


@dataclass(frozen=True, eq=False)
class Target:
    """What is inferred: `contrast` @ theta, less its value at the `null`."""

    name: str
    contrast: Floats
    null: float = 0.0


@dataclass(frozen=True, eq=False)
class Line:
    """A target's line in a model. The methods here are those of a normal statistic.

    `degrees_of_freedom` is the degrees of freedom of the standard error, and is infinite if that is known.
    """

    model: "Model"
    target: Target
    direction: Floats
    estimate: float
    error: float
    degrees_of_freedom: float = field(default=np.inf, kw_only=True)

    @property
    def name(self) -> str:
        return self.target.name

    @property
    def own_axes(self) -> Floats:
        """Orthonormal columns, along which u measures what this line tests."""
        return self.direction[:, None]

    def shift(self, value: float) -> float:
        return (value - self.estimate) / self.error

    def value(self, shift: float) -> float:
        return self.estimate + self.error * shift

    def unit(self, value: float) -> float:
        """How far the target moves for each unit of the shift, there."""
        return self.error

    def anchors(self, shifts: Floats) -> Floats:
        """Contexts with the target at `shifts`, and the rest of theta at its best fit."""
        return np.outer(shifts, self.direction)

    def centre(self, shift: float) -> float:
        """The mean of s before selection."""
        return shift

    @property
    def ends(self) -> tuple[float, float]:
        """The positions beyond which there is nothing to scan."""
        return -np.inf, np.inf

    def window(self, shift: float, c: float) -> tuple[float, float]:
        """The positions whose naive statistic for this shift is within c of 0."""
        return shift - c, shift + c

    def responses(self, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """See `Model.on_line`."""
        return self.model.on_line(self, s, rng)

    def base_density(self) -> PPoly | None:
        """log(h / standard normal density) on the line, up to a constant; None if h is normal.

        No mass lies beyond its first and last knots.
        """
        return None


class Model(ABC):
    """Every model has lines. `models.protocols` lists what more one may offer."""

    degrees_of_freedom = np.inf  # of the estimate of the standard errors, if they are estimated
    randomisation_sd = 0.0  # along a line, in standard errors
    is_tilted = False  # see `models.tilted`
    is_rough = False  # its law is approximate, so a scan need not place boundaries exactly

    def __init__(self, names: tuple[str, ...], estimate: Floats, root: Floats, rows: int) -> None:
        """`estimate` may start with nuisance entries. The rest have `names`, and are `targets`."""
        self.estimate, self.root, self.rows, self.dimension = estimate, root, rows, len(estimate)
        self.names, identity = names, np.eye(self.dimension)
        self.inverse_root = solve_triangular(root, identity)
        self.targets = list(map(Target, names, identity[self.dimension - len(names) :]))
        self.batch = 64 * int(np.clip(BATCH_VALUES // rows // 64, 1, 32))  # responses at once

    @cached_property
    def left_out(self) -> LeftOut | None:
        """What probes and nulls allow for."""
        return None

    @cached_property
    def lines(self) -> list[Line]:
        return [self.line(target) for target in self.targets]

    def only(self, names: Sequence[str]) -> Self:
        """Make the other coefficients nuisance ones. It is for a model that has just been built."""
        self.targets = [target for target in self.targets if target.name in names]
        return self

    def line(self, target: Target) -> Line:
        gradient = self._gradient(target)
        error = float(np.linalg.norm(gradient))
        estimate = float(target.contrast @ self.estimate) - target.null
        return Line(
            self,
            target,
            gradient / error,
            estimate,
            error,
            degrees_of_freedom=self.degrees_of_freedom,
        )

    @abstractmethod
    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Responses at or near the positions `s`, and the positions that they really have.

        The randomisation's component along the line is left out: see `randomisation_sd`.
        """

    def classical(self, line: Line) -> tuple[float, float]:
        """The estimate and the standard error that the usual analysis reports."""
        return line.estimate, line.error

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        """The draws of the family's `spread` that move y by this pace along the line.

        It is needed only if the columns of that are not orthogonal.
        """
        raise NotImplementedError

    def cautions(self, line: Line) -> list[str]:
        return []

    def correlations(self, names: Sequence[str]) -> Floats:
        """Return the correlation matrix of the estimates of these columns."""
        first = self.dimension - len(self.names)
        gradients = self.inverse_root[[first + self.names.index(name) for name in names]].T
        covariance = self._covariance(gradients)
        errors = np.sqrt(covariance.diagonal().clip(1e-300))
        return covariance / np.outer(errors, errors)

    def _covariance(self, axes: Floats) -> Floats:
        """Return the covariance of u along these axes."""
        return axes.T @ axes

    def whitened_parameter(self, theta: Floats) -> Floats:
        return (theta - self.estimate) @ self.root.T

    def axes(self, targets: Sequence[Target]) -> tuple[Floats, Floats]:
        """Orthonormal columns: those along which u measures these targets, and the others."""
        gradients = np.column_stack([self._gradient(target) for target in targets])
        axes = np.linalg.qr(gradients, mode="complete")[0]
        return axes[:, : len(targets)], axes[:, len(targets) :]

    def _gradient(self, target: Target) -> Floats:
        used = np.flatnonzero(target.contrast)
        return target.contrast[used] @ self.inverse_root[used]
