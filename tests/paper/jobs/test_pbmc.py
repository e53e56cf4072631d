"""The PBMC analysis on real counts, on downloads, and on bad input."""

import functools
import hashlib
import http.server
import subprocess
import tarfile
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import job_runs, snakemake, write_h5ad

from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.cells import download
from flowcarve.paper.cells.counts import read_counts
from flowcarve.paper.jobs import pbmc, preprocess
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import CellFiles, NoSettings
from flowcarve.paper.studies import cells
from flowcarve.tracking.records import Record

pytestmark = pytest.mark.slow


class Host(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if "python" in self.headers["User-Agent"].lower():
            return self.send_error(403)
        return super().do_GET()


@pytest.fixture
def host(tmp_path):
    """Serves `counts` and `labels` under the paper's file names; gives the download settings."""
    served = tmp_path / "served"
    served.mkdir()
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Host, directory=served)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def offer(counts, labels):
        (served / download.COUNTS).write_bytes(counts.read_bytes())
        with tarfile.open(served / download.ARCHIVE, "w:gz") as archive:
            archive.add(labels, download.MEMBER)
        sums = {
            f"{name}_sha256": hashlib.sha256(path.read_bytes()).hexdigest()
            for name, path in (("counts", counts), ("labels", labels))
        }
        return {
            "url": f"http://127.0.0.1:{server.server_port}",
            "folder": str(tmp_path / "got"),
        } | sums

    yield offer
    server.shutdown()
    server.server_close()


def test_downloads_are_checked_and_absent_ones_explained(host, tmp_path):
    (tmp_path / "a").write_text("counts")
    (tmp_path / "b").write_text("labels")
    where = host(tmp_path / "a", tmp_path / "b") | {"folder": tmp_path / "got"}
    with pytest.raises(FlowcarveError, match=r"(?s)save it as .*got.*\.h5.*save it as .*tar\.gz"):
        download.fetch(**where | {"url": where["url"] + "/gone"})
    with pytest.raises(FlowcarveError, match="SHA-256"):
        download.fetch(**where | {"counts_sha256": "0" * 64})
    assert not list((tmp_path / "got").iterdir())
    with pytest.raises(FlowcarveError, match=r"cell_types\.csv.*SHA-256"):
        download.fetch(**where | {"labels_sha256": "0" * 64})
    # The files are now in place, as a user would have put them, and no host is needed.
    paths = download.fetch(**where | {"url": where["url"] + "/gone"})
    assert [path.read_text() for path in paths] == ["counts", "labels"]


@pytest.mark.long
def test_pbmc3k_served_as_the_papers_data(real_data, host, tmp_path):
    where = host(real_data / "pbmc3k/counts.h5", real_data / "pbmc3k/labels_azimuth.csv")
    settings = {
        "counts": "paper",
        "download": where,
        "label_column": "predicted.celltype.l2",
        "classes": ["B naive", "B memory"],
    }
    snakemake(tmp_path, {"pbmc": settings}, "pbmc")
    table = pd.read_csv(tmp_path / "out/tables/pbmc.csv")
    assert set(table.cells) == {305}
    assert table.estimate.abs().to_numpy() == pytest.approx(
        [2.52, 1.90, 0.77, 0.31, 0.97, 0.40], abs=0.005
    )
    assert table.naive_p_value.to_numpy() == pytest.approx(
        [0, 0, 0.002, 0.143, 0, 0.060], abs=0.0005
    )
    assert (table.p_value[[0, 1, 2, 4]] <= 0.02).all()
    assert 0.05 <= table.p_value[3] <= 0.3
    assert 0.03 <= table.p_value[5] <= 0.2
    assert table.printed_p_value[2] == 0.783

    rows = storage.load(tmp_path / "out/work/pbmc/0/rows.zip", "rows")
    authors = {"authors_p_value": 0.456, "authors_ci_low": -1.0, "authors_ci_high": 1.0}
    storage.save(tmp_path / "rows", "rows", [row | authors for row in rows])
    outputs = {
        name: tmp_path / f"table.{name}" for name in ("csv", "markdown", "latex", "png", "pdf")
    }
    pbmc.table(
        Job(
            {"data": [tmp_path / "out/work/pbmc/cells.zip"], "rows": [tmp_path / "rows"]},
            outputs,
            NoSettings(),
            Record("", "", tags={"study": "pbmc"}),
            1,
        )
    )
    assert "Authors' way p" in outputs["markdown"].read_text()
    assert "| 0.456 |" in outputs["markdown"].read_text()


