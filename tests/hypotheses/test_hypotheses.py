"""Contrasts, comparisons, predictions and curves, after the fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import ENDS, FAMILIES, SELECTORS
from helpers import solve, truncated_pivot
from responses import draw
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from statsmodels.stats.multitest import multipletests
from textbook import infer, infer_formula

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.cli.main import app
from flowcarve.hypotheses.comparisons import holm

RNG = np.random.default_rng(1)  # the fixture has seed 0
DATA = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 180),
        "z": RNG.standard_normal(180),
        "noise": RNG.standard_normal(180),
        "arm": list("abc") * 60,
        "sex": RNG.choice(["F", "M"], 180),
        "years": RNG.uniform(1, 3, 180),
    }
)
ETA = (DATA.age - 50) / 30 + 0.4 * DATA.z + (DATA.arm == "c") * (0.5 + (DATA.sex == "F"))
DATA["y"] = draw("gaussian", ETA, RNG)
NAIVE, NEW = ["naive_ci_low", "naive_ci_high"], DATA.iloc[[3, 50, 100]]
ANSWERS = ["estimate", "p_value", *ENDS, "naive_p_value", *NAIVE]
ALL = flowcarve.Stepwise(1 - 1e-9)


def fit(formula, selector=ALL, data=DATA, **options):
    return infer_formula(formula, data, selector, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target": "full"},
        {"target": "marginal"},
        {"hybrid": True},
        {"randomize": 0.5},
        {"robust": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_contrast_of_one_column_is_its_row_and_a_comparison_follows_the_options(
    rng, family, options
):
    y = draw(family, 0.8 * DATA.z + 1.5 * (DATA.arm == "c") - 1, rng)
    result = infer(DATA[["z", "arm", "noise"]], y, "screen(k=2)", family, **options)
    rows = result.table.set_index("term")[ANSWERS]
    assert result.contrast({"z": 1})[ANSWERS].iloc[0].to_numpy() == pytest.approx(
        rows.loc["z"], rel=1e-6
    )
    compared = result.compare("arm")
    assert list(compared.columns) == list(result.table.columns)
    assert compared[ANSWERS].iloc[1].to_numpy() == pytest.approx(rows.loc["arm[c]"], rel=1e-4)
    contrast = result.contrast("arm[c] - arm[b]")[ANSWERS].iloc[0]
    assert compared[ANSWERS].iloc[2].to_numpy() == pytest.approx(contrast, rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_comparison_is_the_coefficient_under_another_reference(rng, family):
    X, y = DATA[["z", "arm", "noise"]], draw(family, ETA / 2, rng)
    found = infer(X, y, "screen(k=2)", family).compare("arm").set_index("term").loc["c - b"]
    turned = X.assign(arm=pd.Categorical(X.arm, list("bac")))
    expected = infer(turned, y, "screen(k=2)", family).table.set_index("term").loc["arm[c]"]
    assert list(found[ANSWERS]) == pytest.approx(list(expected[ANSWERS]), rel=1e-2)


def test_the_gap_between_two_winners_has_its_closed_form():
    X, y = pd.DataFrame({"arm": np.repeat(list("abcd"), 2)}), np.repeat([3.0, 2, 1.5, 0], 2)
    row = infer(X, y, "winner(k=2)", sigma=2**0.5).contrast("arm[a] - arm[b] = 0.5").iloc[0]

    def pivot(gap):  # the two keep their sum, and each stays above 1.5
        return truncated_pivot(1 / 2**0.5, [(-2 / 2**0.5, 2 / 2**0.5)], gap / 2**0.5)

    assert row.estimate == pytest.approx(1)
    assert row.p_left == pytest.approx(pivot(0.5))
    assert list(row[ENDS]) == pytest.approx(solve(pivot, 1, reach=30))


@pytest.mark.parametrize("weights", [None, "years"])
def test_with_nothing_to_correct_a_linear_prediction_is_classical(weights):
    formula = "y ~ bs(age, df=4) + arm * sex + center(z)"
    result, model = (
        fit(formula, weights=weights),
        smf.wls(formula, DATA, weights=DATA.get(weights, 1.0)).fit(),
    )
    expected, found = model.get_prediction(NEW), result.predict(NEW)
    assert list(found.term) == ["3", "50", "100"]
    assert list(found.estimate) == pytest.approx(expected.predicted_mean)
    assert found[NAIVE].to_numpy() == pytest.approx(expected.conf_int())
    assert found[ENDS].to_numpy() == pytest.approx(expected.conf_int(), abs=1e-4)
    test = model.t_test("arm[T.c] + arm[T.c]:sex[T.M] = 0.3")
    row = result.contrast({"in men": {"arm[c]": 1, "arm[c]:sex[M]": 1}}, null={"in men": 0.3}).iloc[
        0
    ]
    assert row.term == "in men"
    assert row.p_value == pytest.approx(test.pvalue, abs=1e-5)
    by_sex = result.compare("arm", at={"sex": ["F", "M"]}).set_index("term")
    assert list(by_sex.loc["c - a | sex = M", NAIVE]) == pytest.approx(test.conf_int()[0])
    share = np.average(DATA.sex == "F", weights=DATA.get(weights))
    average = [share, 1 - share] @ by_sex.estimate[["c - a | sex = F", "c - a | sex = M"]]
    assert result.compare("arm").estimate[1] == pytest.approx(average)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_prediction_on_either_scale_is_that_of_statsmodels(rng, family):
    data, is_count = DATA.assign(y=draw(family, ETA, rng)), family == "poisson"
    result = fit("y ~ age + arm" + " + offset(log(years))" * is_count, data=data, family=family)
    offset, kind = (
        is_count * np.log(data.years),
        sm.families.Poisson if is_count else sm.families.Binomial,
    )
    model = smf.glm("y ~ age + arm", data, offset=offset, family=kind()).fit(tol=1e-12)
    expected = model.get_prediction(NEW, offset=offset[NEW.index])
    found = result.predict(NEW)
    assert found[NAIVE].to_numpy() == pytest.approx(expected.conf_int(), rel=1e-5)
    assert found[ENDS].to_numpy() == pytest.approx(expected.conf_int(), abs=0.05)
    link = result.predict(NEW, "link").estimate
    assert list(link) == pytest.approx(list(kind().link(expected.predicted_mean)), abs=1e-6)
    if is_count:
        rates = result.predict(NEW.drop(columns="years"), offset=0).estimate
        assert list(rates) == pytest.approx(list(found.estimate / NEW.years.to_numpy()))
        with pytest.raises(FlowcarveError, match="has an offset"):
            result.predict(NEW.drop(columns="years"))


def test_a_hazard_ratio_is_against_the_reference_or_the_average_row(rng):
    result = infer(DATA[["age", "z"]], draw("cox", ETA, rng), ALL, "cox")
    found = result.predict({"age": 60, "z": 0}, reference={"age": 50, "z": 0})
    columns = ["estimate", *ENDS]
    assert list(found[columns].iloc[0]) == pytest.approx(
        list(np.exp(10 * result.table[columns].iloc[0]))
    )
    assert result.predict(DATA[["age", "z"]].mean()).estimate[0] == pytest.approx(1)


@pytest.mark.parametrize("name", [*SELECTORS, "pipeline"])
def test_every_selectors_predictions_at_the_data_are_its_fitted_values(name):
    X = DATA[["age", "z", "noise"][: SELECTORS[name].columns if name in SELECTORS else 3]]
    selector = (
        SELECTORS[name].selector if name in SELECTORS else make_pipeline(PCA(2), LinearRegression())
    )
    y = DATA.y + (DATA.age - 50) ** 2 / 300
    result = infer(X, y, selector, scan="coarse")
    Z = sm.add_constant(result._plan.targets.design.matrix)
    expected = sm.OLS(y, Z).fit().fittedvalues[:2]
    assert list(result.predict(X[:2].to_numpy()).estimate) == pytest.approx(list(expected))


def test_a_full_targets_prediction_is_the_full_models_and_needs_no_correction():
    found = fit("y ~ age + z + noise + arm", "screen(k=1)", target="full").predict(NEW)
    expected = smf.ols("y ~ age + z + noise + arm", DATA).fit().get_prediction(NEW).conf_int()
    assert found[ENDS].to_numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_users_selector_is_asked_by_probes_and_a_change_to_the_data_is_not_seen(rng):
    X, y = DATA[["age", "z"]].copy(), draw("binomial", (DATA.age - 50) / 20, rng)
    result = infer(X, y, lambda X, y: [X.corrwith(y).idxmax()], "binomial", tolerance=0.1)
    before = result.contrast({"age": 10})
    assert before.probes[0] > 0
    assert list(before[ENDS].iloc[0]) == pytest.approx(list(10 * result.table[ENDS].iloc[0]))
    X.loc[:, "age"], y[:] = 0.0, 0
    pd.testing.assert_frame_equal(result.contrast({"age": 10}), before)


def test_holms_adjustment_and_levels_that_a_lasso_pooled():
    result = fit("y ~ arm + z", "stepwise")
    plain, adjusted = result.compare("arm"), result.compare("arm", adjust="holm")
    assert list(adjusted.p_value) == pytest.approx(multipletests(plain.p_value, method="holm")[1])
    pooled = fit("y ~ arm + z", "lasso(0.1)").compare("arm", adjust="holm").iloc[0]
    assert pooled.term == "b - a"
    assert pooled.status == "check"
    assert np.isnan(pooled.p_value)


def test_a_curve_has_a_panel_for_each_level_that_it_interacts_with():
    result = fit("y ~ age * sex + z")
    table = result.curve("age", points=5)
    assert list(table.curve.unique()) == ["sex = F", "sex = M"]
    last = result.predict({"age": DATA.age.max(), "sex": "M", "z": DATA.z.mean()})
    assert list(table[ANSWERS].iloc[-1]) == pytest.approx(list(last[ANSWERS].iloc[0]))
    figure = result.plot_curve("age", points=5)
    assert [axes.get_title("left") for axes in figure.axes] == ["sex = F", "sex = M"]
    assert figure.axes[0].get_ylabel() == "Mean of y"


def test_with_absorbed_effects_only_differences_are_predicted():
    result = fit("y ~ age + z | arm")
    with pytest.raises(FlowcarveError, match="give a reference"):
        result.predict(NEW)
    table = result.curve("age", points=3)
    assert list(table.estimate) == pytest.approx(
        list((table.value - DATA.age.median()) * result.table.estimate[0])
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.contrast({"noise": 1}), "'noise' was not selected"),
        (lambda r: r.contrast("age - noise"), "'noise' was not selected"),
        (lambda r: r.compare("sex"), "'sex' was not selected"),
        (lambda r: r.plot_curve("noise"), "'noise' was not selected"),
        (lambda r: r.contrast({"arm[a]": 1}), "reference level"),
        (lambda r: r.contrast({"arm": 1}), "is a term"),
        (lambda r: r.contrast({"size": 1}), "not a column"),
        (lambda r: r.contrast({"age": 0}), "all 0"),
        (lambda r: r.contrast({"age": np.nan}), "finite number"),
        (lambda r: r.contrast("age * z"), "cannot be read"),
        (lambda r: r.contrast("age = 1", null=2), "another is given"),
        (lambda r: r.contrast({}), "empty"),
        (lambda r: r.compare("age"), "quantity"),
        (lambda r: r.compare("arm", at={"size": 1}), "not a predictor"),
        (lambda r: r.compare("arm", adjust="sidak"), "Unknown adjust"),
        (lambda r: r.curve("arm"), "is a factor"),
        (lambda r: r.predict(NEW.drop(columns="z")), "lack 'z'"),
        (lambda r: r.predict(NEW.assign(arm="d")), "no level 'd'"),
        (lambda r: r.predict(NEW.assign(z=np.nan)), "'z' is missing"),
        (lambda r: r.predict(NEW.assign(z="high")), "must be numbers"),
        (lambda r: r.predict(NEW, offset=1), "offset is for"),
        (lambda r: pickle.loads(pickle.dumps(r)).compare("arm"), "saved result"),
    ],
)
def test_a_bad_question_is_named(ask, message):
    result = infer(DATA[["age", "z", "noise", "arm", "sex"]], DATA.y, "screen(k=3)")
    with pytest.raises(FlowcarveError, match=message):
        ask(result)


def test_what_cannot_be_found_for_new_rows_is_refused():
    with pytest.raises(FlowcarveError, match="built 'log'"):
        infer(DATA[["age"]], DATA.y, lambda X, y: pd.DataFrame({"log": np.log(X.age)})).predict(NEW)
    with pytest.raises(FlowcarveError, match="model of its own"):
        fit("y ~ age + z", target="marginal").contrast("age - z")


@pytest.mark.slow
def test_the_command_asks_in_the_same_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    NEW.rename(columns=str.upper).to_csv("new.csv", index=False)
    start = [
        "infer",
        "data.csv",
        "--formula",
        "y ~ age + arm * sex + noise",
        "--select",
        "stepwise(bic)",
        "--out",
        "out",
    ]
    flags = "--compare arm --at sex=F,M --adjust holm --curve age --predict new.csv --export t.md"
    with pytest.raises(FlowcarveError, match="'noise' was not selected"):
        app([*start, *flags.split(), "--contrast", "noise"], standalone_mode=False)
    result = flowcarve.infer_formula("y ~ age + arm * sex + noise", DATA, "stepwise(bic)")
    for name, expected in {
        "compare-arm": result.compare("arm", {"sex": ["F", "M"]}, "holm"),
        "predictions": result.predict(NEW),
    }.items():
        assert pd.read_csv(f"out/{name}.csv")[ANSWERS].to_numpy() == pytest.approx(
            expected[ANSWERS].to_numpy()
        )
    assert all(
        (tmp_path / name).exists() for name in ("out/curve-age.png", "t.md", "out/result.zip")
    )
    with pytest.raises(FlowcarveError, match=r"would replace data\.csv"):
        app([*start, "--export", "data.csv"], standalone_mode=False)


def test_holms_adjustment_keeps_the_order_of_close_p_values():
    p_values = pd.Series([0.03, 0.011, 0.01, 0.6, 0.031])
    assert list(holm(p_values)) == pytest.approx(multipletests(p_values, method="holm")[1])
