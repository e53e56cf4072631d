"""The parts of the linear model that only the paper's studies need.

The noise has variance 1. The selector sees y + W, where W ~ N(0, nu2 I) is the randomisation. An
argument called `noise` is the observed W.
"""

import numpy as np
from scipy import linalg, special

from flowcarve.core.arrays import Floats, Rng, less_mean, project_out, with_intercept
from flowcarve.data.design import Data, Design, Response
from flowcarve.models.families.gaussian import GaussianFamily
from flowcarve.models.gaussian import Gaussian

NOISE_LEVELS = (0.0, 0.1)  # the values of nu2


def respond(mean: Floats, nu2: float, rng: Rng) -> tuple[Floats, Floats]:
    """Return a response y with this mean and unit noise, and a randomisation W."""
    y = mean + rng.standard_normal(len(mean))
    noise = np.sqrt(nu2) * rng.standard_normal(len(mean))
    return y, noise


def family(X: Floats, intercept: bool = True) -> GaussianFamily:
    """Return a Gaussian family to make a selector with.

    Its response is all zeros, since its losses do not depend on the observed response.
    """
    return GaussianFamily(Data(Design(X), Response(np.zeros(len(X)))), intercept)


class GivenScores(Gaussian):
    """A linear model, with sigma = 1, that conditions on the residual's scores on X.

    Its simulations hold those scores fixed, and the same part of the observed W. The rest of the
    residual is drawn again, which assumes that the selected model is right in those directions.
    """

    def __init__(
        self, design: Design, y: Floats, X: Floats, noise: Floats, nu2: float, intercept: bool
    ) -> None:
        super().__init__(design, y, 1.0, intercept, nu2=nu2)
        extra = project_out(with_intercept(X, intercept), self.basis)
        extra = linalg.orth(extra, 1e-10) if extra.size else extra
        self.held = np.hstack([self.basis, extra])
        self.redrawn_sd = float(np.sqrt(1 + nu2))
        self.anchor = self.held @ (self.held.T @ y) + extra @ (extra.T @ noise)


def split(model: Gaussian, noise: Floats) -> Gaussian:
    """Return the model of y - (sigma^2 / nu2) W, which is independent of the selector's y + W."""
    ratio = model.sigma**2 / model.nu2
    y = model.y - ratio * noise
    sigma = model.sigma * np.sqrt(1 + ratio)
    return Gaussian(model.design, y, sigma, model.intercept)


def f_test(model: Gaussian) -> float:
    """Return the p-value of the classical F-test of all coefficients, with sigma estimated."""
    y = less_mean(model.y, model.intercept)
    explained = model.sigma**2 * model.scores @ model.scores
    degrees_of_freedom = model.rows - model.dimension - model.intercept
    ratio = explained / model.dimension / ((y @ y - explained) / degrees_of_freedom)
    return float(special.fdtrc(model.dimension, degrees_of_freedom, ratio))


def best_fit(model: Gaussian, mean: Floats) -> Floats:
    """Return the post-selection target: the coefficients of this model's best fit to `mean`."""
    return model.inverse_root @ (model.basis.T @ mean) / model.sigma
