"""Conditional Monte Carlo for binary responses."""

import numpy as np

from flowcarve.solvers.kernels.algebra import product, sigmoid, vector
from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.packs import packs, zero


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


@kernel
def conditioned_draws(
    logits: np.ndarray,
    Y: np.ndarray,
    features: np.ndarray,
    observed: np.ndarray,
    visits: np.ndarray,
    limits: np.ndarray,
) -> None:
    """Draw from Bernoulli(logits), and then flip as `condition` does, a block at a time.

    `logits` and Y are (blocks, n, LANES), and Y comes as uniform numbers. The `features` have been
    divided by the width. A block's lanes all try the rows in its entry of `visits`. Each lane takes
    a flip that costs less than its entry of `limits`, (flips, LANES), which are exponential. Every
    block starts at another place among them.
    """
    (n, d), flips = features.shape, len(limits)
    halves, transposed = (features * features).sum(axis=1) / 2, features.T.copy()
    change, gaps, allowed = vector(n), vector(d), packs(limits)
    for b in range(len(Y)):
        y, own = packs(Y)[b], packs(logits)[b]
        for i in range(n):
            y[i] = y[i] < sigmoid(own[i])
            change[i] = y[i] - observed[i]
        product(transposed, change, gaps)
        place = b * flips // len(Y)
        for i in visits[b]:
            sign, inner = 1 - 2 * y[i], zero() - own[i]
            for k in range(d):
                inner += gaps[k] * features[i, k]
            step = sign * (sign * inner + halves[i] < allowed[place])
            y[i] += step
            for k in range(d):
                gaps[k] += step * features[i, k]
            place = place + 1 if place + 1 < flips else 0
