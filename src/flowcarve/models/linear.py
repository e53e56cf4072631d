"""The linear model of the Gaussian family: y ~ N(Z theta, sigma^2 I).

With Z = QR, the whitened statistic is u = Q'(y - observed y) / sigma, which is exactly N(c, I).
Randomisation and data splitting are as in the paper's section 2.
"""

import numpy as np
from scipy import linalg, special

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats, Ints, Rng, less_mean, project_out
from flowcarve.data.design import Design, factorise
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Line, Model, Ray, Steps

TOO_MANY_COLUMNS = (
    "It has more columns than the clusters, or the rows of its rare levels, can tell apart. Merge "
    "some levels."
)


class Gaussian(Model):
    """The statistic is least squares on y. The selector sees y + W, with W ~ N(0, nu2 I).

    `given` is the extra information A. None holds the whole residual of y fixed and redraws all
    of W. A matrix holds only the residual's scores on its columns, and the same part of the
    observed `noise`; the rest is redrawn, which takes the selected model to be right there.

    `freedom` is that of sigma's estimate. At the null, the scores then have Student's law: each
    draw has a scale of its own, sqrt(freedom / chi-squared). That is conservative, and `OnSphere`
    is exact where it can be used.
    """

    kinds_of_move = 2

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
        freedom: float = np.inf,
    ) -> None:
        self.basis, R = factorise(design, intercept)
        self.y, self.sigma, self.intercept, self.freedom = y, sigma, intercept, freedom
        self.scores = self.basis.T @ less_mean(y, intercept) / sigma
        super().__init__(
            design.names, linalg.solve_triangular(R, sigma * self.scores), R / sigma, len(y)
        )
        self.randomisation_sd = float(np.sqrt(nu2) / sigma)
        self.held, self.anchor, self.redrawn_sd = self.basis, y, float(np.sqrt(nu2))
        if given is not None:
            extra = np.column_stack([given, np.ones((len(y), int(intercept)))])
            extra = extra - self.basis @ (self.basis.T @ extra)
            extra = linalg.orth(extra, 1e-10) if extra.size else extra
            self.held = np.hstack([self.basis, extra])
            self.anchor = self.held @ (self.held.T @ y)
            if noise is not None:
                self.anchor = self.anchor + extra @ (extra.T @ noise)
            self.redrawn_sd = float(np.sqrt(sigma**2 + nu2))
        self.exact = self.redrawn_sd == 0

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = context + rng.standard_normal(context.shape)
        seen = (
            u + self.randomisation_sd * rng.standard_normal(u.shape) if self.randomisation_sd else u
        )
        return self._responses(seen, rng), u

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        u = seen = rng.standard_normal((count, self.dimension))
        if self.randomisation_sd:
            seen = u + self.randomisation_sd * rng.standard_normal(u.shape)
        scales = self._scales(np.empty((count, 0)), rng)
        return self._responses(scales * seen - self.scores, rng), scales * u

    def null_scores(self) -> Floats:
        return np.asarray(self.scores)

    def move(self, Y: Floats, context: Floats, steps: Steps, rng: Rng) -> Floats:
        return self._move(Y, context, 1.0, steps, rng)

    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        scales = self._scales(self._seen(Y) + self.scores, rng)
        return self._move(Y, -self.scores, scales, steps, rng)

    def _move(
        self, Y: Floats, context: Floats, scales: Floats | float, steps: Steps, rng: Rng
    ) -> Floats:
        change = self._change(self._seen(Y) - context, scales, steps, rng)
        moved = change @ (self.sigma * self.basis.T)
        moved += Y
        if self.redrawn_sd:  # what is not held fixed moves in the same way
            rows = steps.kinds == 0
            fresh = steps.sizes[rows, None] * self.redrawn_sd * rng.standard_normal(Y[rows].shape)
            rest = _fall(steps)[rows] * (Y[rows] - self.anchor) + fresh
            moved[rows] += project_out(rest.T, self.held).T
        return np.asarray(moved)

    def _change(self, gap: Floats, scales: Floats | float, steps: Steps, rng: Rng) -> Floats:
        """gap' - gap, where gap' = +-sqrt(1 - b^2) gap + b (a fresh draw of it).

        The gap is the statistic less its mean, and the move is that of Cotter et al. (2013). The
        second kind makes it in one direction only, which changes a single coefficient or a single
        score. Those slide along the region's faces, where the others must be tiny.
        """
        spread = steps.sizes[:, None] * scales * np.hypot(1, self.randomisation_sd)
        change = _fall(steps) * gap + spread * rng.standard_normal(gap.shape)
        axes = np.vstack([self.inverse_root, self.root.T])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        axes = axes[rng.integers(len(axes), size=len(gap))]
        part = (change * axes).sum(axis=1, keepdims=True) * axes
        return np.where(steps.kinds[:, None] == 1, part, change)

    def statistics(self, Y: Floats, context: Floats, rng: Rng) -> Floats:
        return np.asarray(context + self._unrandomised(self._seen(Y) - context, 1.0, rng))

    def null_statistics(self, Y: Floats, rng: Rng) -> Floats:
        seen = self._seen(Y) + self.scores
        return self._unrandomised(seen, self._scales(seen, rng), rng)

    def naive_global_p(self) -> float:
        return float(lengths.tail(self.scores @ self.scores, self.dimension, self.freedom))

    def f_test(self) -> float:
        """The classical F-test of all coefficients, which estimates sigma in this model."""
        centred = less_mean(self.y, self.intercept)
        explained = self.sigma**2 * self.scores @ self.scores
        freedom = self.rows - self.dimension - self.intercept
        ratio = explained / self.dimension / ((centred @ centred - explained) / freedom)
        return float(special.fdtrc(self.dimension, freedom, ratio))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u = np.outer(s, line.direction)
        if self.randomisation_sd:
            across = self.randomisation_sd * rng.standard_normal(u.shape)
            u += across - np.outer(across @ line.direction, line.direction)
        return self._responses(u, rng), s

    def group(self, columns: Ints) -> Model:
        design = self._own_part(columns)
        nu2 = (self.randomisation_sd * self.sigma) ** 2
        return Gaussian(
            design, self.y, self.sigma, intercept=self.intercept, nu2=nu2, freedom=self.freedom
        )

    def ray(self, columns: Ints, name: str) -> Ray:
        axes = np.linalg.qr(self.inverse_root[columns].T)[0]
        covariance, scores = axes.T @ self._score_covariance() @ axes, self.scores @ axes
        if np.linalg.cond(covariance) > 1e10:
            raise FlowcarveError(TOO_MANY_COLUMNS)
        weights = np.linalg.solve(covariance, scores)
        if not (length := float(np.sqrt(weights @ scores))):
            weights[0] = 1  # the estimates are all 0, and any direction will do
        direction = axes @ weights / np.linalg.norm(weights)
        return Ray(
            int(columns[0]), name, direction, length, 1.0, size=len(columns), freedom=self.freedom
        )

    def target(self, mean: Floats) -> Floats:
        """The post-selection target: the best approximation to `mean` in this model."""
        return np.asarray(self.inverse_root @ (self.basis.T @ mean) / self.sigma)

    def _own_part(self, columns: Ints) -> Design:
        """What the other columns leave of these."""
        own = self.basis @ np.linalg.qr(self.inverse_root[columns].T)[0]
        return Design(own, tuple(self.lines[j].name for j in columns))

    def _score_covariance(self) -> Floats:
        return np.eye(self.dimension)

    def _seen(self, Y: Floats) -> Floats:
        """u plus its share of the randomisation."""
        return np.asarray((Y @ self.basis - self.anchor @ self.basis) / self.sigma)

    def _unrandomised(self, seen: Floats, scales: Floats | float, rng: Rng) -> Floats:
        """A draw of the statistic, given what the selector saw. Both are less their mean."""
        if not self.randomisation_sd:
            return seen
        share = 1 / (1 + self.randomisation_sd**2)  # of what is seen, that is not randomisation
        noise = scales * np.sqrt(1 - share) * rng.standard_normal(seen.shape)
        return np.asarray(share * seen + noise)

    def _scales(self, seen: Floats, rng: Rng) -> Floats | float:
        """A draw of each row's scale at the null, given those of its scores that are `seen`."""
        if np.isinf(self.freedom):
            return 1.0
        squares = (seen**2).sum(axis=1, keepdims=True) / (1 + self.randomisation_sd**2)
        chi_squared = rng.chisquare(self.freedom + seen.shape[1], squares.shape)
        return np.asarray(np.sqrt((self.freedom + squares) / chi_squared))

    def _responses(self, u: Floats, rng: Rng) -> Floats:
        Y = u @ (self.sigma * self.basis.T)
        Y += self.anchor
        if self.redrawn_sd:
            fresh = self.redrawn_sd * rng.standard_normal(Y.shape)
            Y += fresh
            Y -= (fresh @ self.held) @ self.held.T
        return np.asarray(Y)


def _fall(steps: Steps) -> Floats:
    """The share of its distance from the mean by which each response moves, before fresh noise."""
    return np.asarray(np.where(steps.mirrored, -1, 1) * np.sqrt(1 - steps.sizes**2) - 1)[:, None]


def split(
    design: Design, y: Floats, noise: Floats, sigma: float, nu2: float, intercept: bool
) -> Gaussian:
    """The model of y - (sigma^2 / nu2) W, which is independent of the y + W that selected."""
    ratio = sigma**2 / nu2
    return Gaussian(design, y - ratio * noise, sigma * np.sqrt(1 + ratio), intercept=intercept)
