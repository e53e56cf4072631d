"""One maximum-likelihood fit, to full precision."""

from typing import Protocol

import numpy as np

from flowcarve.core.arrays import Floats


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
