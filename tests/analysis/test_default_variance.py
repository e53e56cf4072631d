"""Which variance the default takes, its degrees of freedom, and the kinds of weights."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import chosen, infer, infer_formula, over_naive, rows_of
from scipy import special, stats
from sklearn.datasets import load_diabetes

import flowcarve
from flowcarve import FlowcarveError

ONE = "screen(k=1)"
NUMBERS = ["estimate", "std_error", "p_value", "ci_low", "ci_high"]


def satterthwaite(Z, labels, power):
    """Bell and McCaffrey's, by dense matrices, for the last column. HC2 has the power -1/2."""
    rest = np.eye(len(Z)) - Z @ np.linalg.pinv(Z)
    weights, parts = np.linalg.pinv(Z)[-1], []
    for rows in (labels == label for label in np.unique(labels)):
        values, vectors = np.linalg.eigh(rest[np.ix_(rows, rows)])
        parts.append(rest[:, rows] @ (vectors * values**power) @ vectors.T @ weights[rows])
    products = np.array(parts) @ np.array(parts).T
    return np.trace(products) ** 2 / (products**2).sum()


def freedom_of(row):
    """That of the t whose quantile the naive interval has."""
    return special.stdtridf(0.975, (row.naive_ci_high - row.estimate) / row.std_error)


def test_a_gaussian_response_gets_hc2_on_satterthwaites_degrees_of_freedom(rng):
    X = np.column_stack([rng.normal(size=80), np.arange(80) < 7])
    y = rng.normal(size=80) * (1 + X[:, 1])
    row = rows_of(infer(X, y, ONE, keep=[1])).loc["x1"]
    assert row.std_error == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC2").bse[2])
    assert freedom_of(row) == pytest.approx(satterthwaite(sm.add_constant(X), np.arange(80), -0.5))
    assert row.ci_high == pytest.approx(row.naive_ci_high)


@pytest.mark.parametrize("columns", [2, 16])
def test_a_few_treated_clusters_get_few_degrees_of_freedom(columns, rng):
    labels = np.arange(120) // 10
    X = np.column_stack([rng.normal(size=(120, columns - 1)), labels < 3])
    options = {"keep": [columns - 1], "clusters": labels}
    y = rng.normal(size=120)
    row = infer(X, y, ONE, **options).table.iloc[-1]
    assert freedom_of(row) == pytest.approx(satterthwaite(sm.add_constant(X), labels, -1))
    assert freedom_of(infer(X, y, ONE, robust=False, **options).table.iloc[-1]) == pytest.approx(11)


def test_robust_false_gives_the_usual_errors(rng):
    X, y = rng.normal(size=(40, 1)), rng.normal(size=40)
    row = infer(X, y, ONE, robust=False).table.iloc[0]
    assert row.p_value == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit().pvalues[1])


@pytest.mark.parametrize(
    ("family", "kind", "is_sandwich"),
    [
        ("poisson", "counts", True),
        ("negative-binomial", "counts", False),
        ("negative-binomial", "weighted", True),
        ("binomial", "binary", False),
        ("binomial", "trials", True),
    ],
)
def test_the_sandwich_is_the_default_where_the_variance_is_often_wrong(
    family, kind, is_sandwich, rng
):
    counts = rng.poisson(3, 60)
    y = {"binary": counts > 2, "trials": np.column_stack([counts, 1 + counts[::-1]])}
    weights = rng.uniform(1, 3, 60) if kind == "weighted" else None
    found = chosen(rng.normal(size=(60, 2)), y.get(kind, counts), ONE, family, weights=weights)
    assert bool(found.details.robust) == is_sandwich


def test_overdispersed_counts_get_about_the_quasi_poisson_interval(rng):
    X, y = rng.normal(size=(400, 1)), rng.poisson(rng.gamma(2, 3, 400))
    row = infer(X, y, ONE, "poisson").table.iloc[0]
    right = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(cov_type="HC0").conf_int()[1]
    assert row.ci_high - row.ci_low == pytest.approx(np.ptp(right), rel=0.04)


