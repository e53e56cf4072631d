"""The number of knots of a natural cubic spline (the paper's section 6.2).

Among the given numbers of interior knots, it is the one with the least cross-validated loss.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.design import Design
from flowcarve.models.families.base import Family
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.solvers.folds import Folds


def natural_basis(x: Floats, interior: int, at: Floats | None = None) -> Floats:
    """Return a basis of natural cubic splines with `interior` knots, at x or `at` other points.

    The knots stand at the ends of x and at its equally spaced quantiles. Each knot but the first
    has a column, which is 1 at that knot and 0 at the others, so there are `interior` + 1 columns.
    Beside an intercept, a column's coefficient is the curve's value at its knot less the value at
    the smallest x. Beyond the end knots the splines are straight lines.
    """
    knots = np.quantile(x, np.linspace(0, 1, interior + 2))
    if (np.diff(knots) <= 0).any():
        raise FlowcarveError(
            f"The predictor has too many ties for {interior} distinct knots. Use fewer knots."
        )
    splines = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    if at is None:
        at = x
    inside = at.clip(knots[0], knots[-1])
    # `splines(inside, 1)` is the slope, which carries each spline on beyond the end knots.
    return splines(inside) + (at - inside)[:, None] * splines(inside, 1)


@dataclass(frozen=True)
class Spline(Procedure):
    """A natural cubic spline whose number of interior knots is chosen by cross-validation."""

    knots: Sequence[int] = (2, 3, 4, 5)
    folds: int = 10
    shuffle: int | None = None

    _chooses_columns = False

    def _bind(self, setting: Setting) -> Selector:
        folds = setting.folds(self.folds, self.shuffle)
        knots = list(self.knots)
        if not knots:
            raise FlowcarveError("knots must hold at least one number of knots.")
        for count in knots:
            check_whole("each number of knots", count, 0, min(30, len(setting.dataset.data.y) - 3))
        x, name = setting.only_predictor("spline")
        return KnotCount(x, setting.family, knots, folds, name, setting.kept)

    def _event(self) -> str:
        return f"{self.folds}-fold cross-validation choosing this number of knots"


class KnotCount(Selector):
    """The selector of `Spline`. A choice is the number of interior knots with the least loss."""

    def __init__(
        self, x: Floats, family: Family, knots: Sequence[int], folds: Folds, name: str, kept: Floats
    ) -> None:
        self.x = x
        self.knots = np.array(sorted(knots))
        self.name = name
        self.bases = {int(k): natural_basis(x, k) for k in self.knots}
        # It gives the cross-validated loss of each basis, of shape (batch, bases).
        self.loss = family.loss([np.hstack([kept, Z]) for Z in self.bases.values()], folds)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.knots[self.loss(Y).argmin(axis=1), None]

    def design(self, choice: Ints) -> Design:
        basis = self.bases[int(choice[0])]
        names = tuple(f"ns({self.name}){k + 1}" for k in range(basis.shape[1]))
        return Design(basis, names, (self.name,) * len(names))

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        basis = natural_basis(self.x, int(choice[0]), X.column(self.name))
        return dict(zip(self.design(choice).names, basis.T, strict=True))

    def possible(self, columns: int) -> tuple[float, int]:
        return np.log(len(self.knots)), int(self.knots.max()) + 1

    def largest(self, choice: Ints) -> Floats:
        return np.hstack(list(self.bases.values()))
