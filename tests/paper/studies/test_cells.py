import numpy as np
import pandas as pd
import pytest
from helpers import write_h5ad

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.cells.counts import read_counts
from flowcarve.paper.cells.labels import match_labels, read_labels
from flowcarve.paper.studies import cells

BARCODES = pd.Index(["AAC-1", "CCG-1", "GGT-1", "TTA-1"])
LABELS = "barcode,type\nCCG-1,naïve\nAAC-1,memory\nGGT-1,other\n"


@pytest.mark.parametrize(
    "content",
    [
        LABELS.encode("utf-16"),
        LABELS.replace(",", ";").encode("cp1252"),
        LABELS.replace("-1", "").encode(),
        LABELS.replace("-1", ".1").upper().encode(),
        LABELS.replace("barcode", "").encode(),
        LABELS.replace("barcode,", "").encode(),
        f"Annotations\n\n{LABELS.replace(',', ' , ')}".encode(),
        '"","barcode","type"\n"1","CCG-1","naïve"\n"2","AAC-1","memory"\n"3","GGT-1","x"\n'.encode(),
    ],
)
def test_labels_as_people_save_them(tmp_path, content):
    (tmp_path / "labels.csv").write_bytes(content)
    labels = read_labels(tmp_path / "labels.csv", "type")
    assert list(match_labels(BARCODES, labels, ("naïve", "memory"))) == [1, 0, -1, -2]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (pd.Series(["a", "b"], ["x", "y"]), "No barcode"),
        (pd.Series(["a", "b"], ["AAC-2", "CCG-2"]), "No barcode"),
        (pd.Series(["a", "c"], ["AAC", "CCG"]), "No class is named 'b'. There are: 'a', 'c'"),
        (pd.Series(["a", "b"], ["AAC", "AAC-1"]), "two different labels"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(FlowcarveError, match=message):
        match_labels(BARCODES, labels, ("a", "b"))


def test_normalised_values_are_not_normalised_again():
    given = cells.stand_in()
    classes = ("CD14+ Monocyte", "Dendritic")
    data = cells.prepare(given, given.obs.bulk_labels, classes)
    expected = (given.X - given.X.mean(axis=0)) / given.X.std(axis=0, ddof=1)
    assert not data.raw_counts
    assert np.allclose(
        data.expression, np.minimum(expected, 10)[given.obs.bulk_labels.isin(classes)], atol=1e-3
    )
    assert data.labels.sum() == (given.obs.bulk_labels == "Dendritic").sum()


@pytest.mark.parametrize(
    ("h5", "folder"),
    [
        ("3.0.0/filtered_feature_bc_matrix.h5", "3.0.0/filtered_feature_bc_matrix"),
        ("1.2.0/filtered_gene_bc_matrices_h5.h5", "1.2.0/filtered_gene_bc_matrices/hg19_chr21"),
    ],
)
def test_the_three_formats_agree(real_data, tmp_path, h5, folder):
    first = read_counts(real_data / "tenx" / h5)
    write_h5ad(first, tmp_path / "cells.h5ad")
    for path in (real_data / "tenx" / folder, tmp_path / "cells.h5ad"):
        assert np.array_equal(read_counts(path).X.toarray(), first.X.toarray())


def test_unreadable_counts(real_data):
    with pytest.raises(FlowcarveError, match="genome"):
        read_counts(real_data / "tenx/1.2.0/multiple_genomes.h5")
    with pytest.raises(FlowcarveError, match="cannot be read"):
        read_counts(real_data / "tables/wage.csv")


@pytest.mark.slow
def test_variable_genes_are_seurats(real_data):
    kept = cells.quality_control(read_counts(real_data / "pbmc3k/counts.h5"))
    # Seurat's tutorial also drops the cells with 2,500 genes or more.
    kept = kept[kept.X.getnnz(axis=1) < 2_500].copy()
    ours = {name.replace("_", "-") for name in kept.var_names[cells.variable_genes(kept)]}
    assert (
        len(ours & set((real_data / "pbmc3k/seurat_vst_2000_genes.txt").read_text().split()))
        >= 1_995
    )
