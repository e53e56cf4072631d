"""Leading principal components of many row subsets of one matrix, by Lanczos iteration.

Stratified folds differ from one response to the next, so each needs its own decomposition. A block
of LANES responses is worked on at once, each in one lane of a pack (see `packs`). A lane's
covariance is X'X less the part of its few test rows. All lanes share X, which makes each Lanczos
step two small matrix products for the whole block.

The iteration reduces the training rows' correlation matrix to a small tridiagonal one. That is held
as `diagonal` and `below`, where `below[m]` joins rows m - 1 and m.

Here a score is a row's value on a principal component. `vector` and `matrix` make packs of zeros,
and `used` lists the entries that are not 0 in some lane. `product` writes a matrix times a vector
to its last argument, and `four_sums` returns four entries of such a product. `add_multiple(a, size,
b)` adds size * b to a.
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

BISECTIONS = 22  # halvings of the interval that holds each eigenvalue


class Fold(NamedTuple):
    """Each lane's test rows, and what standardises the columns on its training rows."""

    test: Packs  # for each row, 1 if the lane tests it and else 0
    tested: np.ndarray  # the rows that any lane tests
    share: Pack  # 1 / (training rows)
    mean: Packs  # each column's mean on the training rows
    scale: Packs  # 1 / (each column's standard deviation on the training rows)


@kernel
def fold_scores(
    X: np.ndarray,
    gram: np.ndarray,
    tests: np.ndarray,
    start: np.ndarray,
    steps: int,
    out: np.ndarray,
) -> None:
    """Find the principal components of each lane's training rows; write all rows' scores to `out`.

    The columns are standardised on the training rows. X is (n, p) and centred, `gram` is X'X, and
    `tests` (blocks, n, LANES) is 1 for a test row. The iteration takes `steps` steps from the unit
    vector `start`, (p,). `out` is (blocks, 1 + components, n, LANES), and its first feature is all
    ones.
    """
    for block in range(len(tests)):
        fold = _describe_fold(X, gram, packs(tests)[block])
        scores = packs(out)[block]
        basis, diagonal, below = _tridiagonalise(X, gram, fold, start, steps)
        # A correlation matrix's eigenvalues add up to p, so none reaches p + 1.
        values = _eigenvalues(diagonal, below, len(scores) - 1, len(gram) + 1)
        for i in range(len(X)):
            scores[0, i] = 1
        for k in range(len(values)):
            eigenvector = _eigenvector(diagonal, below, values[k])
            loading = vector(len(gram))
            for m in range(steps):
                add_multiple(loading, eigenvector[m], basis[m])
            for j in range(len(gram)):
                loading[j] *= fold.scale[j]
            product(X, loading, scores[k + 1])
            offset = dot(loading, fold.mean)
            for i in range(len(X)):
                scores[k + 1, i] -= offset


@internal
def _describe_fold(X: np.ndarray, gram: np.ndarray, test: Packs) -> Fold:
    """Return the `Fold` whose test rows are marked by `test`."""
    (n, p) = X.shape
    tested = used(test)
    count = zero()
    mean = vector(p)
    scale = vector(p)
    for i in tested:
        count += test[i]
    share = 1 / (n - count)
    for j in range(p):
        total = zero()
        squares = zero()
        for i in tested:
            total += X[i, j] * test[i]
            squares += X[i, j] * X[i, j] * test[i]
        mean[j] = -share * total  # X is centred, so the training rows add up to -total
        variance = (gram[j, j] - squares) * share - mean[j] * mean[j]
        scale[j] = 1 / np.sqrt(max(variance, 1e-6))
    return Fold(test, tested, share, mean, scale)


@internal
def _tridiagonalise(
    X: np.ndarray, gram: np.ndarray, fold: Fold, start: np.ndarray, steps: int
) -> tuple[Packs, Packs, Packs]:
    """Return an orthonormal Lanczos basis, and the correlation matrix's two diagonals in it."""
    p = len(start)
    basis = matrix(steps + 1, p)
    diagonal = vector(steps)
    below = vector(steps + 1)
    scaled = vector(p)
    fitted = vector(len(X))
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
    """Write to `out` the training rows' correlation matrix times a vector.

    `scaled` is that vector times `fold.scale`, and `fitted` is scratch space for each row.
    """
    test, tested, share, mean, scale = fold
    p = len(gram)
    centre = dot(scaled, mean)
    for first in range(0, len(tested), 4):
        a, b, c, d = four_from(first, len(tested))
        rows = tested[a], tested[b], tested[c], tested[d]
        for i, value in zip(rows, four_sums(X, rows, range(p), scaled)):  # noqa: B905
            fitted[i] = test[i] * (value - centre)
    product(gram, scaled, out)
    for first in range(0, p, 4):
        rows = four_from(first, p)
        test_part = four_sums(X.T, rows, tested, fitted)
        for j in range(first, min(first + 4, p)):
            out[j] = (out[j] - test_part[j - first]) * share * scale[j]


@internal
def _eigenvalues(diagonal: Packs, below: Packs, count: int, bound: int) -> Packs:
    """Return the `count` largest eigenvalues of each lane's tridiagonal matrix, in falling order.

    They lie between 0 and `bound`, and are found by Sturm bisection: the number of positive pivots
    of the shifted matrix is the number of eigenvalues above the shift.
    """
    # Eigenvalue k lies between `low[k]` and `low[k] + width`.
    low = vector(count)
    pivot = vector(count)
    count_above = vector(count)
    width = float(bound)
    for _ in range(BISECTIONS):
        width /= 2
        for k in range(count):
            pivot[k] = 1
            count_above[k] = 0
        for m in range(len(diagonal)):
            for k in range(count):
                q = diagonal[m] - low[k] - width - below[m] * below[m] / pivot[k]
                pivot[k] = where(abs(q) > 1e-9, q, -1e-9)
                count_above[k] += q > 0
        for k in range(count):
            low[k] += width * (count_above[k] > k)
    return low


@internal
def _eigenvector(diagonal: Packs, below: Packs, value: Pack) -> Packs:
    """Return the tridiagonal matrix's unit eigenvector for `value`, by two inverse iterations.

    Each iteration solves (matrix - value * I) z = x by elimination, and scales z to length 1 as the
    next x. The system is nearly singular along the eigenvector, so that direction soon dominates.
    """
    steps = len(diagonal)
    inverse_pivots = vector(steps + 1)
    x = vector(steps)
    for m in range(steps):
        q = diagonal[m] - value - below[m] * below[m] * inverse_pivots[m]
        inverse_pivots[m + 1] = 1 / where(abs(q) > 1e-7, q, 1e-7)
        x[m] = 1
    for _ in range(2):
        for m in range(1, steps):
            x[m] -= below[m] * inverse_pivots[m] * x[m - 1]
        x[steps - 1] *= inverse_pivots[steps]
        for m in range(steps - 2, -1, -1):
            x[m] = (x[m] - below[m + 1] * x[m + 1]) * inverse_pivots[m + 1]
        unit = 1 / np.sqrt(dot(x, x))
        for m in range(steps):
            x[m] *= unit
    return x
