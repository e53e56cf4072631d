"""Multiple imputation: Rubin's rules against R's mice, and the imputations against the truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, from_formula, infer, infer_file, infer_formula, rows_of

import flowcarve
from flowcarve import FlowcarveError

# Simulated data, imputed four times by R's mice 3.15, and written by complete(imputed, "long").
LONG_FILE = ROOT / "tests/stored/mice-long.csv"
LONG = pd.read_csv(LONG_FILE, index_col=0)
INCOMPLETE = LONG[LONG[".imp"] == 0].drop(columns=[".imp", ".id"])
FRAMES = [frame[INCOMPLETE.columns] for number, frame in LONG.groupby(".imp") if number]
POOLED = ["estimate", "std_error", "degrees_of_freedom", "naive_p_value", "missing_information"]
# What mice::pool gives for a, b, g[v] and g[w], after lm, glm and coxph.
BY_MICE = {
    ("y", "gaussian"): [
        [0.9160872, 0.1452239, 65.9946, 2.69726e-08, 0.0758144],
        [-0.05575602, 0.1202357, 60.2481, 0.644517, 0.103207],
        [-0.1858379, 0.3403921, 11.5573, 0.59548, 0.510624],
        [0.6855626, 0.3687504, 18.4249, 0.0790524, 0.383542],
    ],
    ("case", "binomial"): [
        [0.7270335, 0.349879, 37.7038, 0.0445739, 0.213631],
        [-0.5411713, 0.2675825, 69.7638, 0.0469656, 0.05455],
        [-0.3688132, 0.612122, 39.0529, 0.550314, 0.20576],
        [0.2487421, 0.8004825, 16.8722, 0.759804, 0.406432],
    ],
    ("count", "poisson"): [
        [0.4974479, 0.1286448, 55.1869, 0.000293012, 0.126001],
        [-0.1201904, 0.1030848, 67.1976, 0.247762, 0.0695052],
        [-0.3050034, 0.2555199, 35.4339, 0.240542, 0.22756],
        [0.2353225, 0.2695716, 33.8873, 0.388834, 0.237615],
    ],
    ("Surv(time, event)", "cox"): [
        [0.9129852, 0.251928, 15.7406, 0.00233371, 0.396653],
        [-0.0006752226, 0.1377853, 43.0055, 0.996113, 0.123201],
        [-0.6866343, 0.3815963, 19.3114, 0.0876059, 0.340416],
        [0.6494744, 0.5961653, 6.08048, 0.31725, 0.68278],
    ],
}
EVERY_TERM = "screen(k=3)"


def completed(formula, data, **options):
    """The numbers of each imputation."""
    return list(from_formula(formula, data, progress=False, **options).imputations.numbers())


@pytest.mark.parametrize(("response", "family"), BY_MICE)
def test_the_naive_columns_are_those_of_mice(response, family):
    formula = f"{response} ~ a + b + g"
    table = infer_formula(formula, FRAMES, EVERY_TERM, family=family, robust=False).table
    assert table[POOLED].to_numpy() == pytest.approx(np.array(BY_MICE[response, family]), rel=1e-4)
    assert table.p_value.to_numpy() == pytest.approx(table.naive_p_value, rel=1e-3)


def test_a_list_a_long_frame_and_a_long_file_give_one_answer():
    expected = infer_formula("y ~ a + b + g", FRAMES, "stepwise").table
    columns = ["a", "b", "g"]
    others = [
        infer([frame[columns] for frame in FRAMES], [frame.y for frame in FRAMES], "stepwise"),
        infer([frame[columns] for frame in FRAMES], FRAMES[0].y.to_numpy(), "stepwise"),
        infer(LONG[[".imp", ".id", *columns]], LONG.y, "stepwise"),
        infer_formula("y ~ .", LONG[[".imp", ".id", "y", *columns]], "stepwise"),
        infer_file(LONG_FILE, "stepwise", response="y", predictors=columns),
    ]
    for result in others:
        pd.testing.assert_frame_equal(result.table, expected, rtol=1e-6)
        assert result.details.rows == 80


def test_a_prediction_is_the_mean_of_those_from_each_imputation():
    rows = FRAMES[0].head(3)
    for formula, family in (("y ~ a + b + g", "gaussian"), ("count ~ a + b + g", "poisson")):
        each = [
            infer_formula(formula, data, EVERY_TERM, family=family).predict(rows, "link")
            for data in (FRAMES, *FRAMES)
        ]
        estimates = np.array([table.estimate for table in each[1:]])
        within = np.mean([table.std_error**2 for table in each[1:]], axis=0)
        assert each[0].estimate.to_numpy() == pytest.approx(estimates.mean(axis=0))
        if family == "gaussian":  # for counts, the naive error of one fit is the plain sandwich
            variance = within + 1.25 * estimates.var(axis=0, ddof=1)
            assert each[0].std_error.to_numpy() == pytest.approx(np.sqrt(variance))


def test_a_scaled_term_has_one_meaning_in_every_imputation():
    plain = rows_of(infer_formula("y ~ a + b", FRAMES, "screen(k=2)"))
    scaled = rows_of(infer_formula("y ~ scale(a) + b", FRAMES, "screen(k=2)"))
    assert scaled.naive_p_value["scale(a)"] == pytest.approx(plain.naive_p_value["a"])


def test_the_seed_fixes_the_answer_and_jobs_do_not():
    def table(**options):
        return infer_formula("y ~ a + b + g", INCOMPLETE, "stepwise", impute=3, **options).table

    pd.testing.assert_frame_equal(table(), table(jobs=2))
    assert table(seed=1).estimate[0] != table().estimate[0]


def test_imputation_removes_the_bias_of_complete_rows(rng):
    rows = 3_000
    x = rng.standard_normal(rows)
    g = rng.choice(["low", "high", "none"], rows)  # the levels' effects are not in sorted order
    y = x + np.select([g == "low", g == "high"], [2.0, -1.0]) + rng.standard_normal(rows)
    is_lost = rng.random((2, rows)) < np.where(y > 1, 0.6, 0.05)
    data = pd.DataFrame({"x": x, "g": g}).mask(is_lost.T).assign(y=y)
    truth = np.array([1.0, 3.0, 1.0])
    imputed = infer_formula("y ~ x + g", data, "screen(k=2)", impute=5).table
    dropped = infer_formula("y ~ x + g", data, "screen(k=2)", drop_missing=True).table
    assert (abs(imputed.estimate - truth) < 3 * imputed.std_error).all()
    assert (abs(dropped.estimate - truth) > 3 * dropped.std_error).any()


def test_a_survival_response_is_in_the_imputation_model(rng):
    x = rng.standard_normal((1_500, 2))
    death = rng.exponential(np.exp(-0.7 * x[:, 0]))
    data = pd.DataFrame({"time": death.clip(max=1.0), "died": death < 1, "z": x[:, 1]})
    data["x"] = np.where(rng.random(1_500) < 0.5, np.nan, x[:, 0])
    row = infer_formula("Surv(time, died) ~ x + z", data, "screen(k=1)", impute=5).table.iloc[0]
    assert row.estimate == pytest.approx(0.7, abs=3 * row.std_error)  # without it, about 0.33
    assert row.missing_information > 0.2


def test_only_gaps_are_filled_and_only_with_observed_values():
    is_known = INCOMPLETE.a.notna().to_numpy()
    for data in completed("y ~ a + b + g", INCOMPLETE, impute=3):
        assert (data.X.column("a")[is_known] == INCOMPLETE.a[is_known]).all()
        assert np.isin(data.X.column("a"), INCOMPLETE.a).all()
        assert (data.X.column("g[v]") + data.X.column("g[w]") <= 1).all()
    assert INCOMPLETE.a.hasnans


def test_a_value_of_the_patient_is_imputed_once_for_all_the_visits(rng):
    patient = np.arange(30).repeat(4)
    age = np.where((patient < 5) | (rng.random(120) < 0.2), np.nan, rng.normal(50, 9, 30)[patient])
    data = pd.DataFrame({"id": patient, "age": age, "x": rng.random(120), "y": rng.random(120)})
    numbers = completed("y ~ age + x + (1 | id)", data, impute=4)
    for each in numbers:
        assert not np.ptp(each.X.column("age").reshape(30, 4), axis=1).any()
    assert len({each.X.column("age")[:20].sum() for each in numbers}) > 1


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ a + b + g", {"family": "negative-binomial", "clusters": "site"}),
        ("count ~ a + g + offset(log(time))", {"family": "poisson", "weights": "w"}),
        ("case ~ a + b + g", {"family": "binomial", "weights": "w", "clusters": "site"}),
        ("cbind(count, event) ~ a + b + g", {}),
        ("Surv(time, event) ~ a + b + g + strata(case)", {"clusters": "site"}),
        ("y ~ a + b + g | site", {"weights": "w", "keep": ["a"], "hybrid": True}),
        ("y ~ 0 + a + b", {"frequency_weights": "w", "randomize": 0.5}),
        ("y ~ a + b + g + (1 | site)", {}),
    ],
)
def test_each_design_gives_about_the_answer_of_the_complete_data(formula, options):
    whole = FRAMES[0].assign(site=np.arange(80) % 20, w=1 + np.arange(80) % 3)
    data = whole.assign(a=whole.a.mask(np.arange(80) == 7))
    expected = rows_of(infer_formula(formula, whole, "screen(k=2)", **options)).loc["a"]
    found = rows_of(infer_formula(formula, data, "screen(k=2)", impute=3, **options)).loc["a"]
    assert found.estimate == pytest.approx(expected.estimate, abs=expected.std_error / 2)
    assert found.std_error == pytest.approx(expected.std_error, rel=0.4)


def test_rows_with_no_response_are_left_out_with_a_note():
    data = INCOMPLETE.assign(y=INCOMPLETE.y.mask(np.arange(80) < 6))
    details = infer_formula("y ~ a + b", data, "stepwise", impute=2).details
    assert details.rows == 74
    assert "missing in 6 of 80 rows" in details.notes[0]


def test_complete_data_get_the_ordinary_answer():
    result = infer_formula("y ~ a + b", FRAMES[0], "stepwise", impute=20)
    assert result.table.equals(infer_formula("y ~ a + b", FRAMES[0], "stepwise").table)
    assert "nothing was imputed" in result.details.notes[0]


def test_an_interaction_of_an_imputed_predictor_is_flagged():
    status = rows_of(infer_formula("y ~ a * b", INCOMPLETE, EVERY_TERM, impute=2)).status
    assert status.to_dict() == {"a": "ok", "b": "ok", "a:b": "check"}


def test_every_output_says_what_was_imputed(tmp_path):
    result = infer_formula("y ~ a + b + g", INCOMPLETE, "stepwise", impute=2)
    result.save(tmp_path / "result.zip")
    result.export(tmp_path / "table.md")
    loaded = flowcarve.load(tmp_path / "result.zip")
    assert loaded.summary() == result.summary()
    assert loaded.details.imputed == INCOMPLETE[["a", "g"]].isna().sum().to_dict()
    for text in (result.summary(), (tmp_path / "table.md").read_text()):
        text = " ".join(text.split())
        assert "missing at random" in text
        assert f"a ({INCOMPLETE.a.isna().sum()})" in text
        assert "Missing information" in text


@pytest.mark.parametrize(
    ("data", "selector", "options", "message"),
    [
        (INCOMPLETE, "stepwise", {}, "drop_missing.* impute=20"),
        (INCOMPLETE, "lasso-cv", {"impute": 5}, "impute cannot be combined with lasso-cv"),
        (INCOMPLETE, lambda X, y: [0], {"impute": 5}, "impute .* your own selector"),
        (INCOMPLETE, "stepwise", {"impute": 5, "target": "selected"}, 'impute .* target="sel'),
        (INCOMPLETE, "stepwise", {"impute": 5, "joint": True}, "impute .* joint"),
        (INCOMPLETE, "stepwise", {"impute": True}, "impute must be"),
        (INCOMPLETE, "stepwise", {"impute": 5, "clusters": "g"}, "cannot be imputed"),
        (INCOMPLETE.assign(a=np.nan), "stepwise", {"impute": 5}, "no values to impute from"),
        (FRAMES, "lasso-cv", {}, "Imputed data cannot be combined with lasso-cv"),
        (FRAMES, "stepwise", {"impute": 5}, "imputed already"),
        (FRAMES[:1], "stepwise", {}, "at least two"),
        ([FRAMES[0], FRAMES[1][1:]], "stepwise", {}, "Imputation 2 has other rows"),
        (LONG[1:], "stepwise", {}, "Each must hold every row"),
    ],
)
def test_what_cannot_be_imputed_is_refused_by_name(data, selector, options, message):
    with pytest.raises(FlowcarveError, match=message):
        infer_formula("y ~ a + b", data, selector, **options)
