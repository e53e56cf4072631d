"""More common checks: a column's origin and type, any order, and the way in change nothing."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import FAMILIES, SELECTORS, Case, assert_same
from helpers import EVERY, bound, by_formula, infer
from responses import draw
from scipy import special, stats

import flowcarve
from flowcarve.api.files import analyse_file

QUICK = {"tolerance": 0.1, "recipe": "light", "jobs": 1, "progress": False}


def best_two(X, Y):
    X, Y = np.asarray(X, dtype=float), np.asarray(Y, dtype=float)
    Y = Y if Y.ndim == 2 else np.log(Y[..., 0]) * Y[..., 1]
    scores = abs(Y @ stats.zscore(X))
    return scores > scores.min(axis=1, keepdims=True)


CROSS_VALIDATED = ["lasso-cv", "spline", "pcr"]
CASES = SELECTORS | {"function": Case(flowcarve.Custom(best_two, batch=True), 3, "columns")}
every_pair = pytest.mark.parametrize(
    ("family", "name"), [(family, name) for family in FAMILIES for name in CASES]
)


@cache
def data_and_table(family, name):
    """Whole numbers, an indicator and decimals, with an effect whose selection is in doubt."""
    rng = np.random.default_rng(0)
    z = rng.standard_normal((60, 3)) + 0.5 * rng.standard_normal((60, 1))
    X = pd.DataFrame({"a": (10 * z[:, 0]).round(), "b": 1.0 * (z[:, 1] > 0), "c": z[:, 2].round(2)})
    X, eta = X.iloc[:, : CASES[name].columns], (1 if family == "binomial" else 0.4) * z[:, 0]
    while True:  # until something is selected
        y = draw(family, eta, rng)
        if len(table := infer(X, y, CASES[name].selector, family, **QUICK).table):
            return X, y, table.set_index("term")


def as_formula(X, y):
    if y.ndim == 2:
        return f"Surv(time, event) ~ {' + '.join(X)}", pd.concat([X, y], axis=1)
    return f"y ~ {' + '.join(X)}", X.assign(y=y)


@every_pair
@pytest.mark.slow
def test_shifting_by_2000_and_reordering_rows_columns_and_terms_change_nothing(family, name):
    X, y, expected = data_and_table(family, name)
    rows = np.random.default_rng(1).permutation(len(X))
    if name in CROSS_VALIDATED:  # folds go by the order: backwards, only plain ones stay the same
        rows = np.arange(len(X))[:: 1 if family == "binomial" else -1]
    formula, data = as_formula((X + 2000).iloc[rows, ::-1], y.iloc[rows])
    found = flowcarve.infer_formula(formula, data, CASES[name].selector, family=family, **QUICK)
    found = found.table.set_index("term")
    assert set(found.index) == set(expected.index)
    if name == "polynomial":  # the lower powers are slopes at 0
        expected = expected[-1:]
    assert_same(found.loc[expected.index], expected, family)


@every_pair
def test_any_type_of_column_in_a_frame_a_formula_or_a_file_is_the_same(
    family, name, tmp_path, monkeypatch
):
    X, y, expected = data_and_table(family, name)
    X = X.astype({column: kind for column, kind in zip(X, ["int8", bool, object], strict=False)})
    selector, (formula, data) = CASES[name].selector, as_formula(X, y)
    monkeypatch.setattr("flowcarve.api.files.find_selector", lambda text: selector)
    data.astype({"b": int} if "b" in X else {}).to_csv(path := tmp_path / "t.csv", index=False)
    response = {"response": "time", "event": "event"} if family == "cox" else {"response": "y"}
    for found in (
        infer(X, y, selector, family, **QUICK),
        flowcarve.infer_formula(formula, data, selector, family=family, **QUICK),
        analyse_file(path, family=family, **response, **QUICK),
    ):
        pd.testing.assert_frame_equal(found.table.set_index("term"), expected, rtol=1e-6)


def with_heights(family):
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"arm": rng.integers(0, 2, 200), "height": rng.normal(170, 9, 200)})
    size = 0.5 if family == "binomial" else 0.1
    shape = data.arm * (data.height - 170) / 9
    law = getattr(sm.families, family.capitalize())()
    while True:  # until AIC keeps the top term, whose likelihood ratio is then over 2, but in doubt
        data = data.assign(y=draw(family, size * shape, rng))
        small, large = (smf.glm(f"y ~ arm {s} height", data, family=law).fit() for s in "+*")
        if 2 < (ratio := small.deviance - large.deviance) < 8:
            return data, ratio


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_interaction_with_an_uncentred_predictor_has_its_closed_form(family):
    data, ratio = with_heights(family)
    found = flowcarve.infer_formula("y ~ arm * height", data, "stepwise", family=family, jobs=1)
    row = found.table.set_index("term").loc["arm:height"]
    right = stats.chi2.sf(ratio, 1) / stats.chi2.sf(2, 1)
    assert row.p_value == pytest.approx(right, abs=0.01 + 3 * row.p_error)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_stepwise_chooses_the_same_interactions_far_from_zero(family, rng):
    X = pd.DataFrame(rng.standard_normal((150, 3)), columns=list("abc"))
    Y = np.stack([draw(family, 0.3 * X.a * X.b * X.c, rng) for _ in range(100)]).astype(float)
    built = (by_formula("y ~ a * b * c", (X + m).assign(y=Y[0])) for m in (0, 2000))
    near, far = (bound(*b, flowcarve.Stepwise(), family).select(Y, rng) for b in built)
    assert 10 < near[:, -1].sum() < 100
    assert np.array_equal(near, far)


def test_a_calendar_year_and_its_square_need_no_correction(rng):
    year = rng.integers(2010, 2024, 150)
    y = rng.random(150) < special.expit(0.15 * (year - 2016))
    right = sm.Logit(y, np.vander(year - 2016, 3)).fit(disp=0).pvalues[0]
    table = infer(np.column_stack([year, year**2]), y, EVERY, "binomial").table
    assert table.p_value[1] == pytest.approx(right, abs=0.02)
    assert list(table.status) == ["ok", "ok"]


def test_a_degree_that_rounding_hides_is_refused_with_the_cure(rng):
    year = np.repeat(np.arange(2010.0, 2021), 10)
    y = np.polyval(np.ones(6), year - 2015) + rng.standard_normal(110)
    with pytest.raises(flowcarve.FlowcarveError, match="Subtract 2015 from it"):
        infer(year, y, "polynomial")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_flows_chains_and_tests_of_terms_do_not_depend_on_the_origin(family, rng):
    X = pd.DataFrame({"a": rng.standard_normal(80), "b": 1.0 * (rng.random(80) < 0.5)})
    X = X.assign(c=rng.standard_normal(80), site=np.resize([*"uvw"], 80))
    y = draw(family, 0.3 * X.a + 0.4 * X.b, rng)
    options = QUICK | {"keep": ["site", "b"], "method": "flow", "sampler": "chains", "mle": True}
    near, far = (
        infer(X.assign(**(X[list("abc")] + m)), y, "screen(k=1)", family, **options)
        for m in (0, 2000)
    )
    assert_same(far.table.set_index("term"), near.table.set_index("term"), family)
    assert list(far.table.flow_p_value) == pytest.approx(list(near.table.flow_p_value), abs=0.05)
    assert far.terms.p_value.iloc[-1] == pytest.approx(near.terms.p_value.iloc[-1], abs=0.1)
    assert (abs(far.mle.estimate - near.mle.estimate) < 0.2 * near.mle.std_error).all()
