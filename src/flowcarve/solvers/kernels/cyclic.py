"""The elastic net by plain cyclic descent, stopped as scikit-learn's documentation says it stops.

That is well short of the optimum when columns are correlated, and changes which coefficients are 0.
So to choose as its estimators do, it is not enough to solve the same problem. The objective is

    |y - X w|^2 / 2 + penalty * |w|_1 + ridge * |w|^2 / 2.
"""

import numpy as np

from flowcarve.solvers.kernels.algebra import product
from flowcarve.solvers.kernels.descent import sweep
from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.packs import LANES, Pack, Packs, pack, packs, some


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
    """Coefficients (blocks, m, p, LANES) for penalties and ridges (blocks, m, LANES).

    Each starts from the one before. `scores` is X'y and `squares` is |y|^2. A lane stops once its
    duality gap is under tolerance * |y|^2. That is tested at the start, and after each sweep whose
    largest step is under `tolerance` times the largest coefficient.
    """
    blocks, count, _ = penalties.shape
    paths = np.empty((blocks, count, len(gram), LANES))
    for b in range(blocks):
        w, fitted = packs(np.zeros((len(gram), LANES))), packs(np.zeros((len(gram), LANES)))
        own, square, path = packs(scores)[b], packs(squares)[b, 0], packs(paths)[b]
        for m in range(count):
            penalty, ridge = packs(penalties)[b, m], packs(ridges)[b, m]
            moving = settled = pack(1.0)
            for _ in range(most_sweeps):
                if some(settled):
                    product(gram, w, fitted)
                    gap = _gap(w, fitted, own, square, penalty, ridge)
                    moving *= 1 - settled * (gap <= tolerance * square)
                    if not some(moving):
                        break
                longest, largest = sweep(gram, own, w, penalty, ridge, moving)[1], pack(0.0)
                for j in range(len(w)):
                    largest = max(largest, abs(w[j]))
                settled = moving * (longest <= tolerance * largest)
            for j in range(len(w)):
                path[m, j] = w[j]
    return paths


@internal
def _gap(w: Packs, fitted: Packs, scores: Packs, square: Pack, penalty: Pack, ridge: Pack) -> Pack:
    """The duality gap, at the residual shrunk until it is feasible. `fitted` is X'X w."""
    largest = size = explained = left = pack(0.0)
    for j in range(len(w)):
        slope = scores[j] - fitted[j] - ridge * w[j]
        largest = max(largest, abs(slope))
        size += abs(w[j])
        explained += w[j] * scores[j]
        left += w[j] * slope
    shrink = penalty / max(largest, penalty)
    overlap = square - explained  # of the residual with y
    residual = overlap - left  # its squared length, with the ridge's part
    return (1 + shrink * shrink) / 2 * residual + penalty * size - shrink * overlap
