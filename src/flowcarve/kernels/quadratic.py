"""A lasso with quadratic loss, where each lane has its own matrix. Shapes end in LANES.

It minimises the loss + bound * (|beta| + ridge * beta^2 / 2), summed over the coefficients. `pulls`
is minus the loss's gradient. Coordinate descent finds the signs, but crawls among correlated
columns, so each sweep is followed by a Newton step that keeps those signs.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, settle
from flowcarve.kernels.newton import solve

MOST_ROUNDS = 100
ROUNDING = 1e-8  # a step that gains less than this is single precision's noise
f32 = np.float32


@kernel
def minimise(
    gram: np.ndarray,
    beta: np.ndarray,
    pulls: np.ndarray,
    bound: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
    enough: np.ndarray,
) -> None:
    """Update `beta` and `pulls`, until no optimality condition is broken by more than `enough`."""
    step, worst = np.empty(LANES, f32), np.empty(LANES, f32)
    for _ in range(MOST_ROUNDS):
        _newton_step(gram, beta, pulls, bound, ridge, moving)
        worst[:] = 0
        for j in range(len(beta)):
            if coordinate(beta[j], pulls[j], gram[j, j], bound[j], ridge, moving, step, worst):
                _follow(gram[j], step, pulls)
        if settle(moving, worst, enough, 1.0):
            return


@kernel
def coordinate(
    beta: np.ndarray,
    pulls: np.ndarray,
    curvature: np.ndarray,
    bounds: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
    step: np.ndarray,
    worst: np.ndarray,
) -> bool:
    """Move one coefficient to its best value, by `step`. True if it changed in any lane."""
    changed = False
    for b in range(LANES):
        bound, bend = bounds[b], max(curvature[b], f32(1e-20))
        pull = pulls[b] + bend * beta[b]
        target = (pull - min(max(pull, -bound), bound)) / (bend + ridge * bound)
        step[b] = moving[b] * (target - beta[b])
        beta[b] += step[b]
        breach = abs(step[b]) * bend
        worst[b] = max(worst[b], breach * f32(breach * abs(step[b]) > f32(ROUNDING)))
        changed |= step[b] != 0
    return changed


@kernel
def _follow(column: np.ndarray, step: np.ndarray, pulls: np.ndarray) -> None:
    for k in range(len(pulls)):
        for b in range(LANES):
            pulls[k, b] -= column[k, b] * step[b]


@kernel
def _newton_step(
    gram: np.ndarray,
    beta: np.ndarray,
    pulls: np.ndarray,
    bound: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
) -> None:
    """Go towards the best values of the non-zero coefficients, until one of them reaches 0."""
    columns = np.flatnonzero(np.dot(np.abs(beta), moving))
    k, one = len(columns), f32(1)
    matrix, parts = np.empty((k, k, LANES), f32), np.empty((3, k, LANES), f32)
    units, slopes, steps = parts[0], parts[1], parts[2]
    for a, j in enumerate(columns):  # In these units the matrix has a diagonal of ones.
        for b in range(LANES):
            x, shrink = beta[j, b], ridge * bound[j, b]
            units[a, b] = moving[b] * f32(x != 0) / np.sqrt(max(gram[j, j, b] + shrink, f32(1e-20)))
            slope = pulls[j, b] - shrink * x - (bound[j, b] if x > 0 else -bound[j, b])
            slopes[a, b], matrix[a, a, b] = units[a, b] * slope, f32(1 + 1e-5)
        for c in range(a):
            other = columns[c]
            for b in range(LANES):
                matrix[a, c, b] = gram[j, other, b] * units[a, b] * units[c, b]
    solve(matrix, slopes, steps)
    share, step = np.ones(LANES, f32), np.empty(LANES, f32)
    for a, j in enumerate(columns):
        for b in range(LANES):
            steps[a, b] *= units[a, b]
            crosses = (beta[j, b] * (beta[j, b] + steps[a, b]) < 0) & (bound[j, b] > 0)
            slopes[a, b] = -beta[j, b] / steps[a, b] if crosses else f32(2)  # the share that does
            share[b] = min(share[b], slopes[a, b])
    for a, j in enumerate(columns):
        for b in range(LANES):
            step[b] = -beta[j, b] if slopes[a, b] <= share[b] else min(share[b], one) * steps[a, b]
            beta[j, b] += step[b]
        _follow(gram[j], step, pulls)
