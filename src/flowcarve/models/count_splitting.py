"""Count splitting: two independent halves of each negative binomial count.

Let a count C have the mean m and the variance m + m^2 / r. Draw A from the beta-binomial law with
C trials and both shapes r / 2. Then A and C - A are independent, and each has half the mean
(Neufeld et al., 2023). If r is too large the halves rise and fall together, and if it is too small
they move against each other. Either way a cluster that is found in one shows in the other.

Matrices are sparse, with a row for each cell and a column for each gene. A cell's depth is its
total count, and its means are in proportion to that. The dispersion is 1 / r.
"""

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.sparse_sums import column_moments, row_blocks, row_totals

LEAST_DISPERSION = 1e-6  # at which a count is as good as Poisson


def split(
    counts: sparse.csr_matrix, groups: Ints, batches: Ints, rng: Rng
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Return the two halves of the counts. Each gene has its own dispersion in each of the groups.

    The second half shares the counts' indices, and so has some zeros among its stored values.
    """
    shapes = 1 / (2 * dispersions(counts, groups, batches))
    rest = np.empty(counts.nnz, np.min_scalar_type(int(counts.data.max())))
    first = []
    for rows in row_blocks(counts):
        block = counts[rows].astype(np.float32)
        stored = slice(counts.indptr[rows[0]], counts.indptr[rows[-1] + 1])
        values = counts.data[stored].astype(np.int64)
        drawn = rng.integers(2, size=len(values)) * values  # a single count goes either way
        (several,) = np.nonzero(values > 1)
        group = np.repeat(groups[rows], np.diff(block.indptr))[several]
        shape = shapes[group, block.indices[several]]
        drawn[several] = rng.binomial(values[several], rng.beta(shape, shape))
        rest[stored] = values - drawn
        block.data[:] = drawn
        block.eliminate_zeros()
        first.append(block.copy())  # the copy holds no room for the zeros
    second = sparse.csr_matrix((rest, counts.indices, counts.indptr), counts.shape)
    return sparse.vstack(first, format="csr"), second


def dispersions(counts: sparse.csr_matrix, groups: Ints, batches: Ints) -> Floats:
    """Return each gene's dispersion in each group, by moments, with shape (groups, genes).

    A gene has its own rate in each batch of each group.
    """
    depths = row_totals(counts)
    count = int(groups.max()) + 1
    excess = np.zeros((count, counts.shape[1]))
    squared_means = np.zeros_like(excess)
    for batch in np.unique(batches):
        (rows,) = np.nonzero(batches == batch)
        totals, squares, products, _ = column_moments(counts, rows, groups, count, depths)
        depth, squared_depth = (
            np.bincount(groups[rows], depths[rows] ** power, count)[:, None] for power in (1, 2)
        )
        rates, residuals, left = fitted_rates(totals, squares, products, depth, squared_depth)
        excess += residuals - left * totals
        squared_means += left * rates**2 * squared_depth
    return np.maximum(excess / np.maximum(squared_means, 1e-300), LEAST_DISPERSION)


def fitted_rates(
    totals: Floats, squares: Floats, products: Floats, depth: np.ndarray, squared_depth: np.ndarray
) -> tuple[Floats, Floats, Floats]:
    """Return each gene's rate, its residual sum of squares, and the share that fitting leaves.

    The arguments are sums over a set of cells: of the counts, their squares, their products with
    the depths, the depths, and the squared depths.
    """
    rates = totals / np.maximum(depth, 1)
    residuals = squares - 2 * rates * products + rates**2 * squared_depth
    return rates, residuals, 1 - squared_depth / np.maximum(depth, 1) ** 2
