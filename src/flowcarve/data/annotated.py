"""Gene expression from an AnnData, ready to be clustered.

An AnnData holds a matrix X of cells by genes. Counts are normalised and logged, and other values
are taken as they are. If it already has principal components, those are used.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.limits import check_size
from flowcarve.data.points import ROWS_A_COLUMN, Measurements

COMPONENTS = 10  # the default number of principal components
TOTAL = 1e4  # each cell's counts are scaled to this sum
LARGEST_LOGARITHM = 20  # a logged value stays below this: it is about log2 of a million
SAME_TOTALS = 0.01  # totals count as equal below this coefficient of variation
NORMALISED = (
    "X held counts. They were scaled to 10,000 a cell, and differences are of log(1 + that)."
)
OWN_COMPONENTS = 'The components are those in obsm["X_pca"].'


def is_annotated(X: Any) -> bool:
    """Return whether X looks like an AnnData, without importing that package."""
    return hasattr(X, "obs_names") and hasattr(X, "var_names")


def are_counts(matrix: Any) -> bool:
    """Return whether cells by genes hold counts, and not normalised values.

    Counts may be fractional, as they are once ambient RNA is removed or reads are shared among
    genes. Unlike normalised values, they add up to another total in each cell. Unlike logarithms,
    they run high, or are mostly whole multiples of their commonest value.
    """
    if matrix is None:
        return False
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if not (values >= 0).all():
        return False
    if (values == np.round(values)).all():
        return True
    totals = np.asarray(matrix.sum(axis=1), dtype=float)
    if not np.isfinite(totals).all() or totals.std() < SAME_TOTALS * totals.mean():
        return False
    positive = values[values > 0][:1_000_000]
    distinct, counts = np.unique(positive, return_counts=True)
    multiples = positive / distinct[counts.argmax()]
    is_multiple = np.isclose(multiples, multiples.round(), rtol=1e-5, atol=0)
    above_one = is_multiple[multiples > 1.01]  # the logarithm of a count of 1 is common too
    return bool(values.max() > LARGEST_LOGARITHM or (len(above_one) and above_one.mean() > 0.5))


def genes_of(cells: Any) -> tuple[Measurements, int]:
    """Return the gene expression and the default number of principal components.

    That number allows at least ROWS_A_COLUMN cells for each component, so that the components'
    covariance can be estimated.
    """
    check_size(*cells.shape)
    matrix = cells.to_memory().X if cells.isbacked else cells.X
    if matrix is None:
        raise FlowcarveError("The AnnData has no X. Put the expression of its cells there.")
    values = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
    genes = Measurements.of(pd.DataFrame(values, cells.obs_names, cells.var_names))
    if are_counts(genes.values):
        totals = genes.values.sum(axis=1, keepdims=True)
        if not totals.all():
            raise FlowcarveError(f"The cell {genes.index[totals.argmin()]} has no counts. Drop it.")
        genes = replace(genes, values=np.log1p(TOTAL / totals * genes.values), notes=(NORMALISED,))
    most_components = len(genes.names)
    if "X_pca" in cells.obsm:
        # Each cell's coordinates on the principal components, where scanpy stores them.
        scores = Measurements.of(np.asarray(cells.obsm["X_pca"])).values
        genes = replace(genes, scores=scores, notes=(*genes.notes, OWN_COMPONENTS))
        most_components = scores.shape[1]
    return genes, min(COMPONENTS, most_components, len(values) // ROWS_A_COLUMN)
