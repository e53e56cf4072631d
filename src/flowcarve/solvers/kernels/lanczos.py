"""Leading principal components of many row subsets of one matrix, by Lanczos iteration.

Stratified folds differ from one response to the next, so each needs its own decomposition. A lane's
covariance is X'X less the part of its few test rows. All lanes share X, which makes each Lanczos
step two small matrix products for the whole block.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.algebra import (
    add_multiple,
    dot,
    four_from,
    four_sums,
    matrix,
    product,
    used,
    vector,
)
from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.packs import Pack, Packs, packs, where, zero

BISECTIONS = 22


class Fold(NamedTuple):
    test: Packs  # 0 or 1, for each row
    tested: np.ndarray  # the rows that any lane tests
    share: Pack  # 1 / (training rows)
    mean: Packs  # of each column on the training rows
    scale: Packs  # and 1 / its standard deviation


@kernel
def fold_scores(
    X: np.ndarray,
    gram: np.ndarray,
    tests: np.ndarray,
    start: np.ndarray,
    steps: int,
    out: np.ndarray,
) -> None:
    """Scale and decompose each lane's training rows; write every row's scores to `out`.

    X is (n, p) and centred, gram is X'X, tests (blocks, n, LANES), and start a unit vector (p,).
    `out` is (blocks, 1 + components, n, LANES), and starts with a column of ones.
    """
    for block in range(len(tests)):
        fold, scores = _fold(X, gram, packs(tests)[block]), packs(out)[block]
        basis, diagonal, below = _lanczos(X, gram, fold, start, steps)
        values = _eigenvalues(diagonal, below, len(scores) - 1, len(gram) + 1)
        for i in range(len(X)):
            scores[0, i] = 1
        for k in range(len(values)):
            mix, loading = _eigenvector(diagonal, below, values[k]), vector(len(gram))
            for m in range(steps):
                add_multiple(loading, mix[m], basis[m])
            for j in range(len(gram)):
                loading[j] *= fold.scale[j]
            product(X, loading, scores[k + 1])
            offset = dot(loading, fold.mean)
            for i in range(len(X)):
                scores[k + 1, i] -= offset


@internal
def _fold(X: np.ndarray, gram: np.ndarray, test: Packs) -> Fold:
    (n, p), tested, count = X.shape, used(test), zero()
    mean, scale = vector(p), vector(p)
    for i in tested:
        count += test[i]
    share = 1 / (n - count)
    for j in range(p):
        total, squares = zero(), zero()
        for i in tested:
            total += X[i, j] * test[i]
            squares += X[i, j] * X[i, j] * test[i]
        mean[j] = -share * total
        scale[j] = 1 / np.sqrt(max((gram[j, j] - squares) * share - mean[j] * mean[j], 1e-6))
    return Fold(test, tested, share, mean, scale)


@internal
def _lanczos(
    X: np.ndarray, gram: np.ndarray, fold: Fold, start: np.ndarray, steps: int
) -> tuple[Packs, Packs, Packs]:
    """An orthonormal basis, and the two diagonals of the correlation matrix in it."""
    p = len(start)
    basis, diagonal, below = matrix(steps + 1, p), vector(steps), vector(steps + 1)
    scaled, fitted = vector(p), vector(len(X))
    for j in range(p):
        basis[0, j] = start[j]
    for m in range(steps):
        old, new = basis[m], basis[m + 1]
        for j in range(p):
            scaled[j] = old[j] * fold.scale[j]
        _correlate(X, gram, fold, scaled, fitted, new)
        if m:
            add_multiple(new, -below[m], basis[m - 1])
        diagonal[m] = dot(new, old)
        add_multiple(new, -diagonal[m], old)
        # Rounding brings back the earlier vectors. Two steps in four are enough to remove them.
        for earlier in range(m if m % 4 >= 2 else 0):
            add_multiple(new, -dot(new, basis[earlier]), basis[earlier])
        below[m + 1] = np.sqrt(dot(new, new))
        inverse = 1 / max(below[m + 1], 1e-12)
        for j in range(p):
            new[j] *= inverse
    return basis, diagonal, below


@internal
def _correlate(
    X: np.ndarray, gram: np.ndarray, fold: Fold, scaled: Packs, fitted: Packs, out: Packs
) -> None:
    """The training rows' correlation matrix times a vector that has been `scaled` already."""
    test, tested, share, mean, scale = fold
    p, centre = len(gram), dot(scaled, mean)
    for first in range(0, len(tested), 4):
        a, b, c, d = four_from(first, len(tested))
        rows = tested[a], tested[b], tested[c], tested[d]
        for i, value in zip(rows, four_sums(X, rows, range(p), scaled)):  # noqa: B905
            fitted[i] = test[i] * (value - centre)
    product(gram, scaled, out)
    for first in range(0, p, 4):
        rows = four_from(first, p)
        held = four_sums(X.T, rows, tested, fitted)
        for j in range(first, min(first + 4, p)):
            out[j] = (out[j] - held[j - first]) * share * scale[j]


@internal
def _eigenvalues(diagonal: Packs, below: Packs, count: int, bound: int) -> Packs:
    """The largest of each lane's tridiagonal matrix, in falling order, by Sturm bisection."""
    low, pivot, above, width = vector(count), vector(count), vector(count), float(bound)
    for _ in range(BISECTIONS):
        width /= 2
        for k in range(count):
            pivot[k], above[k] = 1, 0
        for m in range(len(diagonal)):
            for k in range(count):
                q = diagonal[m] - low[k] - width - below[m] * below[m] / pivot[k]
                pivot[k] = where(abs(q) > 1e-9, q, -1e-9)
                above[k] += q > 0
        for k in range(count):
            low[k] += width * (above[k] > k)
    return low


@internal
def _eigenvector(diagonal: Packs, below: Packs, value: Pack) -> Packs:
    """Two steps of inverse iteration."""
    steps = len(diagonal)
    inverse, x = vector(steps + 1), vector(steps)  # of each pivot
    for m in range(steps):
        q = diagonal[m] - value - below[m] * below[m] * inverse[m]
        inverse[m + 1], x[m] = 1 / where(abs(q) > 1e-7, q, 1e-7), 1
    for _ in range(2):
        for m in range(1, steps):
            x[m] -= below[m] * inverse[m] * x[m - 1]
        x[steps - 1] *= inverse[steps]
        for m in range(steps - 2, -1, -1):
            x[m] = (x[m] - below[m + 1] * x[m + 1]) * inverse[m + 1]
        unit = 1 / np.sqrt(dot(x, x))
        for m in range(steps):
            x[m] *= unit
    return x
