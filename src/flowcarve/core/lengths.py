"""The law of the length r of k standard normals, when their sigma may be estimated.

With sigma known (`degrees_of_freedom` is infinite), r^2 is chi-squared. Otherwise r^2 / k is F(k, freedom).
"""

from typing import Any

import numpy as np
from scipy import integrate, special

UNDERFLOW = 1e-250


def tail(squared: Any, k: int, degrees_of_freedom: float) -> Any:
    """P(r^2 > squared)."""
    if np.isinf(degrees_of_freedom):
        return special.chdtrc(k, squared)
    return special.fdtrc(k, degrees_of_freedom, squared / k)


def quantile(p: Any, k: int, degrees_of_freedom: float) -> Any:
    """The length whose tail is p."""
    if np.isinf(degrees_of_freedom):
        return np.sqrt(special.chdtri(k, p))
    return np.sqrt(
        degrees_of_freedom * (1 / special.betaincinv(degrees_of_freedom / 2, k / 2, p) - 1)
    )


def wald(
    estimate: float, error: float, degrees_of_freedom: float, level: float
) -> dict[str, float]:
    """The usual test of 0, and the usual interval."""
    half = error * float(quantile(1 - level, 1, degrees_of_freedom))
    p_value = float(tail((estimate / error) ** 2, 1, degrees_of_freedom))
    return {"p_value": p_value, "ci_low": estimate - half, "ci_high": estimate + half}


def log_density(r: Any, k: int, degrees_of_freedom: float) -> Any:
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
    """log P(low < r < high), however far out."""
    near, far = _log_tail(low, k, degrees_of_freedom), _log_tail(high, k, degrees_of_freedom)
    if far > near - 1e-6:  # the difference of the tails would be mostly rounding
        points = np.linspace(low, high, 65)[1::2]
        return float(
            special.logsumexp(log_density(points, k, degrees_of_freedom))
            + np.log((high - low) / 32)
        )
    return float(near + np.log(-np.expm1(far - near)))


def _log_tail(r: float, k: int, degrees_of_freedom: float) -> float:
    if np.isinf(r):
        return -np.inf
    if (plain := tail(r**2, k, degrees_of_freedom)) > UNDERFLOW:
        return float(np.log(plain))
    # The density falls by about e over `unit`.
    height, unit = log_density(r, k, degrees_of_freedom), 1 / r + r / degrees_of_freedom
    rest = integrate.quad(
        lambda x: np.exp(log_density(r + unit * x, k, degrees_of_freedom) - height), 0, 60
    )
    return float(height + np.log(unit * rest[0]))
