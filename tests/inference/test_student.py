"""An estimated sigma."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import EVERY, Above, at_null, problem_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from textbook import infer

import flowcarve
from flowcarve.core import lengths
from flowcarve.data.design import Design
from flowcarve.inference.law import LineLaw
from flowcarve.inference.student import studentised
from flowcarve.models.gaussian import linear_model
from flowcarve.sampling import chains, rejection
from flowcarve.sampling.samples import SamplingPlan


def outside(low, high, degrees_of_freedom):
    edges = np.array([-np.inf, low, high, 0, np.inf])
    return studentised(LineLaw(edges, np.array([0, -np.inf, 0, 0])), degrees_of_freedom)


@pytest.mark.parametrize("effect", [0, 3, 300])
@pytest.mark.parametrize(
    "options", [{}, {"randomize": 0.1}, {"randomize": 0.1, "method": "probes"}]
)
def test_with_nothing_to_correct_it_is_the_t_test(rng, effect, options):
    X = rng.standard_normal((12, 3))
    y = effect * X[:, 0] + rng.standard_normal(12)
    table, fit = infer(X, y, EVERY, **options).table, sm.OLS(y, sm.add_constant(X)).fit()
    for prefix in ("", "naive_"):
        assert table[f"{prefix}p_value"].to_numpy() == pytest.approx(
            fit.pvalues[1:], rel=1e-4, abs=0
        )
        ends = table[[f"{prefix}ci_low", f"{prefix}ci_high"]].to_numpy()
        assert ends == pytest.approx(fit.conf_int()[1:], abs=1e-4)


@pytest.mark.parametrize("degrees_of_freedom", [7, 30, 400])
@pytest.mark.parametrize("cut", [1.4, 2.5])
@pytest.mark.parametrize("p", [0.5, 0.05])
def test_a_threshold_gives_the_truncated_t(degrees_of_freedom, cut, p):
    t = stats.t.isf(p * stats.t.sf(cut, degrees_of_freedom), degrees_of_freedom)
    assert outside(-cut - t, cut - t, degrees_of_freedom).p_value(-t) == pytest.approx(p, rel=0.01)


@given(degrees_of_freedom=st.integers(2, 5_000), gap=st.floats(0.01, 4), width=st.floats(0.1, 1e4))
def test_the_interval_is_finite_and_holds_the_shifts_that_are_not_rejected(
    degrees_of_freedom, gap, width
):
    law = outside(-gap - width, -gap, degrees_of_freedom)
    low, high = law.interval(0.9)
    assert -np.inf < low < high < np.inf
    for shift in np.linspace(low - 20, high + 20, 15):
        if abs((p := law.p_value(shift)) - 0.1) > 0.005:
            assert (p > 0.1) == (low < shift < high)


@pytest.mark.parametrize("nu2", [0, 0.3])
def test_both_samplers_draw_students_law_at_the_null(rng, nu2):
    X, y, plan = np.eye(4)[:, :1], np.array([2.5, 0, 1, 0]), SamplingPlan(4, 4, 4_000, spokes=1_500)
    model = linear_model(Design(X, ("x",)), y, 1.0, intercept=False, nu2=nu2, degrees_of_freedom=5)
    problem = problem_of(model, Above(X, 1.5), y)
    rejected = rejection.sample(problem, plan, at_null(problem), rng).statistic[:, 0]
    chained = chains.sample(problem, plan, at_null(problem), rng).split(plan)[2].statistic[:, 0]
    assert stats.ks_2samp(rejected, chained).pvalue > 0.001
    if not nu2:
        assert stats.kstest(stats.t.sf(rejected, 5) / stats.t.sf(1.5, 5), "uniform").pvalue > 0.001


def test_the_sphere_makes_the_rank_exact_with_five_degrees_of_freedom(rng):
    """The threshold is on the raw score, so the selection says much about sigma."""
    X, plan, ranks = np.eye(6)[:, :1], SamplingPlan(0, 0, 9, spokes=9, chain_steps=10), []
    for sampler in [chains, rejection] * 250:
        y = np.append(stats.truncnorm(1.5, np.inf).rvs(random_state=rng), rng.standard_normal(5))
        residuals = y * (X[:, 0] == 0)
        model = linear_model(
            Design(X), y, np.sqrt(residuals @ residuals / 5), False, 5, 0, residuals
        )
        null = at_null(problem := problem_of(model, Above(X, 1.5), y))
        Y, u = null.null.simulate(3, rng)
        assert (Y**2).sum(axis=1) == pytest.approx(y @ y)
        assert u[:, 0] == pytest.approx(Y[:, 0] / np.sqrt((Y[:, 1:] ** 2).mean(axis=1)))
        drawn = sampler.sample(problem, plan, null, rng)
        ranks.append((drawn.statistic[:, 0] + 1e-4 * rng.standard_normal(9) > model.scores).sum())
    assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 0.005


@pytest.mark.parametrize(
    ("k", "degrees_of_freedom"), [(1, np.inf), (4, np.inf), (3, 9), (3, 5_000)]
)
@pytest.mark.parametrize(("low", "high"), [(0, 1e-3), (0.5, 2), (3, np.inf), (50, 50.1)])
def test_the_mass_of_a_length(k, degrees_of_freedom, low, high):
    r = np.linspace(low, min(high, 3_000), 400_001)[1::2]
    law = stats.chi2(k) if np.isinf(degrees_of_freedom) else stats.f(k, degrees_of_freedom, scale=k)
    logs = law.logpdf(r**2) + np.log(2 * r * (r[1] - r[0]))
    right = np.logaddexp.reduce(logs)
    assert lengths.log_mass(low, high, k, degrees_of_freedom) == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize("effect", [0, 3])
def test_with_more_columns_than_rows_sigma_is_estimated_and_its_assumption_stated(rng, effect):
    best = flowcarve.Custom(lambda X, Y: abs(Y @ X).argmax(axis=1), batch=True)
    sigmas = []
    for _ in range(15):
        X = rng.standard_normal((60, 200))
        result = infer(X, effect * X[:, :3].sum(axis=1) + 2 * rng.standard_normal(60), best)
        sigmas.append(result.details.sigma)
    assert np.mean(sigmas) == pytest.approx(2, rel=0.1)
    assert "assumes that only a few" in " ".join(result.summary().split())
