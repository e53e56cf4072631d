"""Coordinate descent for the lasso, a block of responses at a time.

Both kernels minimise loss + penalty * |beta|_1, with a penalty for each lane, and stop a lane when
no coordinate breaks its optimality condition by more than `tolerance * penalty`.
"""

import numpy as np

from flowcarve.selection.lanes import LANES, kernel, sigmoid

MOST_SWEEPS = 5_000


@kernel
def gram_descent(
    gram: np.ndarray, beta: np.ndarray, gradient: np.ndarray, penalty: np.ndarray, tolerance: float
) -> None:
    """Squared loss from its Gram matrix (p, p). Updates beta and gradient = X'(y - X beta).

    Both are (blocks, p, LANES); penalty is (blocks, LANES).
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
                    target = (pull - min(max(pull, -bound[b]), bound[b])) / curvature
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
def row_descent(
    Xt: np.ndarray,
    y: np.ndarray,
    train: np.ndarray,
    beta: np.ndarray,
    eta: np.ndarray,
    penalty: np.ndarray,
    tolerance: float,
    free: int,
    logistic: bool,
) -> None:
    """Squared or logistic loss on each lane's training rows. Updates beta and eta = X beta.

    Xt is (p, n), and its first `free` rows are not penalised. y, train and eta are (n, LANES),
    beta is (p, LANES). Each round reweights, admits the coordinates that break their condition,
    and solves on those alone.
    """
    p, n = Xt.shape
    weight, residual = train.copy(), np.empty_like(y)
    moving, worst = np.ones_like(penalty), np.empty_like(penalty)
    for _ in range(100):
        for i in range(n):
            for b in range(LANES):
                mean = eta[i, b]
                if logistic:
                    mean = sigmoid(np.float32(mean))
                    weight[i, b] = train[i, b] * max(mean * (1 - mean), 1e-2)
                residual[i, b] = train[i, b] * (y[i, b] - mean)
        gradient = Xt @ residual
        admitted = np.zeros((p, LANES), y.dtype)
        worst[:] = 0
        for j in range(p):
            for b in range(LANES):
                bound = penalty[b] * (j >= free)
                slack = abs(gradient[j, b] - bound * np.sign(beta[j, b]))
                slack -= bound * (beta[j, b] == 0)
                worst[b] = max(worst[b], slack)
                admitted[j, b] = (beta[j, b] != 0) | (slack > 0)
        if _settle(moving, worst, penalty, tolerance):
            return
        active = np.flatnonzero((admitted * moving).sum(axis=1))
        rows = Xt[active]
        start = beta[active]
        inner = np.maximum(0.1 * worst, 0.5 * tolerance * penalty).astype(y.dtype)
        _sweep(
            Xt,
            active,
            admitted * moving,
            (rows * rows) @ weight,
            weight,
            residual,
            beta,
            penalty,
            inner,
            free,
        )
        eta += rows.T @ (beta[active] - start)


@kernel
def _sweep(
    Xt: np.ndarray,
    active: np.ndarray,
    admitted: np.ndarray,
    curvature: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    beta: np.ndarray,
    penalty: np.ndarray,
    enough: np.ndarray,
    free: int,
) -> None:
    step, worst, moving = np.empty_like(penalty), np.empty_like(penalty), np.ones_like(penalty)
    for _ in range(200):
        worst[:] = 0
        for a in range(len(active)):
            j = active[a]
            step[:] = 0
            for i in range(Xt.shape[1]):
                entry = Xt[j, i]
                for b in range(LANES):
                    step[b] += entry * residual[i, b]
            for b in range(LANES):
                bound, bend = penalty[b] * (j >= free), max(curvature[a, b], 1e-12)
                pull = step[b] + bend * beta[j, b]
                target = (pull - min(max(pull, -bound), bound)) / bend
                step[b] = moving[b] * admitted[j, b] * (target - beta[j, b])
                beta[j, b] += step[b]
                worst[b] = max(worst[b], abs(step[b]) * bend)
            for i in range(Xt.shape[1]):
                entry = Xt[j, i]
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
