"""One logistic fit, and the check for separation (Albert and Anderson, 1984).

The estimate is infinite exactly when some b has (2y - 1) z'b >= 0 in every row, and > 0 in one.
"""

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import (
    Floats,
    standardise,
    with_intercept,
)

MOST_TERMS_TRIED = 60


def maximise(Z: Floats, y: Floats, offset: Floats, start: Floats) -> Floats | None:
    """Newton's method with step halving. None if it does not converge."""
    beta = start

    def loss(b: Floats) -> float:
        return float(np.logaddexp(0, (1 - 2 * y) * (offset + Z @ b)).sum())

    for _ in range(60):
        p = special.expit(offset + Z @ beta)
        gradient = Z.T @ (y - p)
        try:
            step = np.linalg.solve((Z.T * (p * (1 - p))) @ Z, gradient)
        except np.linalg.LinAlgError:
            return None
        if not step.size or np.abs(step).max() < 1e-6:
            return np.asarray(beta + step)
        if step @ gradient > 0.5:
            before = loss(beta)
            while not loss(beta + step) <= before and np.abs(step).max() > 1e-9:
                step /= 2
        beta = beta + step
    return None


def separated(Z: Floats, y: Floats) -> bool:
    """Whether some direction puts no row on the wrong side and at least one on the right side."""
    signed = Z * (2 * y - 1)[:, None]
    found = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return bool(found.status == 0 and -found.fun > 1e-5)


def separating_columns(Z: Floats, y: Floats, intercept: bool) -> list[int]:
    """Each column that separates alone; or else a set that does, from which none can be spared."""
    Z = standardise(Z, intercept)
    kept = [j for j, z in enumerate(Z.T) if _separates_alone(z, y, intercept)]
    if not kept:
        kept = list(range(Z.shape[1]))
        for j in kept[:MOST_TERMS_TRIED]:
            rest = [k for k in kept if k != j]
            if rest and separated(with_intercept(Z[:, rest], intercept), y):
                kept = rest
    return kept


def _separates_alone(z: Floats, y: Floats, intercept: bool) -> bool:
    for low, high in ((z[y == 0], z[y == 1]), (z[y == 1], z[y == 0])):
        cut = low.max() if intercept else 0
        if low.max() <= cut <= high.min():
            return True
    return False
