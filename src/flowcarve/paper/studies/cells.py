"""From single-cell counts to the scaled expression of two classes of cells, as Seurat does it."""

from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.annotated import are_counts
from flowcarve.paper.cells.labels import match_labels
from flowcarve.paper.studies.base import Cells

VARIABLE_GENES = 2_000
CLIP = 10
NO_MITOCHONDRIAL_GENES = (
    "No mitochondrial gene (MT-) was found among the genes' names or symbols, so no cell was "
    "filtered by its mitochondrial share."
)
CUT_DOWN = (
    "The counts are of fewer genes than .raw, which holds no counts, so quality control and "
    "normalisation saw only those genes."
)


def stand_in() -> AnnData:
    """The 700 real cells that ship with scanpy, already normalised and scaled."""
    return sc.datasets.pbmc68k_reduced()


def mitochondrial_genes(var: pd.DataFrame) -> np.ndarray:
    """A mask, from the genes' names, or from a column of symbols where the names are ids."""
    for symbols in [var.index.to_series(), *(column for _, column in var.items())]:
        # A reference with several genomes puts the genome's name first, as in GRCh38_MT-CO1.
        if (found := symbols.astype(str).str.match(r"(?i)(\w+_)?MT-")).any():
            return np.asarray(found)
    return np.zeros(len(var), dtype=bool)


def quality_control(
    cells: AnnData, fewest: float = 200, most: float = 5_000, mitochondrial_share: float = 0.05
) -> AnnData:
    """Genes in at least 3 cells; cells whose genes and MT- counts are within these limits."""
    counts = sparse.csr_matrix(cells.X, dtype=np.float32)
    counts.eliminate_zeros()
    genes = counts.getnnz(axis=0) >= 3
    counts, names = counts[:, genes], cells.var_names[genes]
    mitochondrial = counts @ mitochondrial_genes(cells.var)[genes].astype(np.float32)
    detected, total = counts.getnnz(axis=1), counts @ np.ones(len(names), np.float32)
    kept = (detected > fewest) & (detected < most) & (mitochondrial < mitochondrial_share * total)
    if not kept.any():
        raise FlowcarveError(
            f"No cell passes quality control ({fewest:,} to {most:,} genes, under "
            f"{mitochondrial_share:.0%} mitochondrial counts)."
        )
    return AnnData(counts[kept], obs=cells.obs[kept], var=pd.DataFrame(index=names))


def variable_genes(cells: AnnData, count: int = VARIABLE_GENES) -> np.ndarray:
    """A mask of the genes that Seurat's vst method picks from raw counts."""
    if cells.n_vars <= count:
        return np.ones(cells.n_vars, dtype=bool)
    found = sc.pp.highly_variable_genes(cells, flavor="seurat_v3", n_top_genes=count, inplace=False)
    return np.asarray(found["highly_variable"])


def moments(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and sample standard deviation, without making the matrix dense."""
    matrix, n = sparse.csr_matrix(matrix, dtype=float), matrix.shape[0]
    mean, square = (np.asarray(m.mean(axis=0)).ravel() for m in (matrix, matrix.power(2)))
    return mean, np.sqrt(np.maximum(square - mean**2, 0) * n / (n - 1))


def from_scaled(table: pd.DataFrame, labels: pd.Series, classes: tuple[str, str]) -> Cells:
    """Keep the two classes' rows, and change no value."""
    codes = match_labels(table.index, labels, classes)
    X, known = table.to_numpy(np.float32)[codes >= 0], codes[codes >= 0]
    unlabelled = int((codes == -2).sum())
    return Cells(X, known, classes, raw_counts=False, unlabelled=unlabelled, already_scaled=True)


def normalised(
    cells: AnnData, genes: int = VARIABLE_GENES, **limits: float
) -> tuple[AnnData, list[str]]:
    """The most variable genes of the cells that pass, and notes. `limits` are for quality control.

    Values that are not counts are taken as normalised, and every cell passes.
    """
    if not np.isfinite(cells.X.data if sparse.issparse(cells.X) else cells.X).all():
        raise FlowcarveError("The expression matrix holds missing or infinite values.")
    if not are_counts(cells.X):
        return cells[:, np.sort(np.argsort(-moments(cells.X)[1], kind="stable")[:genes])], []
    notes = [NO_MITOCHONDRIAL_GENES] * (not mitochondrial_genes(cells.var).any())
    notes += [CUT_DOWN] * bool(cells.uns.get("cut_down"))
    cells = quality_control(cells, **limits)
    chosen = variable_genes(cells, genes)
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    return cells[:, chosen], notes


def scaled(matrix: Any, rows: Any = slice(None)) -> np.ndarray:
    """These rows, by the means and standard deviations of all."""
    mean, spread = moments(matrix := sparse.csr_matrix(matrix))
    return np.minimum((matrix[rows].toarray() - mean) / np.where(spread > 0, spread, 1), CLIP)


def prepare(cells: AnnData, labels: pd.Series, classes: tuple[str, str]) -> Cells:
    obs = pd.DataFrame({"code": match_labels(cells.obs_names, labels, classes)}, cells.obs_names)
    raw, own = are_counts(cells.X), {"cut_down": cells.uns.get("cut_down")}
    cells, notes = normalised(AnnData(cells.X, obs=obs, var=cells.var, uns=own))
    codes = cells.obs["code"].to_numpy()
    X, unlabelled = scaled(cells.X, codes >= 0).astype(np.float32), int((codes == -2).sum())
    return Cells(X, codes[codes >= 0], classes, raw_counts=raw, unlabelled=unlabelled, notes=notes)
