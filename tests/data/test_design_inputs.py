"""The ways to give a design, what a user's selector sees of it, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import infer, selected
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.api.files import analyse_file

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.standard_normal((90, 3)), columns=list("abc"), index=range(100, 190))
DATA = DATA.assign(
    y=DATA.a + RNG.standard_normal(90),
    w=RNG.integers(1, 4, 90),
    firm=[f"f{k}" for k in np.arange(90) // 6],
    year=np.arange(90) % 3,
    s=RNG.binomial(6, 1 / (1 + np.exp(-DATA.a))),
    n=6,
    start=RNG.uniform(0, 1, 90),
    died=1 * (RNG.random(90) < 0.8),
)
DATA["stop"] = DATA.start + RNG.exponential(np.exp(-DATA.a))
X, TIMES = DATA[list("abc")], DATA[["start", "stop", "died"]]


def by_formula(formula, data=DATA, selector="screen(k=2)", **options):
    return flowcarve.infer_formula(formula, data, selector, jobs=1, progress=False, **options)


def changed(name, value):
    return DATA.assign(**{name: DATA[name].mask(DATA.index == 107, value)})


@pytest.mark.parametrize(
    ("y", "options", "formula", "named", "flags"),
    [
        (
            DATA.y,
            {"weights": DATA.w, "absorb": [DATA.firm, DATA.year], "clusters": DATA.firm},
            "y ~ a + b + c + cluster(firm) | firm + year",
            {"weights": "w"},
            {"response": "y", "weights": "w", "absorb": ["firm,year"], "clusters": "firm"},
        ),
        (
            DATA.y,
            {"absorb": DATA.firm + DATA.year.astype(str)},
            "y ~ a + b + c | firm:year",
            {},
            {"response": "y", "absorb": ["firm^year"]},
        ),
        (
            np.column_stack([DATA.s, 6 - DATA.s]),
            {"family": "binomial"},
            "cbind(s, n - s) ~ a + b + c",
            {"family": "binomial"},
            {"response": "s", "trials": "n"},
        ),
        (
            TIMES,
            {"family": "cox", "strata": DATA[["year", "w"]]},
            "Surv(start, stop, died) ~ strata(year, w) + a + b + c",
            {"family": "cox"},
            {"response": "stop", "entry": "start", "event": "died", "strata": ["year", "w"]},
        ),
    ],
)
def test_arrays_formulas_and_files_agree(tmp_path, y, options, formula, named, flags):
    expected, path = infer(X, y, "screen(k=2)", **options), tmp_path / "data.csv"
    DATA.to_csv(path, index=False)
    quietly = {"select": "screen(k=2)", "jobs": 1, "progress": False}
    for found in (
        by_formula(formula, **named),
        by_formula(formula, pl.from_pandas(DATA), **named),
        analyse_file(path, formula=formula, weights=named.get("weights"), **quietly),
        analyse_file(path, predictors=list("abc"), **flags, **quietly),
    ):
        pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-6)
    expected.save(tmp_path / "result.zip")
    assert flowcarve.load(tmp_path / "result.zip").details == expected.details


def test_a_dot_leaves_out_the_columns_of_the_design():
    data = DATA[["y", "a", "b", "w", "firm", "year"]]
    assert (
        by_formula("y ~ . | firm", data, weights="w", absorb=None, clusters="firm").details.columns
        == 3
    )


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (
            "y ~ a + b",
            changed("w", -0.5),
            {"weights": "w"},
            "cannot be negative, and 'w' is -0.5 at row 107",
        ),
        (
            "y ~ a + b",
            changed("w", np.nan),
            {"weights": "w"},
            "weights, 'w', is missing .* row 107",
        ),
        ("y ~ a + b", DATA, {"weights": "firm"}, "weights must be numbers"),
        ("y ~ a + b", DATA, {"weights": 0 * DATA.w}, "all 0"),
        ("y ~ a + b | firm", changed("firm", ""), {}, "absorb, 'firm', is missing .* row 107"),
        ("y ~ a + C(year) | firm + year", DATA, {}, r"firm and year span 'C\(year\)\[1\]'"),
        ("y ~ a + b | plant", DATA, {}, "absorb names 'plant'"),
        ("y ~ a + b - 1 | firm", DATA, {}, "absorb cannot be combined with intercept=False"),
        ("y ~ a + b | firm", DATA, {"absorb": "year"}, "formula gives absorb"),
        ("y ~ a + b + cluster(firm, year)", DATA, {}, "two ways"),
        ("y ~ a + b + strata(firm)", DATA, {}, "strata is for a survival response"),
        ("s ~ a + b | firm", DATA, {"family": "poisson"}, "absorb is for a Gaussian response"),
        (
            "cbind(s, n - s) ~ a",
            changed("s", 7),
            {"family": "binomial"},
            "row 107.* more successes than trials",
        ),
        ("cbind(s / 2, n) ~ a", DATA, {"family": "binomial"}, "whole numbers"),
        ("s + n - s ~ a", DATA, {"family": "binomial"}, "write cbind"),
        ("cbind(s, n) ~ a", DATA, {"family": "cox"}, 'for family="binomial"'),
        ("Surv(s, died) ~ a", DATA, {"family": "binomial"}, 'for family="cox"'),
        (
            "Surv(start, stop, died) ~ a",
            changed("stop", 0),
            {"family": "cox"},
            "after its start, and row 107",
        ),
        (
            "Surv(stop, died) ~ a + year + strata(year)",
            DATA,
            {"family": "cox"},
            "strata span 'year'",
        ),
        ("Surv(stop, died) ~ a * strata(year)", DATA, {"family": "cox"}, "stand alone"),
        (
            "Surv(start, stop, died) ~ a + b",
            DATA,
            {"family": "cox", "mle": True},
            "late entry .* mle",
        ),
        (
            "s ~ a + b",
            DATA,
            {"family": "poisson", "weights": "w", "method": "probes"},
            "weights .*probes",
        ),
    ],
)
def test_bad_designs_are_refused_by_name(formula, data, options, message):
    with pytest.raises(FlowcarveError, match=message):
        by_formula(formula, data, **options)


def test_groups_that_say_nothing_get_a_note():
    data = changed("firm", "alone")
    assert (
        "Groups of firm with one row add nothing: 1."
        in by_formula("y ~ a + b | firm", data).details.notes
    )
    data.loc[data.firm == "f0", "died"] = 0
    notes = by_formula("Surv(stop, died) ~ a + b + strata(firm)", data, family="cox").details.notes
    assert "Strata of one row add nothing: 1 of 16." in notes
    assert any(note.startswith("Strata with no events") for note in notes)


def test_doubtful_weights_and_trials_are_flagged():
    result = by_formula("died ~ a + b", family="binomial", weights=DATA.w / 2, robust=False)
    assert result.table.warning.str.contains("sampling weights, leave out robust=False").all()
    result = by_formula("cbind(10 * s, 10 * (n - s)) ~ a + b", family="binomial", robust=False)
    assert result.table.warning.str.contains("overdispersed").all()
    assert (by_formula("cbind(s, n - s) ~ a + b", family="binomial").table.status == "ok").all()


def test_the_only_treated_cluster_is_flagged_in_a_panel_and_in_a_likelihood():
    data = DATA.assign(treated=1.0 * ((DATA.firm == "f3") & (DATA.year > 0))).drop([101, 150, 177])
    options = {"keep": ["treated"], "clusters": "firm"}
    for result in (
        by_formula("y ~ treated + a + b | firm + year", data, **options),
        by_formula(
            "s ~ treated + a + b",
            data.assign(treated=1.0 * (data.firm == "f3")),
            family="poisson",
            **options,
        ),
    ):
        assert "fits exactly" in result.table.warning[0]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.to_numpy(), pl.from_pandas])
def test_incomplete_rows_are_dropped_and_counted(form):
    data = DATA.astype({"w": float})
    data.loc[[100, 101], "a"] = data.loc[101, "y"] = data.loc[105, "w"] = data.loc[108, "s"] = (
        np.nan
    )
    whole = data.drop([100, 101, 105])
    expected = infer(whole[X.columns], whole.y, "stepwise", weights=whole.w).table.iloc[:, 1:]
    given = form(data[X.columns]), form(data.y), "stepwise"
    found = infer(*given, weights=form(data.w), drop_missing=True)
    pd.testing.assert_frame_equal(found.table.iloc[:, 1:], expected)
    found = by_formula(
        "y ~ a + b + c", data, "stepwise", weights=data.w.to_numpy(), drop_missing=True
    )
    pd.testing.assert_frame_equal(found.table.iloc[:, 1:], expected)
    assert found.details.notes[:2] == (
        "3 of 90 rows had missing values and were dropped.",
        "The gaps were in 'a' (2), 'y' (1), 'weights' (1).",
    )


def test_an_error_after_dropping_rows_names_the_users_own_row():
    values, weights = X.to_numpy().copy(), np.where(np.arange(90) == 9, -1, 1)
    values[:4, 0] = np.nan
    with pytest.raises(FlowcarveError, match="at row 9"):
        infer(values, DATA.y.to_numpy(), "stepwise", weights=weights, drop_missing=True)


def test_a_function_gets_the_design_that_it_names_and_y_as_it_came():
    def weighted(X, y, weights, clusters=None):
        assert len(set(clusters)) == DATA.firm.nunique()
        X, y = (each - np.average(each, axis=0, weights=weights) for each in (X, y))
        return [np.argmax(abs((weights * y) @ X) / np.sqrt(weights @ X**2))]

    options = {"weights": DATA.w, "clusters": DATA.firm}
    found, expected = (
        infer(X, DATA.y - DATA.a / 2, each, **options) for each in (weighted, "screen(k=1)")
    )
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-5)
    assert not found.details.notes
    notes = infer(X, DATA.y, lambda X, y: [X.corrwith(y).idxmax()], absorb=DATA.firm).details.notes
    assert "not given the absorbed effects" in notes[0]


def test_an_estimator_gets_weights_if_it_takes_them():
    weights = np.where(DATA.b * DATA.y > 0, 30, 1)
    pipeline = make_pipeline(StandardScaler(), SelectFromModel(Lasso(0.3)))
    assert selected(X, DATA.y, pipeline) == ["a"]
    assert "b" in selected(X, DATA.y, pipeline, weights=weights)
    notes = infer(X, DATA.y, SelectKBest(f_regression, k=1), weights=weights).details.notes
    assert any("not given the weights" in note for note in notes)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.to_numpy(), pl.from_pandas])
def test_a_function_gets_successes_and_failures_as_they_came(form):
    def best(X, y):
        assert type(y) is type(given)
        assert (np.asarray(y).sum(axis=1) == 6).all()
        return [np.argmax(np.asarray(y)[:, 0] @ X)]

    given = form(pd.DataFrame({"s": DATA.s, "f": 6 - DATA.s}))
    table = infer(X.to_numpy(), given, best, "binomial", tolerance=0.2, recipe="light").table
    assert table.ci_low[0] < 1 < table.ci_high[0]


def test_a_function_gets_the_strata_and_is_refused_where_nothing_can_be_simulated():
    def earliest(X, y, strata):
        return [np.argmin((y[:, 0] - pd.Series(y[:, 0]).groupby(strata).transform("mean")) @ X)]

    given = X.to_numpy(), TIMES.to_numpy()[:, 1:], earliest, "cox"
    assert infer(*given, strata=DATA.year, tolerance=0.2, recipe="light").table.term[0] == "x0"
    with pytest.raises(FlowcarveError, match="robust cannot be combined with your own selector"):
        infer(*given, strata=DATA.year, robust=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("treated", "status"), [(3, "check"), (8, "ok")])
def test_an_estimate_that_rests_on_few_of_the_clusters_is_flagged(family, treated, status):
    clusters = np.arange(90) // 3
    given = X.assign(treated=1.0 * (clusters < treated)), DATA.s, "screen(k=1)", family
    row = infer(*given, keep=["treated"], clusters=clusters, robust=False).table.iloc[-1]
    assert row.status == status
    assert ("rests on only about" in row.warning) == (status == "check")


@pytest.mark.parametrize("option", ["clusters", "absorb"])
def test_a_group_that_may_be_misspelt_gets_a_note(option):
    notes = by_formula("y ~ a + b", changed("firm", "F1."), **{option: "firm"}).details.notes
    assert f"In {option}, 'f1' and 'F1.' are different groups." in notes[0]
