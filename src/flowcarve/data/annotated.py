"""The genes of an AnnData, and the principal components that it already has."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.limits import check_size
from flowcarve.data.points import ROWS_A_COLUMN, Measurements

COMPONENTS = 10
TOTAL = 1e4
LARGEST_LOGARITHM = 20  # of counts per million, to base 2
SAME_TOTALS = 0.01  # their standard deviation over their mean
NORMALISED = (
    "X held counts. They were scaled to 10,000 a cell, and differences are of log(1 + that)."
)
OWN_COMPONENTS = 'The components are those in obsm["X_pca"].'


def is_annotated(X: Any) -> bool:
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
    some = values[values > 0][:1_000_000]
    distinct, counts = np.unique(some, return_counts=True)
    multiples = some / distinct[counts.argmax()]
    is_multiple = np.isclose(multiples, multiples.round(), rtol=1e-5, atol=0)
    above_one = is_multiple[multiples > 1.01]  # the logarithm of a count of 1 is common too
    return bool(values.max() > LARGEST_LOGARITHM or (len(above_one) and above_one.mean() > 0.5))


def genes_of(cells: Any) -> tuple[Measurements, int]:
    """Return the gene expression and the default number of principal components."""
    check_size(*cells.shape)
    if (matrix := cells.to_memory().X if cells.isbacked else cells.X) is None:
        raise FlowcarveError("The AnnData has no X.")
    values = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
    genes = Measurements.of(pd.DataFrame(values, cells.obs_names, cells.var_names))
    if are_counts(genes.values):
        if not (totals := genes.values.sum(axis=1, keepdims=True)).all():
            raise FlowcarveError(f"The cell {genes.index[totals.argmin()]} has no counts. Drop it.")
        genes = replace(genes, values=np.log1p(TOTAL / totals * genes.values), notes=(NORMALISED,))
    most = len(genes.names)
    if "X_pca" in cells.obsm:
        scores = Measurements.of(np.asarray(cells.obsm["X_pca"])).values
        genes, most = (
            replace(genes, scores=scores, notes=(*genes.notes, OWN_COMPONENTS)),
            scores.shape[1],
        )
    return genes, min(COMPONENTS, most, len(values) // ROWS_A_COLUMN)
