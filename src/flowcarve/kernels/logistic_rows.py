"""The logistic lasso's passes over the rows, for a block of responses."""

from typing import NamedTuple

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, sigmoid

MOST_HALVINGS = 20
LEAST_WEIGHT = 1e-5
ROWS_AT_ONCE = 128  # so that what is made from them stays in the cache
f32 = np.float32


class State(NamedTuple):
    """After X and its transpose, shapes are (n, LANES) down to `chance`, and then (p, LANES)."""

    X: np.ndarray
    Xt: np.ndarray
    sign: np.ndarray  # 2y - 1
    train: np.ndarray
    chance: np.ndarray  # of the class that was seen, at the anchor
    beta: np.ndarray
    anchor: np.ndarray  # the last beta at which the rows were read
    gradient: np.ndarray  # of the log likelihood, at the anchor
    bound: np.ndarray  # the penalty, or 0 for a free column


@kernel
def start(Xt: np.ndarray, y: np.ndarray, train: np.ndarray) -> State:
    """With every coefficient at 0."""
    parts, X = np.zeros((4, len(Xt), LANES), f32), np.ascontiguousarray(Xt.T)
    sign = f32(2) * y - f32(1)
    state = State(X, Xt, sign, train, np.empty_like(y), parts[0], parts[1], parts[2], parts[3])
    _evaluate(state)
    return state


@kernel
def move_anchor(state: State, moving: np.ndarray, ridge: np.float32) -> None:
    """Bring these lanes' anchor to beta. If that overshoots, both come part of the way back."""
    beta, anchor = state.beta, state.anchor
    before, pulls = anchor.copy(), state.gradient.copy()
    copy_lanes(beta, anchor, moving)
    _evaluate(state)
    for _ in range(MOST_HALVINGS):
        if not _halve_overshoots(state, before, pulls, ridge):
            break
        _evaluate(state)
    copy_lanes(anchor, beta, moving)


@kernel
def copy_lanes(source: np.ndarray, target: np.ndarray, lanes: np.ndarray) -> None:
    for j in range(len(source)):
        for b in range(LANES):
            new, old = source[j, b], target[j, b]
            target[j, b] = new if lanes[b] else old


@kernel
def _evaluate(state: State) -> None:
    room, part = np.empty((ROWS_AT_ONCE, LANES), f32), np.empty_like(state.gradient)
    state.gradient[:] = 0
    for first in range(0, len(state.X), ROWS_AT_ONCE):
        last = first + ROWS_AT_ONCE
        X, sign, train = state.X[first:last], state.sign[first:last], state.train[first:last]
        work = room[: len(X)]
        np.dot(X, state.anchor, work)
        _residuals(sign.ravel(), train.ravel(), state.chance[first:last].ravel(), work.ravel())
        np.dot(X.T, work, part)
        _add(part.ravel(), state.gradient.ravel())


@kernel
def _residuals(sign: np.ndarray, train: np.ndarray, chance: np.ndarray, work: np.ndarray) -> None:
    """`work` comes as the logits."""
    for i in range(len(work)):
        chance[i] = seen = sigmoid(sign[i] * work[i])
        work[i] = train[i] * sign[i] * (f32(1) - seen)


@kernel
def _add(part: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(part)):
        total[i] += part[i]


@kernel
def weights(chance: np.ndarray, train: np.ndarray) -> np.ndarray:
    weight = np.empty_like(chance)
    for i in range(len(chance)):
        for b in range(LANES):
            variance = chance[i, b] * (f32(1) - chance[i, b])
            weight[i, b] = train[i, b] * max(variance, f32(LEAST_WEIGHT))
    return weight


@kernel
def information(state: State, gram: np.ndarray) -> None:
    """Each lane's matrix at its anchor. It is one product for all, by pairs of columns."""
    Xt, (n, p) = state.Xt, state.X.shape
    packed, part = (
        np.zeros((p * (p + 1) // 2, LANES), f32),
        np.empty((p * (p + 1) // 2, LANES), f32),
    )
    for first in range(0, n, 2 * ROWS_AT_ONCE):
        last = first + 2 * ROWS_AT_ONCE
        weight, rows = weights(state.chance[first:last], state.train[first:last]), Xt[:, first:last]
        rows, pairs = rows.copy(), np.empty((len(packed), len(weight)), f32)
        for j in range(p):
            for k in range(j + 1):
                pair = j * (j + 1) // 2 + k
                for i in range(len(weight)):
                    pairs[pair, i] = rows[j, i] * rows[k, i]
        np.dot(pairs, weight, part)
        _add(part.ravel(), packed.ravel())
    for j in range(p):
        for k in range(p):
            pair = max(j, k) * (max(j, k) + 1) // 2 + min(j, k)
            for b in range(LANES):
                gram[j, k, b] = packed[pair, b]


@kernel
def held_out_loss(
    X: np.ndarray, sign: np.ndarray, train: np.ndarray, beta: np.ndarray, loss: np.ndarray
) -> None:
    """Chances are multiplied for as long as they cannot underflow, since a logarithm is dear."""
    logits, product, n = np.dot(X, beta), np.ones(LANES), len(X)
    for i in range(n):
        for b in range(LANES):
            logits[i, b] = max(sigmoid(sign[i, b] * logits[i, b]), train[i, b])
        for b in range(LANES):
            product[b] *= logits[i, b]
        if i % 16 == 15 or i == n - 1:
            for b in range(LANES):
                if product[b] < 1e-150 or i == n - 1:
                    loss[b] -= np.log(product[b])
                    product[b] = 1


@kernel
def _halve_overshoots(
    state: State, before: np.ndarray, pulls: np.ndarray, ridge: np.float32
) -> bool:
    """Halve the anchor's steps that end on a steep rise. True if there were any.

    Newton's step overshoots where the curvature grows, as for a small group with many events.
    """
    # `rise` is the objective's slope at the end of the step, plus half its slope at the start.
    anchor, rise = state.anchor, np.zeros(LANES, f32)
    for j in range(len(anchor)):
        for b in range(LANES):
            old, new = before[j, b], anchor[j, b]
            growth = abs(new) - abs(old) + ridge * f32(0.5) * (new - old) * (new + old)
            gain = (new - old) * (state.gradient[j, b] + f32(0.5) * pulls[j, b])
            rise[b] += f32(1.5) * state.bound[j, b] * growth - gain
    for j in range(len(anchor)):
        for b in range(LANES):
            anchor[j, b] -= f32(0.5) * f32(rise[b] > 0) * (anchor[j, b] - before[j, b])
    return bool(rise.max() > 0)
