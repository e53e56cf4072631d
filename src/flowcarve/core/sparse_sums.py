"""Sums over groups of the rows of a sparse matrix, which take little memory beside the matrix."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints

VALUES_AT_ONCE = 2_000_000


def row_blocks(matrix: sparse.csr_matrix, rows: Ints | None = None) -> Iterator[Ints]:
    """Yield these rows, or all of them, in blocks that hold about VALUES_AT_ONCE values each."""
    rows = np.arange(matrix.shape[0]) if rows is None else rows
    totals = np.diff(matrix.indptr)[rows].cumsum()
    cuts = np.searchsorted(totals, np.arange(VALUES_AT_ONCE, totals[-1], VALUES_AT_ONCE))
    for start, stop in pairwise(np.unique([0, *cuts, len(rows)])):
        yield rows[start:stop]


def row_totals(matrix: sparse.csr_matrix) -> Floats:
    """Return the sum of each row, in double precision."""
    blocks = (matrix[rows].astype(float) for rows in row_blocks(matrix))
    return np.concatenate([np.asarray(block.sum(axis=1)).ravel() for block in blocks])


def column_moments(
    matrix: sparse.csr_matrix, rows: Ints, labels: Ints, count: int, factors: Floats
) -> Floats:
    """Return four sums of each column over each of `count` groups, with shape (4, count, columns).

    They are of the values, their squares, their products with their rows' `factors`, and the number
    of values that are stored. Only these `rows` are summed, and `labels` has every row's group.
    """
    columns = matrix.shape[1]
    sums = np.zeros((4, count * columns))
    for block_rows in row_blocks(matrix, rows):
        block = matrix[block_rows]
        lengths = np.diff(block.indptr)
        places = np.repeat(labels[block_rows].astype(np.int64) * columns, lengths) + block.indices
        values = block.data.astype(float)
        products = values * np.repeat(factors[block_rows], lengths)
        for total, weights in zip(sums, (values, values**2, products, values > 0), strict=True):
            total += np.bincount(places, weights, len(total))
    return sums.reshape(4, count, columns)
