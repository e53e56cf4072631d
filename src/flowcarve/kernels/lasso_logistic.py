"""The logistic lasso along a path of penalties, by Newton steps on a block of responses.

A step solves a quadratic lasso on the columns that a lane has admitted, by coordinate descent. With
few columns that runs on their information matrix. With many, the matrix would cost more than it
saves, so the descent runs on the rows.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, settle, sigmoid

FEW_COLUMNS = 12  # are all admitted at once, which saves matrices
MANY_COLUMNS = 48
MOST_STEPS = 100  # at one penalty
MOST_HALVINGS = 20
LEAST_WEIGHT = 1e-4
ROWS_AT_ONCE = 1_024
f32 = np.float32


class State(NamedTuple):
    """Shapes are (n, LANES) down to `weight`, and then (p, LANES)."""

    sign: np.ndarray  # 2y - 1
    train: np.ndarray
    chance: np.ndarray  # of the class that was seen
    residual: np.ndarray
    weight: np.ndarray
    beta: np.ndarray
    gradient: np.ndarray  # of the log likelihood
    admitted: np.ndarray
    bound: np.ndarray  # the penalty, or 0 for a free column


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
    (n, LANES). Each optimality condition holds to within `tolerance * penalty`.
    Fills `betas` (m, p, LANES), unless it is empty. Returns the summed loss of the other rows,
    shaped like `penalties`: (m, LANES).
    """
    p, n = Xt.shape
    by_row, by_column = np.zeros((4, n, LANES), f32), np.zeros((4, p, LANES), f32)
    state = State(
        by_row[0],
        train,
        by_row[1],
        by_row[2],
        by_row[3],
        by_column[0],
        by_column[1],
        by_column[2],
        by_column[3],
    )
    for i in range(n):
        for b in range(LANES):
            state.sign[i, b] = f32(2) * y[i, b] - f32(1)
    state.admitted[:] = f32(p <= FEW_COLUMNS)
    _evaluate(Xt, state)
    size = p if p <= MANY_COLUMNS else 0
    gram, losses = np.zeros((size, size, LANES), f32), np.zeros(penalties.shape)
    for m, penalty in enumerate(penalties):
        for j in range(free, p):
            for b in range(LANES):
                state.bound[j, b] = penalty[b]
        _solve(Xt, state, gram, penalty, ridge, tolerance)
        if len(betas):
            for j in range(p):
                for b in range(LANES):
                    betas[m, j, b] = state.beta[j, b]
            continue
        _held_out_loss(state, losses[m])
        for b in range(LANES):  # The empty model's loss is found once, so that its ties are exact.
            if m and not state.beta[free:, b].any():
                losses[m, b] = losses[m - 1, b]
    return losses


@kernel
def _solve(
    Xt: np.ndarray,
    state: State,
    gram: np.ndarray,
    penalty: np.ndarray,
    ridge: np.float32,
    tolerance: float,
) -> None:
    moving, worst, grew = np.ones(LANES, f32), np.empty(LANES, f32), np.empty(LANES, f32)
    for count in range(MOST_STEPS):
        _admit(state, ridge, worst, grew)
        if settle(moving, worst, penalty, tolerance):
            return
        columns, start = _needed(state.admitted, moving), state.beta.copy()
        share, outdated = 0.01 if len(gram) else 0.2, np.empty(LANES, f32)
        for b in range(LANES):
            worst[b] = max(share * worst[b], 0.3 * tolerance * penalty[b])
            # The second step is a small one, which the first's matrix still serves.
            outdated[b] = moving[b] * max(grew[b], f32(count != 1))
        if not len(gram):
            _descend_on_rows(Xt, state, columns, ridge, moving.copy(), worst)
        else:
            if outdated.any():
                _renew(Xt, state, outdated, gram)
            _descend_on_gram(gram, state, columns, ridge, moving.copy(), worst)
        pulls = state.gradient.copy()
        for _ in range(MOST_HALVINGS):
            _evaluate(Xt, state)
            if not _halve_overshoots(state, start, pulls, ridge):
                break


@kernel
def _evaluate(Xt: np.ndarray, state: State) -> None:
    sign, train, chance, residual = state.sign, state.train, state.chance, state.residual
    np.dot(Xt.T, state.beta, chance)
    for i in range(len(chance)):
        for b in range(LANES):
            seen = sigmoid(sign[i, b] * chance[i, b])
            chance[i, b] = seen
            residual[i, b] = train[i, b] * sign[i, b] * (f32(1) - seen)
    np.dot(Xt, residual, state.gradient)


@kernel
def _held_out_loss(state: State, loss: np.ndarray) -> None:
    """Chances are multiplied for as long as they cannot underflow, since a logarithm is dear."""
    chance, train, n = state.chance, state.train, len(state.chance)
    product = np.ones(LANES)
    for i in range(n):
        for b in range(LANES):
            product[b] *= max(chance[i, b], train[i, b])
        if i % 16 == 15 or i == n - 1:
            for b in range(LANES):
                if product[b] < 1e-150 or i == n - 1:
                    loss[b] -= np.log(product[b])
                    product[b] = 1


