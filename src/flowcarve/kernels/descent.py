"""Coordinate descent for the Gaussian lasso, a block of responses at a time.

It minimises loss + penalty * |beta|_1 + ridge * |beta|^2 / 2, with a penalty and a ridge for each
lane, and stops a lane when no coordinate breaks its optimality condition by more than
`tolerance * penalty`.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, settle

MOST_SWEEPS = 5_000


@kernel
def gram_descent(
    gram: np.ndarray,
    beta: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    ridge: np.ndarray,
    tolerance: float,
) -> None:
    """Squared loss from its Gram matrix (p, p). Updates beta and gradient = X'(y - X beta).

    Both are (blocks, p, LANES); penalty and ridge are (blocks, LANES).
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
                    target = (pull - min(max(pull, -bound[b]), bound[b])) / (
                        curvature + ridge[block, b]
                    )
                    step[b] = moving[b] * (target - x[j, b])
                    x[j, b] += step[b]
                    worst[b] = max(worst[b], abs(step[b]) * curvature)
                    changed |= step[b] != 0
                if changed:
                    for k in range(p):
                        entry = gram[j, k]
                        for b in range(LANES):
                            g[k, b] -= entry * step[b]
            if settle(moving, worst, bound, tolerance):
                break
