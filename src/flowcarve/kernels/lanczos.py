"""Leading principal components of many row subsets of one matrix, by Lanczos iteration.

Stratified folds differ from one response to the next, so each needs its own decomposition. All
lanes share X, which makes each Lanczos step two matrix products for the whole block.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel
from flowcarve.kernels.newton import lane_dot

f32 = np.float32


def fold_scores(
    X: np.ndarray, train: np.ndarray, start: np.ndarray, steps: int, out: np.ndarray
) -> None:
    """Scale and decompose each lane's training rows; write every row's scores to `out`.

    X is (n, p), train (n, LANES), start a unit vector (p,), and out (components, n, LANES).
    """
    share = train / train.sum(axis=0)
    mean = X.T @ share
    scale = 1 / np.sqrt(np.maximum((X * X).T @ share - mean * mean, 1e-6))
    _lanczos(X, share, mean, scale, start, steps, out)


@kernel
def _lanczos(
    X: np.ndarray,
    share: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    start: np.ndarray,
    steps: int,
    out: np.ndarray,
) -> None:
    n, p = X.shape
    basis = np.empty((steps + 1, p, LANES), f32)
    diagonal, below = np.zeros((steps, LANES), f32), np.zeros((steps + 1, LANES), f32)
    work, rows, inner = np.empty((p, LANES), f32), np.empty((n, LANES), f32), np.empty(LANES, f32)
    for j in range(p):
        basis[0, j] = start[j]
    for m in range(steps):
        _project(X, mean, scale, basis[m], work, rows)
        for i in range(n):
            for b in range(LANES):
                rows[i, b] *= share[i, b]
        new = basis[m + 1]
        np.dot(X.T, rows, new)  # the training scores sum to zero, so no mean is left to remove
        for j in range(p):
            for b in range(LANES):
                new[j, b] *= scale[j, b]
        for earlier in range(m, -1, -1):
            old = basis[earlier]
            lane_dot(new, old, inner)
            if earlier == m:
                for b in range(LANES):
                    diagonal[m, b] = inner[b]
            for j in range(p):
                for b in range(LANES):
                    new[j, b] -= inner[b] * old[j, b]
        lane_dot(new, new, inner)
        for b in range(LANES):
            below[m + 1, b] = np.sqrt(inner[b])
            inner[b] = f32(1) / max(below[m + 1, b], f32(1e-12))
        for j in range(p):
            for b in range(LANES):
                new[j, b] *= inner[b]
    vector = np.empty((p, LANES), f32)
    for k in range(len(out)):
        mix = _eigenvector(diagonal, below, _eigenvalue(diagonal, below, k, f32(p + 1)))
        vector[:] = 0
        for m in range(steps):
            for j in range(p):
                for b in range(LANES):
                    vector[j, b] += mix[m, b] * basis[m, j, b]
        _project(X, mean, scale, vector, work, out[k])


@kernel
def _project(
    X: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    vector: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    offset = np.zeros(LANES, f32)
    for j in range(len(vector)):
        for b in range(LANES):
            work[j, b] = vector[j, b] * scale[j, b]
            offset[b] += work[j, b] * mean[j, b]
    np.dot(X, work, out)
    for i in range(len(out)):
        for b in range(LANES):
            out[i, b] -= offset[b]


@kernel
def _eigenvalue(diagonal: np.ndarray, below: np.ndarray, k: int, bound: np.float32) -> np.ndarray:
    """The (k + 1)-th largest eigenvalue of each lane's tridiagonal matrix, by Sturm bisection."""
    low, pivot, above = np.zeros(LANES, f32), np.empty(LANES, f32), np.empty(LANES, f32)
    width = bound
    for _ in range(22):
        width *= f32(0.5)
        pivot[:], above[:] = 1, 0
        for m in range(len(diagonal)):
            for b in range(LANES):
                q = diagonal[m, b] - low[b] - width - below[m, b] * below[m, b] / pivot[b]
                pivot[b] = q if abs(q) > f32(1e-9) else f32(-1e-9)
                above[b] += f32(q > 0)
        for b in range(LANES):
            low[b] += width * f32(above[b] > k)
    return low


@kernel
def _eigenvector(diagonal: np.ndarray, below: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Two steps of inverse iteration."""
    steps = len(diagonal)
    pivot, x, norm = (
        np.ones((steps + 1, LANES), f32),
        np.ones((steps, LANES), f32),
        np.empty(LANES, f32),
    )
    for m in range(steps):
        for b in range(LANES):
            q = diagonal[m, b] - value[b] - below[m, b] * below[m, b] / pivot[m, b]
            pivot[m + 1, b] = q if abs(q) > f32(1e-7) else f32(1e-7)
    for _ in range(2):
        for m in range(1, steps):
            for b in range(LANES):
                x[m, b] -= below[m, b] / pivot[m, b] * x[m - 1, b]
        for b in range(LANES):
            x[steps - 1, b] /= pivot[steps, b]
        for m in range(steps - 2, -1, -1):
            for b in range(LANES):
                x[m, b] = (x[m, b] - below[m + 1, b] * x[m + 1, b]) / pivot[m + 1, b]
        lane_dot(x, x, norm)
        for m in range(steps):
            for b in range(LANES):
                x[m, b] /= np.sqrt(norm[b])
    return x
