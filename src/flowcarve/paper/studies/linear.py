"""What only the paper's studies ask of a linear model."""

import numpy as np
from scipy import linalg, special

from flowcarve.core.arrays import Floats, Rng, less_mean, project_out, with_intercept
from flowcarve.data.design import Data, Design, Response
from flowcarve.models.families.gaussian import GaussianFamily
from flowcarve.models.gaussian import Gaussian

NOISE_LEVELS = (0.0, 0.1)


def respond(mean: Floats, nu2: float, rng: Rng) -> tuple[Floats, Floats]:
    """y with unit noise, and the randomisation W."""
    return mean + rng.standard_normal(len(mean)), np.sqrt(nu2) * rng.standard_normal(len(mean))


def family(X: Floats, intercept: bool = True) -> GaussianFamily:
    """To make a selector with. Its losses do not depend on the observed response."""
    return GaussianFamily(Data(Design(X), Response(np.zeros(len(X)))), intercept)


class GivenScores(Gaussian):
    """It holds only the residual's scores on X, and the same part of the observed W, `noise`.

    The rest is drawn again, which takes the selected model to be right there. Sigma is 1.
    """

    def __init__(
        self, design: Design, y: Floats, X: Floats, noise: Floats, nu2: float, intercept: bool
    ) -> None:
        super().__init__(design, y, 1.0, intercept, nu2=nu2)
        extra = project_out(with_intercept(X, intercept), self.basis)
        extra = linalg.orth(extra, 1e-10) if extra.size else extra
        self.held, self.redrawn_sd = np.hstack([self.basis, extra]), float(np.sqrt(1 + nu2))
        self.anchor = self.held @ (self.held.T @ y) + extra @ (extra.T @ noise)


def split(model: Gaussian, noise: Floats) -> Gaussian:
    """The model of y - (sigma^2 / nu2) W, which is independent of the y + W that selected."""
    ratio = model.sigma**2 / model.nu2
    y, sigma = model.y - ratio * noise, model.sigma * np.sqrt(1 + ratio)
    return Gaussian(model.design, y, sigma, model.intercept)


def f_test(model: Gaussian) -> float:
    """The classical F-test of all coefficients, which estimates sigma in this model."""
    y, explained = less_mean(model.y, model.intercept), model.sigma**2 * model.scores @ model.scores
    degrees_of_freedom = model.rows - model.dimension - model.intercept
    ratio = explained / model.dimension / ((y @ y - explained) / degrees_of_freedom)
    return float(special.fdtrc(model.dimension, degrees_of_freedom, ratio))


def best_fit(model: Gaussian, mean: Floats) -> Floats:
    """The post-selection target: the best approximation to `mean` in this model."""
    return model.inverse_root @ (model.basis.T @ mean) / model.sigma
