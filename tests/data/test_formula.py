import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import EVERY, bound, by_formula, from_formula
from helpers import infer_formula as infer

import flowcarve
from flowcarve.api.files import analyse_file


@pytest.fixture
def data(rng):
    frame = pd.DataFrame(rng.standard_normal((90, 2)), columns=["a", "M.F"])
    frame = frame.assign(site=np.resize([1, 2, 3], 90), g=rng.choice(["m", "f"], 90))
    return frame.assign(y=np.exp(2 * frame.a * (frame.g == "m") + rng.standard_normal(90)))


@pytest.mark.parametrize("right", ["a * g + C(site)", "I(a**2) + g - 1"])
def test_the_fit_is_statsmodels(data, right):
    result, fit = (
        infer(f"log(y) ~ {right}", data, EVERY, robust=False),
        smf.ols(f"np.log(y) ~ {right}", data).fit(),
    )
    expected = fit.pvalues.drop("Intercept", errors="ignore").sort_values()
    assert sorted(result.table.p_value) == pytest.approx(list(expected), rel=1e-5)
    again = infer(f"log(y) ~ {right}", pl.from_pandas(data), EVERY, robust=False)
    assert again.table.equals(result.table)


def test_an_interaction_comes_only_with_its_parents(data, rng):
    formula = "log(y) ~ a * g * M.F + C(site)"
    X, y = by_formula(formula, data)
    Y = from_formula(formula, data).X[["a:g[m]", "g[m]"]].sum(
        axis=1
    ).to_numpy() + rng.standard_normal((200, 90))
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
    with pytest.raises(flowcarve.FlowcarveError, match=r"cannot be read|in backticks"):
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
        ("y ~ a | g | b", {}, "may only come once"),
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


@pytest.fixture
def people(rng):
    frame = pd.DataFrame({"age": rng.integers(20, 80, 90), "school": rng.integers(8, 20, 90)})
    frame = frame.assign(ill=rng.random(90) < 0.5, poor=rng.random(90) < 0.5)
    return frame.assign(y=rng.standard_normal(90), **{"blood.sugar": rng.uniform(4, 9, 90)})


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int8", "float16", object])
@pytest.mark.parametrize(
    ("right", "values"),
    [
        ("age:school", lambda d: d.age * d.school),
        ("I(age^2)", lambda d: d.age**2),
        ("I(school + age^-1)", lambda d: d.school + 1 / d.age),
        ("{age^(1/2)}", lambda d: d.age**0.5),
        ("I(school - age)", lambda d: d.school - d.age),
        ("log(age, base=2)", lambda d: np.log2(d.age)),
        ("log(age)", lambda d: np.log(d.age)),
        ("exp10(school / 9)", lambda d: 10 ** (d.school / 9)),
        ("I(ill + poor)", lambda d: 1 * d.ill + d.poor),
        ("I(ill & poor)", lambda d: d.ill & d.poor),
        ("log(blood.sugar)", lambda d: np.log(d["blood.sugar"])),
        ("school", lambda d: d.school),
        ("I((age > 50) + (school > 12))", lambda d: 1 * (d.age > 50) + (d.school > 12)),
        ("I(age > 50 & school < 12)", lambda d: (d.age > 50) & (d.school < 12)),
        ("I(ill | age > 50 & !poor)", lambda d: d.ill | ((d.age > 50) & ~d.poor)),
        ("I(school - 8 & ill)", lambda d: (d.school != 8) & d.ill),
        ("ifelse(ill == TRUE, age, 0)", lambda d: d.age * d.ill),
        ("I((age - mean(age)) / sd(age))", lambda d: (d.age - d.age.mean()) / d.age.std()),
    ],
)
def test_an_expression_has_the_value_that_its_writer_means(people, kind, right, values):
    built = from_formula(f"y ~ {right}", people.astype({"age": kind, "school": kind}))
    assert built.X.to_numpy() == pytest.approx(values(people).to_numpy(float)[:, None])


def test_so_has_the_response_and_a_kept_power_is_found_as_it_was_typed(people):
    assert list(from_formula("age^2 ~ y", people.astype({"age": "int8"})).y) == list(people.age**2)
    result = infer("y ~ I(age^2) + school", people, "stepwise", keep=["I(age^2)"])
    assert result.details.kept == ("I(age ** 2)",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + age**2", r"write I\(age \*\* 2\)"),
        ("y ~ age + log(age)^3", r"write I\(log\(age\) \*\* 3\)"),
        ("y ~ age + age:age", r"write I\(age \*\* 2\)"),
        ("y ~ I(school %in% c(8, 9))", "isin"),
        ("y ~ I(school == 8 | 9)", "join two conditions"),
        ("y ~ relevel(factor(school), ref=9)", "contr.treatment"),
        ("y ~ age > 50 & ill", r"within I\(\)"),
        ("y ~ I(log(age - 50) > 1)", "undefined in some row"),
        ("y ~ I(age^school)", "a power or exclusive or"),
        ("y ~ C(np.where(school < 18, school // 4, np.nan))", "is missing or infinite in"),
        ("y ~ np.where(ill, 'a', None)", "is missing or infinite in"),
    ],
)
def test_what_would_be_misread_is_refused_with_what_to_write(people, formula, message):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(formula, people, "stepwise")


def test_a_sum_as_any_other_response_gets_a_note_unless_it_is_in_a_call(people):
    assert "is the sum age + school" in infer("age + school ~ y", people, EVERY).details.notes[0]
    assert not from_formula("I(age + school) ~ y", people).notes


def test_powers_of_several_terms_still_cross_them(people):
    for right in ("(age + school)^2", "(age + school)**2", ".^2"):
        built = from_formula(f"y ~ {right}", people[["y", "age", "school"]])
        assert list(built.X) == ["age", "school", "age:school"]


def test_a_gap_in_the_response_is_not_hidden_by_a_comparison(people):
    with pytest.raises(flowcarve.FlowcarveError, match="'age', is missing"):
        infer("age > 50 ~ y", people.mask(people > 75), "stepwise", family="binomial")


def test_a_dot_leaves_out_the_offsets_column_unless_it_is_named(people):
    table = people[["school", "y", "age"]]
    for right, names in {".": ["y"], ". + age": ["y", "age"]}.items():
        built = from_formula(f"school ~ {right} + offset(log(age))", table, family="poisson")
        assert list(built.X) == names
        assert list(built.data.offset) == pytest.approx(list(np.log(table.age)))


@pytest.mark.parametrize(
    "right", ["C(age) * C(school)", "C(school):bs(age, df=9) + ill", "0 + C(age)"]
)
def test_a_formula_is_measured_before_it_is_built(people, right, monkeypatch):
    values = from_formula(f"y ~ {right}", people).X.size
    monkeypatch.setattr("flowcarve.data.limits.MOST_VALUES", values - 2 * len(people))
    monkeypatch.setattr("formulaic.SimpleFormula.get_model_matrix", None)
    with pytest.raises(flowcarve.FlowcarveError, match="as the formula codes it, has"):
        infer(f"y ~ {right}", people, "stepwise")
