"""The target `markers`, from a table of counts to its genes, figure and MLflow runs."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import job_runs, snakemake
from sklearn.metrics import adjusted_rand_score

import flowcarve

pytestmark = pytest.mark.slow


def test_markers_by_a_scan_of_a_users_own_cells(tmp_path, rng):
    rates = np.tile(rng.lognormal(1.5, 0.5, (300, 1)), 61)
    rates[:30, :30] *= 8
    rates[:, 60] = 0.01  # an empty well
    counts = pd.DataFrame(rng.poisson(rates)).add_prefix("cell").add_prefix("=gene", axis=0)
    counts.to_csv(tmp_path / "counts.csv")
    own = {"counts": "counts.csv", "clusterer": "ward(k=2)", "components": 3}
    failed = snakemake(tmp_path, {"markers": own}, "markers", ok=False)
    assert "Set markers.genes_in" in failed
    snakemake(tmp_path, {"markers": own | {"genes_in": "rows"}}, "markers")
    out = tmp_path / "out/markers"
    labels, genes = (pd.read_csv(out / name) for name in ("clusters.csv", "genes.csv"))
    assert adjusted_rand_score(labels.cluster, np.arange(60) < 30) == 1
    assert genes.gene[0] == "'=gene0"
    assert len(genes) == 300
    assert (genes.fdr[:30] < 0.05).all()
    assert (genes.estimate[:30] > 1).all()
    assert list(flowcarve.load(out / "result.zip").features().p_value) == pytest.approx(
        genes.p_value
    )
    assert "60 of 61 cells passed" in (out / "markers.md").read_text()
    assert (out / "markers.png").stat().st_size > 10_000
    finished = [
        run
        for run in job_runs(f"sqlite:///{tmp_path}/out/mlflow.db")
        if run.info.status == "FINISHED"
    ]
    stages = {run.data.tags["stage"] for run in finished}
    assert stages == {"marker_cells", "marker_clusters", "marker_tests", "marker_table"}


def test_markers_by_count_splitting_are_the_default(tmp_path):
    snakemake(tmp_path, {"markers": {"compare_to": "bulk_labels"}}, "markers")
    out = tmp_path / "out/markers"
    genes = pd.read_csv(out / "genes.csv")
    assert {"CD79A", "NKG7", "CD3D"} <= set(genes.gene[(genes.fdr < 1e-3) & (genes.score > 0)])
    markers = flowcarve.Markers(anndata.read_h5ad(out / "cells.h5ad"))
    assert "CD19+ B" in set(markers.agreement.label)
    assert "stand-in" in (out / "report.html").read_text().lower()
    assert (out / "embedding.png").stat().st_size > 10_000
    stages = {run.data.tags["stage"] for run in job_runs(f"sqlite:///{tmp_path}/out/mlflow.db")}
    assert stages == {"marker_cells", "marker_tests", "marker_table"}
