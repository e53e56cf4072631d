"""The least-squares model: y = Z theta + noise, whose standard deviation is sigma.

Z has the model's columns, which are centred if there is an intercept. Theta has no entry for that.

With Z = QR, the whitened statistic is u = Q'(y - observed y) / sigma. A target's line is the set of
responses that differ only in that target's estimate: see `models.base`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Floats, Rng, less_mean
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design, factorise
from flowcarve.models.base import Line, Model, Target
from flowcarve.models.protocols import Exact, Ray

TOO_MANY_COLUMNS = (
    "It has more columns than the clusters, or the rows of its rare levels, can tell apart. Merge "
    "some levels."
)


class LeastSquares(Model):
    """The least-squares fit of a design.

    Attributes:
        basis: The orthonormal Q. Its columns are centred if there is an intercept.
        scores: Q'y / sigma, which is the observed statistic, measured from where theta is 0.
        degrees_of_freedom: Those of sigma's estimate.
    """

    def __init__(
        self, design: Design, y: Floats, sigma: float, intercept: bool, degrees_of_freedom: float
    ) -> None:
        self.design = design
        self.basis, R = factorise(design, intercept)
        self.y = y
        self.sigma = sigma
        self.intercept = intercept
        self.degrees_of_freedom = degrees_of_freedom
        self.scores = self.basis.T @ less_mean(y, intercept) / sigma
        estimate = linalg.solve_triangular(R, sigma * self.scores)
        super().__init__(design.names, estimate, R / sigma, len(y))


class Straight(LeastSquares, Exact):
    """A least-squares model that holds the whole residual fixed, so its lines are straight in y.

    The response at position s is y + s * `_pace(line)`.
    """

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = np.outer(s, self._pace(line))
        Y += self.y
        return Y, s

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        """Return the ray for the joint test that all these targets are 0.

        Its length is the root of Wald's statistic. Its target is the contrast of them that is the
        most standard errors from 0.
        """
        axes = self.axes(targets)[0]
        # This is the identity, unless a subclass has robust errors.
        covariance = self._covariance(axes)
        scores = self.scores @ axes
        if np.linalg.cond(covariance) > 1e10:
            raise FlowcarveError(TOO_MANY_COLUMNS)
        weights = np.linalg.solve(covariance, scores)
        length = float(np.sqrt(weights @ scores))
        if not length:
            weights[0] = 1  # the estimates are all 0, and any direction will do
        gradient = axes @ weights / np.sqrt(weights @ covariance @ weights)
        target = Target(name, gradient @ self.root)
        direction = gradient / np.linalg.norm(gradient)
        return Ray(
            self,
            target,
            direction,
            length,
            1.0,
            axes,
            len(targets),
            degrees_of_freedom=self.degrees_of_freedom,
        )

    def _pace(self, line: Line) -> Floats:
        """Return the change in y for each standard error along a line."""
        return self.basis @ (self.sigma * line.direction)
