"""Counts and survival times as functions of fixed random numbers."""

import math

import numpy as np

from flowcarve.kernels.lanes import kernel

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
def deal(codes: np.ndarray, event_orders: np.ndarray, censoring_orders: np.ndarray) -> np.ndarray:
    """Give out the survival `codes`, earliest first, each to the next row left in its order."""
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
