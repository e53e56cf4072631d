"""The linear model with known noise: y ~ N(Z theta, sigma^2 I)."""

import numpy as np
from scipy import linalg, special

from flowcarve.arrays import Floats, Rng, standardise
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Line, Model, factorise
from flowcarve.selection.base import Design


class Gaussian(Model):
    """The statistic is least squares on y. The selector sees y + W, with W ~ N(0, nu2 I).

    `given` is the extra information A. None holds the whole residual of y fixed and redraws all
    of W. A matrix holds only the residual's scores on its columns, and the same part of the
    observed `noise`; the rest is redrawn, which takes the selected model to be right there.
    """

    def __init__(
        self,
        design: Design,
        y: Floats,
        sigma: float,
        *,
        intercept: bool = True,
        nu2: float = 0.0,
        given: Floats | None = None,
        noise: Floats | None = None,
    ) -> None:
        self.basis, R = factorise(design, intercept)
        self.y, self.sigma, self.intercept = y, sigma, intercept
        self.scores = self.basis.T @ (y - intercept * y.mean()) / sigma
        super().__init__(
            design.names, linalg.solve_triangular(R, sigma * self.scores), R / sigma, len(y)
        )
        self.blur = float(np.sqrt(nu2) / sigma)
        self.held, self.anchor, self.scatter = self.basis, y, float(np.sqrt(nu2))
        if given is not None:
            extra = np.column_stack([given, np.ones((len(y), int(intercept)))])
            extra = extra - self.basis @ (self.basis.T @ extra)
            extra = linalg.orth(extra, 1e-10) if extra.size else extra
            self.held = np.hstack([self.basis, extra])
            self.anchor = self.held @ (self.held.T @ y)
            if noise is not None:
                self.anchor = self.anchor + extra @ (extra.T @ noise)
            self.scatter = float(np.sqrt(sigma**2 + nu2))
        self.exact = self.scatter == 0

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = context + rng.standard_normal(context.shape)
        seen = u + self.blur * rng.standard_normal(u.shape) if self.blur else u
        return self._responses(seen, rng), u

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        Y, u = self.simulate(np.broadcast_to(-self.scores, (count, self.dimension)), rng)
        return Y, u + self.scores

    def null_scores(self) -> Floats:
        return np.asarray(self.scores)

    def naive_global_p(self) -> float:
        return float(special.chdtrc(self.dimension, self.scores @ self.scores))

    def f_test(self) -> float:
        """The classical F-test of all coefficients, which estimates sigma in this model."""
        centred = self.y - self.intercept * self.y.mean()
        explained = self.sigma**2 * self.scores @ self.scores
        freedom = self.rows - self.dimension - self.intercept
        ratio = explained / self.dimension / ((centred @ centred - explained) / freedom)
        return float(special.fdtrc(self.dimension, freedom, ratio))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = np.outer(s, line.direction)
        if self.blur:
            across = self.blur * rng.standard_normal(u.shape)
            u += across - np.outer(across @ line.direction, line.direction)
        return self._responses(u, rng), s

    def target(self, mean: Floats) -> Floats:
        """The post-selection target: the best approximation to `mean` in this model."""
        return np.asarray(self.inverse_root @ (self.basis.T @ mean) / self.sigma)

    def _responses(self, u: Floats, rng: Rng) -> Floats:
        Y = u @ (self.sigma * self.basis.T)
        Y += self.anchor
        if self.scatter:
            fresh = self.scatter * rng.standard_normal(Y.shape)
            Y += fresh
            Y -= (fresh @ self.held) @ self.held.T
        return np.asarray(Y)


def split(
    design: Design, y: Floats, noise: Floats, sigma: float, nu2: float, intercept: bool
) -> Gaussian:
    """The model of y - (sigma^2 / nu2) W, which is independent of the y + W that selected."""
    ratio = sigma**2 / nu2
    return Gaussian(design, y - ratio * noise, sigma * np.sqrt(1 + ratio), intercept=intercept)


def residual_sigma(Z: Floats, y: Floats, intercept: bool) -> tuple[float, int]:
    """The residual standard deviation of y on Z, and its degrees of freedom."""
    size = float(np.abs(y).max())
    Z, y = standardise(Z, intercept), y - intercept * y.mean()
    beta, _, rank, _ = np.linalg.lstsq(Z, y, rcond=1e-11)
    freedom = len(y) - int(rank) - intercept
    if freedom < 5:
        raise FlowcarveError(
            f"sigma cannot be estimated: {Z.shape[1]} predictors and {len(y)} rows leave {freedom} "
            "residual degrees of freedom. Give sigma, from outside these data."
        )
    sigma = float(np.linalg.norm(y - Z @ beta) / np.sqrt(freedom))
    if sigma <= 1e-12 * size:
        raise FlowcarveError(
            "The predictors fit the response exactly, so sigma is 0. Is the response among them?"
        )
    return sigma, freedom
