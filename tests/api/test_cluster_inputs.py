"""What `infer_clusters` takes and refuses, and what its result writes."""

import pickle
import random
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from anndata import AnnData
from helpers import ROOT, runs
from scipy import sparse
from sklearn.cluster import DBSCAN, KMeans

import flowcarve
from flowcarve import FlowcarveError

X = np.random.default_rng(0).standard_normal((30, 3)) + 9 * np.eye(3)[np.arange(30) % 3]
FRAME = pd.DataFrame(X, [f"r{i}" for i in range(30)], ["a", "b", "<c>$"])


def clusters(*arguments, **options):
    return flowcarve.infer_clusters(*arguments, **{"jobs": 1, "progress": False} | options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"X": FRAME.assign(kind="u")}, "'kind' is not numbers"),
        ({"X": FRAME.assign(b=FRAME.b.mask(FRAME.index == "r4"))}, "'b' is nan in row r4"),
        ({"X": FRAME.set_axis(["a", "a", "b"], axis=1)}, "Two columns are named 'a'"),
        ({"X": X[:3]}, "needs 4 rows"),
        ({"X": "cells.h5ad"}, "must be an array"),
        ({"X": np.ones((9, 2))}, "are the same"),
        ({"X": np.tile(X, 5)}, "components=10, or give sigma"),
        ({"sigma": 1.0, "components": 2}, "sigma cannot be combined with components"),
        ({"sigma": -1}, "sigma must be a number above 0"),
        ({"sigma": [1, 2, 3]}, "covariance matrix of 3 x 3"),
        ({"sigma": np.ones((3, 3))}, "positive definite"),
        ({"X": FRAME, "sigma": FRAME.cov().iloc[::-1, ::-1]}, "different columns"),
        ({"components": 4}, "from 1 to 3"),
        ({"clusterer": "ward"}, r"ward\(k=...\)"),
        ({"clusterer": "leiden"}, "Unknown clusterer"),
        ({"clusterer": "ward(k=30)"}, "k must be"),
        ({"clusterer": np.arange(30) % 3}, "Labels alone will not do"),
        ({"clusterer": KMeans}, "an instance"),
        ({"clusterer": lambda Z: Z}, "a label for each of the 30 rows"),
        ({"clusterer": lambda Z: 1 / 0}, "raised ZeroDivisionError"),
        ({"clusterer": lambda Z: random.choices("ab", k=30)}, "Fix its seed"),
        ({"randomize": -1}, "randomize must be"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(FlowcarveError, match=message):
        clusters(**{"X": X, "clusterer": "ward(k=3)"} | given)


@pytest.mark.slow
def test_every_pair_of_options_works():
    rule = ("ward(k=2)", "kmeans(k=2)", lambda Z: Z[:, 0] > Z[:, 0].mean())
    spaces = {}, {"sigma": 1.0}, {"sigma": np.eye(3) + 0.5}, {"components": 2}
    ways = {}, {"randomize": 0.1}, {"scan": "coarse"}, {"scan": "coarse", "randomize": 0.1}
    for clusterer, space, way in product(rule, spaces, ways):
        row = clusters(X, clusterer, **space, **way).features(names="x0").iloc[0]
        assert row.ci_low < row.estimate < row.ci_high


def test_arrays_and_frames_agree():
    right = clusters(X, "ward(k=3)").pairs
    for given in (FRAME, pl.from_pandas(FRAME), sparse.csr_matrix(X), X.tolist()):
        pd.testing.assert_frame_equal(clusters(given, "ward(k=3)").pairs, right)


def test_a_function_gets_the_frame_and_its_labels_stay():
    result = clusters(FRAME, lambda Z: np.where(Z.a > 4, "high", "low"))
    assert result.labels["r0"] == "high"
    assert result.names == ["high", "low"]
    assert result.features("low", "high").estimate[0] == -result.features().estimate[0] < -8
    with pytest.raises(FlowcarveError, match="two different clusters, of: high, low"):
        result.features("high", "middle")
    with pytest.raises(FlowcarveError, match="'z' is not a feature"):
        result.features(names="z")


def test_rows_in_no_cluster_are_left_out():
    result = clusters(np.vstack([X, [40, 40, 40]]), DBSCAN(3), 1.0, scan="coarse")
    assert result.names == [0, 1, 2]
    assert result.labels.isna().sum() == 1
    assert "Rows in no cluster: 1." in result.summary()


def test_one_cluster_has_nothing_to_test(tmp_path):
    result = clusters(X, lambda Z: np.zeros(30, int))
    result.report(tmp_path / "page.html")
    result.save(tmp_path / "result.zip")
    assert "nothing to test" in flowcarve.load(tmp_path / "result.zip").summary()


@pytest.mark.usefixtures("fixed_labels_allowed")
def test_what_cannot_be_trusted_is_flagged():
    table = FRAME.assign(same=3, rare=[0] * 29 + [1])
    found = clusters(table, lambda Z: np.arange(30) < 5).features().set_index("term")
    assert list(found.status) == ["ok", "ok", "ok", "check", "check"]
    assert np.isnan(found.p_value["same"])
    assert "under 5 rows" in clusters(X, lambda Z: np.arange(30) < 2).pairs.warning[0]

    def fickle(Z):
        return np.arange(30) < 10 + (np.sin(300 * Z[0].sum()) > 0)

    assert "use randomize" in clusters(X, fickle, scan="coarse").pairs.warning[0]
    assert clusters(X, fickle, randomize=0.1).pairs.status[0] == "ok"


def test_a_tie_leaves_no_evidence():
    result = clusters(np.arange(5.0), "average(k=4)", 1.0)
    assert result.pairs.p_value[0] == 1
    assert result.features(1, 2).p_value[0] == 1
    assert result.pairs.warning[0].startswith("a tie decided the clusters")


def test_anndata_is_clustered_on_components_and_its_counts_are_normalised(rng):
    counts = rng.poisson(rng.lognormal(1, 1, (2, 80))[np.arange(40) % 2])
    result = clusters(AnnData(sparse.csr_matrix(counts.astype(np.float32))), "ward(k=2)")
    values = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    right = clusters(values, "ward(k=2)", components=10).features()
    assert list(result.features().p_value) == pytest.approx(list(right.p_value), nan_ok=True)
    assert "X held counts" in result.summary()
    own = AnnData(values, obsm={"X_pca": (np.arange(40) < 15)[:, None] + rng.random((40, 2)) / 9})
    assert clusters(own, "ward(k=2)").pairs.size_a[0] == 15


def test_a_result_is_saved_with_the_features_that_were_asked_for(tmp_path):
    result = clusters(FRAME, "ward(k=3)")
    asked = result.features(2, 1)
    result.save(tmp_path / "result.zip")
    for again in (flowcarve.load(tmp_path / "result.zip"), pickle.loads(pickle.dumps(result))):
        assert again.summary() == result.summary()
        pd.testing.assert_frame_equal(again.features(2, 1), asked)
        pd.testing.assert_series_equal(again.labels, result.labels)
        with pytest.raises(FlowcarveError, match=r"asked for before: \(2, 1\)"):
            again.features(1, 3)
    again.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 2
    assert "&lt;c&gt;$" in page
    assert "<c>" not in page


def test_a_result_of_format_6_opens():
    result = flowcarve.load(ROOT / "tests/stored/clusters-6.zip")
    right = clusters(FRAME, "ward(k=3)")
    pd.testing.assert_frame_equal(result.pairs, right.pairs)
    pd.testing.assert_frame_equal(result.features(1, 2), right.features(1, 2))


@pytest.mark.slow
def test_a_run_is_tracked(tmp_path):
    result = clusters(X, "ward(k=3)", track=tmp_path)
    _, (run,) = runs(f"sqlite:///{tmp_path}/mlflow.db")
    assert run.data.metrics["1 and 2 p_value"] == result.pairs.p_value[0]
