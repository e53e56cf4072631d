"""The difference between two clusters' means, when the rows are independent and normal.

The response is the matrix that is clustered, flattened. The vector nu is the contrast of rows that
gives the difference of means. On the line that is scanned, the matrix moves along the outer product
of nu and a direction d. For one feature, d is its column of the covariance (Chen and Gao, 2025).
For the test of all features, d is the observed difference (Gao, Bien and Witten, 2024).

A clusterer cuts the long tail off a skewed population, and under a normal law that tail is far too
distant to be chance. So an estimated variance is raised where a cluster looks like such a tail.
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
    """The model of one difference between two clusters' means.

    Attributes:
        points: The rows that were clustered. Its `seen` is the matrix that the clusterer got, and
            its `sigma` is None if the covariance is estimated. Its `roots` are a square root of the
            covariance of one row, and that root's inverse.
        nu: The contrast of rows, positive in one cluster and negative in the other.
        step: The change in the difference of the means of `points.seen`, for one standard error.
    """

    def __init__(
        self, name: str, points: Points, nu: Floats, estimate: float, error: float, step: Floats
    ) -> None:
        self.points = points
        self.nu = nu
        self.step = step
        super().__init__((name,), np.array([estimate]), np.array([[1 / error]]), points.seen.size)
        self.batch = int(np.clip(BATCH_VALUES // self.rows, 1, 256))

    @classmethod
    def of_feature(cls, points: Points, nu: Floats, feature: int) -> "MeanDifference":
        """Return the model of the difference in one feature's means."""
        variance, covariance = points.moments(feature)
        name = points.features.names[feature]
        values = points.features.values[:, feature]
        error = np.sqrt(variance * (nu @ nu))
        estimate = nu @ values
        if points.sigma is None:
            error *= _tail_factor(values / np.sqrt(variance), nu)
        return cls(name, points, nu, float(estimate), float(error), covariance * error / variance)

    @classmethod
    def of_all(cls, points: Points, nu: Floats, name: str) -> "MeanDifference":
        """Return the model of all features, whose estimate is the means' whitened distance."""
        difference = nu @ points.seen
        root, inverse = points.roots
        length = float(np.linalg.norm(inverse @ difference) / np.linalg.norm(nu))
        if length:
            step = difference / length
        else:  # the means are equal, so any direction will do
            step = root @ np.eye(root.shape[1])[0] * np.linalg.norm(nu)
        return cls(name, points, nu, length, 1.0, step)

    def allowing_for_tails(self) -> "MeanDifference":
        """Return the test of all the features, with its variance raised along their difference."""
        points = self.points
        (distance,) = self.estimate
        if points.sigma is not None or not distance:
            return self
        inverse = points.roots[1]
        direction = inverse @ self.step
        values = points.seen @ (inverse.T @ direction) / np.linalg.norm(direction)
        factor = _tail_factor(values, self.nu)
        step = factor * self.step
        return MeanDifference(self.names[0], points, self.nu, distance / factor, 1.0, step)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = np.outer(s, np.outer(self.nu / (self.nu @ self.nu), self.step))
        Y += self.points.seen.ravel()
        return Y, s

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        (line,) = self.lines
        rank = self.points.roots[0].shape[1]
        # The estimate is already a whitened length, in `rank` dimensions, so its error is 1.
        return Ray(self, line.target, line.direction, line.estimate, 1.0, line.own_axes, rank)

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        return np.outer(self.nu / (self.nu @ self.nu), self.points.roots[1] @ self.step).ravel()


def _tail_factor(values: Floats, nu: Floats) -> float:
    """Return the factor, at least 1, for the standard error of nu @ values, each of variance 1.

    An exponential tail with spread w, at a distance d from the mean, falls as fast as a normal of
    variance d w does there. So each cluster gets the variance d w, with d its rows' root mean
    square distance from the overall mean. Its spread w counts the overall mean as one more of its
    rows, so that a lone outlier is no evidence.
    """
    variance = 0.0
    values = values - values.mean()
    for cluster in (values[nu > 0], values[nu < 0]):
        spread = np.sqrt(cluster.var() + cluster.mean() ** 2 / len(cluster))
        variance += np.sqrt(np.mean(cluster**2)) * spread / len(cluster)
    return max(float(np.sqrt(variance / (nu @ nu))), 1.0)


def row_noise(points: Points, share: float, rng: Rng) -> Randomisation:
    """Return a randomisation whose rows are independent, with this share of the covariance."""
    root = points.roots[0]
    rows = len(points.seen)

    def times(draws: Floats) -> Floats:
        return (root @ draws.reshape(rows, -1).T).T.ravel()

    shape = rows * root.shape[0], rows * root.shape[1]
    return Randomisation.drawn(LinearOperator(shape, times, dtype=float), share, rng)