def test_pbmc3k_served_as_the_authors_scaled_matrix(real_data, host, tmp_path):
    counts, labels = real_data / "pbmc3k/counts.h5", real_data / "pbmc3k/labels_azimuth.csv"
    where = host(counts, labels)
    raw = read_counts(counts)
    barcodes = cells.quality_control(raw).obs_names
    kinds = pd.read_csv(labels, index_col=0)["predicted.celltype.l2"]
    kinds = kinds.set_axis(kinds.index.str.removesuffix("-1") + "-1").reindex(barcodes)
    in_b = kinds.str.startswith("B ", na=False)  # B intermediate cells are in neither class
    scaled = cells.prepare(raw, kinds.where(kinds == "B naive", "rest")[in_b], ("B naive", "rest"))
    table = pd.DataFrame(scaled.expression, barcodes[in_b]).add_prefix("gene")
    served = tmp_path / "served/matrix.zip"
    with zipfile.ZipFile(served, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("matrix.csv", table.to_csv(quoting=2))
        archive.writestr("__MACOSX/._matrix.csv", "")
    blob = subprocess.check_output(["git", "hash-object", served], text=True).strip()
    authors = {"url": f"{where['url']}/matrix.zip", "folder": where["folder"], "git_blob": blob}
    settings = {
        "counts": "authors",
        "download": where,
        "authors": authors,
        "labels": None,
        "label_column": "predicted.celltype.l2",
        "classes": ["B naive", "B memory"],
    }
    wrong = CellFiles(**settings | {"authors": authors | {"git_blob": "0" * 40}})
    with pytest.raises(FlowcarveError, match="not the authors' file"):
        preprocess.run(Job({}, {}, wrong, Record("", ""), 1))
    assert not list((tmp_path / "got").iterdir())
    snakemake(tmp_path, {"pbmc": settings}, "out/work/pbmc/0/selected.zip")
    data = storage.load(tmp_path / "out/work/pbmc/cells.zip", "cells")
    wanted = kinds[in_b].isin(settings["classes"]).to_numpy()
    assert np.array_equal(data["expression"], scaled.expression[wanted])
    assert len(data["labels"]) == 305
    assert data["labels"].sum() == 62
    assert data["is_papers"]
    assert not (tmp_path / "got" / download.COUNTS).exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": "absent.h5"}, "absent.h5"),
        ({"colour": "red"}, "'colour' was unexpected"),
        ({"classes": ["a", "z"]}, "No class is named 'z'"),
        ({"classes": ["a", "few"]}, "'few' has 3 members"),
        ({}, "separation"),
    ],
)
def test_bad_input_names_the_cause_and_writes_no_table(tmp_path, rng, change, message):
    kinds = np.array(["a"] * 30 + ["b"] * 30 + ["few"] * 3)
    values = rng.standard_normal((63, 20)) + 9 * (kinds == "b")[:, None]
    write_h5ad(
        AnnData(values, pd.DataFrame({"kind": kinds}, [f"c{i}" for i in range(63)])),
        tmp_path / "cells.h5ad",
    )
    settings = {"counts": "cells.h5ad", "label_column": "kind", "classes": ["a", "b"]}
    output = snakemake(tmp_path, {"pbmc": settings | change}, "pbmc", ok=False)
    assert message in output
    assert "Traceback" not in output
    assert not (tmp_path / "out/tables").exists()
    assert not list(tmp_path.rglob("*.part*"))
    if message == "separation":
        found = job_runs(f"sqlite:///{tmp_path}/out/mlflow.db")
        assert [
            message in run.data.tags["error"] for run in found if run.info.status == "FAILED"
        ] == [True]
