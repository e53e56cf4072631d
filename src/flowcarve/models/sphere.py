"""The linear model's exact null when sigma is estimated.

Let z be the selected terms' scores and e the largest model's residuals. At the null, |z|^2 + |e|^2
is sufficient for sigma. Given that, the direction of e and the rest of y, the studentised scores
have Student's law, and they determine the response: it lies on a sphere through the observed one.
"""

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.models.base import Model, Steps
from flowcarve.models.linear import Gaussian


class OnSphere(Gaussian):
    """`sigma` is the estimate from `residuals`. There is no randomisation."""

    def __init__(
        self, design: Design, y: Floats, residuals: Floats, *, intercept: bool, freedom: float
    ) -> None:
        sigma = float(np.linalg.norm(residuals) / np.sqrt(freedom))
        super().__init__(design, y, sigma, intercept=intercept, freedom=freedom)
        self.residuals = residuals

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        u = self._scales(np.empty((count, 0)), rng) * rng.standard_normal((count, self.dimension))
        return self._with_scores(u), u

    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        u = self.null_statistics(Y, rng)
        return self._with_scores(u + self._change(u, self._scales(u, rng), steps, rng))

    def null_statistics(self, Y: Floats, rng: Rng) -> Floats:
        e = self.residuals
        shrinkage = 1 + (Y @ e - self.y @ e) / (e @ e)
        return np.asarray((self._seen(Y) + self.scores) / shrinkage[:, None])

    def group(self, columns: Ints) -> Model:
        design, e = self._own_part(columns), self.residuals
        return OnSphere(design, self.y, e, intercept=self.intercept, freedom=self.freedom)

    def _with_scores(self, u: Floats) -> Floats:
        whole = self.freedom + self.scores @ self.scores
        shrinkage = np.sqrt(whole / (self.freedom + (u**2).sum(axis=1, keepdims=True)))
        weights = np.hstack([self.sigma * (shrinkage * u - self.scores), shrinkage - 1])
        return np.asarray(weights @ np.column_stack([self.basis, self.residuals]).T + self.y)
