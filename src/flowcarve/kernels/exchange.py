"""Conditional Monte Carlo for binary responses."""

import numpy as np

from flowcarve.kernels.lanes import kernel


@kernel
def condition(
    Y: np.ndarray,
    logits: np.ndarray,
    features: np.ndarray,
    gaps: np.ndarray,
    width: float,
    flips: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Metropolis flips of each row of Y, towards Bernoulli(logits) x exp(-|gap|^2 / 2 width^2).

    `gaps` (batch, d) is features' y less its wanted value; it and Y are updated in place.
    Row b tries `flips[b]` of them.
    """
    n, d = features.shape
    squares = (features * features).sum(axis=1)
    for b in range(len(Y)):
        for _ in range(flips[b]):
            i = int(rng.random() * n)
            sign = 1.0 - 2.0 * Y[b, i]
            inner = 0.0
            for k in range(d):
                inner += gaps[b, k] * features[i, k]
            cost = (sign * inner + 0.5 * squares[i]) / (width * width) - sign * logits[b, i]
            if cost < 0 or (cost < 12 and rng.standard_exponential() > cost):
                Y[b, i] += sign
                for k in range(d):
                    gaps[b, k] += sign * features[i, k]
