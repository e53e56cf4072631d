"""The lasso's selection weight at a fixed penalty, given the signs and the inactive scores.

The active coefficients of the lasso on y + W are those of least squares on y + W, less
penalty * (Z'Z)^-1 signs. The event is that they keep their signs (the paper's section 5.2).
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
    """`penalty` multiplies |beta|_1 beside half the residual sum of squares."""

    def __init__(self, model: Gaussian, signs: Ints, penalty: float, noise: Floats) -> None:
        self.randomisation_sd = model.randomisation_sd
        # The event is margin + slopes @ (u + the whitened randomisation) > 0.
        self.slopes = signs[:, None] * model.inverse_root
        shrinkage = penalty / model.sigma**2 * model.inverse_root @ (model.inverse_root.T @ signs)
        self.margin = signs * (model.estimate - shrinkage)
        self.noise = model.basis.T @ noise / model.sigma

    def polyhedral(self, line: Line) -> LineLaw:
        """Lee, Sun, Sun and Taylor (2016): a truncated normal."""
        return truncated(*self._limits(line))

    def bivnormal(self, line: Line) -> LineLaw:
        """Panigrahi, Fry and Taylor (2024): given W across the line, averaged over W along it."""
        low, high = np.array(self._limits(line)) + self.noise @ line.direction
        sd = self.randomisation_sd
        return smooth(lambda s: log_normal_mass((low - s) / sd, (high - s) / sd), self._nodes(line))

    def sov(self, line: Line, rng: Rng) -> LineLaw:
        """Liu (2023): averaged over all of W, by separation of variables on Sobol points."""
        nodes = self._nodes(line)
        bounds = self.margin + np.outer(nodes, self.slopes @ line.direction)
        order = np.argsort(self.margin / np.linalg.norm(self.slopes, axis=1))  # tightest first
        slopes = self.slopes[order]
        root = self.randomisation_sd * np.linalg.cholesky(slopes @ slopes.T)
        d = len(order)
        uniforms = np.log(qmc.Sobol(d, seed=rng).random(SOBOL_POINTS if d > 1 else 1))
        draws = np.zeros((len(nodes), len(uniforms), d))
        total = np.zeros(draws.shape[:2])
        for k in range(d):
            room = (bounds[:, order[k], None] - draws[..., :k] @ root[k, :k]) / root[k, k]
            log_chance = special.log_ndtr(room)
            total += log_chance
            if k < d - 1:
                draws[..., k] = special.ndtri_exp(log_chance + uniforms[:, k])
        log_chances = special.logsumexp(total, axis=1) - np.log(len(uniforms))
        curve = interpolate.CubicSpline(nodes, log_chances)
        return smooth(lambda s: np.minimum(curve(s), 0), nodes)

    def _limits(self, line: Line) -> tuple[float, float]:
        room, slope = self.margin + self.slopes @ self.noise, self.slopes @ line.direction
        with np.errstate(divide="ignore"):
            crossing = -np.maximum(room, 1e-12) / slope
        return crossing[slope > 0].max(initial=-np.inf), crossing[slope < 0].min(initial=np.inf)

    def _nodes(self, line: Line) -> Floats:
        """Closer together than the randomisation's spread, the width of the weight's edges."""
        return scan_points(line.shift(0.0), min(0.25, 0.8 * self.randomisation_sd), 8, 1.25, 40)
