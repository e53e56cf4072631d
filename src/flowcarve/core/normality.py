"""The standard normal law: the mass of an interval, and a test that errors follow it."""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, standardise

FALSE_ALARMS = 1e-3


def log_normal_mass(low: Floats, high: Floats) -> Floats:
    """log P(low < Z < high)."""
    flip = low > -high
    near = special.log_ndtr(np.where(flip, -low, high))
    far = special.log_ndtr(np.where(flip, -high, low))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


def look_normal(errors: Floats, predictors: Floats) -> bool:
    """`errors` are (draws, k), standardised, and have no linear trend in the `predictors`.

    Each of their first four Hermite polynomials must be uncorrelated with 1, with each predictor,
    and with its square. The bound allows for the number of those tests.
    """
    x, e = standardise(predictors), errors
    terms = np.column_stack([np.ones(len(x)), x, standardise(x**2)])
    moments = np.column_stack([e, e**2 - 1, e**3 - 3 * e, e**4 - 6 * e**2 + 3])
    scores = np.abs(terms.T @ moments) / np.sqrt(len(x) * np.repeat([1, 2, 6, 24], e.shape[1]))
    return bool(scores.max() < -special.ndtri(FALSE_ALARMS / 2 / scores.size))
