"""The elastic net by plain cyclic descent, stopped as scikit-learn's documentation says it stops.

That is well short of the optimum when columns are correlated, and changes which coefficients are 0.
So to choose as its estimators do, it is not enough to solve the same problem. The objective is

    |y - X w|^2 / 2 + penalty * |w|_1 + ridge * |w|^2 / 2.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel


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
    """Coefficients (m, p, LANES) for penalties and ridges (m, LANES), each from the one before.

    `scores` is X'y, (p, LANES), and `squares` is |y|^2. A lane stops once its duality gap is under
    tolerance * |y|^2. That is tested at the start, and after each sweep whose largest step is under
    `tolerance` times the largest coefficient.
    """
    path = np.empty((len(penalties), len(gram), LANES))
    w, gradient = np.zeros_like(scores), scores.copy()
    moving, settled = np.empty(LANES), np.empty(LANES)
    for m in range(len(penalties)):
        penalty, ridge = penalties[m], ridges[m]
        moving[:], settled[:] = 1, 1
        for _ in range(most_sweeps):
            if settled.any():
                gaps = _gaps(w, gradient, scores, squares, penalty, ridge)
                for b in range(LANES):
                    if settled[b] and gaps[b] <= tolerance * squares[b]:
                        moving[b] = 0
                if not moving.any():
                    break
            _sweep(gram, w, gradient, penalty, ridge, moving, settled, tolerance)
        path[m] = w
    return path


@kernel
def _sweep(
    gram: np.ndarray,
    w: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
    moving: np.ndarray,
    settled: np.ndarray,
    tolerance: float,
) -> None:
    """Update each coordinate once. The gradient takes four steps at a time, which saves stores."""
    p, steps = len(gram), np.zeros((4, LANES))
    largest_step, largest, new = np.zeros(LANES), np.zeros(LANES), np.empty(LANES)
    for first in range(0, p, 4):
        second, third, fourth = min(first + 1, p - 1), min(first + 2, p - 1), min(first + 3, p - 1)
        steps[:] = 0
        for j in range(first, fourth + 1):
            curvature, step = gram[j, j], steps[j - first]
            if curvature <= 0:
                continue
            g0, g1, g2 = gram[j, first], gram[j, second], gram[j, third]
            for b in range(LANES):
                waiting = g0 * steps[0, b] + g1 * steps[1, b] + g2 * steps[2, b]
                pull = gradient[j, b] - waiting + curvature * w[j, b]
                shrunk = pull - min(max(pull, -penalty[b]), penalty[b])
                target = shrunk / (curvature + ridge[b])
                new[b] = target if moving[b] else w[j, b]
            for b in range(LANES):
                step[b] = new[b] - w[j, b]
                w[j, b] = new[b]
            for b in range(LANES):
                largest_step[b] = max(largest_step[b], abs(step[b]))
                largest[b] = max(largest[b], abs(new[b]))
        if not steps.any():
            continue
        for k in range(p):
            g0, g1, g2, g3 = gram[k, first], gram[k, second], gram[k, third], gram[k, fourth]
            for b in range(LANES):
                gradient[k, b] -= (
                    g0 * steps[0, b] + g1 * steps[1, b] + g2 * steps[2, b] + g3 * steps[3, b]
                )
    for b in range(LANES):
        settled[b] = moving[b] * (largest_step[b] <= tolerance * largest[b])


@kernel
def _gaps(
    w: np.ndarray,
    gradient: np.ndarray,
    scores: np.ndarray,
    squares: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
) -> np.ndarray:
    """The duality gap, at the residual shrunk until it is feasible. gradient = X'(y - X w)."""
    largest, size, fitted = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    left = np.zeros(LANES)
    for j in range(len(w)):
        for b in range(LANES):
            slope = gradient[j, b] - ridge[b] * w[j, b]
            largest[b] = max(largest[b], abs(slope))
            size[b] += abs(w[j, b])
            fitted[b] += w[j, b] * scores[j, b]
            left[b] += w[j, b] * slope
    for b in range(LANES):
        shrink = penalty[b] / max(largest[b], penalty[b])
        overlap = squares[b] - fitted[b]  # of the residual with y
        residual = overlap - left[b]  # its squared length, with the ridge's part
        left[b] = (1 + shrink**2) / 2 * residual + penalty[b] * size[b] - shrink * overlap
    return left
