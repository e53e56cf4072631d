"""Marker genes by count splitting: the split, the test, and scanpy's habits."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import statsmodels.api as sm
from helpers import write_h5ad
from scipy import sparse, stats
from sklearn.cluster import KMeans

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.analysis.leiden import leiden
from flowcarve.inference.rate_ratios import RateRatios
from flowcarve.models.count_splitting import dispersions, split

KINDS = np.arange(240) % 2


def negative_binomial(rng, means, size):
    return sparse.csr_matrix(rng.poisson(means * rng.gamma(size, 1 / size, means.shape)), dtype="f")


def two_kinds(change=6.0):
    """The first 20 of 400 genes are higher in the second kind of cell."""
    rng = np.random.default_rng(0)
    means = np.outer(rng.lognormal(0, 0.4, 240), rng.lognormal(0.5, 0.5, 400))
    means[KINDS == 1, :20] *= change
    cells = anndata.AnnData(negative_binomial(rng, means, 3))
    cells.var_names = [f"gene{j}" for j in range(400)]
    cells.obs["kind"] = pd.Categorical(np.array(["T/NK", "B"])[KINDS])
    return cells


def two_means(half):
    values = half.X.toarray()
    logs = np.log1p(1e3 * values / values.sum(axis=1, keepdims=True))
    return KMeans(2, n_init=3, random_state=0).fit_predict(logs)


def found(cells, clusterer=two_means, **options):
    flowcarve.infer_markers(cells, clusterer, progress=False, **options)
    return flowcarve.Markers(cells, options.get("key_added"))


def test_the_halves_add_up_and_are_uncorrelated_at_each_groups_own_dispersion(rng):
    groups = np.arange(4_000) % 2
    sizes = np.where(groups, 0.5, 10)[:, None]
    counts = negative_binomial(rng, np.full((4_000, 300), 4.0), sizes)
    one_batch = np.zeros(4_000, dtype=int)
    assert dispersions(counts, groups, one_batch).mean(axis=1) == pytest.approx([0.1, 2], rel=0.05)
    first, second = (half.toarray() for half in split(counts, groups, one_batch, rng))
    assert (first + second == counts.toarray()).all()
    for group in (0, 1):
        a, b = (stats.zscore(half[groups == group]) for half in (first, second))
        assert abs((a * b).mean()) < 0.01  # a Poisson split would give 0.17 and 0.8


def test_the_test_is_the_likelihood_ratio_of_a_poisson_regression(rng):
    labels = (np.arange(300) < 100).astype(int)
    counts = rng.binomial(6, np.where(labels, 0.3, 0.2)[:, None] ** [1, 1.2, 0.1])  # not dispersed
    ratios = RateRatios.of(sparse.csr_matrix(counts), labels, 0 * labels, [(1, None)])
    statistics = ratios.test(np.zeros((1, 1)))[0][0]
    for j, y in enumerate(counts.T):
        design = sm.add_constant(labels)
        fit = sm.GLM(y, design, sm.families.Poisson(), exposure=counts.sum(axis=1)).fit()
        assert ratios.log_ratios[0, j] == pytest.approx(fit.params[1])
        assert statistics[j] ** 2 == pytest.approx(fit.null_deviance - fit.deviance, rel=1e-5)


def test_an_intervals_ends_are_the_ratios_that_are_just_rejected(rng):
    counts = negative_binomial(rng, np.ones((90, 1)) * np.geomspace(0.01, 1e4, 80), 1)
    ratios = RateRatios.of(counts, np.arange(90) % 6, np.arange(90) // 50, [(0, None), (1, 2)])
    for ends, side in zip(ratios.intervals(0.9), (ratios.first, ratios.second), strict=True):
        assert (np.isfinite(ends) == (side > 0)).all()
        assert ratios.test(np.where(side > 0, ends, 0))[1][side > 0] == pytest.approx(0.1, rel=1e-3)


def test_a_batch_that_is_mixed_up_with_the_clusters_makes_no_markers(rng):
    labels = np.arange(400) % 2
    batches = (rng.random(400) < np.where(labels, 0.8, 0.2)).astype(int)
    counts = negative_binomial(rng, 3 * np.exp(np.outer(batches, rng.normal(0, 1, 1_000))), 2)
    p_values = [
        RateRatios.of(counts, labels, given, [(1, 0)]).test(np.zeros((1, 1)))[1]
        for given in (batches, 0 * batches)
    ]
    assert 0.025 < (p_values[0] < 0.05).mean() < 0.065
    assert (p_values[1] < 0.05).mean() > 0.5


def test_real_markers_are_found_and_do_not_drag_the_other_genes_down():
    markers = found(two_kinds(), compare_to="kind")
    assert sorted(markers.agreement.label) == ["B", "T/NK"]
    assert markers.agreement.share.min() > 0.98
    cluster = markers.agreement.label.eq("B").idxmax()
    table = markers.table[markers.table.cluster == cluster]
    real, rest = table[:20], table[20:]
    assert set(real.gene) == {f"gene{j}" for j in range(20)}
    assert ((real.ci_low < np.log2(6)) & (np.log2(6) < real.ci_high)).mean() >= 0.85
    assert (rest.p_value < 0.05).mean() < 0.08


def test_one_population_has_no_markers():
    table = found(two_kinds(change=1)).table
    assert (table.p_value < 0.05).mean() < 0.08
    assert table.fdr.min() > 0.05


def test_every_place_and_form_of_the_counts_gives_one_answer():
    cells = two_kinds()
    before = cells.X.copy()
    expected = found(cells).table
    assert (before != cells.X).nnz == 0
    for matrix in (before.toarray().astype(int), before.tocsc(), sparse.csr_array(before)):
        assert found(anndata.AnnData(matrix, var=cells.var)).table.equals(expected)
    cells.layers["counts"] = before
    cells.raw = cells.copy()
    sc.pp.log1p(cells)
    assert found(cells, layer="counts").table.equals(expected)
    assert found(cells[:, :50].copy(), use_raw=True).table.equals(expected)
    with pytest.raises(FlowcarveError, match="give layer='counts'"):
        found(cells)


def test_scanpy_reads_and_draws_the_result_and_it_survives_a_file(tmp_path):
    cells = two_kinds()
    markers = found(cells, compare_to="kind")
    frame = sc.get.rank_genes_groups_df(cells, None)
    assert list(frame.names) == list(markers.table.gene)
    assert list(frame.pvals_adj) == list(markers.table.fdr)
    assert list(frame.pct_nz_group) == list(markers.table.share_expressing)
    assert sc.pl.rank_genes_groups_dotplot(cells, n_genes=3, show=False)
    write_h5ad(cells, tmp_path / "cells.h5ad")
    loaded = flowcarve.Markers(anndata.read_h5ad(tmp_path / "cells.h5ad"))
    assert loaded.summary() == markers.summary()
    assert "say nothing about other donors" in " ".join(loaded.summary().split())


def test_a_copy_a_key_and_a_pair_follow_scanpy():
    cells = two_kinds()
    options = {"key_added": "mine", "groups": [1], "reference": 0, "progress": False}
    changed = flowcarve.infer_markers(cells, two_means, copy=True, **options)
    assert not cells.uns
    assert list(cells.obs) == ["kind"]
    assert changed.uns["mine"]["names"].dtype.names == ("1",)
    assert list(changed.obs["mine"].cat.categories) == ["0", "1"]


def test_one_cluster_gives_an_empty_table_and_says_why():
    markers = found(two_kinds(), lambda half: np.zeros(half.n_obs))
    assert markers.table.empty
    assert "one cluster" in markers.summary()


def test_names_stay_text_in_the_page(tmp_path):
    cells = two_kinds()
    cells.var_names = ["<b>$\\x$", *cells.var_names[1:]]
    found(cells).report(tmp_path / "page.html")
    assert "<b>" not in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "kind"}, "made from these same counts"),
        ({"clusterer": "kind"}, "made from these same counts"),
        ({"clusterer": lambda half: half.obs["kind"]}, "ignores the counts"),
        ({"clusterer": lambda half: KINDS}, "ignores the counts"),
        ({"clusterer": lambda half: half.obsm["X_pca"]}, "no embedding"),
        ({"clusterer": lambda half: KINDS[1:]}, "a label for each of the 240 cells"),
        ({"resolution": 2}, "resolution cannot be combined"),
        ({"batch": "donor"}, "not a column of adata.obs"),
        ({"reference": "7"}, "no cluster '7'"),
        ({"use_raw": True}, "adata.raw is empty. adata.X holds counts"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, message):
    cells = two_kinds()
    with pytest.raises(FlowcarveError, match=message):
        found(cells, **options)
    assert not cells.uns


@pytest.mark.slow
def test_pbmc3k_has_its_known_markers(real_data):
    cells = sc.read_10x_h5(real_data / "pbmc3k/counts.h5")
    table = found(cells, None).table
    best = table[table.score > 0].sort_values("score").groupby("gene").last()
    known = best.loc[["MS4A1", "CD79A", "LYZ", "NKG7", "CD3D"]]
    assert (known.fdr < 1e-6).all()
    assert known.cluster.nunique() == 4
    assert known.cluster["MS4A1"] == known.cluster["CD79A"]


def test_the_neighbours_of_over_8_191_cells_are_found():
    """At that size scanpy changes its search, to one that its release 1.11 cannot finish."""
    kinds = np.arange(8_200) % 2
    scores = np.random.default_rng(0).standard_normal((8_200, 3)) + 20 * kinds[:, None]
    labels = leiden(scores, 0.001, 0)
    assert pd.crosstab(labels, kinds).gt(0).sum(axis=1).max() == 1
