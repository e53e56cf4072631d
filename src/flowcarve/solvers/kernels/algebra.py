"""Small pieces of arithmetic on packs: linear algebra, the logistic function and the log loss.

A pack holds one number for each of LANES responses, and each response's place in it is a lane (see
`packs`). Every function here works on all lanes at once. An argument of type `np.ndarray` holds
plain numbers, which the lanes share.

A comparison of packs gives 1 or 0 in each lane. `some` says whether any lane is not 0, and `where`
chooses lane by lane. `pack(0.0)` has double precision and `zero()` has single.
"""

from collections.abc import Iterable

import numpy as np

from flowcarve.solvers.kernels.lanes import inline, internal
from flowcarve.solvers.kernels.packs import (
    LANES,
    Pack,
    Packs,
    double,
    pack,
    packs,
    power_of_two,
    some,
    where,
    zero,
)

LOG_2 = float(np.log(2))


@internal
def vector(size: int) -> Packs:
    """Return a vector of packs of zeros, in single precision."""
    return packs(np.zeros((size, LANES), np.float32))


@internal
def matrix(rows: int, columns: int) -> Packs:
    """Return a matrix of packs of zeros, in single precision."""
    return packs(np.zeros((rows, columns, LANES), np.float32))


@inline
def four_sums(
    A: np.ndarray, rows: tuple[int, int, int, int], columns: Iterable[int], x: Packs
) -> tuple[Pack, Pack, Pack, Pack]:
    """Return the entries of A x in four `rows`, where x is 0 outside `columns`.

    Four independent sums at once keep the processor busy.
    """
    a = b = c = d = pack(A.dtype.type(0))
    # In double precision the registers hold only two of the sums.
    is_double = isinstance(A.dtype.type(0), np.float64)
    for k in columns:
        at = np.uintp(k)  # spares the test for a negative index
        a += A[rows[0], at] * x[at]
        b += A[rows[1], at] * x[at]
        if not is_double:
            c += A[rows[2], at] * x[at]
            d += A[rows[3], at] * x[at]
    if is_double:
        for k in columns:
            at = np.uintp(k)
            c += A[rows[2], at] * x[at]
            d += A[rows[3], at] * x[at]
    return a, b, c, d


@inline
def four_from(first: int, size: int) -> tuple[int, int, int, int]:
    """Return four consecutive indices from `first`, repeating `size - 1` if they run out."""
    return first, min(first + 1, size - 1), min(first + 2, size - 1), min(first + 3, size - 1)


@internal
def product(A: np.ndarray, x: Packs, out: Packs) -> None:
    """Write A x to `out`, for a matrix A of plain numbers. `x` and `out` may have spare entries."""
    for first in range(0, len(A), 4):
        a, b, c, d = rows = four_from(first, len(A))
        out[a], out[b], out[c], out[d] = four_sums(A, rows, range(A.shape[1]), x)


@internal
def dot(left: Packs, right: Packs) -> Pack:
    """Return the inner product of two vectors, added up in three interleaved partial sums."""
    n = len(left)
    a = b = c = left[0] * 0  # zeros in the precision of `left`
    for third in range(n // 3):
        i = 3 * third
        a += left[i] * right[i]
        b += left[i + 1] * right[i + 1]
        c += left[i + 2] * right[i + 2]
    for i in range(n - n % 3, n):
        a += left[i] * right[i]
    return a + b + c


@internal
def add_multiple(total: Packs, size: Pack, x: Packs) -> None:
    """Add `size` times the vector `x` to `total`, in place."""
    for i in range(len(total)):
        total[i] += size * x[i]


@internal
def solve(A: Packs, x: Packs, k: int) -> None:
    """Solve the first k equations of A z = x by Cholesky factorisation, and write z to `x`.

    Only the lower triangle of A is read, and the factor overwrites it.
    """
    for r in range(k):
        for c in range(r + 1):
            rest = A[r, c]
            for j in range(c):
                rest -= A[r, j] * A[c, j]
            # The factor's diagonal entries are stored as their reciprocals.
            A[r, c] = rest * A[c, c] if c < r else 1 / np.sqrt(max(rest, 1e-6))
        rest = x[r]
        for j in range(r):
            rest -= A[r, j] * x[j]
        x[r] = rest * A[r, r]
    for r in range(k - 1, -1, -1):
        x[r] = solved = x[r] * A[r, r]
        for j in range(r):
            x[j] -= A[r, j] * solved


@inline
def shrunk(value: Pack, bound: Pack) -> Pack:
    """Return `value` soft-thresholded: moved towards 0 by `bound`, but not past it."""
    return value - min(max(value, -bound), bound)


@internal
def used(x: Packs) -> np.ndarray:
    """Return the indices at which any lane of `x` is not 0."""
    indices = np.empty(len(x), np.int64)
    count = 0
    for i in range(len(x)):
        # An index that is not counted is overwritten by the next one.
        indices[count] = i
        count += some(x[i])
    return indices[:count]


@inline
def sigmoid(x: Pack) -> Pack:
    """Return the logistic function 1 / (1 + exp(-x)), to about 1e-6.

    It needs only plain arithmetic: exp(-x) is a power of 2 times a short series for exp(r), where r
    is the small remainder.
    """
    x = min(max(x, -20), 20)
    exponent = np.rint(x * (-1 / LOG_2))
    r = exponent * -LOG_2 - x
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return 1 / (1 + power_of_two(exponent) * series)


@internal
def log_loss(logits: Packs, y: Packs, test: Packs, rows: np.ndarray) -> Pack:
    """Return the summed log loss of those `rows` that each lane tests, in double precision.

    `test` is 1 where a lane tests a row. A tilted response, which has been shifted away from 0 or
    1, has the loss of the nearer of the two, less the shift times the logit.
    """
    loss = pack(0.0)
    running_product = pack(1.0)
    tilt_term = zero()
    for count, i in enumerate(rows):
        nearest = y[i] > 0.5  # a tilted response is not 0 or 1
        is_tested = test[i]
        # This is the fitted probability of the outcome `nearest`.
        probability = sigmoid((2 * nearest - 1) * logits[i])
        running_product *= double(where(is_tested, probability, 1))
        tilt_term += where(is_tested, (y[i] - nearest) * logits[i], 0)
        if count % 32 == 31:  # a logarithm is slow, and 32 probabilities cannot underflow
            loss = loss - np.log(running_product)
            running_product = pack(1.0)
    return loss - np.log(running_product) - double(tilt_term)
