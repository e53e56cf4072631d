"""Tests after clustering: against published values, libraries, scans and simulations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import adjusted_rand_score

import flowcarve
from flowcarve.analysis.clusters import plan, select
from flowcarve.analysis.options import Options
from flowcarve.data.points import Measurements, Points
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import row_of
from flowcarve.models.clusters import MeanDifference

SIGMA = 9.211972814


def clustered(points, clusterer, options):
    return plan(select(points, clusterer, options), options)


def clusters(*arguments, **options):
    return flowcarve.infer_clusters(*arguments, **{"jobs": 1, "progress": False} | options)


def blobs(rng, gap=8.0, rows=45, columns=4):
    return 50 + rng.standard_normal((rows, columns)) + gap * np.eye(columns)[np.arange(rows) % 3]


def by_scipy(Z):
    labels = hierarchy.fcluster(hierarchy.linkage(pdist(Z) ** 2, "average"), 5, "maxclust")
    return 1 + pd.factorize(labels)[0]


@pytest.fixture
def penguins(real_data):
    table = pd.read_csv(real_data / "tables/penguins.csv").dropna()
    return table.query("sex == 'female' and year < 2009")[["bill_length_mm", "flipper_length_mm"]]


@pytest.mark.parametrize(
    "clusterer", ["average(k=5)", pytest.param(by_scipy, marks=pytest.mark.slow)]
)
def test_the_penguins_have_clusterpvals_and_cadets_values(penguins, clusterer):
    result = clusters(penguins, clusterer, SIGMA)
    assert list(result.labels.value_counts(sort=False)) == [40, 12, 38, 16, 1]
    pairs = result.pairs.set_index(["a", "b"]).loc[[(1, 2), (1, 3), (2, 3), (3, 4)]]
    assert list(pairs.distance) == pytest.approx([10.114334, 24.534076, 33.733727, 19.363306])
    assert list(pairs.p_value) == pytest.approx([0.5935, 3.7493e-14, 0.074985, 2.4512e-6], 2e-4, 0)
    right = {(1, 2): (0.68037, 0.56041), (1, 3): (0.39096, 2.2e-21), (3, 4): (0.86823, 3.0e-6)}
    for pair, (bill, flipper) in right.items():
        found = result.features(*pair).p_value
        assert found[0] == pytest.approx(bill, abs=1e-5)
        assert found[1] == pytest.approx(flipper, rel=0.02, abs=0)


@pytest.mark.parametrize("randomize", [0, 0.3])
@pytest.mark.parametrize("method", ["ward", "average"])
def test_a_linkages_closed_form_is_where_the_clusters_come_out_again(rng, method, randomize):
    points = Points.of(Measurements.of(blobs(rng, 2.0, 30)), None, None)
    tester = clustered(points, f"{method}(k=3)", Options(randomize=randomize))
    scanning, nu = tester._method(0, 1), tester._nu(0, 1)
    for feature in range(2):
        line = scanning.seen(MeanDifference.of_feature(points, nu, feature).lines[0])
        (low, high), s = scanning.event.pieces(line), rng.standard_cauchy(150)
        inside = ((low < s[:, None]) & (s[:, None] < high)).any(axis=1)
        assert 0 < inside.mean() < 1
        assert list(inside) == list(scanning.event.along(line, s, rng)[0])


def test_ward_gives_the_answers_of_scikit_learns(rng):
    X = blobs(rng, 3.0, 24)
    own, theirs = (clusters(X, each) for each in ("ward(k=2)", AgglomerativeClustering(2)))
    assert adjusted_rand_score(own.labels, theirs.labels) == 1
    assert own.pairs.p_value[0] == pytest.approx(theirs.pairs.p_value[0], rel=1e-3)
    rows = [each.features(*each.labels.unique(), "x0").iloc[0, 1:5] for each in (own, theirs)]
    assert list(rows[0]) == pytest.approx(list(rows[1]), rel=1e-3)


def test_kmeans_finds_scikit_learns_clusters(rng):
    X = blobs(rng, 4.0, 90)
    labels = clusters(X, "kmeans(k=3)").labels
    assert adjusted_rand_score(labels, KMeans(3, n_init=20, random_state=0).fit_predict(X)) == 1


@pytest.mark.usefixtures("fixed_labels_allowed")
@pytest.mark.parametrize("randomize", [0, 0.5])
def test_fixed_labels_give_the_classical_answers(rng, randomize):
    root = rng.standard_normal((3, 3))
    X, covariance = rng.standard_normal((20, 3)) @ root.T, root @ root.T
    result = clusters(X, lambda Z: np.arange(20) < 8, covariance, randomize=randomize, level=0.9)
    gap, share = X[:8].mean(axis=0) - X[8:].mean(axis=0), 1 / 8 + 1 / 12
    chi2 = gap @ np.linalg.solve(covariance, gap) / share
    assert result.pairs.p_value[0] == pytest.approx(stats.chi2.sf(chi2, 3), rel=2e-3)
    table, errors = result.features(True, False), np.sqrt(share * covariance.diagonal())
    assert list(table.p_value) == pytest.approx(2 * stats.norm.sf(abs(gap) / errors), rel=1e-4)
    assert list(table.ci_high) == pytest.approx(gap + stats.norm.isf(0.05) * errors, abs=1e-4)
    assert list(table.fdr) == pytest.approx(stats.false_discovery_control(table.p_value))


def test_without_sigma_the_naive_test_is_students(rng):
    result = clusters(X := blobs(rng), "ward(k=3)")
    right, table = (
        stats.ttest_ind(X[result.labels == 3], X[result.labels == 1]),
        result.features(3, 1),
    )
    assert list(table.naive_p_value) == pytest.approx(right.pvalue, abs=0)
    assert list(table.naive_ci_low) == pytest.approx(right.confidence_interval().low)
    assert "conservative" in result.summary()
    assert list(table.p_value < 0.05) == [True, False, True, False]


@pytest.mark.parametrize(
    ("clusterer", "randomize"), [("ward(k=3)", 0), ("ward(k=3)", 0.2), ("kmeans(k=2)", 0.2)]
)
@pytest.mark.slow
def test_p_values_are_uniform_without_clusters(rng, clusterer, randomize):
    found = []
    for seed in range(120):
        points = Points.of(Measurements.of(rng.standard_normal((20, 2))), 1.0, None)
        options = Options(randomize=randomize, seed=seed, jobs=1, progress=False)
        tester = clustered(points, clusterer, options)
        row = tester._feature(tester._method(0, 1), tester._nu(0, 1), 0, [])
        found.append((tester.pair((0, 1))["p_value"], row["p_value"], row["naive_p_value"]))
        assert (row["p_value"] > 0.05) <= (row["ci_low"] < 0 < row["ci_high"])
    pair, feature, naive = (stats.kstest(p, "uniform").pvalue for p in np.transpose(found))
    assert min(pair, feature) > 0.002 > naive


def test_a_near_tie_does_not_make_every_feature_significant(rng):
    """The data are moved to just inside an edge of their own region."""
    X = rng.standard_normal((60, 30))
    points = Points.of(Measurements.of(X), None, 3)
    tester = clustered(points, "ward(k=2)", Options())
    nu, event = tester._nu(0, 1), tester._method(0, 1).event
    (line,) = MeanDifference.of_all(points, nu, "").lines
    low = event.pieces(line)[0]
    Z = line.responses(np.array([low[low < 0].max() + 1e-5]), rng)[0].reshape(60, 3)
    points = Points.of(
        Measurements(X, points.features.names, points.features.index, scores=Z), None, 3
    )
    tester = clustered(points, "ward(k=2)", Options(jobs=1, progress=False))
    equal_tailed = Scanning(tester._method(0, 1).event)
    lines = [MeanDifference.of_feature(points, nu, j).lines[0] for j in range(30)]
    assert (
        np.mean([row_of(equal_tailed, each, 0.95, 0)[0]["p_value"] < 0.05 for each in lines]) > 0.9
    )
    assert (tester.features(0, 1, np.arange(30)).p_value > 0.05).all()


def test_units_and_jobs_make_no_difference(rng):
    X = blobs(rng, 3.0)
    first = clusters(X, "kmeans(k=3)", randomize=0.2).features(1, 2)
    assert first.equals(clusters(X, "kmeans(k=3)", randomize=0.2, jobs=2).features(1, 2))
    plain, moved = (clusters(Z, "ward(k=3)").features(1, 2) for Z in (X, 1e-6 * (X + 1e5)))
    assert list(moved.p_value) == pytest.approx(list(plain.p_value), rel=1e-5)
    assert list(moved.ci_low) == pytest.approx(list(1e-6 * plain.ci_low), rel=1e-4)


@pytest.mark.slow
def test_genes_differ_between_cell_lines_and_not_within_a_mixture(real_data, monkeypatch):
    from benchmarks.clustering import cell_lines, variable

    monkeypatch.setenv("FLOWCARVE_TEST_DATA", str(real_data))
    groups = cell_lines()
    for name, k in (("three lines", 3), ("0.0 0.0", 2), ("0.33 0.33", 2), ("H1975", 2)):
        X = variable(groups[name])
        table = clusters(X, f"ward(k={k})").features(1, 2, X.var_names[::10])
        own, by_t = (table[["p_value", "naive_p_value"]] < 0.05).mean()
        assert own > 0.8 * by_t > 0.4 if k == 3 else own <= 0.07 < by_t


@pytest.mark.parametrize("law", ["lognormal", "exponential"])
@pytest.mark.slow
def test_one_skewed_population_is_seldom_called_two_clusters(law):
    data_sets = (getattr(np.random.default_rng(seed), law)(size=(150, 3)) for seed in range(80))
    results = (flowcarve.infer_clusters(X, "ward(k=2)", jobs=1) for X in data_sets)
    rejected = sum(result.pairs.p_value[0] < 0.05 for result in results)
    assert rejected <= stats.binom.ppf(0.99, 80, 0.05)


def test_a_small_tight_cluster_is_still_found_and_a_lone_outlier_is_not(rng):
    X = rng.normal(size=(200, 3))
    X[:15, 0] += 9
    assert flowcarve.infer_clusters(X, "ward(k=2)").pairs.p_value[0] < 0.01
    X[0, 0] = 200
    result = flowcarve.infer_clusters(X, "ward(k=2)")
    assert result.pairs.p_value[0] > 0.3
    assert result.features(1, 2).p_value[0] > 0.2


def test_a_clusterer_that_does_not_cluster_again_is_refused(rng):
    X = pd.DataFrame(rng.normal(size=(60, 2)))
    fitted = KMeans(2, n_init=1, random_state=0).fit(X.to_numpy())
    stored = pd.Series(fitted.labels_)
    for clusterer in (lambda X: fitted.labels_, lambda X: stored[X.index]):
        with pytest.raises(flowcarve.FlowcarveError, match="same labels whatever the data"):
            flowcarve.infer_clusters(X, clusterer)
    with pytest.raises(flowcarve.FlowcarveError, match="Give the estimator itself"):
        flowcarve.infer_clusters(X, fitted.predict)
