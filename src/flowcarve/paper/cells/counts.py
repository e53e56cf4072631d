"""Single-cell counts from a 10x h5 file, a 10x folder or an h5ad file: genes only, all of them."""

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

GENE_TYPES = ("gene expression", "gex")
OTHER_TYPES = "antibody|adt|protein$|crispr|multiplexing|antigen|peaks|atac|custom"


def read_counts(path: Path) -> AnnData:
    if not path.exists():
        raise FlowcarveError(f"The counts {path} do not exist.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Variable names are not unique")
            cells = _read(path)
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


def _read(path: Path) -> AnnData:
    if path.is_dir():
        return _genes_only(_folder(path), path)
    if path.suffix.lower() != ".h5ad":
        return _genes_only(sc.read_10x_h5(path, gex_only=False), path)
    stored = sc.read_h5ad(path)
    others = stored.var_names[~_are_genes(stored.var)]
    raw = None if stored.raw is None else stored.raw.to_adata()
    if "counts" in stored.layers:
        stored.X = stored.layers["counts"]
    if raw is None:
        return _genes_only(stored, path)
    raw = raw[:, ~raw.var_names.isin(others)]  # .raw may have lost the features' types
    fuller = raw.n_vars > stored.n_vars - len(others)
    if are_counts(raw.X) and (fuller or not are_counts(stored.X)):
        return _genes_only(raw, path)
    cells = _genes_only(stored, path)
    cells.uns["cut_down"] = fuller
    return cells


def _folder(folder: Path) -> AnnData:
    """Any version's files, gzipped or not, and with any prefix, such as GEO's GSM123_sample_."""
    matrices = _ending(folder, "matrix.mtx")
    if len(matrices) != 1:
        found = f"those of several samples: {', '.join(matrices)}" if matrices else "none"
        raise FlowcarveError(f"{folder} must hold one matrix.mtx, but holds {found}.")
    ((prefix, matrix),) = matrices.items()

    def listing(*endings: str) -> pd.DataFrame:
        files = {k: v for ending in endings for k, v in _ending(folder, ending).items()}
        if prefix not in files and len(files) != 1:
            raise FlowcarveError(f"{folder} has no {prefix}{endings[-1]} beside {matrix.name}.")
        with open_bytes(files.get(prefix) or files.popitem()[1]) as handle:
            return pd.read_csv(handle, sep="\t", header=None, dtype=str, keep_default_na=False)

    features, barcodes = listing("genes.tsv", "features.tsv"), listing("barcodes.tsv")
    with open_bytes(matrix) as handle:
        counts = sparse.csr_matrix(io.mmread(handle).T, dtype=np.float32)
    if counts.shape != (len(barcodes), len(features)):
        raise FlowcarveError(
            f"{matrix} has {counts.shape[1]:,} rows and {counts.shape[0]:,} columns, but "
            f"{len(features):,} features and {len(barcodes):,} barcodes are listed."
        )
    names = features.get(1, features[0]).to_numpy()
    var = features.rename(columns={0: "gene_ids", 1: "gene_symbols", 2: "feature_types"})
    return AnnData(
        counts, obs=pd.DataFrame(index=barcodes[0].to_numpy()), var=var.iloc[:, :3].set_axis(names)
    )


def _ending(folder: Path, ending: str) -> dict[str, Path]:
    """The files that have this ending, by their prefix."""
    names = {path: path.name.removesuffix(".gz") for path in sorted(folder.glob("[!.]*"))}
    return {
        name.removesuffix(ending): path for path, name in names.items() if name.endswith(ending)
    }


def _genes_only(cells: AnnData, path: Path) -> AnnData:
    genes = _are_genes(cells.var)
    if not genes.any():
        raise FlowcarveError(f"{path} holds no gene expression, only other kinds of feature.")
    return cells if genes.all() and not cells.is_view else cells[:, genes].copy()


def _are_genes(var: pd.DataFrame) -> np.ndarray:
    """By the features' types where they are given. Antibodies are also known by their names."""
    genes = ~var.index.astype(str).str.contains(r"TotalSeq|^ADT[-_]|[-_]ADT$", case=False)
    for name in {"feature_types", "feature_type", "modality"} & set(var.columns):
        kinds = var[name].astype(str).str.casefold()
        # The same column name is also used for biotypes, such as protein_coding.
        typed = kinds.isin(GENE_TYPES)
        genes &= (typed if typed.any() else ~kinds.str.match(OTHER_TYPES)).to_numpy()
    return np.asarray(genes)
