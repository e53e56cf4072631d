"""The same cells, stored in the ways that they are shared, give the same matrix."""

import gzip

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import write_h5ad
from scipy import io, sparse

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.cells.counts import read_counts
from flowcarve.paper.studies import cells

GENES = ["MT-CO1", "TWICE", "TWICE", *(f"G{j}" for j in range(297))]
IDS = [f"ENSG{j:011}" for j in range(302)]
FEATURES = pd.DataFrame(
    {
        "gene_symbols": [*GENES, "CD3", "CD19"],
        "feature_types": ["Gene Expression"] * 300 + ["Antibody Capture"] * 2,
    },
    IDS,
)
BARCODES = [f"C{i}-1" for i in range(30)]
LABELS = pd.Series(["a", "b"] * 15, BARCODES)
COUNTS = np.random.default_rng(0).poisson(3, (30, 302)).astype(np.float32)
COUNTS[:4, 0], COUNTS[:, 300:] = 200, 5_000  # four dying cells, which the antibodies would hide


def expected():
    values = COUNTS[4:, :300]
    values = np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))
    return (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)


def prepared(path):
    return cells.prepare(read_counts(path), LABELS, ("a", "b"))


def write_folder(folder, prefix="", listing="features", packed=False):
    io.mmwrite(folder / f"{prefix}matrix.mtx", sparse.coo_matrix(COUNTS.T.astype(int)))
    FEATURES.to_csv(folder / f"{prefix}{listing}.tsv", sep="\t", header=False)
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(BARCODES))
    for path in list(folder.iterdir()) if packed else []:
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


@pytest.mark.parametrize("prefix", ["", "GSM123_donor1_"])
@pytest.mark.parametrize("listing", ["features", "genes"])
@pytest.mark.parametrize("packed", [False, True])
def test_10x_folders(tmp_path, prefix, listing, packed):
    write_folder(tmp_path, prefix, listing, packed)
    data = prepared(tmp_path)
    assert np.allclose(data.expression, expected(), atol=1e-3)
    assert not data.notes


def test_a_folder_of_several_samples_is_refused(tmp_path):
    write_folder(tmp_path, "GSM1_")
    write_folder(tmp_path, "GSM2_")
    with pytest.raises(FlowcarveError, match="several samples: GSM1_, GSM2_"):
        read_counts(tmp_path)


def cut_down(stored, layer):
    stored.raw = stored
    stored = stored[:, 50:120].copy()
    if layer:
        stored.layers["counts"], stored.X = stored.X, np.log1p(stored.X)
    return stored


def by_symbol(stored):
    stored.var = stored.var.set_index("gene_symbols").rename_axis(None)
    return stored


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    "change",
    [lambda s: s, by_symbol, lambda s: cut_down(s, False), lambda s: cut_down(s, True)],
    ids=["ids", "repeated symbols", "variable genes", "variable genes with a layer"],
)
def test_h5ad_files(tmp_path, change):
    stored = AnnData(sparse.csr_matrix(COUNTS), pd.DataFrame(index=BARCODES), FEATURES.copy())
    write_h5ad(change(stored), tmp_path / "cells.h5ad")
    assert np.allclose(prepared(tmp_path / "cells.h5ad").expression, expected(), atol=1e-3)


def test_without_symbols_the_skipped_filter_is_reported(tmp_path):
    var = pd.DataFrame({"feature_type": "protein_coding"}, IDS[:300])
    write_h5ad(AnnData(COUNTS[:, :300], pd.DataFrame(index=BARCODES), var), tmp_path / "c.h5ad")
    data = prepared(tmp_path / "c.h5ad")
    assert data.expression.shape == (30, 300)
    assert "No mitochondrial gene" in data.notes[0]
