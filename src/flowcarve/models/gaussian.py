"""The linear model with normal errors, in which the whitened statistic u is exactly N(c, I).

Here c is the whitened parameter: see `models.base`. With randomisation, the selector sees y + W,
where W ~ N(0, nu2 I), as in the paper's section 2. The "seen" statistic is then u plus W's part in
the same coordinates.

The file also has two null laws for a test of several coefficients: `Studentised` and `OnSphere`.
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
    """Return the Gaussian model of y, which is `Exact` unless `nu2` randomises the selection.

    `residuals` are those of the largest model, if sigma is estimated from them.
    """
    if nu2:
        return Gaussian(design, y, sigma, intercept, degrees_of_freedom, nu2)
    return ExactGaussian(design, y, sigma, intercept, degrees_of_freedom, residuals=residuals)


class Gaussian(LeastSquares, Mover, Nulls, Scannable):
    """A linear model whose statistic is least squares on y, and whose selector sees y + W.

    A simulated response is `anchor`, plus its u and W along the basis, plus noise of `redrawn_sd`
    across the orthonormal columns of `held`. So the residual of y is fixed, and W is drawn again.
    "Across" means orthogonal to. Unless a subclass changes them, `anchor` is the observed y, and
    `held` is the basis.

    `LeastSquares` supplies the orthonormal `basis` of the columns, and the `scores`, which are
    basis' y / sigma. So u is basis' (change in y) / sigma.
    """

    kinds_of_move = 2  # kind 0 moves in every direction, and kind 1 in only one: see `change`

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
        self.nu2 = nu2
        self.randomisation_sd = nu2**0.5 / sigma
        self.residuals = residuals
        self.held = self.basis
        self.anchor = y
        self.redrawn_sd = nu2**0.5

    def scanned(self) -> Exact:
        if isinstance(self, Exact):
            return self
        exact = ExactGaussian(
            self.design, self.y, self.sigma, self.intercept, self.degrees_of_freedom
        )
        return exact.only([target.name for target in self.targets])

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = np.outer(s, line.direction)
        noise = self.randomised(np.zeros_like(u), rng)
        across = project_out(noise.T, line.direction[:, None]).T
        return self.responses(u + across, rng), s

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
        """Return the responses after one reversible move.

        `scales` multiply the standard deviation of the statistic's fresh noise.
        """
        change = self.change(self.seen(Y) - whitened_parameter, scales, moves, rng)
        moved = change @ (self.sigma * self.basis.T)
        moved += Y
        if self.redrawn_sd:  # what is not held fixed moves in the same way
            rows = moves.kinds == 0
            fresh = moves.sizes[rows, None] * self.redrawn_sd * rng.standard_normal(Y[rows].shape)
            rest = _change_factors(moves)[rows] * (Y[rows] - self.anchor) + fresh
            moved[rows] += project_out(rest.T, self.held).T
        return moved

    def null(self, targets: Sequence[Target]) -> Null:
        part = self
        residuals = self.residuals
        if len(targets) < self.dimension:  # what the other columns leave of these
            design = Design(self.basis @ self.axes(targets)[0])
            part = Gaussian(
                design, self.y, self.sigma, self.intercept, self.degrees_of_freedom, self.nu2
            )
        if residuals is not None and np.linalg.norm(residuals @ self.basis) < 1e-4 * np.linalg.norm(
            residuals
        ):
            return OnSphere(part, residuals)  # the largest model has the selected one in it
        return Studentised(part)

    def change(self, gap: Floats, scales: Floats | float, moves: Moves, rng: Rng) -> Floats:
        """Return the change that one move makes to `gap`, the statistic less its mean.

        With b the size of the move, the new gap is +-sqrt(1 - b^2) gap + b (a fresh draw of it), as
        in Cotter et al. (2013). The second kind of move does this in one direction only, which
        changes a single coefficient or a single score. Such moves slide along the faces of the
        selection region, where the others must be tiny.
        """
        spread = moves.sizes[:, None] * scales * np.hypot(1, self.randomisation_sd)
        change = _change_factors(moves) * gap + spread * rng.standard_normal(gap.shape)
        # The candidates for that direction: the gradient of each coefficient, and of each score.
        axes = np.vstack([self.inverse_root, self.root.T])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        axes = axes[rng.integers(len(axes), size=len(gap))]
        part = (change * axes).sum(axis=1, keepdims=True) * axes
        return np.where(moves.kinds[:, None] == 1, part, change)

    def seen(self, Y: Floats) -> Floats:
        """Return the seen statistic of each response: u plus its share of the randomisation."""
        return (Y @ self.basis - self.anchor @ self.basis) / self.sigma

    def randomised(self, u: Floats, rng: Rng) -> Floats:
        """Return u plus a fresh draw of its share of any randomisation."""
        return u + self.randomisation_sd * rng.standard_normal(u.shape) if self.nu2 else u

    def unrandomised(self, seen: Floats, scales: Floats | float, rng: Rng) -> Floats:
        """Return a draw of the statistic, given the seen one. Both are less their mean."""
        if not self.nu2:
            return seen
        share = 1 / (1 + self.randomisation_sd**2)  # of what is seen, that is not randomisation
        return share * seen + scales * np.sqrt(1 - share) * rng.standard_normal(seen.shape)

    def responses(self, seen: Floats, rng: Rng) -> Floats:
        """Return a randomised response for each row of seen statistics."""
        Y = seen @ (self.sigma * self.basis.T)
        Y += self.anchor
        if self.redrawn_sd:
            fresh = self.redrawn_sd * rng.standard_normal(Y.shape)
            Y += fresh
            Y -= (fresh @ self.held) @ self.held.T
        return Y


class ExactGaussian(Straight, Gaussian):
    """The Gaussian model with no randomisation, which has one response at each point of a line.

    `Straight` supplies its lines and rays, along which y moves straight and its residual is fixed.
    """


def _change_factors(moves: Moves) -> Floats:
    """Return +-sqrt(1 - b^2) - 1 for each move of size b, with the minus sign if it is mirrored.

    Times a value less its mean, that is the move's change to the value, before any fresh noise.
    """
    return (np.where(moves.mirrored, -1, 1) * np.sqrt(1 - moves.sizes**2) - 1)[:, None]


class Studentised(Null):
    """The null that the whole of theta is 0. If sigma is estimated, the scores have Student's law.

    Each draw then has a scale of its own, sqrt(degrees of freedom / chi-squared), which is
    conservative.
    """

    def __init__(self, model: Gaussian) -> None:
        self.model = model
        self.observed = model.scores
        squared = model.scores @ model.scores
        self.naive_p_value = float(lengths.tail(squared, model.dimension, model.degrees_of_freedom))

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        u = rng.standard_normal((count, self.model.dimension))
        seen = self.model.randomised(u, rng)
        scales = self._scales(u[:, :0], rng)  # given none of the scores
        return self.model.responses(scales * seen - self.observed, rng), scales * u

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        seen = self.model.seen(Y) + self.observed
        return self.model.unrandomised(seen, self._scales(seen, rng), rng)

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        scales = self._scales(self.model.seen(Y) + self.observed, rng)
        return self.model.move(Y, -self.observed, moves, rng, scales)

    def _scales(self, seen: Floats, rng: Rng) -> Floats | float:
        """Return a draw of each response's scale, given those of its scores that are `seen`."""
        degrees_of_freedom = self.model.degrees_of_freedom
        if np.isinf(degrees_of_freedom):
            return 1.0
        squares = (seen**2).sum(axis=1, keepdims=True) / (1 + self.model.randomisation_sd**2)
        chi_squared = rng.chisquare(degrees_of_freedom + seen.shape[1], squares.shape)
        return np.sqrt((degrees_of_freedom + squares) / chi_squared)


class OnSphere(Studentised):
    """The exact null, where sigma is estimated from the residuals e and nothing is randomised.

    With z the scores, |z|^2 + |e|^2 is sufficient for sigma. Given that, the direction of e and the
    rest of y, the studentised scores determine the response: it lies on a sphere through the
    observed one.

    The `shrinkage` of a response is the factor on its e, and so on its estimate of sigma.
    """

    def __init__(self, model: Gaussian, residuals: Floats) -> None:
        super().__init__(model)
        self.residuals = residuals

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        # No scores are given, so each scale is drawn from its own law.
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
        """Return the responses on the sphere that have the studentised scores u."""
        model = self.model
        z = self.observed
        squares = (u**2).sum(axis=1, keepdims=True)
        shrinkage = np.sqrt(
            (model.degrees_of_freedom + z @ z) / (model.degrees_of_freedom + squares)
        )
        weights = np.hstack([model.sigma * (shrinkage * u - z), shrinkage - 1])
        return weights @ np.column_stack([model.basis, self.residuals]).T + model.y
