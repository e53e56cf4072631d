"""Coordinate descent for the Gaussian lasso, a block of responses at a time.

It minimises |y - X beta|^2 / 2 + penalty * |beta|_1 + ridge * |beta|^2 / 2, from the Gram matrix
and the scores X'y, with a penalty and a ridge for each lane.
"""

import numpy as np

from flowcarve.solvers.kernels.algebra import four_from, four_sums, shrunk, used
from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.packs import LANES, Pack, Packs, double, pack, packs, some, where

MOST_SWEEPS = 5_000


@kernel
def gram_descent(
    gram: np.ndarray, scores: np.ndarray, penalties: np.ndarray, ridge: float, tolerance: float
) -> np.ndarray:
    """Coefficients shaped like `scores`, (blocks, p, LANES), for penalties (blocks, LANES).

    `ridge` is a multiple of the penalty.
    """
    betas = np.zeros_like(scores)
    for b in range(len(scores)):
        penalty = packs(penalties)[b]
        _descend(gram, packs(scores)[b], packs(betas)[b], penalty, ridge * penalty, tolerance)
    return betas


@kernel
def path_losses(
    gram: np.ndarray,
    test_gram: np.ndarray,
    scores: np.ndarray,
    targets: np.ndarray,
    penalties: np.ndarray,
    ridges: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """beta' test_gram beta - beta' targets, at each of the falling `penalties`: (blocks, m, LANES).

    The path is nearly straight, so each descent starts on the line through the last two solutions.
    """
    losses = np.zeros(penalties.shape)
    for b in range(len(scores)):
        both, penalty = packs(np.zeros((2, len(gram), LANES), np.float32)), packs(penalties)[b]
        beta, last = both[0], both[1]
        for m in range(len(penalty)):
            share = penalty[m] * 0
            if m > 1:
                earlier = max(penalty[m - 2] - penalty[m - 1], 1e-20)
                share = min((penalty[m - 1] - penalty[m]) / earlier, 1)
            for j in range(len(beta)):
                beta[j], last[j] = beta[j] + share * (beta[j] - last[j]), beta[j]
            _descend(gram, packs(scores)[b], beta, penalty[m], packs(ridges)[b, m], tolerance)
            packs(losses)[b, m] = _loss(test_gram, packs(targets)[b], beta)
    return losses


@internal
def _loss(test_gram: np.ndarray, targets: Packs, beta: Packs) -> Pack:
    """The matrix is symmetric, so only its lower triangle is read."""
    total, active = pack(0.0), used(beta)
    for first in range(0, len(active), 4):
        a, b, c, d = four_from(first, len(active))
        rows = active[a], active[b], active[c], active[d]
        before = four_sums(test_gram, rows, active[:first], beta)
        for r in range(d - a + 1):
            j, lower = rows[r], before[r]
            for k in range(r):
                lower += test_gram[j, rows[k]] * beta[rows[k]]
            total += double(beta[j] * (2 * lower + test_gram[j, j] * beta[j] - targets[j]))
    return total


@internal
def _descend(
    gram: np.ndarray, scores: Packs, beta: Packs, penalty: Pack, ridge: Pack, tolerance: float
) -> None:
    """A lane stops when no optimality condition is broken by more than `tolerance * penalty`."""
    moving = penalty * 0 + 1
    for _ in range(MOST_SWEEPS):
        moving *= sweep(gram, scores, beta, penalty, ridge, moving)[0] > tolerance * penalty
        if not some(moving):
            return


@internal
def sweep(
    gram: np.ndarray, scores: Packs, beta: Packs, penalty: Pack, ridge: Pack, moving: Pack
) -> tuple[Pack, Pack]:
    """Update each coefficient once, in order, in the lanes that are `moving`.

    Returns the largest step times its curvature, and the largest step.
    """
    p, active, worst, longest = len(gram), used(beta), moving * 0, moving * 0
    for first in range(0, p, 4):
        rows = four_from(first, p)
        fit, second, third, fourth = four_sums(gram, rows, active, beta)
        entered = False
        for j in range(first, rows[3] + 1):
            old, curvature, step = beta[j], gram[j, j], moving * 0
            if curvature > 0:
                pull = scores[j] - fit + curvature * old
                beta[j] = new = where(moving, shrunk(pull, penalty) / (curvature + ridge), old)
                step, entered = new - old, entered or (some(new) and not some(old))
                worst, longest = max(worst, abs(step) * curvature), max(longest, abs(step))
            # The rows after this one feel its step.
            _, a, b, c = four_from(j, p)
            fit, second = second + gram[j, a] * step, third + gram[j, b] * step
            third = fourth + gram[j, c] * step
        if entered:
            active = used(beta)
    return worst, longest
