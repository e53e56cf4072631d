"""From single-cell counts to the scaled expression of two classes of cells, as Seurat does it.

The steps are quality control, the choice of the most variable genes, log-normalisation, and the
scaling of each gene. Every matrix has a row for each cell and a column for each gene.

A cell is here a biological one, and Seurat is the R package that the steps follow. An `AnnData`
holds the matrix as `X`, a table of the cells as `obs`, and a table of the genes as `var`. Its
`.raw` may hold an earlier matrix, often of more genes. `Cells` is what the PBMC study takes: the
scaled matrix, with each cell's class as 0 or 1.
"""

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
CLIP = 10  # the largest scaled value, in standard deviations
NO_MITOCHONDRIAL_GENES = (
    "No mitochondrial gene (MT-) was found among the genes' names or symbols, so no cell was "
    "filtered by its mitochondrial share."
)
CUT_DOWN = (
    "The counts are of fewer genes than .raw, which holds no counts, so quality control and "
    "normalisation saw only those genes."
)


def stand_in() -> AnnData:
    """Return the 700 real cells that ship with scanpy, already normalised and scaled."""
    return sc.datasets.pbmc68k_reduced()


def stand_in_counts() -> AnnData:
    """Return the stand-in's counts of its 765 genes, which its normalised values determine."""
    cells = stand_in()
    per_10_000 = sparse.csr_matrix(cells.raw.X).expm1()
    counts = sparse.diags(cells.obs["n_counts"].to_numpy() / 1e4) @ per_10_000
    return AnnData(counts.rint(), cells.obs[["bulk_labels"]], pd.DataFrame(index=cells.var_names))


def mitochondrial_genes(var: pd.DataFrame) -> np.ndarray:
    """Return a mask of the mitochondrial genes.

    They are found by the genes' names, or from a column of symbols where the names are ids.
    """
    for symbols in [var.index.to_series(), *(column for _, column in var.items())]:
        # A reference with several genomes puts the genome's name first, as in GRCh38_MT-CO1.
        is_mitochondrial = symbols.astype(str).str.match(r"(?i)(\w+_)?MT-")
        if is_mitochondrial.any():
            return np.asarray(is_mitochondrial)
    return np.zeros(len(var), dtype=bool)


def quality_control(
    cells: AnnData, fewest: float = 200, most: float = 5_000, mitochondrial_share: float = 0.05
) -> AnnData:
    """Return the counts of the genes and cells that pass quality control.

    A gene must be detected in at least 3 cells. A cell must have more than `fewest` and fewer than
    `most` of those genes, and less than `mitochondrial_share` of its counts in mitochondrial ones.
    """
    counts = sparse.csr_matrix(cells.X, dtype=np.float32)
    counts.eliminate_zeros()
    genes = counts.getnnz(axis=0) >= 3
    counts = counts[:, genes]
    names = cells.var_names[genes]
    mitochondrial = counts @ mitochondrial_genes(cells.var)[genes].astype(np.float32)
    detected = counts.getnnz(axis=1)
    total = counts @ np.ones(len(names), np.float32)
    kept = (detected > fewest) & (detected < most) & (mitochondrial < mitochondrial_share * total)
    if not kept.any():
        raise FlowcarveError(
            f"No cell passes quality control ({fewest:,} to {most:,} genes, under "
            f"{mitochondrial_share:.0%} mitochondrial counts). Check that the counts have a row "
            "for each cell and a column for each gene."
        )
    return AnnData(counts[kept], obs=cells.obs[kept], var=pd.DataFrame(index=names))


def variable_genes(cells: AnnData, count: int = VARIABLE_GENES) -> np.ndarray:
    """Return a mask of the `count` genes that Seurat's vst method picks from raw counts.

    That method, the variance-stabilising transformation, ranks each gene by its variance relative
    to that of genes with a similar mean.
    """
    if cells.n_vars <= count:
        return np.ones(cells.n_vars, dtype=bool)
    table = sc.pp.highly_variable_genes(cells, flavor="seurat_v3", n_top_genes=count, inplace=False)
    return np.asarray(table["highly_variable"])


def moments(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and sample standard deviation, without making the matrix dense."""
    n = matrix.shape[0]
    matrix = sparse.csr_matrix(matrix, dtype=float)
    squares = matrix.power(2)
    mean = np.asarray(matrix.mean(axis=0)).ravel()
    mean_square = np.asarray(squares.mean(axis=0)).ravel()
    return mean, np.sqrt(np.maximum(mean_square - mean**2, 0) * n / (n - 1))


def from_scaled(table: pd.DataFrame, labels: pd.Series, classes: tuple[str, str]) -> Cells:
    """Return the two classes' rows of a table that is already scaled, with no value changed."""
    codes = match_labels(table.index, labels, classes)  # -1 is another class, and -2 no label
    X = table.to_numpy(np.float32)[codes >= 0]
    known = codes[codes >= 0]
    unlabelled = int((codes == -2).sum())
    return Cells(X, known, classes, raw_counts=False, unlabelled=unlabelled, already_scaled=True)


def normalised(
    cells: AnnData, genes: int = VARIABLE_GENES, **limits: float
) -> tuple[AnnData, list[str]]:
    """Return the normalised expression of the most variable genes, and notes for the user.

    Counts first go through `quality_control`, which takes the `limits`. Values that are not counts
    are taken as already normalised, and every cell is kept.
    """
    if not np.isfinite(cells.X.data if sparse.issparse(cells.X) else cells.X).all():
        raise FlowcarveError(
            "The expression matrix holds missing or infinite values. Remove the cells or genes "
            "that have them."
        )
    if not are_counts(cells.X):
        spread = moments(cells.X)[1]
        most_variable = np.argsort(-spread, kind="stable")[:genes]
        return cells[:, np.sort(most_variable)], []
    notes = []
    if not mitochondrial_genes(cells.var).any():
        notes.append(NO_MITOCHONDRIAL_GENES)
    # `read_counts` sets this flag if the file's `.raw` has more genes than the matrix it took.
    if cells.uns.get("cut_down"):
        notes.append(CUT_DOWN)
    cells = quality_control(cells, **limits)
    chosen = variable_genes(cells, genes)
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    return cells[:, chosen], notes


def scaled(matrix: Any, rows: Any = slice(None)) -> np.ndarray:
    """Return `rows`, standardised by the moments of all the rows, and capped at CLIP."""
    matrix = sparse.csr_matrix(matrix)
    mean, spread = moments(matrix)
    return np.minimum((matrix[rows].toarray() - mean) / np.where(spread > 0, spread, 1), CLIP)


def prepare(cells: AnnData, labels: pd.Series, classes: tuple[str, str]) -> Cells:
    """Return the scaled expression of the two classes. All the cells take part in the scaling."""
    obs = pd.DataFrame({"code": match_labels(cells.obs_names, labels, classes)}, cells.obs_names)
    raw = are_counts(cells.X)
    uns = {"cut_down": cells.uns.get("cut_down")}
    cells, notes = normalised(AnnData(cells.X, obs=obs, var=cells.var, uns=uns))
    codes = cells.obs["code"].to_numpy()  # -1 is another class, and -2 no label
    X = scaled(cells.X, codes >= 0).astype(np.float32)
    unlabelled = int((codes == -2).sum())
    return Cells(X, codes[codes >= 0], classes, raw_counts=raw, unlabelled=unlabelled, notes=notes)
