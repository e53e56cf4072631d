"""Coordinate descent for the Gaussian lasso, a block of responses at a time.

It minimises |y - X beta|^2 / 2 + penalty * |beta|_1 + ridge * |beta|^2 / 2, from the Gram matrix
X'X and the scores X'y. A block has LANES responses. Each has one lane of a pack, which is a SIMD
value (see `packs`), and its own penalty and ridge.

`packs` views an array's last axis as a pack. A comparison gives 1 or 0 in each lane, and `some`
says whether any lane is not 0. A pack times 0 gives zeros of the same precision. `used` lists the
coefficients that are not 0 in some lane. For speed, `four_sums` finds four entries of a matrix
times a vector at once, and `four_from` gives four consecutive indices, repeating the last at the
end.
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
    """Return coefficients shaped like `scores`, (blocks, p, LANES), for penalties (blocks, LANES).

    Here `ridge` is given as a multiple of the penalty.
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
    """Return beta' test_gram beta - beta' targets at each falling penalty: (blocks, m, LANES).

    This is the fit's squared error on the test rows, less that of the empty model. The path is
    nearly straight, so each descent starts by extrapolating from the last two solutions.

    `test_gram` is X'X and `targets` is 2 X'y on the test rows, both divided by the same number.
    There are m penalties. `last` holds the solution before `beta`.
    """
    losses = np.zeros(penalties.shape)
    for b in range(len(scores)):
        both = packs(np.zeros((2, len(gram), LANES), np.float32))
        penalty = packs(penalties)[b]
        beta, last = both[0], both[1]
        for m in range(len(penalty)):
            share = penalty[m] * 0
            if m > 1:
                previous_fall = max(penalty[m - 2] - penalty[m - 1], 1e-20)
                share = min((penalty[m - 1] - penalty[m]) / previous_fall, 1)
            for j in range(len(beta)):  # both values on the right use the old beta[j]
                beta[j], last[j] = beta[j] + share * (beta[j] - last[j]), beta[j]
            _descend(gram, packs(scores)[b], beta, penalty[m], packs(ridges)[b, m], tolerance)
            packs(losses)[b, m] = _test_loss(test_gram, packs(targets)[b], beta)
    return losses


@internal
def _test_loss(test_gram: np.ndarray, targets: Packs, beta: Packs) -> Pack:
    """Return beta' test_gram beta - beta' targets, from the symmetric matrix's lower triangle."""
    total = pack(0.0)
    active = used(beta)
    for first in range(0, len(active), 4):
        a, b, c, d = four_from(first, len(active))
        rows = active[a], active[b], active[c], active[d]
        # These sums cover the columns before this four. The loop adds those within it.
        before = four_sums(test_gram, rows, active[:first], beta)
        for r in range(d - a + 1):
            j = rows[r]
            lower = before[r]
            for k in range(r):
                lower += test_gram[j, rows[k]] * beta[rows[k]]
            total += double(beta[j] * (2 * lower + test_gram[j, j] * beta[j] - targets[j]))
    return total


@internal
def _descend(
    gram: np.ndarray, scores: Packs, beta: Packs, penalty: Pack, ridge: Pack, tolerance: float
) -> None:
    """Sweep over `beta`, in place, until every lane has converged.

    A lane stops when no optimality condition is broken by more than `tolerance * penalty`.
    """
    moving = penalty * 0 + 1
    for _ in range(MOST_SWEEPS):
        violation = _sweep(gram, scores, beta, penalty, ridge, moving)
        moving *= violation > tolerance * penalty
        if not some(moving):
            return


@internal
def _sweep(
    gram: np.ndarray, scores: Packs, beta: Packs, penalty: Pack, ridge: Pack, moving: Pack
) -> Pack:
    """Update each coefficient once, in order, in the lanes where `moving` is 1.

    Return the largest product of a step and its curvature.
    """
    p = len(gram)
    active = used(beta)
    worst_violation = moving * 0
    for first in range(0, p, 4):
        rows = four_from(first, p)
        # These are four entries of X'X beta. `fit` is always that of the current row, j.
        fit, second, third, fourth = four_sums(gram, rows, active, beta)
        entered = False
        for j in range(first, rows[3] + 1):
            old = beta[j]
            curvature = gram[j, j]
            step = moving * 0
            if curvature > 0:
                # `pull` is column j's product with the residual of the other columns. `shrunk`
                # moves it towards 0 by the penalty, but not past 0.
                pull = scores[j] - fit + curvature * old
                beta[j] = new = where(moving, shrunk(pull, penalty) / (curvature + ridge), old)
                step = new - old
                entered = entered or (some(new) and not some(old))
                worst_violation = max(worst_violation, abs(step) * curvature)
            # Add this step's effect to the entries of the next rows, and move them up one place.
            _, a, b, c = four_from(j, p)
            fit = second + gram[j, a] * step
            second = third + gram[j, b] * step
            third = fourth + gram[j, c] * step
        if entered:
            active = used(beta)
    return worst_violation
