"""The elastic net by plain cyclic descent, stopped as scikit-learn's documentation says it stops.

That rule stops well short of the optimum when columns are correlated, and changes which
coefficients are 0. So to select as scikit-learn's estimators do, it is not enough to solve the same
problem. The objective is

    |y - X w|^2 / 2 + penalty * |w|_1 + ridge * |w|^2 / 2.

Several responses are fitted at once, each in one lane of a pack, which is a SIMD value (see
`packs`). A lane that has finished a fit goes on to its next, without waiting for the others.

`packs` views an array's last axis as a pack. A comparison gives 1 or 0 in each lane, and `some`
says whether any lane is not 0. A sweep updates each coefficient once, in order. The duality gap is
an upper bound on how far the objective is above its minimum.
"""

from typing import Any, NamedTuple

import numpy as np

from flowcarve.solvers.kernels.algebra import shrunk
from flowcarve.solvers.kernels.lanes import inline, internal, kernel_in_place
from flowcarve.solvers.kernels.packs import (
    Pack,
    Packs,
    bits,
    in_parts,
    lowest_bit,
    pack,
    packs,
    some,
    where,
)

TOGETHER = 4  # columns whose steps update the others at once. Zeros must pad X to a multiple of it.


class Paths(NamedTuple):
    """The fits to make. Each array has a row for each response.

    Attributes:
        scores: X'y.
        squares: |y|^2.
        penalties, ridges: The m values of each, at which the response is fitted in turn.
        betas: The coefficients that are found, with shape (responses, m, p).
    """

    scores: np.ndarray
    squares: np.ndarray
    penalties: np.ndarray
    ridges: np.ndarray
    betas: np.ndarray


class Lanes(NamedTuple):
    """The fit that is under way in each lane. The lane is the last axis of each array.

    Attributes:
        w, fitted, scores: The coefficients, X'X w and X'y.
        reciprocals: One over each column's curvature.
        square, penalty, ridge: The fit's entries of `Paths`.
        is_busy: 1 if the lane has a fit, and 0 if none is left for it.
        response, m: The indices of the response and of the penalty.
    """

    w: np.ndarray
    fitted: np.ndarray
    scores: np.ndarray
    reciprocals: np.ndarray
    square: np.ndarray
    penalty: np.ndarray
    ridge: np.ndarray
    is_busy: np.ndarray
    response: np.ndarray
    m: np.ndarray


@kernel_in_place
def cyclic_paths(
    gram: np.ndarray, paths: Paths, tolerance: float, most_sweeps: int, lanes: Lanes
) -> None:
    """Fill in `paths.betas`. `gram` is X'X, and `lanes` must start as zeros.

    Each fit of a response starts from the one before. It stops once its duality gap is under
    tolerance * |y|^2. That is tested at the start, and after each sweep whose largest step is under
    `tolerance` times the largest coefficient.
    """
    w, fitted, scores = packs(lanes.w), packs(lanes.fitted), packs(lanes.scores)
    waiting = 0  # the first response that has no lane yet
    sweeps = pack(0.0)
    is_done = pack(1.0)
    is_due = pack(0.0)  # 1 in the lanes whose gap is to be tested
    while True:
        done = bits(is_done)
        while done:
            waiting = _start_next_fit(lowest_bit(done), waiting, gram, paths, lanes)
            done &= done - np.uint64(1)
        is_busy, square = in_parts(lanes.is_busy)[0], in_parts(lanes.square)[0]
        penalty, ridge = in_parts(lanes.penalty)[0], in_parts(lanes.ridge)[0]
        if not some(is_busy):
            return
        if some(is_done):
            sweeps *= 1 - is_done
            is_due = is_done * is_busy
        else:
            step = _sweep(gram, scores, w, fitted, penalty, packs(lanes.reciprocals), is_busy)
            sweeps += 1
            largest_coefficient = pack(0.0)
            for j in range(len(w)):
                largest_coefficient = max(largest_coefficient, abs(w[j]))
            is_due = is_busy * (step <= tolerance * largest_coefficient)
        is_done = is_busy * (sweeps >= most_sweeps)
        if some(is_due):
            gap = _duality_gap(w, fitted, scores, square, penalty, ridge)
            is_done = max(is_done, is_due * (gap <= tolerance * square))


