import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import EVERY, bound

import flowcarve
from flowcarve.data.formula import Formula
from flowcarve.jobs.table_file import analyse_file


def infer(*arguments, **options):
    return flowcarve.infer_formula(*arguments, jobs=1, progress=False, **options)


@pytest.fixture
def data(rng):
    frame = pd.DataFrame(rng.standard_normal((90, 2)), columns=["a", "M.F"])
    frame = frame.assign(site=np.resize([1, 2, 3], 90), g=rng.choice(["m", "f"], 90))
    return frame.assign(y=np.exp(2 * frame.a * (frame.g == "m") + rng.standard_normal(90)))


@pytest.mark.parametrize("right", ["a * g + C(site)", "I(a**2) + g - 1"])
def test_the_fit_is_statsmodels(data, right):
    result, fit = (
        infer(f"log(y) ~ {right}", data, EVERY),
        smf.ols(f"np.log(y) ~ {right}", data).fit(),
    )
    expected = fit.pvalues.drop("Intercept", errors="ignore").sort_values()
    assert sorted(result.table.p_value) == pytest.approx(list(expected), rel=1e-5)
    assert infer(f"log(y) ~ {right}", pl.from_pandas(data), EVERY).table.equals(result.table)


def test_an_interaction_comes_only_with_its_parents(data, rng):
    built = Formula.of("log(y) ~ a * g * M.F + C(site)").build(data)
    X, y = built.X, built.y
    Y = X.frame[["a:g[m]", "g[m]"]].sum(axis=1).to_numpy() + rng.standard_normal((200, 90))
    for settings in (flowcarve.Stepwise(), flowcarve.Stepwise(start="empty")):
        selector = bound(X, y, settings)
        models = [set(selector.design(choice).terms) for choice in selector.select(Y, rng)]
        assert sum("a:g" in model for model in models) > 150
        assert all({"a", "g"} <= model for model in models if "a:g" in model)
        assert all({"a:g", "a:M.F", "g:M.F"} <= model for model in models if "a:g:M.F" in model)


def test_a_columns_name_is_never_run(data, tmp_path):
    name = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    frame = data.rename(columns={"a": name, "g": "`+{1/0}+`", "site": "log"})
    for formula in ("log(y) ~ .", f"y ~ `{name}`", f"y ~ I(`{name}` ** 2)"):
        assert any(name in term for term in infer(formula, frame, EVERY).terms.term)
    with pytest.raises(flowcarve.FlowcarveError, match="in backticks"):
        infer(f"y ~ {name}", frame, EVERY)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a + g", {}, "looks like"),
        ("y ~ b", {}, "cannot be evaluated.*b"),
        ("z ~ a", {}, "names no column"),
        ("y ~ 1", {}, "no predictors"),
        ("y ~ a + log(y)", {}, "both the response"),
        ("y ~ log(a)", {}, r"'log\(a\)' is missing or infinite"),
        ("log(a) ~ g", {}, "missing or infinite"),
        ("y ~ a | g", {}, "one right side"),
        ("y ~ a", {"intercept": False}, "intercept cannot be combined with a formula"),
        ("y ~ a * g", {"keep": "a:g"}, "keep 'a' too"),
        ("y ~ a", {"clusters": "school"}, "'school', which is not a column"),
    ],
)
def test_a_bad_formula_is_named(data, formula, options, message):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(formula, data, "stepwise", **options)


def test_a_file_gives_the_same_with_every_option(data, tmp_path):
    data = data.assign(school=[f"s{row // 6:03}" for row in range(90)])
    data.to_csv(tmp_path / "t.csv", index=False)
    options = {"keep": ["site"], "clusters": "school"}
    formula, select = "log(y) ~ . - site + C(site) + a:g", "stepwise(criterion=bic)"
    found = analyse_file(
        tmp_path / "t.csv", None, select, formula=formula, progress=False, **options
    )
    assert found.summary() == infer(formula, data, flowcarve.Stepwise("bic"), **options).summary()
    assert list(found.terms.term) == ["a", "g", "C(site)", "a:g"]
    plain = analyse_file(tmp_path / "t.csv", "y", "screen(1)", keep=["G"], clusters="school")
    assert plain.details.kept == ("g",)
    with pytest.raises(flowcarve.FlowcarveError, match="formula cannot be combined with response"):
        analyse_file(tmp_path / "t.csv", "y", select, formula=formula)
