"""The law of the length r of a vector of k standard normals, whose sigma may be estimated.

If sigma is known, `degrees_of_freedom` is infinite and r^2 is chi-squared on k degrees of freedom.
Otherwise r^2 / k has the law F(k, degrees_of_freedom). With k = 1, r is |z| or Student's |t|.
"""

from typing import Any

import numpy as np
from scipy import integrate, special

UNDERFLOW = 1e-250  # a smaller tail probability is computed on the log scale


def tail(squared: Any, k: int, degrees_of_freedom: float) -> Any:
    """Return P(r^2 > squared)."""
    if np.isinf(degrees_of_freedom):
        return special.chdtrc(k, squared)
    return special.fdtrc(k, degrees_of_freedom, squared / k)


def quantile(p: Any, k: int, degrees_of_freedom: float) -> Any:
    """Return the length that r exceeds with probability p."""
    if np.isinf(degrees_of_freedom):
        return np.sqrt(special.chdtri(k, p))
    # With d degrees of freedom, d / (d + r^2) has the law Beta(d / 2, k / 2).
    beta_quantile = special.betaincinv(degrees_of_freedom / 2, k / 2, p)
    return np.sqrt(degrees_of_freedom * (1 / beta_quantile - 1))


def wald(
    estimate: float, error: float, degrees_of_freedom: float, level: float
) -> dict[str, float]:
    """Return the usual two-sided p-value for 0, and the ends of the usual confidence interval.

    `error` is the estimate's standard error, and `level` is the interval's coverage, such as 0.95.
    """
    half_width = error * float(quantile(1 - level, 1, degrees_of_freedom))
    p_value = float(tail((estimate / error) ** 2, 1, degrees_of_freedom))
    return {"p_value": p_value, "ci_low": estimate - half_width, "ci_high": estimate + half_width}


def log_density(r: Any, k: int, degrees_of_freedom: float) -> Any:
    """Return the log density of the length at r."""
    common = special.xlogy(k - 1, r) + np.log(2) - special.gammaln(k / 2)
    if np.isinf(degrees_of_freedom):
        return common - k / 2 * np.log(2) - r**2 / 2
    scale = special.gammaln((degrees_of_freedom + k) / 2) - special.gammaln(degrees_of_freedom / 2)
    return (
        common
        + scale
        - k / 2 * np.log(degrees_of_freedom)
        - (degrees_of_freedom + k) / 2 * np.log1p(r**2 / degrees_of_freedom)
    )


def log_mass(low: float, high: float, k: int, degrees_of_freedom: float) -> float:
    """Return log P(low < r < high), accurately even far out in the tail."""
    near = _log_tail(low, k, degrees_of_freedom)
    far = _log_tail(high, k, degrees_of_freedom)
    if far > near - 1e-6:  # the difference of the tails would be mostly rounding
        midpoints = np.linspace(low, high, 65)[1::2]  # of 32 equal parts, for the midpoint rule
        log_sum = special.logsumexp(log_density(midpoints, k, degrees_of_freedom))
        return float(log_sum + np.log((high - low) / 32))
    return float(near + np.log(-np.expm1(far - near)))


def _log_tail(r: float, k: int, degrees_of_freedom: float) -> float:
    """Return the log probability of a length over r, by integration if it would underflow."""
    if np.isinf(r):
        return -np.inf
    probability = tail(r**2, k, degrees_of_freedom)
    if probability > UNDERFLOW:
        return float(np.log(probability))
    height = log_density(r, k, degrees_of_freedom)
    # The density falls by a factor of about e over `unit`. It is integrated over 60 of those, and
    # relative to its value at r, so that nothing underflows.
    unit = 1 / r + r / degrees_of_freedom
    integral = integrate.quad(
        lambda x: np.exp(log_density(r + unit * x, k, degrees_of_freedom) - height), 0, 60
    )
    return float(height + np.log(unit * integral[0]))
