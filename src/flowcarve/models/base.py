"""The coordinates that every model shares, and the line of a contrast in them.

Let R'R be the Fisher information at the estimate. The parameter theta becomes the whitened
parameter c = R (theta - estimate). The sufficient statistic becomes u, which is whitened and
measured from its observed value. A model is then an exponential family,

    density(u) = h(u) exp(c'u - A(c)),

where h is the base density. Before selection u is about N(c, I), and the observed u is 0.

A target is a contrast of theta. Its line is the set u = s * direction, along which the other
sufficient statistics are fixed. On the line, the law of the position s depends on that contrast
alone, through its shift: its distance from its estimate, in standard errors. This is the
conditioning of the paper's section 5.1.

A batch of responses Y has shape (count, rows). A batch of u or of c has shape (count, dimension).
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
    """A named quantity to infer: `contrast @ theta - null`."""

    name: str
    contrast: Floats
    null: float = 0.0


@dataclass(frozen=True, eq=False)
class Line:
    """A target's line in a model: the statistics that differ only in the target's estimate.

    The methods here assume a normal statistic. Subclasses override them for other laws.

    Attributes:
        model: The model that the line lies in.
        target: The contrast that changes along the line.
        direction: The unit vector along which u moves.
        estimate: The target's estimate, less its null value.
        error: The standard error of the estimate.
        degrees_of_freedom: Those of the standard error, or infinity if that error is known.
    """

    model: "Model"
    target: Target
    direction: Floats
    estimate: float
    error: float
    degrees_of_freedom: float = field(default=np.inf, kw_only=True)

    @property
    def name(self) -> str:
        """The target's name."""
        return self.target.name

    @property
    def own_axes(self) -> Floats:
        """The orthonormal columns along which u measures what this line tests."""
        return self.direction[:, None]

    def shift(self, value: float) -> float:
        """Return the shift at which the target has this value."""
        return (value - self.estimate) / self.error

    def value(self, shift: float) -> float:
        """Return the target's value at this shift."""
        return self.estimate + self.error * shift

    def unit(self, value: float) -> float:
        """Return how far the target moves for each unit of the shift, near this value."""
        return self.error

    def anchors(self, shifts: Floats) -> Floats:
        """Return a whitened parameter for each shift, with the rest of theta at its best fit.

        Each anchor is a value of theta at which the target has that shift.
        """
        return np.outer(shifts, self.direction)

    def centre(self, shift: float) -> float:
        """Return the mean of the position s at this shift, before selection."""
        return shift

    @property
    def ends(self) -> tuple[float, float]:
        """The positions beyond which there is nothing to scan."""
        return -np.inf, np.inf

    def window(self, shift: float, c: float) -> tuple[float, float]:
        """Return the range of positions whose naive statistic for this shift is within c of 0.

        Here c is a number of standard errors, and not the whitened parameter.
        """
        return shift - c, shift + c

    def responses(self, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Return responses at or near the positions `s`, and their actual positions."""
        return self.model.on_line(self, s, rng)

    def base_density(self) -> PPoly | None:
        """Return log(h / standard normal density) on the line, or None if h is normal.

        The result is a piecewise polynomial in s, up to a constant. No mass lies beyond its first
        and last knots.
        """
        return None


class Model(ABC):
    """A fitted model, which has a line for every target.

    `models.protocols` lists what more a model may offer.

    Attributes:
        names: The names of the coefficients, which are the last entries of theta.
        estimate: The estimate of theta. It may start with unnamed nuisance entries.
        root: The upper triangular R, such that R'R is the information at the estimate.
        inverse_root: The inverse of R.
        rows: The length of one response.
        dimension: The length of theta.
        targets: The coefficients to infer. At first, these are all that have names.
        batch: The number of responses to handle at once.
    """

    degrees_of_freedom = np.inf  # of the estimate of the standard errors, if they are estimated
    randomisation_sd = 0.0  # along a line, in standard errors
    is_tilted = False  # whether its lines shift the observed response: see `models.tilted`
    is_rough = False  # its law is approximate, so a scan need not place boundaries exactly

    def __init__(self, names: tuple[str, ...], estimate: Floats, root: Floats, rows: int) -> None:
        """Make a target of each named coefficient."""
        self.estimate = estimate
        self.root = root
        self.rows = rows
        self.dimension = len(estimate)
        self.names = names
        identity = np.eye(self.dimension)
        self.inverse_root = solve_triangular(root, identity)
        self.targets = list(map(Target, names, identity[self.dimension - len(names) :]))
        # A multiple of 64, from 64 to 2,048, that holds about BATCH_VALUES numbers.
        self.batch = 64 * int(np.clip(BATCH_VALUES // rows // 64, 1, 32))

    @cached_property
    def left_out(self) -> LeftOut | None:
        """The unselected columns that simulations must allow for: see `models.left_out`."""
        return None

    @cached_property
    def lines(self) -> list[Line]:
        """The line of each target."""
        return [self.line(target) for target in self.targets]

    def only(self, names: Sequence[str]) -> Self:
        """Keep only the named targets, and return this model.

        The other coefficients become nuisance parameters. Call this only on a model that has just
        been built, since `lines` is cached.
        """
        self.targets = [target for target in self.targets if target.name in names]
        return self

    def line(self, target: Target) -> Line:
        """Return the line of a target."""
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
        """Return responses at or near the positions `s`, and their actual positions.

        The randomisation's component along the line is left out: see `randomisation_sd`.
        """

    def classical(self, line: Line) -> tuple[float, float]:
        """Return the estimate and the standard error that the usual analysis reports."""
        return line.estimate, line.error

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        """Return the draws that the family's `spread` turns into a move of `pace` along the line.

        The spread is a square root of the covariance of y, and `pace` is the change in y for one
        standard error. This method is needed only if the spread's columns are not orthogonal.

        The draws are the standard normal numbers that a randomisation is made from, so the result d
        has `spread @ d` equal to `pace`.
        """
        raise NotImplementedError

    def cautions(self, line: Line) -> list[str]:
        """Return the warnings for this line's row of the results."""
        return []

    def further_columns(self, line: Line) -> dict[str, float]:
        """Return this line's entries in the columns of the results that only some models have."""
        return {}

    def covariance_of_estimate(self) -> Floats:
        """Return the covariance matrix of the estimate of theta."""
        return self._covariance(self.inverse_root.T)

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
        """Return R (theta - estimate), for one theta or for each row of a batch."""
        return (theta - self.estimate) @ self.root.T

    def axes(self, targets: Sequence[Target]) -> tuple[Floats, Floats]:
        """Return the orthonormal columns along which u measures these targets, and the others."""
        gradients = np.column_stack([self._gradient(target) for target in targets])
        axes = np.linalg.qr(gradients, mode="complete")[0]
        return axes[:, : len(targets)], axes[:, len(targets) :]

    def _gradient(self, target: Target) -> Floats:
        """Return the gradient of the target with respect to the whitened parameter."""
        used = np.flatnonzero(target.contrast)
        return target.contrast[used] @ self.inverse_root[used]
