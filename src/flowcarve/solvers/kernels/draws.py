"""Counts and survival times as functions of fixed random numbers.

The caller supplies the random numbers, so it can draw responses at several values of a parameter
from the same ones. Counts come from inverting their distribution function. Arrays of random
numbers, means and probabilities have the shape (responses, rows).
"""

import math

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel

LARGE_MEAN = 15.0  # above this mean, a quantile comes from the Cornish-Fisher expansion


@kernel
def poisson_quantiles(normals: np.ndarray, uniforms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the Poisson quantiles at the probabilities `uniforms`.

    `normals` holds the standard normal quantiles of the same probabilities. A small mean's quantile
    is found by adding up probabilities. A large mean's comes from the Cornish-Fisher expansion,
    which corrects the normal approximation (Giles, 2016). It is then off by one in under 1 draw in
    1,000.
    """
    counts = np.empty_like(means)
    for b in range(len(means)):
        for i in range(means.shape[1]):
            mean = means[b, i]
            z = normals[b, i]
            if mean > LARGE_MEAN:
                deviation = math.sqrt(mean)
                smooth = mean + deviation * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * deviation)
                counts[b, i] = max(np.floor(smooth), 0.0)
                continue
            count = 0.0
            mass = math.exp(-mean)
            remaining = uniforms[b, i] - mass
            while remaining > 0 and mass > 1e-17:
                count += 1
                mass *= mean / count
                remaining -= mass
            counts[b, i] = count
    return counts


@kernel
def binomial_quantiles(
    normals: np.ndarray, uniforms: np.ndarray, trials: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Return the binomial quantiles at `uniforms`, whose normal quantiles are `normals`.

    Row i has `trials[i]` trials, and `chances` are the probabilities of success. The rarer outcome
    is counted, by the two methods of `poisson_quantiles`.
    """
    counts = np.empty_like(chances)
    for b in range(len(chances)):
        for i in range(chances.shape[1]):
            n = trials[i]
            is_flipped = chances[b, i] > 0.5
            p = chances[b, i]
            z = normals[b, i]
            remaining = uniforms[b, i]
            if is_flipped:
                p = 1 - p
                z = -z
                remaining = 1 - remaining
            if n * p > LARGE_MEAN:
                deviation = math.sqrt(n * p * (1 - p))
                smooth = n * p + deviation * z + 0.5 + (1 - 2 * p) * (z * z - 1) / 6
                smooth -= (
                    z * (2 - 14 * p * (1 - p) + (1 + 2 * p * (1 - p)) * z * z) / (72 * deviation)
                )
                count = min(max(np.floor(smooth), 0.0), n)
            else:
                count = 0.0
                mass = math.exp(n * math.log1p(-p))
                remaining -= mass
                while remaining > 0 and count < n and mass > 1e-17:
                    mass *= (n - count) / (count + 1) * p / (1 - p)
                    count = count + 1
                    remaining = remaining - mass
            counts[b, i] = n - count if is_flipped else count
    return counts


@kernel
def deal(codes: np.ndarray, event_orders: np.ndarray, censoring_orders: np.ndarray) -> np.ndarray:
    """Return survival responses (responses, rows), made by giving each of `codes` to one row.

    A code is the rank of a time, and is negative if it is censored. The codes are given out
    earliest first. An event goes to the first row of the response's event order that has no code
    yet, and a censored time to the first such row of its censoring order. With strata, the codes
    and both orders go through one stratum after another.

    Each order lists the rows, in the order in which they would have their events or be censored. No
    code is 0, so a 0 in Y marks a row that has none yet.
    """
    Y = np.zeros(event_orders.shape)
    for b in range(len(Y)):
        y = Y[b]
        next_event = 0
        next_censored = 0
        for code in codes:
            if code > 0:
                while y[event_orders[b, next_event]]:
                    next_event += 1
                y[event_orders[b, next_event]] = code
            else:
                while y[censoring_orders[b, next_censored]]:
                    next_censored += 1
                y[censoring_orders[b, next_censored]] = code
    return Y