def test_the_scale_of_the_weights_changes_nothing(rng):
    X, y, weights = rng.normal(size=(150, 3)), rng.integers(0, 2, 150), rng.integers(1, 9, 150)
    tables = [infer(X, y, ONE, "binomial", weights=k * weights).table[NUMBERS] for k in (1, 500)]
    pd.testing.assert_frame_equal(*tables)


def test_a_table_with_a_row_for_each_arm_keeps_the_binomial_variance():
    arms = pd.DataFrame({"arm": list("abcdef"), "yes": [20, 25, 22, 45, 19, 21]})
    result = infer_formula("cbind(yes, 100 - yes) ~ C(arm)", arms, "winner", family="binomial")
    assert result.table.std_error[0] == pytest.approx(np.sqrt(1 / 45 + 1 / 55))
    assert "too few rows for a sandwich" in " ".join(result.details.notes)


@pytest.mark.parametrize("option", [{"method": "probes"}, {"mle": True}, {"joint": True}])
def test_a_method_without_a_sandwich_refuses_plainly_unequal_variances(option, rng):
    X = rng.normal(size=(300, 2))
    y = np.exp(X[:, 0]) * rng.normal(size=300)
    with pytest.raises(FlowcarveError, match=f"unequal variances.*{next(iter(option))}.*transform"):
        chosen(X, y, ONE, **option)
    assert "unequal variances" in chosen(X, y, ONE, robust=False, **option).details.notes[0]
    assert chosen(X, rng.normal(size=300), ONE, **option).lines


def test_a_users_selector_of_overdispersed_counts_is_refused_with_a_remedy(rng):
    X, y = rng.normal(size=(100, 2)), rng.poisson(rng.gamma(1, 5, 100))
    with pytest.raises(FlowcarveError, match=r"overdispersed.*own selector.*negative-binomial"):
        chosen(X, y, lambda X, y: [0], "poisson")


def test_the_rows_that_stay_after_outliers_get_the_sandwich_of_all_the_rows(rng):
    """They were chosen for their small residuals, so their own is too small."""
    x = np.repeat([0.0, 1.0], [150, 50])
    y = rng.uniform(-1, 1, 200) * (1 + 2 * x)
    result = infer(x, y, "outliers")
    stays = np.delete(np.arange(200), result.details.dropped_rows)
    sizes = np.bincount(x[stays].astype(int))
    right = np.sqrt(y[:150].var(ddof=1) / sizes[0] + y[150:].var(ddof=1) / sizes[1])
    assert len(stays) < 190
    assert result.table.std_error[0] == pytest.approx(right, rel=0.05)


@pytest.mark.parametrize("count", [7, 30])
def test_gaussian_folds_keep_each_cluster_together(count, rng):
    labels = np.arange(210) % count
    selected = chosen(rng.normal(size=(210, 3)), rng.normal(size=210), "lasso-cv", clusters=labels)
    folds = [set(labels[rows]) for rows in selected.selection.event.selector.solver.tests]
    assert len(folds) == min(count, 10)
    assert sum(map(len, folds)) == count
    assert ("7 folds" in " ".join(selected.details.notes)) == (count == 7)


@pytest.mark.parametrize("robust", [None, False])
def test_a_group_of_one_row_that_its_effect_absorbs_is_no_cluster(robust, rng):
    firms = np.append(np.arange(60) % 8, np.arange(8, 50))
    X, y = rng.normal(size=(len(firms), 2)), rng.normal(size=len(firms))

    def kept_row(rows):
        options = {"keep": [0], "clusters": firms[rows], "absorb": firms[rows], "robust": robust}
        return infer(X[rows], y[rows], ONE, **options).table[NUMBERS].iloc[0]

    pd.testing.assert_series_equal(kept_row(slice(None)), kept_row(slice(60)))
    with pytest.raises(FlowcarveError, match="There are 3 clusters"):
        kept_row((firms < 3) | (firms > 7))


