"""The genes of an AnnData, and the principal components that it already has."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.data.limits import check_size
from flowcarve.data.points import ROWS_A_COLUMN, Measurements
from flowcarve.errors import FlowcarveError

COMPONENTS = 10
TOTAL = 1e4
NORMALISED = (
    "X held counts. They were scaled to 10,000 a cell, and differences are of log(1 + that)."
)
OWN_COMPONENTS = 'The components are those in obsm["X_pca"].'


def is_annotated(X: Any) -> bool:
    return hasattr(X, "obs_names") and hasattr(X, "var_names")


def are_counts(matrix: Any) -> bool:
    if matrix is None:
        return False
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    return bool((values >= 0).all() and (values == np.round(values)).all())


def genes_of(cells: Any) -> tuple[Measurements, int]:
    """And the number of components to use, unless the user gives one."""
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
