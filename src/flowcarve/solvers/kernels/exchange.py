"""Conditional Monte Carlo for binary responses.

The aim is to draw Bernoulli responses y whose statistic, features' y, is near a wanted value. The
gap is that statistic less the wanted value. Metropolis steps, each of which proposes to flip one
entry of y, move the draws towards the distribution that is proportional to

    Bernoulli(y; logits) * exp(-|gap|^2 / (2 width^2)).

The cost of a flip is the fall in the logarithm of that. `features` has the shape (n, d).
"""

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
    """Try `flips[b]` Metropolis flips, at random entries, on each response `Y[b]`.

    `gaps` (batch, d) is features' y less its wanted value. It and Y are updated in place.
    """
    n, d = features.shape
    squares = (features * features).sum(axis=1)
    for b in range(len(Y)):
        for _ in range(flips[b]):
            i = int(rng.random() * n)
            # The flip adds `sign` to the entry, and so adds sign * features[i] to the gap.
            sign = 1.0 - 2.0 * Y[b, i]
            inner = 0.0
            for k in range(d):
                inner += gaps[b, k] * features[i, k]
            cost = (sign * inner + 0.5 * squares[i]) / (width * width) - sign * logits[b, i]
            # A flip that costs 12 or more is so unlikely that it is refused without a draw.
            # An exponential draw is over the cost with probability exp(-cost), as Metropolis
            # requires.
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
    """Fill Y with Bernoulli(logits) draws, and flip them as `condition` does, a block at a time.

    A block has LANES responses, each in its own lane (see `packs`). `logits` and Y are (blocks, n,
    LANES), and Y comes as uniform numbers. The `features` have been divided by the width, and the
    wanted statistic is that of the response `observed`.

    A block's lanes all try the rows in its entry of `visits`. Each lane takes a flip that costs
    less than its entry of `limits`, (flips, LANES), which are exponential draws. Every block starts
    at a different place among them.

    `visits` is (blocks, flips), and holds row numbers. A comparison of packs gives 1 or 0 in each
    lane.
    """
    (n, d) = features.shape
    flips = len(limits)
    half_squares = (features * features).sum(axis=1) / 2
    transposed = features.T.copy()
    change = vector(n)
    gaps = vector(d)
    cost_limits = packs(limits)
    for b in range(len(Y)):
        y = packs(Y)[b]
        block_logits = packs(logits)[b]
        for i in range(n):
            y[i] = y[i] < sigmoid(block_logits[i])
            change[i] = y[i] - observed[i]
        product(transposed, change, gaps)  # writes features' (y - observed) to `gaps`
        place = b * flips // len(Y)
        for i in visits[b]:
            sign = 1 - 2 * y[i]
            inner = zero() - block_logits[i]
            for k in range(d):
                inner += gaps[k] * features[i, k]
            cost = sign * inner + half_squares[i]
            step = sign * (cost < cost_limits[place])
            y[i] += step
            for k in range(d):
                gaps[k] += step * features[i, k]
            place = place + 1 if place + 1 < flips else 0
