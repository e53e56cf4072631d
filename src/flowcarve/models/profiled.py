"""The base class of the models that are fitted by maximum likelihood.

The law on a target's line comes from the profile likelihood: see `models.profiles`. A subclass says
how to draw and move responses at a linear predictor eta, and how to tilt them, which is to shift
the observed response so that it follows another fit: see `models.tilted`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import SeparationError
from flowcarve.models.base import Line, Target
from flowcarve.models.estimate import Estimate
from flowcarve.models.left_out import LeftOut, find_left_out
from flowcarve.models.profiles import ProfiledLine
from flowcarve.models.protocols import Mover, Moves, Nulls, Scannable
from flowcarve.models.tilted import Tilted
from flowcarve.solvers.likelihood import FEW_EVENTS
from flowcarve.solvers.single_fit import maximise

UNFIT = (
    "the selected terms clearly do not fit, and too much was left out to allow for, so the "
    "correction may be wrong: select more generously"
)


@dataclass(frozen=True)
class Reduced:
    """The best fit with some targets at 0.

    Attributes:
        own: The whitened columns that the targets add to the reduced model.
        others: The whitened columns that span the reduced model.
        eta: The reduced model's fitted linear predictor.
        naive_p_value: The p-value of the likelihood-ratio test, which ignores selection.
    """

    own: Floats
    others: Floats
    eta: Floats
    naive_p_value: float


class Profiled(Mover, Nulls, Scannable):
    """A model that is fitted by maximum likelihood. Any intercept is the first entry of theta.

    Attributes:
        eta: The fitted linear predictor.
        features: The whitened columns. At a whitened parameter c, the linear predictor is
            `eta + features @ c`.
        left_out: The candidates that were not selected, but without which the model does not fit.
            It is None if there are none. Its `unfit` says that the fit is poor even with them.
        if_flat: The error message for a flat likelihood, with {} in place of the target's name.
    """

    lattice: Floats | None = None  # see `lattice_steps`
    if_flat = "The likelihood is all but flat along {}, so its estimate is all but infinite."

    def __init__(self, fit: Estimate, candidates: Floats | None) -> None:
        """Wrap a fit.

        `candidates` span every model that could have been selected: see `models.left_out`.
        """
        super().__init__(fit.names, fit.theta, fit.root, len(fit.y))
        self.fit = fit
        self.y = fit.y
        self.eta = fit.eta
        self.features = fit.features
        self.candidates = candidates

    @cached_property
    def left_out(self) -> LeftOut | None:
        if self.candidates is None:
            return None
        self.doubts_of(self.lines[0])  # it refuses an estimate that is all but infinite
        fit = self.fit
        room = int(min(fit.events, self.rows) / FEW_EVENTS)  # the most columns to add
        return find_left_out(
            fit.observed, fit.eta, fit.features, self.candidates, fit.centred, room
        )

    @abstractmethod
    def draw(self, eta: Floats, rng: Rng) -> Floats:
        """Return a random response for each row of linear predictors."""

    @abstractmethod
    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Return each response after a random change that is reversible at its row of `eta`.

        `sizes` says how large each change is. A size of 1 draws the response afresh.
        """

    @abstractmethod
    def tilts(self, changes: Floats) -> Floats:
        """Return what to add to y, so that it has the same residuals after each change to `eta`."""

    @abstractmethod
    def doubts_of(self, line: Line) -> list[str]:
        """Return the line's warnings that hold whether or not responses are simulated."""

    def scanned(self) -> Tilted:
        return Tilted(self)

    def line(self, target: Target) -> ProfiledLine:
        return ProfiledLine(**vars(super().line(target)), fit=self.fit, if_flat=self.if_flat)

    def simulate(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = self.draw(self.eta + whitened_parameter @ self.features.T, rng)
        return Y, self.jittered(self.statistics(Y, whitened_parameter, rng), rng)

    def move(self, Y: Floats, whitened_parameter: Floats, moves: Moves, rng: Rng) -> Floats:
        return self.moved(Y, self.eta + whitened_parameter @ self.features.T, moves.sizes, rng)

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        if self.lattice is None:
            return u
        return u + rng.uniform(-0.5, 0.5, u.shape) @ self.lattice

    def cautions(self, line: Line) -> list[str]:
        return self.doubts_of(line) + ([UNFIT] if self.left_out and self.left_out.unfit else [])

    def reduced(self, targets: Sequence[Target]) -> Reduced:
        """Return the best fit with these targets at 0.

        Any left-out columns are added to the fit, after the naive test has been made.
        """
        # `axes` splits the whitened coordinates into those that measure the targets, and the rest.
        own, others = (self.features @ axes for axes in self.axes(targets))
        eta = self._best_fit(others, self.fit.limit, ridge=0.0)
        gain = self.fit.peak - self.fit.observed.value(eta)
        if self.left_out:
            others = np.hstack([others, self.left_out.features])
            eta = self._best_fit(others, eta, ridge=1e-4)
        return Reduced(own, others, eta, float(special.chdtrc(len(targets), max(2 * gain, 0))))

    def _best_fit(self, Z: Floats, offset: Floats | float, ridge: float) -> Floats:
        """Return the linear predictor of the best fit of Z, with this offset."""
        beta = maximise(self.fit.observed, Z, offset, ridge=ridge)
        if beta is None:
            raise SeparationError(
                "The model without this term has no finite estimate. Merge rare levels, or select "
                "fewer terms."
            )
        return offset + Z @ beta

    def _position(self, line: Line, u: Floats, rng: Rng) -> Floats:
        """Return the positions of statistics on a line, spread over one step of its lattice."""
        s = u @ line.direction
        if self.lattice is None:
            return s
        step = np.abs(self.lattice[line.target.contrast != 0] @ line.direction).sum()
        return s + step * rng.uniform(-0.5, 0.5, len(s))


def lattice_steps(Z: Floats, root: Floats) -> Floats:
    """Return the change in the whitened statistic for one step of each column's sum.

    Row j is for column j of Z, and is 0 if that sum does not lie on a lattice. Z includes any
    intercept, and root' root is the information at the estimate. A column's sum is that of its
    products with y.

    The sum of a discrete response, and its sum in each of a column's two groups, lie on a lattice.
    A flow needs them spread between its points, and so does the smoothing of Monte Carlo draws. No
    step may depend on a column's origin. So a step in one of those sums takes the other columns'
    statistics with it, by their regression on the sums, and a step in the total takes them all.
    """
    low, high = Z.min(axis=0), Z.max(axis=0)
    # The columns that take at most two values. A constant one, with low == high, gives the total.
    on_lattice = ((low == Z) | (high == Z)).all(axis=0)
    steps = np.zeros_like(root)
    if on_lattice.any():
        Q, R = np.linalg.qr(root[:, on_lattice])
        steps[on_lattice] = (high - low)[on_lattice, None] * solve_triangular(R, Q.T)
    for j in np.flatnonzero(low == high):
        steps[j] = high[j] * root[:, j] / (root[:, j] @ root[:, j])
    return steps
