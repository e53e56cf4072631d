"""`target="full"` and `target="marginal"`."""

import numpy as np
import pandas as pd
import pytest
from common import FAMILIES
from helpers import infer, truncated_pivot
from responses import Classical, draw
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import flowcarve
from flowcarve import FlowcarveError

ANSWERS = ["estimate", "p_value", "ci_low", "ci_high"]


def simulate(family, rng, rows=150):
    X = rng.standard_normal((rows, 4)) + 0.7 * rng.standard_normal((rows, 1))
    X = pd.DataFrame(X, columns=list("abcd"))
    return X + 10, draw(family, 0.4 * X.a + 0.2 * X.b, rng)


def test_the_lassos_full_target_has_the_closed_form_of_liu_markovic_and_tibshirani(rng):
    """A column is left out while its score on the others' lasso residuals is within the bound."""
    X, y = simulate("gaussian", rng)
    table = infer(X, y, flowcarve.Lasso(0.15), sigma=1, target="full").table
    Z = (X - X.mean()).to_numpy()
    assert 1 < len(table) < 4
    for row in table.itertuples():
        j = list(X).index(row.term)
        eta, others = np.linalg.pinv(Z)[j], np.delete(Z, j, axis=1)
        error = np.linalg.norm(eta)
        rest = y - eta * row.estimate / error**2
        score = Z[:, j] @ (rest - Lasso(0.15, tol=1e-12).fit(others, rest).predict(others))
        low, high = error * (np.array([-22.5, 22.5]) - score)
        pieces = [(-np.inf, low), (high, np.inf)]
        thetas = np.array([0, row.ci_low, row.ci_high]) / error
        right = [truncated_pivot(row.estimate / error, pieces, theta) for theta in thetas]
        assert row.estimate == pytest.approx(eta @ y)
        assert [row.p_left, 0.975, 0.025] == pytest.approx(right, abs=1e-6)


def test_a_marginal_factors_test_is_a_chi_beyond_the_cut(rng):
    """The function takes the factor if its scores are long, and `a` by a rule of its own."""
    X = pd.DataFrame({"a": rng.standard_normal(80), "site": np.resize(list("uvwx"), 80)})
    y = rng.standard_normal(80) + 0.9 * (X.site == "v") + X.a
    basis = np.linalg.qr(pd.get_dummies(X.site, drop_first=True) - 0.25)[0]
    r = np.linalg.norm(basis.T @ y)

    def rule(X, y):
        return [abs(y[:5].sum() - 0.1) > 0.05, np.linalg.norm(basis.T @ y) > r - 0.5]

    site = infer(X, y, rule, sigma=1, target="marginal").terms.iloc[-1]
    assert site.p_value == pytest.approx(stats.chi.sf(r, 3) / stats.chi.sf(r - 0.5, 3), rel=1e-5)


