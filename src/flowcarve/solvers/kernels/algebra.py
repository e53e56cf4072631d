"""Small pieces of arithmetic on packs: linear algebra, the logistic function and the log loss."""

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
    """Zeros, in single precision."""
    return packs(np.zeros((size, LANES), np.float32))


@internal
def matrix(rows: int, columns: int) -> Packs:
    return packs(np.zeros((rows, columns, LANES), np.float32))


@inline
def four_sums(
    A: np.ndarray, rows: tuple[int, int, int, int], columns: Iterable[int], x: Packs
) -> tuple[Pack, Pack, Pack, Pack]:
    """Four entries of A x, where x is 0 outside `columns`. Four at once keep the processor busy."""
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
    """The last index is repeated if they run out."""
    return first, min(first + 1, size - 1), min(first + 2, size - 1), min(first + 3, size - 1)


@internal
def product(A: np.ndarray, x: Packs, out: Packs) -> None:
    """A x, for a matrix of plain numbers. `x` and `out` may be longer than is needed."""
    for first in range(0, len(A), 4):
        a, b, c, d = rows = four_from(first, len(A))
        out[a], out[b], out[c], out[d] = four_sums(A, rows, range(A.shape[1]), x)


@internal
def dot(left: Packs, right: Packs) -> Pack:
    n = len(left)
    a = b = c = left[0] * 0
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
    for i in range(len(total)):
        total[i] += size * x[i]


@internal
def solve(A: Packs, x: Packs, k: int) -> None:
    """Solve the first k equations by Cholesky, overwriting `x` and the lower triangle of A."""
    for r in range(k):
        for c in range(r + 1):
            rest = A[r, c]
            for j in range(c):
                rest -= A[r, j] * A[c, j]
            # The diagonal holds its own inverse.
            A[r, c] = rest * A[c, c] if c < r else 1 / np.sqrt(max(rest, 1e-6))
        rest = x[r]
        for j in range(r):
            rest -= A[r, j] * x[j]
        x[r] = rest * A[r, r]
    for r in range(k - 1, -1, -1):
        x[r] = found = x[r] * A[r, r]
        for j in range(r):
            x[j] -= A[r, j] * found


@inline
def shrunk(value: Pack, bound: Pack) -> Pack:
    """`value` moved towards 0 by `bound`, but not past it."""
    return value - min(max(value, -bound), bound)


@internal
def used(x: Packs) -> np.ndarray:
    """The indices at which any lane is not 0."""
    found, count = np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        found[count] = i
        count += some(x[i])
    return found[:count]


@inline
def sigmoid(x: Pack) -> Pack:
    """To about 1e-6, in plain arithmetic: exp(-x) is a power of 2 times a short series."""
    x = min(max(x, -20), 20)
    whole = np.rint(x * (-1 / LOG_2))
    r = whole * -LOG_2 - x
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return 1 / (1 + power_of_two(whole) * series)


@internal
def log_loss(logits: Packs, y: Packs, test: Packs, rows: np.ndarray) -> Pack:
    """The sum over those of `rows` that each lane tests, in double precision."""
    loss, chances, tilted = pack(0.0), pack(1.0), zero()
    for count, i in enumerate(rows):
        nearest = y[i] > 0.5  # a tilted response is not 0 or 1
        chances *= double(where(test[i], sigmoid((2 * nearest - 1) * logits[i]), 1))
        tilted += where(test[i], (y[i] - nearest) * logits[i], 0)
        if count % 32 == 31:  # a logarithm is dear, and 32 chances cannot underflow
            loss, chances = loss - np.log(chances), pack(1.0)
    return loss - np.log(chances) - double(tilted)
