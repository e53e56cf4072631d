"""The difference between two clusters' means, when the rows are independent and normal.

With nu the contrast of rows, the matrix moves along nu times a direction d. For one feature, d is
its column of the covariance (Chen and Gao, 2025). For the test of all, d is the observed difference
(Gao, Bien and Witten, 2024). The response is the matrix that is clustered, flattened.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator

from flowcarve.core.arrays import Floats, Rng
from flowcarve.data.points import Points
from flowcarve.models.base import BATCH_VALUES, Line, Target
from flowcarve.models.protocols import Exact, Ray
from flowcarve.models.randomisation import Randomisation


class MeanDifference(Exact):
    """`step` is the change in the difference of the means of `seen`, for one standard error."""

    def __init__(
        self, name: str, points: Points, nu: Floats, estimate: float, error: float, step: Floats
    ) -> None:
        self.points, self.nu, self.step = points, nu, step
        super().__init__((name,), np.array([estimate]), np.array([[1 / error]]), points.seen.size)
        self.batch = int(np.clip(BATCH_VALUES // self.rows, 1, 256))

    @classmethod
    def of_feature(cls, points: Points, nu: Floats, feature: int) -> "MeanDifference":
        (variance, covariance), name = points.moments(feature), points.features.names[feature]
        error, estimate = np.sqrt(variance * (nu @ nu)), nu @ points.features.values[:, feature]
        return cls(name, points, nu, float(estimate), float(error), covariance * error / variance)

    @classmethod
    def of_all(cls, points: Points, nu: Floats, name: str) -> "MeanDifference":
        """Its estimate is the whitened distance between the means."""
        difference, (root, inverse) = nu @ points.seen, points.roots
        length = float(np.linalg.norm(inverse @ difference) / np.linalg.norm(nu))
        # If the means are equal, any direction will do.
        step = (
            difference / length if length else root @ np.eye(root.shape[1])[0] * np.linalg.norm(nu)
        )
        return cls(name, points, nu, length, 1.0, step)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = np.outer(s, np.outer(self.nu / (self.nu @ self.nu), self.step))
        Y += self.points.seen.ravel()
        return Y, s

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        (line,), rank = self.lines, self.points.roots[0].shape[1]
        return Ray(self, line.target, line.direction, line.estimate, 1.0, line.own_axes, rank)

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        return np.outer(self.nu / (self.nu @ self.nu), self.points.roots[1] @ self.step).ravel()


def row_noise(points: Points, share: float, rng: Rng) -> Randomisation:
    """Independent rows, with this share of the covariance."""
    root, rows = points.roots[0], len(points.seen)

    def times(draws: Floats) -> Floats:
        return (root @ draws.reshape(rows, -1).T).T.ravel()

    shape = rows * root.shape[0], rows * root.shape[1]
    return Randomisation.drawn(LinearOperator(shape, times, dtype=float), share, rng)