@kernel
def _admit(state: State, ridge: np.float32, worst: np.ndarray, grew: np.ndarray) -> None:
    """Admit the columns that break their condition, and find each lane's worst breach."""
    worst[:] = grew[:] = 0
    for j in range(len(state.beta)):
        for b in range(LANES):
            x, bound = state.beta[j, b], state.bound[j, b]
            g = state.gradient[j, b] - ridge * bound * x
            breach = abs(g) - bound if x == 0 else abs(g - bound if x > 0 else g + bound)
            new = f32(breach > 0) * (f32(1) - state.admitted[j, b])
            state.admitted[j, b] += new
            worst[b], grew[b] = max(worst[b], breach), max(grew[b], new)


@kernel
def _needed(admitted: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """The columns that any of these lanes has admitted."""
    return np.flatnonzero(np.dot(admitted, lanes))


@kernel
def _weigh(state: State) -> None:
    chance, train, weight = state.chance, state.train, state.weight
    for i in range(len(chance)):
        for b in range(LANES):
            variance = chance[i, b] * (f32(1) - chance[i, b])
            weight[i, b] = train[i, b] * max(variance, f32(LEAST_WEIGHT))


@kernel
def _renew(Xt: np.ndarray, state: State, lanes: np.ndarray, gram: np.ndarray) -> None:
    """The information matrix of these lanes. It is one product for all, by pairs of columns."""
    _weigh(state)
    columns, n = _needed(state.admitted, lanes), Xt.shape[1]
    packed = np.zeros((len(columns) * (len(columns) + 1) // 2, LANES), f32)
    for first in range(0, n, ROWS_AT_ONCE):
        weight = state.weight[first : first + ROWS_AT_ONCE]
        pairs = np.empty((len(packed), len(weight)), f32)
        for a, j in enumerate(columns):
            for c in range(a + 1):
                pair, left, right = (
                    pairs[a * (a + 1) // 2 + c],
                    Xt[j, first:],
                    Xt[columns[c], first:],
                )
                for i in range(len(pair)):
                    pair[i] = left[i] * right[i]
        packed += np.dot(pairs, weight)
    for a, j in enumerate(columns):
        for c, k in enumerate(columns):
            entry, new = gram[j, k], packed[max(a, c) * (max(a, c) + 1) // 2 + min(a, c)]
            for b in range(LANES):
                entry[b] = lanes[b] * new[b] + (f32(1) - lanes[b]) * entry[b]


@kernel
def _coordinate(
    state: State,
    j: int,
    pulls: np.ndarray,
    curvature: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
    step: np.ndarray,
    worst: np.ndarray,
) -> bool:
    """Move coefficient j to its best value, by `step`. True if it changed in any lane."""
    beta, admitted, bounds, changed = state.beta[j], state.admitted[j], state.bound[j], False
    for b in range(LANES):
        bound, bend = bounds[b], max(curvature[b], f32(1e-20))
        pull = pulls[b] + bend * beta[b]
        target = (pull - min(max(pull, -bound), bound)) / (bend + ridge * bound)
        step[b] = moving[b] * admitted[b] * (target - beta[b])
        beta[b] += step[b]
        worst[b] = max(worst[b], abs(step[b]) * bend)
        changed |= step[b] != 0
    return changed


@kernel
def _descend_on_gram(
    gram: np.ndarray,
    state: State,
    columns: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
    enough: np.ndarray,
) -> None:
    pulls, step, worst = state.gradient.copy(), np.empty(LANES, f32), np.empty(LANES, f32)
    for _ in range(200):
        worst[:] = 0
        for j in columns:
            if _coordinate(state, j, pulls[j], gram[j, j], ridge, moving, step, worst):
                for k in columns:
                    for b in range(LANES):
                        pulls[k, b] -= gram[j, k, b] * step[b]
        if settle(moving, worst, enough, 1.0):
            return


@kernel
def _descend_on_rows(
    Xt: np.ndarray,
    state: State,
    columns: np.ndarray,
    ridge: np.float32,
    moving: np.ndarray,
    enough: np.ndarray,
) -> None:
    _weigh(state)
    rows, weight, residual = Xt[columns], state.weight, state.residual
    curvature = np.dot(rows * rows, weight)
    pulls, step, worst = np.empty(LANES, f32), np.empty(LANES, f32), np.empty(LANES, f32)
    for _ in range(50):
        worst[:] = 0
        for a, j in enumerate(columns):
            np.dot(rows[a], residual, pulls)
            if _coordinate(state, j, pulls, curvature[a], ridge, moving, step, worst):
                for i in range(len(residual)):
                    entry = rows[a, i]
                    for b in range(LANES):
                        residual[i, b] -= entry * weight[i, b] * step[b]
        if settle(moving, worst, enough, 1.0):
            return


@kernel
def _halve_overshoots(
    state: State, start: np.ndarray, pulls: np.ndarray, ridge: np.float32
) -> bool:
    """Halve the steps from `start` that end on a steep rise. True if there were any.

    Newton's step overshoots where the curvature grows, as for a small group with many events.
    """
    # `rise` is the objective's slope at the end of the step, plus half its slope at the start.
    beta, rise = state.beta, np.zeros(LANES, f32)
    for j in range(len(beta)):
        for b in range(LANES):
            old, new = start[j, b], beta[j, b]
            growth = abs(new) - abs(old) + ridge * f32(0.5) * (new - old) * (new + old)
            gain = (new - old) * (state.gradient[j, b] + f32(0.5) * pulls[j, b])
            rise[b] += f32(1.5) * state.bound[j, b] * growth - gain
    for j in range(len(beta)):
        for b in range(LANES):
            beta[j, b] -= f32(0.5) * f32(rise[b] > 0) * (beta[j, b] - start[j, b])
    return bool(rise.max() > 0)