@pytest.mark.parametrize("target", ["full", "marginal"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_a_kept_term_needs_no_correction_and_each_estimate_is_of_its_model(family, target, rng):
    X, y = simulate(family, rng)
    result = infer(X, y, "stepwise", family, keep=["c"], target=target)
    table, dispersion = result.table.set_index("term"), result.details.dispersion
    assert list(table.index) == list(infer(X, y, "stepwise", family, keep=["c"]).table.term)
    for term in table.index:
        columns = list(X) if target == "full" else sorted({"c", term})
        fit, j = Classical(family, X[columns], y, 0, dispersion), columns.index(term)
        assert table.estimate[term] == pytest.approx(fit.estimates[j], rel=1e-5)
        if term == "c":
            ends = fit.wald[j] if family == "gaussian" else fit.profile()[j]
            found = table.loc[term, ["ci_low", "ci_high"]].to_numpy(float)
            assert found == pytest.approx(ends, abs=0.1 * np.ptp(ends))
    meaning = "every candidate" if target == "full" else "adjusted for the kept terms"
    assert meaning in " ".join(result.summary().split())


@pytest.mark.parametrize("target", ["full", "marginal"])
def test_users_selectors_give_the_built_ins_answer(target, rng):
    X, y = simulate("gaussian", rng)
    right = infer(X, y, "screen(k=2)", target=target).table[ANSWERS].to_numpy()
    for selector in (
        make_pipeline(StandardScaler(), SelectKBest(f_regression, k=2)),
        flowcarve.Custom(lambda X, Y: np.argsort(-abs(Y @ stats.zscore(X.values)))[:, :2], True),
    ):
        found = infer(X, y, selector, target=target).table[ANSWERS].to_numpy()
        assert found == pytest.approx(right, abs=1e-4)


def test_a_factor_is_tested_whole_if_some_levels_are_selected_however_they_are_coded(rng):
    X = pd.DataFrame({"a": rng.standard_normal(90), "site": np.resize(list("uvw"), 90)})
    y = 3.0 * (X.site == "v") + rng.standard_normal(90)
    coded = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    pipeline = make_pipeline(coded, SelectKBest(f_regression, k=1))
    for selector in (flowcarve.Lasso(0.3), pipeline):
        site = infer(X, y, selector, target="full").terms.iloc[0]
        assert site.term == "site"
        assert site.df == 2
        assert site.naive_p_value <= site.p_value < 1e-6


def test_a_binary_response_and_a_users_selector_take_probes(rng):
    X, y = simulate("binomial", rng)
    best = flowcarve.Custom(lambda X, Y: np.argsort(-abs(Y @ stats.zscore(X.values)))[:, :2], True)
    probed, scanned = (infer(X, y, s, "binomial", target="full") for s in (best, "screen(k=2)"))
    assert probed.details.method == "probes"
    assert probed.table[ANSWERS].to_numpy() == pytest.approx(scanned.table[ANSWERS], abs=0.06)


def test_what_has_no_such_coefficient_is_refused_with_what_would_work(rng):
    X, y = simulate("gaussian", rng)
    with pytest.raises(FlowcarveError, match=r'8 rows are too few for 4 .* target="adjusted"'):
        infer(X[:8], y[:8], "screen(k=1)", target="full")
    with pytest.raises(FlowcarveError, match="is a duplicate of, or collinear with"):
        infer(X.assign(e=X.a + X.d + X.c), y, lambda X, y: list("acde"), target="full")
    for selector in ("spline", lambda X, y: X.assign(square=X.a**2)):
        with pytest.raises(FlowcarveError, match=r'target="marginal" is for .* builds its own'):
            infer(X[["a"]], y, selector, target="marginal")


def test_collinear_columns_that_are_only_adjusted_for_do_no_harm(rng):
    X, y = simulate("gaussian", rng)
    right = infer(X, y, "screen(k=1)", target="full").table
    found = infer(X.assign(e=X.d - X.c, f=1), y, "screen(k=1)", target="full").table
    assert found.estimate[0] == pytest.approx(right.estimate[0])


def test_a_marginal_interaction_is_flagged(rng):
    X, y = simulate("gaussian", rng)
    data = X.assign(y=y + (X.a - 10) * (X.b - 10))
    table = flowcarve.infer_formula("y ~ a * b", data, "stepwise", target="marginal").table
    assert list(table.status) == ["ok", "ok", "check"]


def test_a_lone_factors_test_by_probes_allows_for_the_rest_of_the_full_model():
    """The factor goes with x, which alone has an effect. Shuffling y would find the factor's."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"site": list("abc") * 80})
    X["x"] = 1.5 * (X.site == "c") + rng.standard_normal(240)
    y = rng.random(240) < 1 / (1 + np.exp(-2 * X.x))
    terms = infer(X, y, lambda X, y: ["site"], "binomial", target="full", tolerance=0.1).terms
    assert terms.p_value[0] == pytest.approx(terms.naive_p_value[0], abs=0.15)
    assert terms.statistic[0] < 3
