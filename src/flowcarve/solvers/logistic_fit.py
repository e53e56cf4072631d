"""One logistic fit, and the check for separation (Albert and Anderson, 1984).

The estimate is infinite exactly when some b has (2y - 1) z'b >= 0 in every row, and > 0 in one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise, with_intercept

MOST_TERMS_TRIED = 60


@dataclass(frozen=True)
class Bernoulli:
    """The `LogLikelihood` of a binary response. It needs no compiled kernel."""

    y: Floats

    def value(self, eta: Floats) -> float:
        return -float(np.logaddexp(0, (1 - 2 * self.y) * eta).sum())

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        p = special.expit(eta)
        return Z.T @ (self.y - p), (Z.T * (p * (1 - p))) @ Z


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
