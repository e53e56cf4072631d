"""The linear model with normal errors, in which u is exactly N(c, I).

Randomisation is as in the paper's section 2.
"""

from collections.abc import Sequence

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats, Rng, project_out
from flowcarve.data.design import Design
from flowcarve.models.base import Line, Target
from flowcarve.models.linear import LeastSquares, Straight
from flowcarve.models.protocols import Exact, Mover, Moves, Null, Nulls, Scannable


def linear_model(
    design: Design,
    y: Floats,
    sigma: float,
    intercept: bool = True,
    degrees_of_freedom: float = np.inf,
    nu2: float = 0.0,
    residuals: Floats | None = None,
) -> "Gaussian":
    """`residuals` are those of the largest model, if sigma is estimated from them."""
    if nu2:
        return Gaussian(design, y, sigma, intercept, degrees_of_freedom, nu2)
    return ExactGaussian(design, y, sigma, intercept, degrees_of_freedom, residuals=residuals)


class Gaussian(LeastSquares, Mover, Nulls, Scannable):
    """The statistic is least squares on y. The selector sees y + W, with W ~ N(0, nu2 I).

    A simulated response is `anchor`, plus its u and W along the basis, plus noise of `redrawn_sd`
    across the orthonormal columns of `held`. So the residual of y is fixed, and W is drawn again.
    """

    kinds_of_move = 2

    def __init__(
        self,
        design: Design,
        y: Floats,
        sigma: float,
        intercept: bool = True,
        degrees_of_freedom: float = np.inf,
        nu2: float = 0.0,
        residuals: Floats | None = None,
    ) -> None:
        super().__init__(design, y, sigma, intercept, degrees_of_freedom)
        self.nu2, self.randomisation_sd, self.residuals = nu2, nu2**0.5 / sigma, residuals
        self.held, self.anchor, self.redrawn_sd = self.basis, y, nu2**0.5

    def scanned(self) -> Exact:
        if isinstance(self, Exact):
            return self
        exact = ExactGaussian(
            self.design, self.y, self.sigma, self.intercept, self.degrees_of_freedom
        )
        return exact.only([target.name for target in self.targets])

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = np.outer(s, line.direction)
        across = self.randomised(np.zeros_like(u), rng)
        return self.responses(u + project_out(across.T, line.direction[:, None]).T, rng), s

    def simulate(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = whitened_parameter + rng.standard_normal(whitened_parameter.shape)
        return self.responses(self.randomised(u, rng), rng), u

    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        return whitened_parameter + self.unrandomised(self.seen(Y) - whitened_parameter, 1.0, rng)

    def move(
        self,
        Y: Floats,
        whitened_parameter: Floats,
        moves: Moves,
        rng: Rng,
        scales: Floats | float = 1.0,
    ) -> Floats:
        change = self.change(self.seen(Y) - whitened_parameter, scales, moves, rng)
        moved = change @ (self.sigma * self.basis.T)
        moved += Y
        if self.redrawn_sd:  # what is not held fixed moves in the same way
            rows = moves.kinds == 0
            fresh = moves.sizes[rows, None] * self.redrawn_sd * rng.standard_normal(Y[rows].shape)
            rest = _fall(moves)[rows] * (Y[rows] - self.anchor) + fresh
            moved[rows] += project_out(rest.T, self.held).T
        return moved

    def null(self, targets: Sequence[Target]) -> Null:
        part, e = self, self.residuals
        if len(targets) < self.dimension:  # what the other columns leave of these
            own = Design(self.basis @ self.axes(targets)[0])
            part = Gaussian(
                own, self.y, self.sigma, self.intercept, self.degrees_of_freedom, self.nu2
            )
        if e is not None and np.linalg.norm(e @ self.basis) < 1e-4 * np.linalg.norm(e):
            return OnSphere(part, e)  # the largest model has the selected one in it
        return Studentised(part)

    def change(self, gap: Floats, scales: Floats | float, moves: Moves, rng: Rng) -> Floats:
        """gap' - gap, where gap' = +-sqrt(1 - b^2) gap + b (a fresh draw of it).

        The gap is the statistic less its mean, and the move is that of Cotter et al. (2013). The
        second kind makes it in one direction only, which changes a single coefficient or a single
        score. Those slide along the region's faces, where the others must be tiny.
        """
        spread = moves.sizes[:, None] * scales * np.hypot(1, self.randomisation_sd)
        change = _fall(moves) * gap + spread * rng.standard_normal(gap.shape)
        axes = np.vstack([self.inverse_root, self.root.T])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        axes = axes[rng.integers(len(axes), size=len(gap))]
        part = (change * axes).sum(axis=1, keepdims=True) * axes
        return np.where(moves.kinds[:, None] == 1, part, change)

    def seen(self, Y: Floats) -> Floats:
        """u plus its share of the randomisation."""
        return (Y @ self.basis - self.anchor @ self.basis) / self.sigma

    def randomised(self, u: Floats, rng: Rng) -> Floats:
        return u + self.randomisation_sd * rng.standard_normal(u.shape) if self.nu2 else u

    def unrandomised(self, seen: Floats, scales: Floats | float, rng: Rng) -> Floats:
        """A draw of the statistic, given what the selector saw. Both are less their mean."""
        if not self.nu2:
            return seen
        share = 1 / (1 + self.randomisation_sd**2)  # of what is seen, that is not randomisation
        return share * seen + scales * np.sqrt(1 - share) * rng.standard_normal(seen.shape)

    def responses(self, seen: Floats, rng: Rng) -> Floats:
        Y = seen @ (self.sigma * self.basis.T)
        Y += self.anchor
        if self.redrawn_sd:
            fresh = self.redrawn_sd * rng.standard_normal(Y.shape)
            Y += fresh
            Y -= (fresh @ self.held) @ self.held.T
        return Y


class ExactGaussian(Straight, Gaussian):
    """With no randomisation."""


def _fall(moves: Moves) -> Floats:
    """The share of its distance from the mean by which each response moves, before fresh noise."""
    return (np.where(moves.mirrored, -1, 1) * np.sqrt(1 - moves.sizes**2) - 1)[:, None]


class Studentised(Null):
    """That the whole of theta is 0. If sigma is estimated, the scores have Student's law.

    Each draw then has a scale of its own, sqrt(freedom / chi-squared), which is conservative.
    """

    def __init__(self, model: Gaussian) -> None:
        self.model, self.observed = model, model.scores
        squared = model.scores @ model.scores
        self.naive_p_value = float(lengths.tail(squared, model.dimension, model.degrees_of_freedom))

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        u = rng.standard_normal((count, self.model.dimension))
        seen, scales = self.model.randomised(u, rng), self._scales(u[:, :0], rng)
        return self.model.responses(scales * seen - self.observed, rng), scales * u

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        seen = self.model.seen(Y) + self.observed
        return self.model.unrandomised(seen, self._scales(seen, rng), rng)

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        scales = self._scales(self.model.seen(Y) + self.observed, rng)
        return self.model.move(Y, -self.observed, moves, rng, scales)

    def _scales(self, seen: Floats, rng: Rng) -> Floats | float:
        """A draw of each row's scale, given those of its scores that are `seen`."""
        if np.isinf(degrees_of_freedom := self.model.degrees_of_freedom):
            return 1.0
        squares = (seen**2).sum(axis=1, keepdims=True) / (1 + self.model.randomisation_sd**2)
        return np.sqrt(
            (degrees_of_freedom + squares)
            / rng.chisquare(degrees_of_freedom + seen.shape[1], squares.shape)
        )


class OnSphere(Studentised):
    """The exact null, where sigma is estimated from the residuals e and nothing is randomised.

    With z the scores, |z|^2 + |e|^2 is sufficient for sigma. Given that, the direction of e and the
    rest of y, the studentised scores determine the response: it lies on a sphere through ours.
    """

    def __init__(self, model: Gaussian, residuals: Floats) -> None:
        super().__init__(model)
        self.residuals = residuals

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        scales = self._scales(np.empty((count, 0)), rng)
        u = scales * rng.standard_normal((count, self.model.dimension))
        return self._responses(u), u

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        e = self.residuals
        shrinkage = 1 + (Y @ e - self.model.y @ e) / (e @ e)
        return (self.model.seen(Y) + self.observed) / shrinkage[:, None]

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        u = self.scores(Y, rng)
        return self._responses(u + self.model.change(u, self._scales(u, rng), moves, rng))

    def _responses(self, u: Floats) -> Floats:
        model, z = self.model, self.observed
        squares = (u**2).sum(axis=1, keepdims=True)
        shrinkage = np.sqrt(
            (model.degrees_of_freedom + z @ z) / (model.degrees_of_freedom + squares)
        )
        weights = np.hstack([model.sigma * (shrinkage * u - z), shrinkage - 1])
        return weights @ np.column_stack([model.basis, self.residuals]).T + model.y
