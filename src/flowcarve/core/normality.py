"""The standard normal law: the mass of an interval, and a test that errors follow it."""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, standardise

FALSE_ALARMS = 1e-3  # the chance that `look_normal` rejects errors that are normal


def log_normal_mass(low: Floats, high: Floats) -> Floats:
    """Return log P(low < Z < high) for a standard normal Z, accurately in either tail."""
    # Reflect an interval that lies mostly above 0, since the lower tail keeps its precision. The
    # mass is then exp(near) - exp(far).
    flip = low > -high
    near = special.log_ndtr(np.where(flip, -low, high))
    far = special.log_ndtr(np.where(flip, -high, low))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(np.minimum(far - near, 0)))


def look_normal(errors: Floats, predictors: Floats) -> bool:
    """Return whether the errors look standard normal, whatever the values of the predictors.

    `errors` has shape (draws, k). It must be standardised, with no linear trend in the predictors.
    Each of the errors' first four Hermite polynomials is tested for correlation with 1, with each
    predictor, and with its square. Bonferroni's bound allows for the number of tests.
    """
    x = standardise(predictors)
    e = errors
    terms = np.column_stack([np.ones(len(x)), x, standardise(x**2)])
    moments = np.column_stack([e, e**2 - 1, e**3 - 3 * e, e**4 - 6 * e**2 + 3])
    variances = np.repeat([1, 2, 6, 24], e.shape[1])  # the polynomial of degree j has variance j!
    # There is one z statistic for each pair of a column of `terms` and a polynomial.
    scores = np.abs(terms.T @ moments) / np.sqrt(len(x) * variances)
    critical_value = -special.ndtri(FALSE_ALARMS / 2 / scores.size)
    return bool(scores.max() < critical_value)
