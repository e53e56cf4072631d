"""The probability that the lasso at a fixed penalty keeps its signs, given the inactive scores.

Let Z be the selected columns and W the randomisation. The active coefficients of the lasso on y + W
are those of least squares on y + W, less penalty * (Z'Z)^-1 signs. The event is that they keep
their signs (the paper's section 5.2).

Each method gives this selection probability along a coefficient's line, on which only that
coefficient's estimate varies. A position s on the line is in standard errors from the estimate.

The active columns are the selected ones. The inactive scores are the products of the other columns
with the residual. The model holds them fixed, so only the signs can change the selection.
"""

import numpy as np
from scipy import interpolate, special
from scipy.stats import qmc

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.normality import log_normal_mass
from flowcarve.inference.law import LineLaw, scan_points, smooth, truncated
from flowcarve.models.base import Line
from flowcarve.models.gaussian import Gaussian

SOBOL_POINTS = 512


class LassoPivots:
    """Three laws of a coefficient's estimate, given the lasso's signs.

    `penalty` multiplies |beta|_1 beside half the residual sum of squares, and `noise` is W. With u
    the whitened statistic and w the whitened W, the event is margin + slopes @ (u + w) > 0.

    Attributes:
        margin: The lasso's active coefficients without W, times their signs.
        slopes: How those change with u, as an array (active, active).
        noise: The observed w.
    """

    def __init__(self, model: Gaussian, signs: Ints, penalty: float, noise: Floats) -> None:
        self.randomisation_sd = model.randomisation_sd
        self.slopes = signs[:, None] * model.inverse_root
        # inverse_root @ inverse_root.T is the estimate's covariance, sigma^2 (Z'Z)^-1.
        shrinkage = penalty / model.sigma**2 * model.inverse_root @ (model.inverse_root.T @ signs)
        self.margin = signs * (model.estimate - shrinkage)
        # `basis` is an orthonormal basis of the selected columns.
        self.noise = model.basis.T @ noise / model.sigma

    def polyhedral(self, line: Line) -> LineLaw:
        """Return the truncated normal law of Lee, Sun, Sun and Taylor (2016)."""
        return truncated(*self._limits(line))

    def bivnormal(self, line: Line) -> LineLaw:
        """Return the law of Panigrahi, Fry and Taylor (2024).

        It conditions on the part of W across the line, and averages over the part along it. The
        signs hold if s plus that part lies between `low` and `high`.
        """
        low, high = np.array(self._limits(line)) + self.noise @ line.direction
        sd = self.randomisation_sd
        return smooth(lambda s: log_normal_mass((low - s) / sd, (high - s) / sd), self._nodes(line))

    def sov(self, line: Line, rng: Rng) -> LineLaw:
        """Return the law of Liu (2023), which averages over all of W.

        The probability is a normal integral, taken by separation of variables on Sobol points.

        With z standard normal, the signs hold with the chance that root @ z < bounds. `root` is
        triangular, so the k-th condition limits z_k to below `room`, given the earlier entries.
        Each z_k is drawn within its limit. The product of the chances of those limits, averaged
        over the draws, estimates the probability.
        """
        nodes = self._nodes(line)
        bounds = self.margin + np.outer(nodes, self.slopes @ line.direction)
        order = np.argsort(self.margin / np.linalg.norm(self.slopes, axis=1))  # tightest first
        slopes = self.slopes[order]
        root = self.randomisation_sd * np.linalg.cholesky(slopes @ slopes.T)
        d = len(order)
        # With one condition the probability is exact, so one point is enough.
        log_uniforms = np.log(qmc.Sobol(d, seed=rng).random(SOBOL_POINTS if d > 1 else 1))
        draws = np.zeros((len(nodes), len(log_uniforms), d))
        total = np.zeros(draws.shape[:2])
        for k in range(d):
            room = (bounds[:, order[k], None] - draws[..., :k] @ root[k, :k]) / root[k, k]
            log_chance = special.log_ndtr(room)
            total += log_chance
            if k < d - 1:
                draws[..., k] = special.ndtri_exp(log_chance + log_uniforms[:, k])
        log_chances = special.logsumexp(total, axis=1) - np.log(len(log_uniforms))
        curve = interpolate.CubicSpline(nodes, log_chances)
        return smooth(lambda s: np.minimum(curve(s), 0), nodes)

    def _limits(self, line: Line) -> tuple[float, float]:
        """Return the positions between which the signs hold, with W at its observed value."""
        room = self.margin + self.slopes @ self.noise
        slope = self.slopes @ line.direction
        with np.errstate(divide="ignore"):
            # Each condition is room + slope * s > 0. The floor keeps the observed position, 0,
            # inside the limits despite rounding.
            crossing = -np.maximum(room, 1e-12) / slope
        return crossing[slope > 0].max(initial=-np.inf), crossing[slope < 0].min(initial=np.inf)

    def _nodes(self, line: Line) -> Floats:
        """Return the positions at which to evaluate the selection probability.

        The probability rises and falls over about one standard deviation of the randomisation, so
        the central positions are closer together than that.
        """
        # The points are evenly spaced within 8 standard errors of the estimate and of the null
        # value. Beyond that their distances grow by a factor of 1.25, until they pass 40.
        return scan_points(line.shift(0.0), min(0.25, 0.8 * self.randomisation_sd), 8, 1.25, 40)
