"""The number of knots of a natural cubic spline, chosen by cross-validation."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from flowcarve.arrays import Floats, Ints, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.selection.base import Design, Selector
from flowcarve.selection.folds import StratifiedFolds
from flowcarve.selection.validation import LogisticLoss, SquaredError


def natural_basis(x: Floats, interior: int) -> Floats:
    """The `interior` + 1 cardinal natural splines of all knots but the first.

    Knots stand at the ends of x and its equally spaced quantiles. Beside an intercept, a column's
    coefficient is the curve's value at its knot less the value at the smallest x.
    """
    knots = np.quantile(x, np.linspace(0, 1, interior + 2))
    if (np.diff(knots) <= 0).any():
        raise FlowcarveError(f"The predictor has too many ties for {interior} distinct knots.")
    return np.asarray(CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(x))


class KnotCount(Selector):
    def __init__(
        self,
        x: Floats,
        knots: Sequence[int] = (2, 3, 4, 5),
        folds: int = 10,
        *,
        shuffle: int | None = None,
        family: str = "gaussian",
        intercept: bool = True,
        name: str = "x",
    ) -> None:
        self.knots, self.name = np.array(sorted(knots)), name
        self.bases = {int(k): natural_basis(x, k) for k in self.knots}
        self.losses: list[Callable[[Floats], Floats]]
        if family == "gaussian":
            self.losses = [SquaredError(list(self.bases.values()), folds, shuffle, intercept)]
        else:
            splits = StratifiedFolds(len(x), folds, shuffle)
            self.losses = [
                LogisticLoss(Z, np.array([Z.shape[1]]), splits, intercept)
                for Z in self.bases.values()
            ]

    def select(self, Y: Floats, rng: Rng) -> Ints:
        best = np.hstack([loss(Y) for loss in self.losses]).argmin(axis=1)
        return np.asarray(self.knots[best, None])

    def design(self, choice: Ints) -> Design:
        basis = self.bases[int(choice[0])]
        return Design(basis, tuple(f"ns({self.name}){k + 1}" for k in range(basis.shape[1])))

    def largest(self, choice: Ints) -> Floats:
        return np.hstack(list(self.bases.values()))
