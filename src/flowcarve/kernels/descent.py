"""Coordinate descent for the lasso, a block of responses at a time.

Both kernels minimise loss + penalty * |beta|_1 + ridge * |beta|^2 / 2, with a penalty and a ridge
for each lane, and stop a lane when no coordinate breaks its optimality condition by more than
`tolerance * penalty`.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, sigmoid

MOST_SWEEPS = 5_000
f32 = np.float32


@kernel
def gram_descent(
    gram: np.ndarray,
    beta: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
    tolerance: float,
) -> None:
    """Squared loss from its Gram matrix (p, p). Updates beta and gradient = X'(y - X beta).

    Both are (blocks, p, LANES); penalty and ridge are (blocks, LANES).
    """
    p = len(gram)
    step, worst, moving = (
        np.empty_like(penalty[0]),
        np.empty_like(penalty[0]),
        np.empty_like(penalty[0]),
    )
    for block in range(len(beta)):
        x, g, bound = beta[block], gradient[block], penalty[block]
        moving[:] = 1
        for _ in range(MOST_SWEEPS):
            worst[:] = 0
            for j in range(p):
                curvature = gram[j, j]
                if curvature <= 0:
                    continue
                changed = False
                for b in range(LANES):
                    pull = g[j, b] + curvature * x[j, b]
                    target = (pull - min(max(pull, -bound[b]), bound[b])) / (
                        curvature + ridge[block, b]
                    )
                    step[b] = moving[b] * (target - x[j, b])
                    x[j, b] += step[b]
                    worst[b] = max(worst[b], abs(step[b]) * curvature)
                    changed |= step[b] != 0
                if changed:
                    for k in range(p):
                        entry = gram[j, k]
                        for b in range(LANES):
                            g[k, b] -= entry * step[b]
            if _settle(moving, worst, bound, tolerance):
                break


@kernel
def logistic_descent(
    Xt: np.ndarray,
    y: np.ndarray,
    train: np.ndarray,
    beta: np.ndarray,
    eta: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
    tolerance: float,
    free: int,
) -> None:
    """Log loss on each lane's training rows. Updates beta and eta = X beta.

    Xt is (p, n), and its first `free` rows are not penalised. y, train and eta are (n, LANES),
    beta is (p, LANES). Each round reweights, admits the coordinates that break their condition,
    and solves the weighted least-squares problem on those alone.
    """
    p, n = Xt.shape
    weight, residual, admitted = np.empty_like(y), np.empty_like(y), np.empty_like(beta)
    moving, worst, active = np.ones_like(penalty), np.empty_like(penalty), np.empty(p, np.int64)
    for _ in range(100):
        for i in range(n):
            for b in range(LANES):
                mean = sigmoid(eta[i, b])
                weight[i, b] = train[i, b] * max(mean * (f32(1) - mean), f32(1e-3))
                residual[i, b] = train[i, b] * (y[i, b] - mean)
        gradient = np.dot(Xt, residual)
        worst[:] = 0
        for j in range(p):
            for b in range(LANES):
                bound, x, g = penalty[b] * f32(j >= free), beta[j, b], gradient[j, b]
                g -= ridge[b] * f32(j >= free) * x
                slack = abs(g) - bound if x == 0 else abs(g - bound if x > 0 else g + bound)
                worst[b] = max(worst[b], slack)
                admitted[j, b] = f32((x != 0) | (slack > 0))
        if _settle(moving, worst, penalty, tolerance):
            return
        count = 0
        for j in range(p):
            needed = False
            for b in range(LANES):
                admitted[j, b] *= moving[b]
                needed |= admitted[j, b] > 0
            active[count], count = j, count + needed
        for b in range(LANES):
            worst[b] = max(0.2 * worst[b], 0.5 * tolerance * penalty[b])
        _sweep(Xt, active[:count], admitted, weight, residual, beta, penalty, ridge, worst, free)
        np.dot(Xt.T, beta, eta)


@kernel
def _sweep(
    Xt: np.ndarray,
    active: np.ndarray,
    admitted: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    beta: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
    enough: np.ndarray,
    free: int,
) -> None:
    step, worst, moving = np.empty_like(penalty), np.empty_like(penalty), np.ones_like(penalty)
    rows = Xt[active]
    curvature = np.dot(rows * rows, weight)
    for _ in range(50):
        worst[:] = 0
        for a, j in enumerate(active):
            np.dot(rows[a], residual, step)
            for b in range(LANES):
                bound, bend = penalty[b] * f32(j >= free), max(curvature[a, b], f32(1e-20))
                pull = step[b] + bend * beta[j, b]
                target = (pull - min(max(pull, -bound), bound)) / (bend + ridge[b] * f32(j >= free))
                step[b] = moving[b] * admitted[j, b] * (target - beta[j, b])
                beta[j, b] += step[b]
                worst[b] = max(worst[b], abs(step[b]) * bend)
            for i in range(Xt.shape[1]):
                entry = rows[a, i]
                for b in range(LANES):
                    residual[i, b] -= entry * weight[i, b] * step[b]
        if _settle(moving, worst, enough, 1.0):
            return


@kernel
def _settle(moving: np.ndarray, worst: np.ndarray, scale: np.ndarray, tolerance: float) -> bool:
    """Freeze the lanes that have converged; true when all have."""
    unfinished = False
    for b in range(LANES):
        moving[b] *= worst[b] > tolerance * scale[b]
        unfinished |= moving[b] > 0
    return not unfinished
