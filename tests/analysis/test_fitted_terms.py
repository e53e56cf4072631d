"""Selection among the terms of a fit from another program."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import infer, rows_of
from scipy import stats
from sklearn.linear_model import Lasso, LassoLarsIC
from statsmodels.miscmodels.ordinal_model import OrderedModel

import flowcarve
from flowcarve import FlowcarveError

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(
    RNG.standard_normal((200, 4)) + RNG.standard_normal((200, 1)), columns=[*"abcd"]
)
DATA["g"] = RNG.choice([*"uvw"], 200)
ETA = 0.8 * DATA.a - 0.3 * DATA.b + 1.2 * (DATA.g == "w")
DATA["y"] = ETA + RNG.logistic(size=200)
DATA["grade"] = np.digitize(DATA.y, [-0.5, 1.0])
DATA["case"] = 1 * (DATA.y > 0)
DATA["count"] = RNG.poisson(np.exp(ETA / 2)) * (RNG.random(200) < 0.8)
DATA["time"] = RNG.exponential(np.exp(-ETA))
DATA["site"] = np.arange(200) % 25
TERMS = "a + b + c + d + g"
X = DATA[[*"abcd"]]
OLS = smf.ols(f"y ~ {TERMS}", DATA).fit()


def selected_from(fit, selector="stepwise", **options):
    return flowcarve.infer_estimates(fit, selector=selector, jobs=1, progress=False, **options)


def gee(**options):
    model = smf.gee(f"case ~ {TERMS}", "site", DATA, family=sm.families.Binomial())
    return model.fit(**options)


def ordinal():
    data = DATA.assign(grade=pd.Categorical(DATA.grade, ordered=True))
    return OrderedModel.from_formula(f"grade ~ {TERMS}", data, distr="logit").fit(
        method="bfgs", disp=0
    )


def test_one_estimate_has_the_closed_form_of_a_truncated_t():
    names = ["a", "b"]
    estimates = pd.Series([2.5, 0.1], names)
    result = flowcarve.infer_estimates(estimates, [1.0, 1.0], "stepwise", freedom={"b": 50, "a": 9})
    (row,) = result.table.itertuples()
    # AIC keeps a term whose statistic is over the root of 2.
    assert row.p_value == pytest.approx(stats.t.sf(2.5, 9) / stats.t.sf(2**0.5, 9), rel=0.01)
    assert row.naive_p_value == pytest.approx(2 * stats.t.sf(2.5, 9))


@pytest.mark.parametrize("selector", ["screen(k=2)", "lasso(alpha=0.1, standardize=true)"])
def test_least_squares_gives_the_answer_that_its_rows_would(selector):
    fit = sm.OLS(DATA.y, sm.add_constant(X)).fit()
    expected = infer(X, DATA.y, selector, sigma=fit.scale**0.5).table
    found = selected_from(fit, selector, freedom=np.inf).table
    assert list(found.term) == list(expected.term)
    assert found.p_value.to_numpy() == pytest.approx(expected.p_value, abs=1e-3)
    assert found.ci_low.to_numpy() == pytest.approx(expected.ci_low, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_lassos_select_as_scikit_learn_does(seed):
    rng = np.random.default_rng(seed)
    Z = stats.zscore(rng.standard_normal((100, 6)) + rng.standard_normal((100, 1)))
    y = Z[:, :3] @ [0.6, -0.4, 0.3] + rng.standard_normal(100)
    fit = sm.OLS(y, sm.add_constant(Z)).fit()
    estimators = {
        "lasso(alpha=0.08)": Lasso(0.08, tol=1e-10),
        "lasso-ic(criterion=bic)": LassoLarsIC("bic", noise_variance=fit.scale),
    }
    for selector, estimator in estimators.items():
        expected = [f"x{j + 1}" for j in np.flatnonzero(estimator.fit(Z, y).coef_)]
        assert list(selected_from(fit, selector).table.term) == expected


def test_stepwise_drops_terms_by_their_wald_statistics():
    statistics = OLS.wald_test_terms(scalar=True).table
    result = selected_from(OLS, "stepwise(steps=1)")
    costs = (statistics.statistic - 2) * statistics.df_constraint
    assert set("abcdg") - set(result.terms.term) == {costs.drop("Intercept").idxmin()}
    assert rows_of(result.terms).naive_p_value["g"] == pytest.approx(statistics.pvalue["g"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "fitted",
    [
        ordinal,
        lambda: smf.quantreg(f"y ~ {TERMS}", DATA).fit(),
        lambda: sm.ZeroInflatedPoisson.from_formula(f"count ~ {TERMS}", DATA).fit(
            disp=0, maxiter=99
        ),
        lambda: gee(cov_type="bias_reduced"),
    ],
)
def test_a_fit_keeps_its_estimates_and_only_its_predictors_are_candidates(fitted):
    fit = fitted()
    result = selected_from(fit, "screen(k=5)")
    assert set(result.terms.term) == set("abcdg")
    assert result.table.estimate.to_numpy() == pytest.approx(fit.params[result.table.term])
    assert result.table.std_error.to_numpy() == pytest.approx(fit.bse[result.table.term], rel=1e-5)


def test_a_gee_gets_the_bias_reduced_sandwich_and_few_degrees_of_freedom():
    table = selected_from(gee()).table
    expected = gee(cov_type="bias_reduced").bse[table.term]
    assert table.std_error.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert table.degrees_of_freedom.between(10, 24).all()


def test_a_predictor_enters_every_equation_of_a_multinomial_fit_at_once():
    fit = smf.mnlogit(f"grade ~ {TERMS}", DATA).fit(disp=0)
    result = selected_from(fit)
    assert rows_of(result.terms).df[["a", "g"]].to_list() == [2, 4]
    row = rows_of(result).loc["g[T.w] for 2"]
    assert row.estimate == pytest.approx(fit.params.loc["g[T.w]", 1])
    assert row.std_error == pytest.approx(fit.bse.loc["g[T.w]", 1])


@pytest.mark.parametrize("fitter", [lifelines.CoxPHFitter, lifelines.WeibullAFTFitter])
def test_a_lifelines_fit_keeps_its_estimates(fitter):
    fit = fitter().fit(DATA, "time", formula=TERMS)
    expected = fit.summary.reset_index().drop_duplicates("covariate").set_index("covariate")
    result = selected_from(fit, keep=["d"])
    assert {"a", "d", "g"} <= set(result.terms.term)
    assert result.table.naive_p_value.to_numpy() == pytest.approx(expected.p[result.table.term])
    assert ("Hazard ratio" in result.summary()) == (fitter is lifelines.CoxPHFitter)


@pytest.mark.parametrize("selector", ["stepwise", "screen(k=1)", "lasso(alpha=0.5)", "lasso-ic"])
def test_factors_stay_whole_and_an_interaction_has_its_parents(selector):
    data = DATA.assign(y=DATA.y - ETA + 5 * DATA.c * ((DATA.g == "v") * 1.0 - (DATA.g == "w")))
    terms = rows_of(selected_from(smf.ols("y ~ a + c * g", data).fit(), selector).terms)
    assert terms.df[["c", "g", "c:g"]].to_list() == [1, 2, 2]


def test_terms_are_told_by_dummies_or_by_the_user():
    dummies = pd.get_dummies(DATA[["a", "g"]], drop_first=True, dtype=float)
    fit = sm.OLS(DATA.y, sm.add_constant(dummies)).fit()
    assert list(selected_from(fit).terms.term) == ["a", "g"]
    given = fit.params, fit.cov_params(), "stepwise"
    assert list(flowcarve.infer_estimates(*given, terms={"G": ["g_v", "g_w"]}).terms.df) == [1, 2]


def test_an_unselected_square_is_left_out_of_its_predictors_model():
    data = DATA.assign(a=DATA.a + 20, square=(DATA.a + 20) ** 2)
    expected = smf.ols("y ~ a + b", data).fit().params["a"]
    for square in ("square", "I(a ** 2)"):
        fit = smf.ols(f"y ~ a + b + {square}", data).fit()
        table = rows_of(selected_from(fit, "screen(k=1)", keep=["a"]))
        assert table.estimate["a"] == pytest.approx(expected)


def test_a_contrast_is_that_of_the_fit_and_a_result_is_saved(tmp_path):
    result = selected_from(OLS)
    row = result.contrast("g[T.w] - g[T.v]").iloc[0]
    assert row.naive_p_value == pytest.approx(float(OLS.t_test("g[T.w] - g[T.v]").pvalue))
    result.save(tmp_path / "result.zip")
    assert flowcarve.load(tmp_path / "result.zip").summary() == result.summary()
    with pytest.raises(FlowcarveError, match="only contrast"):
        result.predict(DATA)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_did_not_converge_is_refused():
    fit = smf.logit(f"case ~ {TERMS}", DATA).fit(disp=0, maxiter=1)
    with pytest.raises(FlowcarveError, match=r"did not converge.*maxiter"):
        selected_from(fit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fitted", "selector", "message"),
    [
        (lambda: OLS, "lasso-cv", "infer_estimates cannot be combined with lasso-cv"),
        (lambda: OLS, "lasso(alpha=0.1, signs=true)", "with signs"),
        (lambda: smf.ols("y ~ a + I(1 - a)", DATA).fit(), "stepwise", "collinear"),
        (lambda: smf.ols("y ~ a + b", DATA).fit_regularized(alpha=0.1), "stepwise", "penalised"),
        (
            lambda: lifelines.CoxPHFitter().fit(DATA, "time", formula=TERMS, robust=True),
            "stepwise",
            "not their covariance",
        ),
    ],
)
def test_what_cannot_be_selected_from_is_refused(fitted, selector, message):
    with pytest.raises(FlowcarveError, match=message):
        selected_from(fitted(), selector)


def test_bic_needs_the_sample_size():
    given = OLS.params, OLS.cov_params(), "stepwise(criterion=bic)"
    with pytest.raises(FlowcarveError, match="observations="):
        flowcarve.infer_estimates(*given)
    found = flowcarve.infer_estimates(*given, observations=200, freedom=OLS.df_resid)
    pd.testing.assert_frame_equal(found.table, selected_from(OLS, given[2]).table)


@pytest.mark.parametrize("broken", ["estimates", "correlation"])
def test_a_gee_that_diverged_is_refused(broken, rng):
    X = sm.add_constant(rng.standard_normal((60, 2)))
    working = sm.cov_struct.Exchangeable()
    fit = sm.GEE(rng.standard_normal(60), X, np.arange(60) // 5, cov_struct=working).fit()
    if broken == "estimates":
        fit.params[:] = np.nan
    else:
        working.dep_params = 1.5
    with pytest.raises(flowcarve.FlowcarveError, match="diverged"):
        flowcarve.infer_estimates(fit, selector="stepwise")
