"""The elastic net by plain cyclic descent, stopped as scikit-learn's documentation says it stops.

That rule stops well short of the optimum when columns are correlated, and changes which
coefficients are 0. So to select as scikit-learn's estimators do, it is not enough to solve the same
problem. The objective is

    |y - X w|^2 / 2 + penalty * |w|_1 + ridge * |w|^2 / 2.

Responses come in blocks of LANES. Each has one lane of a pack, which is a SIMD value (see `packs`).

`packs` views an array's last axis as a pack. A comparison gives 1 or 0 in each lane, and `some`
says whether any lane is not 0. A sweep updates each coefficient once, in order. The duality gap is
an upper bound on how far the objective is above its minimum.
"""

import numpy as np

from flowcarve.solvers.kernels.algebra import product, shrunk
from flowcarve.solvers.kernels.lanes import inline, internal, kernel
from flowcarve.solvers.kernels.packs import LANES, Pack, Packs, pack, packs, some, where


@kernel
def cyclic_path(
    gram: np.ndarray,
    scores: np.ndarray,
    squares: np.ndarray,
    penalties: np.ndarray,
    ridges: np.ndarray,
    tolerance: float,
    most_sweeps: int,
) -> np.ndarray:
    """Return coefficients (blocks, m, p, LANES) for m penalties and ridges (blocks, m, LANES).

    Each fit starts from the one before. `gram` is X'X, `scores` is X'y and `squares` is |y|^2. A
    lane stops once its duality gap is under tolerance * |y|^2. That is tested at the start, and
    after each sweep whose largest step is under `tolerance` times the largest coefficient.
    """
    blocks, count, _ = penalties.shape
    paths = np.empty((blocks, count, len(gram), LANES))
    for b in range(blocks):
        w = packs(np.zeros((len(gram), LANES)))
        fitted = packs(np.zeros((len(gram), LANES)))
        reciprocals = packs(np.zeros((len(gram), LANES)))
        block_scores = packs(scores)[b]
        square = packs(squares)[b, 0]
        path = packs(paths)[b]
        for m in range(count):
            penalty = packs(penalties)[b, m]
            ridge = packs(ridges)[b, m]
            for j in range(len(w)):  # a column of zeros keeps the coefficient 0
                reciprocals[j] = 1 / (gram[j, j] + ridge) if gram[j, j] > 0 else pack(0.0)
            # `moving` is 1 in the lanes that have not stopped. `settled` is 1 in those whose gap is
            # due to be tested.
            moving = settled = pack(1.0)
            for _ in range(most_sweeps):
                if some(settled):
                    product(gram, w, fitted)  # writes X'X w to `fitted`
                    gap = _duality_gap(w, fitted, block_scores, square, penalty, ridge)
                    moving *= 1 - settled * (gap <= tolerance * square)
                    if not some(moving):
                        break
                largest_step = _sweep(gram, block_scores, w, penalty, reciprocals, moving)
                largest_coefficient = pack(0.0)
                for j in range(len(w)):
                    largest_coefficient = max(largest_coefficient, abs(w[j]))
                settled = moving * (largest_step <= tolerance * largest_coefficient)
            for j in range(len(w)):
                path[m, j] = w[j]
    return paths


@inline
def _sweep(
    gram: np.ndarray, scores: Packs, w: Packs, penalty: Pack, reciprocals: Packs, moving: Pack
) -> Pack:
    """Update each coefficient once in the lanes where `moving` is 1, and return the largest step.

    `reciprocals` has 1 over each column's curvature.
    """
    p = len(w)
    largest_step = pack(0.0)
    for j in range(p):
        # The pull is column j's product with the residual of the other columns. Those that have
        # just changed come last, so that the processor can start on the others before they are in.
        later = scores[j]
        for k in range(np.uintp(j + 1), np.uintp(p)):
            later -= gram[j, k] * w[k]
        earlier = pack(0.0)
        for k in range(np.uintp(j)):
            earlier += gram[j, k] * w[k]
        new = where(moving, shrunk(later - earlier, penalty) * reciprocals[j], w[j])
        largest_step = max(largest_step, abs(new - w[j]))
        w[j] = new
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
