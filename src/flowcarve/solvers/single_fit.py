"""One maximum-likelihood fit to full precision, and the check for separation in a logistic fit.

`maximise` fits any concave log-likelihood by Newton's method. A logistic estimate is infinite
exactly when the classes are separated (Albert and Anderson, 1984): some b has (2y - 1) z'b >= 0 in
every row z of the design, and > 0 in at least one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise, with_intercept

MOST_TERMS_TRIED = 60  # columns that `separating_columns` tries to drop, by a linear program each


class LogLikelihood(Protocol):
    """The log-likelihood of one response, as a concave function of the linear predictor eta."""

    def value(self, eta: Floats) -> float:
        """Return the log-likelihood at eta."""
        ...

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and minus the Hessian in the coefficients of Z, at eta."""
        ...


def maximise(
    likelihood: LogLikelihood,
    Z: Floats,
    offset: Floats | float = 0.0,
    start: Floats | None = None,
    ridge: float = 0.0,
) -> Floats | None:
    """Return the beta that maximises the log-likelihood, or None if the fit does not converge.

    The objective is the log-likelihood at offset + Z beta, less ridge * |beta|^2 / 2. The method is
    Newton's, with step halving.
    """
    beta = np.zeros(Z.shape[1]) if start is None else start

    def objective(b: Floats) -> float:
        return likelihood.value(offset + Z @ b) - (ridge * float(b @ b) / 2 if ridge else 0.0)

    for _ in range(60):
        gradient, information = likelihood.slopes(Z, offset + Z @ beta)
        if ridge:
            gradient = gradient - ridge * beta
            information = information + ridge * np.eye(len(beta))
        try:
            step = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(step).all():
            return None
        if not step.size or np.abs(step).max() < 1e-6:
            return beta + step
        # This product is twice the gain that the quadratic approximation predicts.
        if step @ gradient > 0.5:  # far from the maximum, a full step may overshoot
            before = objective(beta)
            # Written with `not`, the test also halves a step whose objective is NaN.
            while not objective(beta + step) >= before and np.abs(step).max() > 1e-9:
                step /= 2
        beta = beta + step
    return None


@dataclass(frozen=True)
class Bernoulli:
    """The `LogLikelihood` of a binary response. It needs no compiled kernel."""

    y: Floats

    def value(self, eta: Floats) -> float:
        return -float(np.logaddexp(0, (1 - 2 * self.y) * eta).sum())

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        p = special.expit(eta)
        weighted = Z * np.sqrt(p * (1 - p))[:, None]  # a matrix times itself takes half the time
        return Z.T @ (self.y - p), weighted.T @ weighted


def separated(Z: Floats, y: Floats) -> bool:
    """Return whether some direction puts no row on the wrong side, and some on the right side."""
    signed = Z * (2 * y - 1)[:, None]
    # Maximise sum(signed @ b), subject to signed @ b >= 0, over b with entries in [-1, 1]. Without
    # a separation the maximum is 0. linprog minimises, and its status is 0 on success.
    solution = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return bool(solution.status == 0 and -solution.fun > 1e-5)


def separating_columns(Z: Floats, y: Floats, intercept: bool) -> list[int]:
    """Return the columns of Z that are responsible for a separation.

    These are the columns that each separate the classes alone. If there are none, they are a set
    that does so together, pruned of any that can be spared among the first `MOST_TERMS_TRIED`.
    """
    Z = standardise(Z, intercept)
    # `kept` holds the columns that are blamed so far. They are not the user's kept columns.
    kept = [j for j, z in enumerate(Z.T) if _separates_alone(z, y, intercept)]
    if not kept:
        kept = list(range(Z.shape[1]))
        for j in kept[:MOST_TERMS_TRIED]:
            rest = [k for k in kept if k != j]
            if rest and separated(with_intercept(Z[:, rest], intercept), y):
                kept = rest
    return kept


def _separates_alone(z: Floats, y: Floats, intercept: bool) -> bool:
    """Return whether a threshold on z, which is 0 without an intercept, splits the classes."""
    for low, high in ((z[y == 0], z[y == 1]), (z[y == 1], z[y == 0])):
        cut = low.max() if intercept else 0
        if low.max() <= cut <= high.min():
            return True
    return False
