"""Clustering single cells from their counts, by scanpy's usual steps.

Those are to scale each cell to the median depth, take log(1 + count), keep the most variable genes,
find their principal components, join each cell to its nearest neighbours, and run Leiden's method.
The genes are not scaled, so the matrix stays sparse.
"""

import warnings

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from sklearn.cluster import KMeans

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.sparse_sums import row_blocks, row_totals

GENES = 2_000
COMPONENTS = 30
NEIGHBOURS = 15
CELLS_A_GROUP = 75  # in the rough groups
MOST_GROUPS = 20
MOST_FITTED = 10_000  # cells, on which the genes' variability is judged


def leiden(scores: Floats, resolution: float, seed: int) -> Ints:
    """Return the Leiden cluster of each cell, from its scores on the principal components."""
    cells = _with_neighbours(scores, seed)
    sc.tl.leiden(cells, resolution, flavor="igraph", n_iterations=2, random_state=seed)
    return np.asarray(cells.obs["leiden"].cat.codes, dtype=int)


def embedding(counts: sparse.csr_matrix, batches: Ints) -> Floats:
    """Return each cell's two UMAP coordinates."""
    cells = _with_neighbours(components(counts, batches, 0)[0], 0)
    sc.tl.umap(cells)
    return np.asarray(cells.obsm["X_umap"])


def _with_neighbours(scores: Floats, seed: int) -> AnnData:
    cells = AnnData(obsm={"X_pca": scores}, shape=(len(scores), 0))
    # Past 8,191 cells scanpy would search approximately, by pynndescent. That takes longer to
    # compile than an exact search of 50,000 cells takes, and scanpy 1.11 fails with its 0.8.
    sc.pp.neighbors(cells, NEIGHBOURS, use_rep="X_pca", transformer="sklearn", random_state=seed)
    return cells


def rough_groups(counts: sparse.csr_matrix, batches: Ints, seed: int) -> Ints:
    """Return a quick division of the cells by k-means, within which dispersions are estimated."""
    count = min(counts.shape[0] // CELLS_A_GROUP, MOST_GROUPS)
    if count < 2:
        return np.zeros(counts.shape[0], dtype=int)
    scores = components(counts, batches, seed)[0]
    return np.asarray(KMeans(count, n_init=1, random_state=seed).fit_predict(scores), dtype=int)


def components(counts: sparse.csr_matrix, batches: Ints, seed: int) -> tuple[Floats, Ints]:
    """Return the scores on the principal components, less each batch's mean, and their genes."""
    depths = np.maximum(row_totals(counts), 1)
    factors = (np.median(depths) / depths).astype(np.float32)
    genes = _variable_genes(counts, factors)
    blocks = [_normalised(counts[rows], factors[rows])[:, genes] for rows in row_blocks(counts)]
    expression = sparse.vstack(blocks, format="csr")
    count = min(COMPONENTS, min(expression.shape) - 1)
    scores = np.asarray(sc.pp.pca(expression, count, random_state=seed))
    for batch in np.unique(batches):
        scores[batches == batch] -= scores[batches == batch].mean(axis=0)
    return scores, genes


def _normalised(block: sparse.csr_matrix, factors: Floats) -> sparse.csr_matrix:
    values = np.log1p(block.data * np.repeat(factors, np.diff(block.indptr)), dtype=np.float32)
    return sparse.csr_matrix((values, block.indices, block.indptr), block.shape)


def _variable_genes(counts: sparse.csr_matrix, factors: Floats) -> Ints:
    """Return the places of the most variable genes, judged on up to MOST_FITTED cells."""
    rows = np.unique(np.linspace(0, len(factors) - 1, MOST_FITTED).astype(int))
    sample = _normalised(counts[rows], factors[rows])
    (seen,) = np.nonzero(sample.getnnz(axis=0) >= 3)
    if len(seen) < 3:
        raise FlowcarveError("Under 3 genes are seen in 3 cells, so the cells cannot be clustered.")
    if len(seen) <= GENES:
        return seen
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = sc.pp.highly_variable_genes(
            AnnData(sample[:, seen]), n_top_genes=GENES, inplace=False
        )
    return seen[table["highly_variable"].to_numpy()]
