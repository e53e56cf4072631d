"""Unequal variances and clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EVERY, infer
from scipy import special, stats

import flowcarve


@pytest.fixture
def data(rng):
    X = pd.DataFrame(rng.standard_normal((120, 2)), columns=["a", "b"])
    X["site"] = np.resize([*"uvw"], 120)
    y = X.a + abs(X.a) * rng.standard_normal(120)
    return X, y, sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))


def test_with_nothing_to_correct_the_errors_are_hc2(data):
    X, y, Z = data
    result = infer(X, y, EVERY)
    table, fit = result.table, sm.OLS(y, Z).fit(cov_type="HC2")
    assert list(table.std_error) == pytest.approx(list(fit.bse[1:]))
    for name in ("p_value", "ci_low", "ci_high"):
        assert list(table[name]) == pytest.approx(list(table[f"naive_{name}"]), abs=1e-6)
    assert "robust to unequal variances (HC2)" in result.summary()


def test_with_nothing_to_correct_clusters_are_the_jackknife(data, rng):
    X, y, Z = data
    labels, fit = rng.integers(12, size=120), sm.OLS(y, Z).fit()
    left_out = [sm.OLS(y[labels != g], Z[labels != g]).fit().params - fit.params for g in range(12)]
    fit = sm.OLS(y, Z).fit(cov_type="cluster", cov_kwds={"groups": labels}, use_t=True)
    fit._results.cov_params_default = np.array(left_out).T @ np.array(left_out)
    table = infer(X, y, EVERY, clusters=[f"school {g}" for g in labels], robust=False).table
    right = np.column_stack([fit.pvalues, fit.conf_int()])[1:]
    for prefix in ("", "naive_"):
        found = table[[f"{prefix}{name}" for name in ("p_value", "ci_low", "ci_high")]]
        assert found.to_numpy() == pytest.approx(right, abs=1e-6)


def frozen_table():
    """RandomState's numbers never change. The clusters and the levels are of very unequal sizes."""
    rng = np.random.RandomState(0)
    X = pd.DataFrame({"a": rng.normal(size=90)})
    X["site"] = rng.choice([*"uvwx"], 90, p=[0.5, 0.25, 0.15, 0.1])
    return X, rng.geometric(0.15, 90).clip(max=12), rng.normal(size=90)


@pytest.mark.parametrize(
    ("clustered", "right"),
    [(True, [0.743340726, 0.577078367]), (False, [0.992916609, 0.412835798])],
)
def test_a_factors_test_is_that_of_rs_clubsandwich(clustered, right):
    """Wald_test(test="HTZ") in version 0.5.8: with CR3, and with CR2 on single rows."""
    X, labels, y = frozen_table()
    result = infer(X, y, EVERY, robust=True, clusters=labels if clustered else None)
    site = result.terms.iloc[-1]
    assert [site.statistic, site.p_value, site.naive_p_value] == pytest.approx([*right, right[1]])
    assert result._findings.null_laws["site"].observed == pytest.approx((3 * right[0]) ** 0.5)


def test_in_a_balanced_design_it_is_hotellings_test_and_selection_truncates_it(rng):
    X = pd.DataFrame({"site": np.resize([*"uvwx"], 32)})
    y, labels = rng.standard_normal(32) + 2 * (X.site == "x"), np.arange(32) // 4
    gaps = np.diff(y.to_numpy().reshape(8, 4))
    squared = 8 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    statistic = 7 / 8 * squared * 5 / (3 * 7)  # CR3 is 8 / 7 times the usual covariance
    cut = 0.64 * y.groupby(X.site).mean().var()
    spread = flowcarve.Custom(
        lambda X, Y: (Y.reshape(-1, 8, 4).mean(axis=1).var(axis=1, ddof=1) > cut)[:, None], True
    )
    site = infer(X, y, spread, clusters=labels).terms.iloc[0]
    assert site.naive_p_value == pytest.approx(stats.f.sf(statistic, 3, 5))
    assert site.p_value == pytest.approx(site.naive_p_value / stats.f.sf(0.64 * statistic, 3, 5))


def test_a_factor_with_as_many_levels_as_there_are_clusters_has_no_test(rng):
    X = pd.DataFrame({"site": rng.choice([*"abcdefghij"], 200)})
    result = infer(X, rng.standard_normal(200), EVERY, clusters=np.arange(200) % 10)
    assert result.terms.status[0] == "check"
    assert np.isnan(result.terms.p_value[0])
    assert "more columns than the clusters" in result.details.notes[0]


def test_a_threshold_on_the_estimate_gives_the_truncated_t(data):
    X, y, _ = data
    fit = sm.OLS(y, sm.add_constant(X.a)).fit(cov_type="HC2")
    cut, a = fit.params.a - 0.5 * fit.bse.a, (X.a - X.a.mean()).to_numpy()
    selector = flowcarve.Custom(lambda X, Y: (Y @ a / (a @ a) > cut)[:, None], batch=True)
    row = infer(X[["a"]], y, selector).table.iloc[0]
    pivot = stats.t.sf(fit.tvalues.a, 118) / stats.t.sf(cut / fit.bse.a, 118)
    degrees_of_freedom = special.stdtridf(0.975, (row.naive_ci_high - row.estimate) / fit.bse.a)
    # The distance that would give that pivot is referred to the estimate's own degrees of freedom.
    assert row.p_right == pytest.approx(
        stats.t.sf(stats.t.isf(pivot, 118), degrees_of_freedom), 0.01
    )


def test_an_effect_that_rests_on_one_cluster_is_flagged(data):
    X, y, _ = data
    labels = np.arange(120) // 10
    table = infer(X[["a"]].assign(treated=1.0 * (labels == 0)), y, EVERY, clusters=labels).table
    assert list(table.status) == ["ok", "check"]


def test_unequal_variances_get_a_note_and_heavy_tails_do_not(data, rng):
    X, y, _ = data
    result = infer(X, y, "stepwise", robust=False)
    assert "clearly unequal variances" in result.details.notes[0]
    assert not result.details.robust
    assert not infer(X, y, "stepwise").details.notes
    for _ in range(50):
        assert not infer(X, rng.standard_t(3, 120), "lasso(9)", robust=False).details.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robust": True, "sigma": 1}, "robust cannot be combined with sigma"),
        ({"clusters": range(120), "joint": True}, "clusters cannot be combined with joint"),
        ({"clusters": "site"}, "a value for each row"),
        ({"clusters": [1, 2]}, "120 values"),
        ({"clusters": np.arange(120) % 3}, "3 clusters"),
        ({"clusters": [np.nan, *map(str, range(119))]}, "missing"),
        ({"clusters": pd.Series(range(120), range(1, 121))}, "indexes"),
    ],
)
def test_what_does_not_combine_is_named(data, options, message):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(*data[:2], "stepwise", **options)
