"""One test for each term, and its picture."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import EVERY, Above, problem_of, real_table
from scipy import special, stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from textbook import bound, infer

import flowcarve
from flowcarve.data.design import Design
from flowcarve.models.logistic import Logistic
from flowcarve.sampling import chains, rejection
from flowcarve.sampling.proposals import AtNull
from flowcarve.sampling.samples import SamplingPlan
from flowcarve.selection.names import as_procedure

BIRTHWT = {"ui": 0.0002, "race": 0.0013, "smoke": 0.0012, "ht": 0.0061, "lwt": 0.0211}


@pytest.fixture
def data(rng):
    X = pd.DataFrame({"a": rng.standard_normal(160), "site": np.resize([*"uvwx"], 160)})
    return X, X.a + 0.4 * (X.site == "v") + rng.standard_normal(160)


def test_birthwt_after_five_forward_steps(real_data):
    X, y = real_table(real_data, "birthwt", "bwt")
    terms = infer(X, y, flowcarve.Stepwise(direction="forward", steps=5), sigma=650).terms
    assert terms.set_index("term").p_value.to_dict() == pytest.approx(BIRTHWT, abs=0.001)


@pytest.mark.parametrize("effect", [0, 200])
def test_with_nothing_to_correct_it_is_the_f_test(data, effect):
    X, y = data
    y = y + effect * (X.site == "w")
    terms, fit = infer(X, y, EVERY).terms, smf.ols("y ~ a + site", X.assign(y=y)).fit()
    wald = fit.wald_test_terms(scalar=True).table.loc[["a", "site"]]
    assert list(terms.df) == [1, 3]
    for column, right in (("statistic",) * 2, ("p_value", "pvalue"), ("naive_p_value", "pvalue")):
        assert terms[column].to_numpy() == pytest.approx(wald[right].to_numpy(), rel=1e-5, abs=0)


def test_a_threshold_on_the_length_gives_the_truncated_chi(rng):
    X = pd.DataFrame({"site": np.resize([*"uvwx"], 40)})
    y = 1.5 * (X.site == "u") + rng.standard_normal(40)

    def between(Y):
        return 40 * Y.reshape(-1, 10, 4).mean(axis=1).var(axis=1)

    selector = flowcarve.Custom(lambda X, Y: between(Y)[:, None] > 6, batch=True)
    right = stats.chi2.sf(between(y.to_numpy()), 3) / stats.chi2.sf(6, 3)
    assert infer(X, y, selector, sigma=1).terms.p_value.to_numpy() == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial"},
        {"randomize": 0.2},
        {"randomize": 0.2, "method": "probes"},
        {"randomize": 0.2, "method": "flow", "recipe": "light"},
    ],
)
@pytest.mark.slow
def test_where_no_ray_is_exact_the_rank_is_near_the_classical_test(data, rng, options):
    X, y = data
    if "family" in options:
        y = 1 * (rng.random(160) < special.expit(1.5 * X.a + 0.7 * (X.site == "v")))
        full, less = (smf.logit(f, X.assign(y=y)).fit(disp=0) for f in ("y ~ a + site", "y ~ a"))
        right = stats.chi2.sf(2 * (full.llf - less.llf), 3)
    else:
        right = infer(X, y, EVERY).terms.p_value[1]
    result = infer(X, y, EVERY, **options)
    site = result.terms.iloc[1]
    assert site.naive_p_value == pytest.approx(right, rel=1e-5)
    assert site.p_value == pytest.approx(right, abs=4 * site.p_error + 0.01)
    assert result.plot_term("site").axes[0].get_title("left").startswith("site: p")


def test_a_logistic_group_has_the_same_null_by_both_samplers(rng):
    Z = rng.standard_normal((120, 3))
    y = 1.0 * (rng.random(120) < special.expit(Z @ [1, 0.6, 0]))
    model = Logistic(Design(Z, tuple("abc")), y)
    problem = problem_of(model, Above(Z[:, 1:2], y @ Z[:, 1] - 9), y)
    plan, null = SamplingPlan(4, 4, 1_500, spokes=600), AtNull(model.null(model.targets[1:]))
    chained = chains.sample(problem, plan, null, rng).split(plan)[2].statistic
    rejected = rejection.sample(problem, plan, null, rng).statistic
    assert stats.ks_2samp(chained, rejected).pvalue.min() > 0.001


def test_columns_are_grouped_however_they_were_built(data, rng):
    X, y = data
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["site"]))
    pipeline = bound(X, y, as_procedure(make_pipeline(encoder, LinearRegression())))
    assert pipeline.design(pipeline.choose(y.to_numpy(), rng)).terms == ("site",) * 3
    for selector in ("polynomial(2)", "spline([1])"):
        terms = infer(X[["a"]], y + X.a**2, selector).terms
        assert terms.set_index("term").df.to_dict() == {"a": 2}


def test_the_picture_holds_the_p_value_and_survives_saving(data, tmp_path):
    result = infer(*data, "stepwise", sigma=1.3, keep="a")
    result.save(tmp_path / "result")
    loaded = flowcarve.load(tmp_path / "result")
    assert loaded.terms.equals(result.terms)
    assert "One test for each term" in loaded.summary()
    law, site = loaded._findings.null_laws["site"], loaded.terms.iloc[1]
    beyond = np.clip(law.edges[1:] - law.observed, 0, np.diff(law.edges))
    for density, p in ((law.after, site.p_value), (law.before, site.naive_p_value)):
        assert density @ beyond / (density @ np.diff(law.edges)) == pytest.approx(p, abs=0.002)
    loaded.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("The null law of") == 2
    assert loaded.plot_term("site[v]").axes
    with pytest.raises(flowcarve.FlowcarveError, match="not a tested term"):
        loaded.plot_term("b")
