"""Whether terms split two classes, so that the logistic estimate is infinite, and which do."""

import numpy as np
from scipy import optimize

from flowcarve.arrays import Floats, standardise
from flowcarve.selection.base import Design
from flowcarve.selection.validation import with_intercept

MOST_TERMS_TRIED = 60


def separated(Z: Floats, y: Floats) -> bool:
    """Whether some direction puts no row on the wrong side and at least one on the right side."""
    signed = Z * (2 * y - 1)[:, None]
    found = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return bool(found.status == 0 and -found.fun > 1e-5)


def separating_terms(design: Design, y: Floats, intercept: bool) -> list[str]:
    """Each term that separates alone; or else a set that does, from which none can be spared."""
    Z = standardise(design.matrix, intercept)
    kept = [j for j, z in enumerate(Z.T) if _separates_alone(z, y, intercept)]
    if not kept:
        kept = list(range(Z.shape[1]))
        for j in kept[:MOST_TERMS_TRIED]:
            rest = [k for k in kept if k != j]
            if rest and separated(with_intercept(Z[:, rest], intercept), y):
                kept = rest
    return [design.names[j] for j in kept]


def _separates_alone(z: Floats, y: Floats, intercept: bool) -> bool:
    for low, high in ((z[y == 0], z[y == 1]), (z[y == 1], z[y == 0])):
        cut = low.max() if intercept else 0
        if low.max() <= cut <= high.min():
            return True
    return False
