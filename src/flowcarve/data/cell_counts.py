"""The raw counts of an AnnData, as a sparse matrix of cells by genes, with each cell's batch.

An AnnData holds a matrix as `X`, other matrices of the same genes as `layers`, and often an earlier
one with more genes as `raw`. Its table of the cells is `obs`, and that of the genes is `var`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Ints, batches
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.sparse_sums import VALUES_AT_ONCE, row_totals
from flowcarve.data.annotated import is_annotated
from flowcarve.data.table import find_name

FEWEST_CELLS = 20
FEWEST_GENES = 10
LARGEST_COUNT = 2**31


@dataclass(frozen=True)
class CellCounts:
    """Checked counts, which may share their memory with the user's, and so are never changed.

    Attributes:
        matrix: The counts.
        obs: The table of the cells.
        var: The table of the matrix's genes.
        batches: The batch of each cell, numbered from 0.
    """

    matrix: sparse.csr_matrix
    obs: pd.DataFrame
    var: pd.DataFrame
    batches: Ints

    @classmethod
    def of(cls, cells: Any, layer: str | None, use_raw: bool, batch: str | None) -> "CellCounts":
        """Return the counts in X, in a layer or in `raw`. Refuses values that are not counts."""
        if not is_annotated(cells):
            raise FlowcarveError("adata must be an AnnData, with a row for each cell.")
        where = _place_of(cells, layer, use_raw)
        places = _matrices(cells)
        if places[where] is None:
            raise FlowcarveError(f"adata.{where} is empty. {_where_to_look(places)}")
        matrix = _in_memory(places[where])
        if not _are_whole(matrix):
            raise FlowcarveError(
                f"adata.{where} does not hold raw counts: some values are fractional, negative or "
                f"missing. {_where_to_look(places)}"
            )
        var = cells.raw.var if use_raw else cells.var
        counts = cls(_as_rows(matrix), cells.obs, var, _batches(cells.obs, batch))
        counts._check()
        return counts

    def _check(self) -> None:
        detected = np.count_nonzero(self.matrix.getnnz(axis=0))
        if len(self.obs) < FEWEST_CELLS or detected < FEWEST_GENES:
            raise FlowcarveError(
                f"There are {len(self.obs)} cells and {detected} genes with counts; at least "
                f"{FEWEST_CELLS} and {FEWEST_GENES} are needed."
            )
        if self.var.index.has_duplicates:
            raise FlowcarveError(
                f"Two genes are named {self.var.index[self.var.index.duplicated()][0]!r}. Call "
                "adata.var_names_make_unique() first."
            )
        is_empty = row_totals(self.matrix) == 0
        if is_empty.any():
            raise FlowcarveError(
                f"{is_empty.sum():,} cells have no counts, such as "
                f"{self.obs.index[is_empty.argmax()]!r}. Filter the cells first, as "
                "sc.pp.filter_cells does, or use Cell Ranger's filtered matrix."
            )


def obs_column(obs: pd.DataFrame, name: str, argument: str) -> pd.Series:
    """Return the column of the cells' table that this argument names."""
    if not isinstance(name, str):
        raise FlowcarveError(f"{argument} must be the name of a column of adata.obs.")
    problem = f"{argument} names {name!r}, which is not a column of adata.obs"
    return obs[find_name(name, map(str, obs.columns), "column", problem)]


def _batches(obs: pd.DataFrame, batch: str | None) -> Ints:
    if batch is None:
        return np.zeros(len(obs), dtype=int)
    codes, names = pd.factorize(obs_column(obs, batch, "batch"))
    if (codes < 0).any():
        raise FlowcarveError(f"The batch of {(codes < 0).sum():,} cells is missing. Fill it in.")
    if len(names) > len(obs) / 2:
        raise FlowcarveError(
            f"{batch!r} has {len(names):,} values for {len(obs):,} cells, so it is no batch. Name "
            "a column of labels, such as the sample."
        )
    return np.asarray(codes)


def _matrices(cells: Any) -> dict[str, Any]:
    """Return each matrix of an AnnData, by the way that it is written after "adata."."""
    layers = {f"layers[{name!r}]": matrix for name, matrix in cells.layers.items()}
    return {"X": cells.X, **layers, "raw": None if cells.raw is None else cells.raw.X}


def _place_of(cells: Any, layer: str | None, use_raw: bool) -> str:
    if layer is None:
        return "raw" if use_raw else "X"
    if use_raw:
        raise FlowcarveError("layer cannot be combined with use_raw. Leave out one of them.")
    return f"layers[{find_name(layer, cells.layers, 'layer')!r}]"


def _where_to_look(places: dict[str, Any]) -> str:
    """Return advice that names a matrix which does hold counts, if there is one."""
    for place, matrix in places.items():
        if matrix is not None and _are_whole(_in_memory(matrix)):
            options = {"X": "leave out layer and use_raw", "raw": "give use_raw=True"}
            step = options.get(place, f"give layer={place[len('layers[') : -1]}")
            return f"adata.{place} holds counts: {step}."
    return (
        "No layer holds counts, and nor does raw. Read them again from Cell Ranger's output, and "
        "keep them in a layer before you normalise. If they are counts that were corrected for "
        "ambient RNA, round them."
    )


def _in_memory(matrix: Any) -> Any:
    """Return a matrix that may be in a file, as one that is in memory."""
    if hasattr(matrix, "to_memory"):
        return matrix.to_memory()
    return matrix if sparse.issparse(matrix) else np.asarray(matrix)


def _are_whole(matrix: Any) -> bool:
    values = matrix.tocsr().data if sparse.issparse(matrix) else matrix.ravel(order="K")
    return all(
        ((part >= 0) & (part < LARGEST_COUNT) & (part == np.floor(part))).all()
        for part in batches(values, VALUES_AT_ONCE)
    )


def _as_rows(matrix: Any) -> sparse.csr_matrix:
    """Return the matrix by rows, with its indices sorted. It is copied only if it must change."""
    if not sparse.issparse(matrix):
        blocks = batches(matrix, max(VALUES_AT_ONCE // max(matrix.shape[1], 1), 1))
        return sparse.vstack(list(map(sparse.csr_matrix, blocks)), format="csr")
    rows = sparse.csr_matrix(matrix)
    if not (rows.has_canonical_format and rows.data.all()):
        rows = rows.copy()
        rows.sum_duplicates()
        rows.eliminate_zeros()
    return rows
