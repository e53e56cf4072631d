"""Leading principal components of many row subsets of one matrix, by Lanczos iteration.

Stratified folds differ from one response to the next, so each needs its own decomposition. A lane's
covariance is X'X less the part of its few test rows. All lanes share X, which makes each Lanczos
step two small matrix products for the whole block.
"""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel
from flowcarve.kernels.newton import lane_dot

f32 = np.float32


@kernel
def fold_scores(
    X: np.ndarray,
    gram: np.ndarray,
    train: np.ndarray,
    start: np.ndarray,
    steps: int,
    out: np.ndarray,
) -> None:
    """Scale and decompose each lane's training rows; write every row's scores to `out`.

    X is (n, p) and centred, gram is X'X, train (n, LANES), start a unit vector (p,), and out
    (components, n, LANES).
    """
    p, rows = len(gram), np.flatnonzero(train.sum(axis=1) < LANES)
    held, test = X[rows], f32(1) - train[rows]
    share = f32(1) / (f32(len(X)) - test.sum(axis=0))
    mean, scale = np.dot(held.T, test), np.dot((held * held).T, test)
    for j in range(p):
        for b in range(LANES):
            mean[j, b] *= -share[b]
            variance = (gram[j, j] - scale[j, b]) * share[b] - mean[j, b] * mean[j, b]
            scale[j, b] = f32(1) / np.sqrt(max(variance, f32(1e-6)))
    basis, diagonal, below = _lanczos(np.vstack((gram, held)), test, share, scale, start, steps)
    vector, offset = np.empty((p, LANES), f32), np.empty(LANES, f32)
    for k in range(len(out)):
        mix = _eigenvector(diagonal, below, _eigenvalue(diagonal, below, k, f32(p + 1)))
        vector[:] = 0
        for m in range(steps):
            _add(vector, f32(1), mix[m], basis[m])
        vector *= scale
        lane_dot(vector, mean, offset)
        np.dot(X, vector, out[k])
        for i in range(len(X)):
            for b in range(LANES):
                out[k, i, b] -= offset[b]


@kernel
def _lanczos(
    stacked: np.ndarray,
    test: np.ndarray,
    share: np.ndarray,
    scale: np.ndarray,
    start: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis, and the two diagonals of the correlation matrix in it."""
    p = len(start)
    basis, inner = np.empty((steps + 1, p, LANES), f32), np.empty(LANES, f32)
    diagonal, below = np.zeros((steps, LANES), f32), np.zeros((steps + 1, LANES), f32)
    products = np.empty((len(stacked), LANES), f32)
    for j in range(p):
        basis[0, j] = start[j]
    for m in range(steps):
        new = basis[m + 1]
        _correlate(stacked, test, share, scale, basis[m], products, new)
        if m:
            _add(new, f32(-1), below[m], basis[m - 1])
        lane_dot(new, basis[m], diagonal[m])
        _add(new, f32(-1), diagonal[m], basis[m])
        # Rounding brings back the earlier vectors. Two steps in four are enough to remove them.
        for earlier in range(m if m % 4 >= 2 else 0):
            lane_dot(new, basis[earlier], inner)
            _add(new, f32(-1), inner, basis[earlier])
        lane_dot(new, new, inner)
        for b in range(LANES):
            below[m + 1, b] = np.sqrt(inner[b])
            inner[b] = f32(1) / max(below[m + 1, b], f32(1e-12))
        for j in range(p):
            for b in range(LANES):
                new[j, b] *= inner[b]
    return basis, diagonal, below


@kernel
def _correlate(
    stacked: np.ndarray,
    test: np.ndarray,
    share: np.ndarray,
    scale: np.ndarray,
    vector: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """The training rows' correlation matrix times `vector`.

    `stacked` is X'X above the rows that any lane tests, and `share` is 1 / (training rows).
    """
    p, total = len(vector), np.empty(LANES, f32)
    for j in range(p):
        for b in range(LANES):
            out[j, b] = vector[j, b] * scale[j, b]
    np.dot(stacked, out, products)
    held = products[p:]
    lane_dot(held, test, total)  # the training rows' sum is minus this, since X is centred
    for i in range(len(held)):
        for b in range(LANES):
            held[i, b] = test[i, b] * (held[i, b] + share[b] * total[b])
    np.dot(stacked[p:].T, held, out)
    for j in range(p):
        for b in range(LANES):
            out[j, b] = (products[j, b] - out[j, b]) * share[b] * scale[j, b]


@kernel
def _add(total: np.ndarray, sign: np.float32, sizes: np.ndarray, vectors: np.ndarray) -> None:
    for j in range(len(total)):
        for b in range(LANES):
            total[j, b] += sign * sizes[b] * vectors[j, b]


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
