"""The selective MLE from the flow alone (the paper's section 3.3), as the studies report it.

MLE stands for maximum-likelihood estimate. The parameter, theta, is the vector of the model's
coefficients. Let u be the whitened statistic and c the whitened theta, both 0 at the ordinary
estimate. For any value a of c, called the anchor, the selective law has the density

    q(u | c) = q(u | a) exp((c - a)'u - K(c - a)),

where K(t) is the logarithm of the mean of exp(t'u) under q(u | a). Call t = c - a the tilt. Draws
at a, weighted by exp(t'u), then stand for draws at c. The observed u is 0, so the MLE minimises K,
and the information is the Hessian of K.
"""

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.mle import Mle
from flowcarve.models.base import Model


def flow_mle(fit: FittedFlow, model: Model, rng: Rng, draws: int = 20_000) -> Mle:
    """Return the selective MLE. Its numerical error is the flow's own, which is reported as NaN.

    The selective law is an exponential family, so the MLE makes the statistic's mean equal its
    observed value, and the information is its covariance. Both come from the flow's draws at an
    anchor inside the training data, tilted: a flow's own Hessian in theta is far too rough.

    The weights grow uneven as the tilt grows, so the anchor should lie near the MLE. There are
    three rounds. The first is anchored at the ordinary estimate, and each later one at the MLE of
    the round before. The first two only move the anchor, and take a quarter of the `draws` each.
    The third gives the answer.
    """
    # The flow is trusted in the ball that holds 90% of the values of c it was trained on.
    centre = fit.train.whitened_parameter.mean(axis=0)
    radius = np.quantile(np.linalg.norm(fit.train.whitened_parameter - centre, axis=1), 0.9)
    anchor = np.zeros(model.dimension)
    for count in (draws // 4, draws // 4, draws):
        u = fit.flow.sample(np.tile(anchor, (count, 1)), rng)
        # If no draws lie around the statistic, the tilt runs off. That is refused below.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            tilt = optimize.minimize(_cumulant, np.zeros_like(anchor), (u,), "BFGS", jac=True).x
            estimate = anchor + tilt
            weights = special.softmax(u @ tilt)
            # The next anchor is the estimate, pulled back to within the training data.
            offset = estimate - centre
            anchor = centre + offset * min(1, radius / np.linalg.norm(offset))
    # The number of equally weighted draws that would be as precise as these weighted ones.
    effective_draws = 1 / (weights @ weights)
    if not effective_draws > 2 * model.dimension:
        raise FlowcarveError(
            "The selective MLE is not finite: the statistic lies at the edge of the selection "
            "region."
        )
    # The weighted mean of u is 0 at the MLE, so this second moment is its covariance.
    information = (u.T * weights) @ u
    unknown_error = np.full((len(tilt), len(tilt)), np.nan)
    return Mle.of(model, estimate, information, unknown_error)


def _cumulant(tilt: Floats, u: Floats) -> tuple[float, Floats]:
    """Return K(tilt), up to a constant, and its gradient, as estimated from the draws u."""
    exponent = u @ tilt
    weights = np.exp(exponent - exponent.max())
    return float(exponent.max() + np.log(weights.sum())), weights @ u / weights.sum()
