"""The logistic lasso along a path of penalties, by Newton steps on a block of responses.

A step solves a quadratic lasso. With few columns that runs on their information matrix. With many,
the matrix would cost more than it saves, so it runs on the rows of the columns that a lane admits.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, settle
from flowcarve.kernels.logistic_rows import (
    State,
    copy_lanes,
    held_out_loss,
    information,
    move_anchor,
    start,
    weights,
)
from flowcarve.kernels.quadratic import coordinate, minimise

MANY_COLUMNS = 48
MOST_STEPS = 100  # at one penalty
# However small the penalty, single precision can do no better than these.
LEAST_SQUARED_STEP = 1e-6  # in standard errors
LEAST_BREACH = 1e-5  # times a column's length
f32 = np.float32


@kernel
def logistic_path(
    Xt: np.ndarray,
    free: int,
    y: np.ndarray,
    train: np.ndarray,
    penalties: np.ndarray,
    ridge: np.float32,
    tolerance: float,
    betas: np.ndarray,
) -> np.ndarray:
    """Minimise (log loss of the training rows) + penalty * (|beta|_1 + ridge * |beta|^2 / 2).

    Xt is (p, n), and its first `free` rows are not penalised. y and the 0/1 mask `train` are
    (n, LANES). Each optimality condition holds to within about `tolerance * penalty`.
    Fills `betas` (m, p, LANES), unless it is empty. Returns the summed loss of the other rows,
    shaped like `penalties`: (m, LANES).
    """
    p, state, losses = len(Xt), start(Xt, y, train), np.zeros(penalties.shape)
    size = p if p <= MANY_COLUMNS else 0
    gram, pulls = np.zeros((size, size, LANES), f32), state.gradient.copy()
    if size:
        information(state, gram)
    admitted, largest = np.zeros_like(pulls), np.abs(Xt).max()
    noise = f32(LEAST_BREACH) * np.sqrt((Xt * Xt).sum(axis=1))
    rows = np.flatnonzero(train.sum(axis=1) < LANES)
    tested = state.X[rows], state.sign[rows], train[rows]
    for m, penalty in enumerate(penalties):
        for j in range(free, p):
            for b in range(LANES):
                state.bound[j, b] = penalty[b]
        if size:
            _solve_narrow(state, gram, pulls, largest, ridge, f32(tolerance) * penalty)
        else:
            _solve_wide(state, admitted, noise, ridge, f32(tolerance) * penalty)
        if len(betas):
            copy_lanes(state.beta, betas[m], np.ones(LANES, f32))
            continue
        held_out_loss(*tested, state.beta, losses[m])
        for b in range(LANES):  # The empty model's loss is found once, so that its ties are exact.
            if m and not state.beta[free:, b].any():
                losses[m, b] = losses[m - 1, b]
    return losses


@kernel
def _solve_narrow(
    state: State,
    gram: np.ndarray,
    pulls: np.ndarray,
    largest: np.float32,
    ridge: np.float32,
    allowed: np.ndarray,
) -> None:
    """`pulls` is the gradient at beta, by the quadratic that fits the loss at the anchor.

    The logistic function's second derivative is never above its first. So at a short step d from
    the anchor, that gradient is off by at most `largest` * d' gram d / 2, where `largest` is the
    largest entry of X. A lane stops once that is allowed, which saves reading the rows to check.
    """
    moving, worst = np.ones(LANES, f32), np.empty(LANES, f32)
    beta, anchor, gradient = state.beta, state.anchor, state.gradient
    for _ in range(MOST_STEPS):
        minimise(gram, beta, pulls, state.bound, ridge, moving.copy(), f32(0.3) * allowed)
        worst[:] = -LEAST_SQUARED_STEP
        for j in range(len(beta)):
            for b in range(LANES):
                worst[b] += (beta[j, b] - anchor[j, b]) * (gradient[j, b] - pulls[j, b])
        if settle(moving, largest * worst, allowed, 2.0):
            return
        move_anchor(state, moving, ridge)
        information(state, gram)
        copy_lanes(gradient, pulls, moving)


@kernel
def _solve_wide(
    state: State, admitted: np.ndarray, noise: np.ndarray, ridge: np.float32, allowed: np.ndarray
) -> None:
    moving, worst = np.ones(LANES, f32), np.empty(LANES, f32)
    for _ in range(MOST_STEPS):
        _admit(state, admitted, noise, ridge, worst)
        if settle(moving, worst, allowed, 1.0):
            return
        enough = np.maximum(f32(0.2) * worst, f32(0.3) * allowed)
        _descend_on_rows(state, admitted, ridge, moving.copy(), enough)
        move_anchor(state, moving, ridge)


@kernel
def _admit(
    state: State, admitted: np.ndarray, noise: np.ndarray, ridge: np.float32, worst: np.ndarray
) -> None:
    """Admit the columns that break their condition, and find each lane's worst breach."""
    worst[:] = 0
    for j in range(len(admitted)):
        for b in range(LANES):
            x, bound = state.beta[j, b], state.bound[j, b]
            g = state.gradient[j, b] - ridge * bound * x
            breach = abs(g) - bound if x == 0 else abs(g - bound if x > 0 else g + bound)
            admitted[j, b] = max(admitted[j, b], f32(breach > 0))
            worst[b] = max(worst[b], breach - noise[j])


@kernel
def _descend_on_rows(
    state: State, admitted: np.ndarray, ridge: np.float32, moving: np.ndarray, enough: np.ndarray
) -> None:
    columns = np.flatnonzero(np.dot(admitted, moving))
    rows, weight = state.Xt[columns], weights(state.chance, state.train)
    residual = state.train * state.sign * (f32(1) - state.chance)
    curvature, beta, bound = np.dot(rows * rows, weight), state.beta, state.bound
    pulls, step, worst = np.empty(LANES, f32), np.empty(LANES, f32), np.empty(LANES, f32)
    for _ in range(50):
        worst[:] = 0
        for a, j in enumerate(columns):
            np.dot(rows[a], residual, pulls)
            lanes = moving * admitted[j]
            if coordinate(beta[j], pulls, curvature[a], bound[j], ridge, lanes, step, worst):
                for i in range(len(residual)):
                    entry = rows[a, i]
                    for b in range(LANES):
                        residual[i, b] -= entry * weight[i, b] * step[b]
        if settle(moving, worst, enough, 1.0):
            return