@pytest.fixture
def counted(rng):
    data = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("abc")).assign(n=np.arange(40) % 4)
    return data.assign(y=rng.poisson(np.exp(1 + data.a / 2)), w=rng.uniform(1, 2, 40))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_frequency_weights_give_the_answer_of_the_repeated_rows(family, counted):
    long, names = counted.loc[counted.index.repeat(counted.n)].reset_index(), list("abc")
    right = infer(long[names], long.y, "stepwise", family, weights=long.w)
    options = {"weights": counted.w, "frequency_weights": counted.n}
    found = infer(counted[names], counted.y, "stepwise", family, **options)
    pd.testing.assert_frame_equal(found.table, right.table)
    assert found.details.rows == 60


@pytest.mark.slow
def test_a_formula_and_a_file_repeat_the_rows_before_the_knots_are_placed(counted, tmp_path):
    formula, long = "y ~ bs(a, df=4) + b", counted.loc[counted.index.repeat(counted.n)]
    right = infer_formula(formula, long.reset_index(), "stepwise").table[NUMBERS]
    found = infer_formula(formula, counted, "stepwise", frequency_weights="n")
    pd.testing.assert_frame_equal(found.table[NUMBERS], right)
    counted.to_csv(tmp_path / "counted.csv", index=False)
    words = "infer", "counted.csv", "--formula", formula, "--select", "stepwise"
    command = [sys.executable, "-m", "flowcarve", *words, "--frequency-weights", "n"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    saved = flowcarve.load(tmp_path / "flowcarve-out/result.zip")
    pd.testing.assert_frame_equal(saved.table[NUMBERS], right)


@pytest.mark.parametrize(
    ("first", "message"),
    [(1.5, "whole number"), (-1, "whole number"), (np.nan, "is missing"), (1e6, "the limit is")],
)
def test_frequency_weights_must_count_rows(first, message, counted):
    frequencies = np.append(first, counted.n[1:])
    with pytest.raises(FlowcarveError, match=message):
        infer(counted[["a"]], counted.y, ONE, frequency_weights=frequencies)


def test_a_level_of_six_rows_has_welchs_error_on_about_five_degrees_of_freedom(rng):
    y, level = rng.normal(size=200) + (np.arange(200) < 6), np.arange(200) < 6
    welch = stats.ttest_ind(y[level], y[~level], equal_var=False)
    row = infer(1.0 * level, y, ONE).table.iloc[0]
    assert row.estimate / row.std_error == pytest.approx(welch.statistic)
    assert 5 < freedom_of(row) < 5.5


@pytest.mark.parametrize("events", [17, 18])
def test_a_column_that_is_only_adjusted_for_needs_three_events(events, rng):
    X, y = rng.normal(size=(100, 6)), 1 * (np.arange(100) < events)
    result = infer(X, y, ONE, "poisson", target="full")
    assert result.table.warning.str.contains("events for 6 columns")[0] == (events < 3 * 6)


def test_fewer_clusters_than_columns_do_not_lengthen_the_intervals(real_data):
    """A line that followed the sandwich of these 9 clusters gave 7 times the naive length."""
    boston = pd.read_csv(real_data / "tables/boston.csv")
    result = infer_formula("medv ~ .", boston, "lasso-cv", clusters="rad")
    assert over_naive(result).max() < 2.5


@pytest.mark.parametrize("method", ["direct", "probes"])
def test_a_cox_interval_allows_for_the_columns_that_it_is_adjusted_for(method, rng):
    """With 15 columns and 50 events, the likelihood ratio of a true null averages about 1.4."""
    X = rng.normal(size=(100, 15))
    y = np.column_stack([rng.exponential(size=100), np.arange(100) < 50])
    result = infer(X, y, "lasso(1e6)", "cox", keep=[0], method=method)
    usual = sm.PHReg(y[:, 0], X, y[:, 1]).fit()
    assert result.table.std_error[0] == pytest.approx(usual.bse[0], rel=1e-4)
    assert over_naive(result)[0] == pytest.approx(np.sqrt(50 / 36), rel=0.05)


def test_unequal_variances_that_move_no_standard_error_are_not_refused():
    X, y = load_diabetes(return_X_y=True)
    usual = sm.OLS(y, sm.add_constant(X)).fit()
    assert (usual.HC2_se < 1.1 * usual.bse).all()
    assert "unequal variances" in chosen(X, y, "stepwise", robust=False).details.notes[0]
    assert not chosen(X, y, "stepwise", joint=True).details.notes
