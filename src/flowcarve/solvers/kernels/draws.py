"""Counts and survival times as functions of fixed random numbers."""

import math

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel

LARGE_MEAN = 15.0


@kernel
def poisson_quantiles(normals: np.ndarray, uniforms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`uniforms` are the normal distribution function at `normals`.

    A small mean's quantile is found by adding up its chances. A large one's is from the
    Cornish-Fisher expansion (Giles, 2016), which is then off by one in under 1 draw in 1,000.
    """
    counts = np.empty_like(means)
    for b in range(len(means)):
        for i in range(means.shape[1]):
            mean, z = means[b, i], normals[b, i]
            if mean > LARGE_MEAN:
                root = math.sqrt(mean)
                smooth = mean + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root)
                counts[b, i] = max(np.floor(smooth), 0.0)
                continue
            count, chance = 0.0, math.exp(-mean)
            left = uniforms[b, i] - chance
            while left > 0 and chance > 1e-17:
                count += 1
                chance *= mean / count
                left -= chance
            counts[b, i] = count
    return counts


@kernel
def binomial_quantiles(
    normals: np.ndarray, uniforms: np.ndarray, trials: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """The same for successes, in each row's number of `trials`. It counts the rarer outcome."""
    counts = np.empty_like(chances)
    for b in range(len(chances)):
        for i in range(chances.shape[1]):
            n, is_flipped = trials[i], chances[b, i] > 0.5
            p, z, left = chances[b, i], normals[b, i], uniforms[b, i]
            if is_flipped:
                p, z, left = 1 - p, -z, 1 - left
            if n * p > LARGE_MEAN:
                root = math.sqrt(n * p * (1 - p))
                smooth = n * p + root * z + 0.5 + (1 - 2 * p) * (z * z - 1) / 6
                smooth -= z * (2 - 14 * p * (1 - p) + (1 + 2 * p * (1 - p)) * z * z) / (72 * root)
                count = min(max(np.floor(smooth), 0.0), n)
            else:
                count, chance = 0.0, math.exp(n * math.log1p(-p))
                left -= chance
                while left > 0 and count < n and chance > 1e-17:
                    chance *= (n - count) / (count + 1) * p / (1 - p)
                    count, left = count + 1, left - chance
            counts[b, i] = n - count if is_flipped else count
    return counts


@kernel
def deal(codes: np.ndarray, event_orders: np.ndarray, censoring_orders: np.ndarray) -> np.ndarray:
    """Give out the survival `codes`, earliest first, each to the next row left in its order.

    With strata, the codes and both orders go through one stratum after another.
    """
    Y = np.zeros(event_orders.shape)
    for b in range(len(Y)):
        y, events, censored = Y[b], 0, 0
        for code in codes:
            if code > 0:
                while y[event_orders[b, events]]:
                    events += 1
                y[event_orders[b, events]] = code
            else:
                while y[censoring_orders[b, censored]]:
                    censored += 1
                y[censoring_orders[b, censored]] = code
    return Y
