from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import at_null, one_number, truncated_pivot, whole_null
from scipy import optimize, stats

from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.diagnostics import diagnose
from flowcarve.flows.fitting import FittedFlow, Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.flow_probability import flow_law
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import row_of
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.flow_mle import flow_mle
from flowcarve.paper.studies.polynomial import joint_chi2, joint_rank
from flowcarve.paper.studies.scoring import method_for
from flowcarve.sampling.proposals import Around

RECIPE = replace(RECIPES["default"], samples=10_000, steps=400)
ABOVE = [(2, np.inf)]
BOTH = [(-np.inf, -2), (2, np.inf)]


@pytest.fixture(scope="module")
def hard():
    problem = one_number(2.5, BOTH)
    return problem, Task(problem, RECIPE).fit(0)


@pytest.fixture(scope="module")
def soft():
    problem = one_number(3.0, ABOVE, nu2=1.0)
    return problem, Task(problem, RECIPE).fit(0)


def test_the_flow_is_close_and_its_correction_exact(hard, rng):
    problem, fit = hard
    line = problem.model.lines[0]
    weight, own = method_for(problem).corrected(line, fit, 0.95, rng)
    for theta in (1.0, 2.0, 3.0):
        exact = truncated_pivot(2.5, BOTH, theta)
        assert weight.law.pivot(theta - 2.5) == pytest.approx(exact, abs=1e-6)
        assert own.pivot(theta - 2.5) == pytest.approx(exact, abs=0.04)
        assert AuthorsLaw(fit, line).pivot(theta - 2.5) == pytest.approx(exact, abs=0.06)


def test_a_strong_signal_gives_the_naive_answer():
    problem = one_number(25.0, ABOVE, nu2=0.1)
    fit = Task(problem, RECIPES["study"]).fit(0)
    row = row_of(method_for(problem), problem.model.lines[0], 0.95, 0, fit)[0]
    assert row["ci_low"] == pytest.approx(25 - 1.959964, abs=1e-4)
    assert row["ci_high"] == pytest.approx(25 + 1.959964, abs=1e-4)
    assert 0 < row["p_value"] < 1e-130


def test_selective_mle_against_the_closed_form(soft, rng):
    problem, fit = soft

    def loss(theta):
        return (3 - theta) ** 2 / 2 + stats.norm.logcdf((theta - 2) / np.sqrt(2))

    best = optimize.minimize_scalar(loss).x
    information = (loss(best + 0.01) - 2 * loss(best) + loss(best - 0.01)) / 1e-4
    mle = flow_mle(fit, problem.model, rng)
    assert mle.estimate[0] == pytest.approx(best, abs=0.08)
    assert mle.std_error[0] == pytest.approx(information**-0.5, rel=0.06)


def test_the_joint_set_inverts_the_pullback_and_does_not_extrapolate(hard, rng):
    p = [joint_chi2(hard[1], np.array([whitened_parameter])) for whitened_parameter in (0.0, 1.5)]
    left = np.array([truncated_pivot(2.5, BOTH, theta) for theta in (2.5, 4.0)])
    assert p == pytest.approx(2 * np.minimum(left, 1 - left), abs=0.06)
    with pytest.raises(FlowcarveError, match="outside the flow's training data"):
        joint_chi2(hard[1], np.array([30.0]))
    ranked = joint_rank(*hard, np.array([1.5]), rng, 5_000)
    assert ranked == pytest.approx(2 * left[1], abs=0.03)


def test_the_rank_test_is_valid_with_a_useless_flow(rng):
    problem = one_number(2.5, ABOVE)
    task = Task(problem, replace(RECIPE, samples=500, validation=100, steps=1), at_null(problem))
    fit = task.fit(0)
    useless = FittedFlow(
        fit.samples,
        replace(fit.flow, parameters=fit.flow.architecture.initial(rng)),
        fit.recipe,
    )
    draws = stats.truncnorm(2, np.inf).rvs(1_000, random_state=rng)
    tests = [global_test(useless, whole_null(one_number(t, ABOVE).model)) for t in draws]
    assert np.mean([test.chi2_p_value < 0.05 for test in tests]) > 0.9
    assert np.mean([test.p_value <= 0.05 for test in tests]) == pytest.approx(0.05, abs=0.025)


def test_diagnostics_pass_a_good_flow_and_flag_bad_ones(hard, soft, rng):
    problem, fit = hard
    assert not diagnose(fit.flow, fit.train, fit.held_out, problem.model).problems()
    untrained = replace(fit.flow, parameters=fit.flow.architecture.initial(rng))
    for flow in (untrained, soft[1].flow):
        checks = diagnose(flow, fit.train, fit.held_out, problem.model)
        row = row_of(method_for(problem), problem.model.lines[0], 0.95, 0, fit, checks)[0]
        assert row["status"] == "check"
        assert 'method="auto"' in row["warning"]
    far = Task(problem, replace(RECIPES["study"], spread=0, steps=1), Around(9.0)).fit(0)
    assert not diagnose(far.flow, far.train, far.held_out, problem.model).in_range


@pytest.mark.slow
def test_a_failing_flow_is_refitted_with_twice_the_samples(hard, rng):
    problem, fit = hard
    task = Task(problem, fit.recipe)
    assert refit_until_calibrated(task, fit, 0)[0] is fit
    bad = replace(fit, flow=replace(fit.flow, parameters=fit.flow.architecture.initial(rng)))
    better, checks = refit_until_calibrated(task, bad, 0)
    assert len(better.train.statistic) == 2 * len(fit.train.statistic)
    assert not checks.problems()


@pytest.mark.filterwarnings("error")
def test_an_infinite_mle_is_refused_without_a_flood_of_warnings(rng):
    flow = SimpleNamespace(
        sample=lambda whitened_parameter, rng: 1 + rng.exponential(size=whitened_parameter.shape)
    )
    train, model = (
        SimpleNamespace(whitened_parameter=rng.normal(size=(50, 2))),
        SimpleNamespace(dimension=2),
    )
    with pytest.raises(FlowcarveError, match="not finite"):
        flow_mle(SimpleNamespace(flow=flow, train=train), model, rng, draws=400)


@pytest.mark.parametrize("observed", [2.05, 2.3])
def test_beside_a_hard_edge_the_flows_own_interval_has_its_level(observed):
    problem = one_number(observed, [(2, np.inf)])
    (line,) = problem.model.lines
    ends = flow_law(Task(problem, RECIPES["study"]).fit(0), line).interval(0.95)
    low, high = (stats.truncnorm.cdf(0, 2 - observed - end, np.inf, loc=end) for end in ends)
    assert low - high == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("overflow", [np.nan, -1e30])
def test_a_flow_that_overflows_far_from_its_draws_still_gives_its_law(overflow):
    def log_density(u, whitened_parameter):
        normal = stats.norm.logpdf(u - whitened_parameter)[:, 0]
        return np.where(np.abs(u[:, 0]) > 30, overflow, normal)

    problem = one_number(1.0, [(-np.inf, np.inf)])
    samples = Task(problem, RECIPES["study"]).sample(0)
    fit = FittedFlow(samples, SimpleNamespace(log_density=log_density), RECIPES["study"])
    ends = flow_law(fit, problem.model.lines[0]).interval(0.95)
    assert ends == pytest.approx((-1.96, 1.96), abs=0.01)
