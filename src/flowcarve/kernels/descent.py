"""Coordinate descent for the Gaussian lasso, a block of responses at a time.

It minimises loss + penalty * |beta|_1 + ridge * |beta|^2 / 2, with a penalty and a ridge for each
lane, and stops a lane when no coordinate breaks its optimality condition by more than
`tolerance * penalty`.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, settle

MOST_SWEEPS = 5_000
GROUP = 24  # coordinates whose steps reach the gradient in one matrix product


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

    Both are (p, LANES); penalty and ridge are (LANES,).
    """
    worst, moving = np.empty_like(penalty), np.ones_like(penalty)
    for _ in range(MOST_SWEEPS):
        _sweep(gram, beta, gradient, penalty, ridge, moving, worst)
        if settle(moving, worst, penalty, tolerance):
            return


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
    """beta' test_gram beta - beta' targets, at each of the falling `penalties`: (m, LANES).

    The path is nearly straight, so each descent starts on the line through the last two solutions.
    """
    beta, gradient, losses = np.zeros_like(scores), scores.copy(), np.zeros(penalties.shape)
    last_beta, last_gradient = beta.copy(), gradient.copy()
    for m, penalty in enumerate(penalties):
        share = np.zeros_like(penalty)
        if m > 1:
            for b in range(LANES):
                earlier = penalties[m - 2, b] - penalties[m - 1, b]
                share[b] = min((penalties[m - 1, b] - penalty[b]) / max(earlier, 1e-20), 1)
        _extend(beta, last_beta, share)
        _extend(gradient, last_gradient, share)
        gram_descent(gram, beta, gradient, penalty, ridges[m], tolerance)
        used = np.flatnonzero(np.dot(np.abs(beta), np.ones_like(penalty)))
        fitted = np.dot(test_gram[used].T, beta[used])
        for j in used:
            for b in range(LANES):
                losses[m, b] += beta[j, b] * (fitted[j, b] - targets[j, b])
    return losses


@kernel
def _extend(values: np.ndarray, last: np.ndarray, share: np.ndarray) -> None:
    """Go on by a share of the step from `last`, which then takes the present values."""
    for j in range(len(values)):
        for b in range(LANES):
            now = values[j, b]
            values[j, b], last[j, b] = now + share[b] * (now - last[j, b]), now


@kernel
def _sweep(
    gram: np.ndarray,
    x: np.ndarray,
    gradient: np.ndarray,
    bound: np.ndarray,
    ridge: np.ndarray,
    moving: np.ndarray,
    worst: np.ndarray,
) -> None:
    """Update each coordinate once. Those that moved wait in `steps`, with their rows of `gram`."""
    p, pull, change = len(gram), np.empty_like(bound), np.empty_like(gradient)
    steps, rows = np.empty((GROUP, LANES), gram.dtype), np.empty((GROUP, p), gram.dtype)
    worst[:] = 0
    for first in range(0, p, GROUP):
        waiting = 0
        for j in range(first, min(first + GROUP, p)):
            curvature = gram[j, j]
            if curvature <= 0:
                continue
            for b in range(LANES):
                pull[b] = gradient[j, b] + curvature * x[j, b]
            for a in range(waiting):
                entry = rows[a, j]
                for b in range(LANES):
                    pull[b] -= entry * steps[a, b]
            changed = False
            for b in range(LANES):
                shrunk = pull[b] - min(max(pull[b], -bound[b]), bound[b])
                step = moving[b] * (shrunk / (curvature + ridge[b]) - x[j, b])
                x[j, b] += step
                steps[waiting, b], worst[b] = step, max(worst[b], abs(step) * curvature)
                changed |= step != 0
            if changed:
                for k in range(p):
                    rows[waiting, k] = gram[j, k]
                waiting += 1
        if waiting:
            np.dot(rows[:waiting].T, steps[:waiting], change)
            for k in range(p):
                for b in range(LANES):
                    gradient[k, b] -= change[k, b]
