"""Reading single-cell counts from a 10x Genomics h5 file, a 10x folder or an h5ad file.

The result is an `AnnData` of cells by genes. Such files may hold other kinds of feature, such as
antibodies, which are dropped. Where a file holds several matrices, raw counts of all the genes are
preferred.

An `AnnData` holds the matrix as `X`, and a table of its features as `var`. An h5ad file stores one.
It may also hold `layers`, which are other matrices of the same genes, and `.raw`, an earlier matrix
that often has more genes.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import io, sparse

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.annotated import are_counts
from flowcarve.data.files.delimited import open_bytes
from flowcarve.paper.cells.scaled import is_table, read_named

# The feature types that mean a gene, and a pattern for the start of those that mean something else.
GENE_TYPES = ("gene expression", "gex")
OTHER_TYPES = "antibody|adt|protein$|crispr|multiplexing|antigen|peaks|atac|custom"


def read_cells(path: Path, genes_in: str | None) -> AnnData:
    """Return the cells of a 10x or h5ad file, or of a table with genes in its rows or columns."""
    if not is_table(path):
        return read_counts(path)
    if genes_in not in ("rows", "columns"):
        raise FlowcarveError(
            f"{path} is a table, which does not say which way round it is. Set markers.genes_in "
            "(--genes-in) to rows or columns."
        )
    return AnnData(read_named(path, genes_in))


def read_counts(path: Path) -> AnnData:
    """Return the matrix of cells by genes at `path`, with a unique name for each gene."""
    if not path.exists():
        raise FlowcarveError(f"The counts {path} do not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variable names are not unique")
            cells = _read_by_format(path)
            if cells.X is None:
                raise FlowcarveError(f"{path} holds no expression matrix.")
            cells.var_names = pd.Index(cells.var_names.astype(str), name=None)
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # h5py, scipy and pandas each raise their own kinds
        raise FlowcarveError(
            f"{path} cannot be read as a 10x h5 file, a 10x mtx folder or an h5ad file: {error}"
        ) from None
    cells.var_names_make_unique()
    return cells


def _read_by_format(path: Path) -> AnnData:
    """Return the cells and genes of a 10x folder, an h5ad file, or else a 10x h5 file."""
    if path.is_dir():
        return _genes_only(_read_10x_folder(path), path)
    # scanpy is asked for every feature, so that one rule finds the genes in all the formats.
    if path.suffix.lower() != ".h5ad":
        return _genes_only(sc.read_10x_h5(path, gex_only=False), path)
    return _read_h5ad(path)


def _read_h5ad(path: Path) -> AnnData:
    """Return the best of an h5ad file's matrices.

    That is the layer "counts", or else X. But `.raw` is taken if it holds counts, and either has
    more genes or is alone in holding counts. If `.raw` has more genes and is not taken, the
    result's `uns["cut_down"]` is True.
    """
    stored = sc.read_h5ad(path)
    other_features = stored.var_names[~_are_genes(stored.var)]
    raw = None if stored.raw is None else stored.raw.to_adata()
    if "counts" in stored.layers:
        stored.X = stored.layers["counts"]
    if raw is None:
        return _genes_only(stored, path)
    raw = raw[:, ~raw.var_names.isin(other_features)]  # .raw may have lost the features' types
    raw_has_more_genes = raw.n_vars > stored.n_vars - len(other_features)
    if are_counts(raw.X) and (raw_has_more_genes or not are_counts(stored.X)):
        return _genes_only(raw, path)
    cells = _genes_only(stored, path)
    cells.uns["cut_down"] = raw_has_more_genes
    return cells


def _read_10x_folder(folder: Path) -> AnnData:
    """Return the cells and features of a 10x folder, which must hold one sample.

    The files may be of any version, gzipped or not, and with any prefix, such as GEO's
    GSM123_sample_.
    """
    matrices = _files_by_prefix(folder, "matrix.mtx")
    if len(matrices) != 1:
        contents = f"those of several samples: {', '.join(matrices)}" if matrices else "none"
        raise FlowcarveError(f"{folder} must hold one matrix.mtx, but holds {contents}.")
    ((prefix, matrix),) = matrices.items()

    def read_listing(*endings: str) -> pd.DataFrame:
        """Return the table with one of these endings and the matrix's prefix, or the only one."""
        files: dict[str, Path] = {}
        for ending in endings:
            files |= _files_by_prefix(folder, ending)
        if prefix not in files and len(files) != 1:
            raise FlowcarveError(f"{folder} has no {prefix}{endings[-1]} beside {matrix.name}.")
        file = files[prefix] if prefix in files else next(iter(files.values()))
        with open_bytes(file) as handle:
            return pd.read_csv(handle, sep="\t", header=None, dtype=str, keep_default_na=False)

    features = read_listing("genes.tsv", "features.tsv")
    barcodes = read_listing("barcodes.tsv")
    with open_bytes(matrix) as handle:
        counts = sparse.csr_matrix(io.mmread(handle).T, dtype=np.float32)
    if counts.shape != (len(barcodes), len(features)):
        raise FlowcarveError(
            f"{matrix} has {counts.shape[1]:,} rows and {counts.shape[0]:,} columns, but "
            f"{len(features):,} features and {len(barcodes):,} barcodes are listed. Check that "
            "the three files are from one sample."
        )
    names = features.get(1, features[0]).to_numpy()  # the genes' symbols, or else their IDs
    var = features.rename(columns={0: "gene_ids", 1: "gene_symbols", 2: "feature_types"})
    return AnnData(
        counts, obs=pd.DataFrame(index=barcodes[0].to_numpy()), var=var.iloc[:, :3].set_axis(names)
    )


def _files_by_prefix(folder: Path, ending: str) -> dict[str, Path]:
    """Return the files that have this ending, before any ".gz", by the rest of their names."""
    names = {path: path.name.removesuffix(".gz") for path in sorted(folder.glob("[!.]*"))}
    return {
        name.removesuffix(ending): path for path, name in names.items() if name.endswith(ending)
    }


def _genes_only(cells: AnnData, path: Path) -> AnnData:
    """Return the cells without the features that are not genes. The result is never a view."""
    is_gene = _are_genes(cells.var)
    if not is_gene.any():
        raise FlowcarveError(f"{path} holds no gene expression, only other kinds of feature.")
    if is_gene.all() and not cells.is_view:
        return cells
    return cells[:, is_gene].copy()


def _are_genes(var: pd.DataFrame) -> np.ndarray:
    """Return whether each feature is a gene, by its type where the file gives one.

    Antibodies are also known by their names.
    """
    is_gene = ~var.index.astype(str).str.contains(r"TotalSeq|^ADT[-_]|[-_]ADT$", case=False)
    for name in {"feature_types", "feature_type", "modality"} & set(var.columns):
        kinds = var[name].astype(str).str.casefold()
        has_gene_type = kinds.isin(GENE_TYPES)
        if has_gene_type.any():
            is_gene &= has_gene_type.to_numpy()
        else:  # the same column name is also used for biotypes, such as protein_coding
            is_gene &= (~kinds.str.match(OTHER_TYPES)).to_numpy()
    return np.asarray(is_gene)