@internal
def _start_next_fit(lane: int, waiting: int, gram: np.ndarray, paths: Paths, lanes: Lanes) -> int:
    """Store any fit of this lane, and start its next. Return the first response that waits."""
    response, m = lanes.response[lane], lanes.m[lane]
    if lanes.is_busy[lane]:
        for j in range(paths.betas.shape[2]):
            paths.betas[response, m, j] = lanes.w[j, lane]
    m += 1
    if m == paths.penalties.shape[1] or not lanes.is_busy[lane]:
        lanes.is_busy[lane] = waiting < len(paths.scores)
        if not lanes.is_busy[lane]:
            return waiting
        response = waiting
        waiting += 1
        m = 0
        lanes.square[lane] = paths.squares[response]
        for j in range(paths.scores.shape[1]):
            lanes.w[j, lane] = lanes.fitted[j, lane] = 0.0
            lanes.scores[j, lane] = paths.scores[response, j]
    lanes.response[lane] = response
    lanes.m[lane] = m
    lanes.penalty[lane] = paths.penalties[response, m]
    lanes.ridge[lane] = ridge = paths.ridges[response, m]
    for j in range(len(gram)):  # a column of zeros keeps the coefficient 0
        lanes.reciprocals[j, lane] = 1 / (gram[j, j] + ridge) if gram[j, j] > 0 else 0.0
    return waiting


@inline
def _sweep(
    gram: np.ndarray,
    scores: Packs,
    w: Packs,
    fitted: Packs,
    penalty: Pack,
    reciprocals: Packs,
    moving: Pack,
) -> Pack:
    """Update each coefficient once in the lanes where `moving` is 1, and return the largest step.

    `fitted` is kept equal to X'X w. `reciprocals` has 1 over each column's curvature.
    """

    def update(j: Any, change: Pack) -> Pack:
        """Update one coefficient, and return its step. `change` is not yet in `fitted[j]`."""
        # The pull is the column's product with the residual of the other columns.
        old = w[j]
        pull = scores[j] - fitted[j] + gram[j, j] * old - change
        w[j] = where(moving, shrunk(pull, penalty) * reciprocals[j], old)
        return w[j] - old

    # Unsigned indices spare the tests for negative ones.
    p, one = np.uintp(len(w)), np.uintp(1)
    largest_step = pack(0.0)
    for a in range(np.uintp(0), p, np.uintp(TOGETHER)):
        b, c, d = a + one, a + one + one, a + one + one + one
        first = update(a, pack(0.0))
        second = update(b, gram[b, a] * first)
        third = update(c, gram[c, a] * first + gram[c, b] * second)
        fourth = update(d, gram[d, a] * first + gram[d, b] * second + gram[d, c] * third)
        # The next columns come first, so that the processor can start on them the sooner.
        for columns in (range(d + one, p), range(np.uintp(0), d + one)):
            for k in columns:
                early = fitted[k] + gram[a, k] * first + gram[b, k] * second
                fitted[k] = early + gram[c, k] * third + gram[d, k] * fourth
        largest_step = max(largest_step, max(abs(first), abs(second)))
        largest_step = max(largest_step, max(abs(third), abs(fourth)))
    return largest_step


@internal
def _duality_gap(
    w: Packs, fitted: Packs, scores: Packs, square: Pack, penalty: Pack, ridge: Pack
) -> Pack:
    """Return the duality gap, at the residual shrunk until it is feasible for the dual problem.

    `fitted` is X'X w, `scores` is X'y and `square` is |y|^2.
    """
    largest_slope = l1_norm = explained = slope_product = pack(0.0)
    for j in range(len(w)):
        slope = scores[j] - fitted[j] - ridge * w[j]
        largest_slope = max(largest_slope, abs(slope))
        l1_norm += abs(w[j])
        explained += w[j] * scores[j]
        slope_product += w[j] * slope
    # A residual is feasible if no slope is larger than the penalty.
    shrink = penalty / max(largest_slope, penalty)
    overlap = square - explained  # the inner product of the residual with y
    residual = overlap - slope_product  # the residual's squared length, plus ridge * |w|^2
    return (1 + shrink * shrink) / 2 * residual + penalty * l1_norm - shrink * overlap
