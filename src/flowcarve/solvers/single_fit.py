"""One maximum-likelihood fit, to full precision.

One logistic fit, and the check for separation (Albert and Anderson, 1984).

The estimate is infinite exactly when some b has (2y - 1) z'b >= 0 in every row, and > 0 in one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise, with_intercept


class LogLikelihood(Protocol):
    """Of one response, as a concave function of the linear predictor eta."""

    def value(self, eta: Floats) -> float: ...

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The score and the information of the columns of Z."""
        ...


def maximise(
    likelihood: LogLikelihood,
    Z: Floats,
    offset: Floats | float = 0.0,
    start: Floats | None = None,
    ridge: float = 0.0,
) -> Floats | None:
    """Newton's method with step halving. None if it does not converge.

    It maximises the log-likelihood at offset + Z beta, less ridge * |beta|^2 / 2.
    """
    beta = np.zeros(Z.shape[1]) if start is None else start

    def height(b: Floats) -> float:
        return likelihood.value(offset + Z @ b) - (ridge * float(b @ b) / 2 if ridge else 0.0)

    for _ in range(60):
        gradient, information = likelihood.slopes(Z, offset + Z @ beta)
        if ridge:
            gradient, information = gradient - ridge * beta, information + ridge * np.eye(len(beta))
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(step).all():
            return None
        if not step.size or np.abs(step).max() < 1e-6:
            return beta + step
        if step @ gradient > 0.5:
            before = height(beta)
            while not height(beta + step) >= before and np.abs(step).max() > 1e-9:
                step /= 2
        beta = beta + step
    return None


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
