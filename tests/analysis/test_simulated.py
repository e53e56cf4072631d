"""`infer_simulated` against closed forms, and its diagnostics against fits that are bad."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, runs, solve, truncated_pivot
from scipy import integrate, stats

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.analysis.simulated import learn_lines
from flowcarve.core.normality import look_normal
from flowcarve.data.experiment import Experiment, Ranges
from flowcarve.flows.mixture import Mixture
from flowcarve.flows.selective import looks_sufficient
from flowcarve.inference.learnt import check
from flowcarve.models.local_fit import best_fits
from flowcarve.models.simulated import SimulatedModel
from flowcarve.sampling.along import along

ONE = {
    "simulate": lambda theta, rng: rng.normal(theta),
    "statistic": lambda y: y,
    "selection": lambda y: abs(y) > 2,
    "observed": 3.0,
    "bounds": (-20, 20),
}


def simulated(**given):
    usual = {"simulations": 30_000, "batched": True, "progress": False}
    return flowcarve.infer_simulated(**ONE | usual | given)


def model_of(rng, **given):
    *functions, observed, bounds = (ONE | given).values()
    return SimulatedModel(Experiment(*functions, observed, Ranges.of(bounds), True), rng)


@pytest.fixture(scope="module")
def threshold():
    return simulated(batched=False)


def test_a_threshold_gives_the_truncated_normal(threshold):
    row, pieces = threshold.table.iloc[0], [(-np.inf, -2), (2, np.inf)]
    assert row.p_value == pytest.approx(stats.norm.sf(3) / stats.norm.sf(2), abs=0.01)
    right = solve(lambda theta: truncated_pivot(3.0, pieces, theta), 3.0)
    assert [row.ci_low, row.ci_high] == pytest.approx(right, abs=0.08)
    naive = row.estimate, row.naive_ci_low, row.naive_ci_high
    assert naive == pytest.approx((3, 1.04, 4.96), abs=0.05)
    assert row.status == "ok"


def test_a_result_saves_prints_and_has_a_page(threshold, tmp_path):
    threshold.save(tmp_path / "result.zip")
    again = flowcarve.load(tmp_path / "result.zip")
    assert again.summary() == threshold.summary()
    again.report(tmp_path / "page.html")
    assert "Acceptance rate" in (tmp_path / "page.html").read_text()
    losses = again.details.training.val_loss
    assert again.details.training.best_step == again.details.training.steps[np.argmin(losses)]
    with pytest.raises(FlowcarveError, match="one of your simulator's parameters"):
        again.contrast({"theta": 1})


def test_a_result_of_format_6_opens():
    result = flowcarve.load(ROOT / "tests/stored/simulated-6.zip")
    assert result.details.nulls == {"theta": 0.0}
    assert list(result.table.term) == ["theta"]
    assert result.table.p_value[0] == pytest.approx(0.059, abs=0.01)


def test_an_end_that_simulations_cannot_reach_is_open_and_a_far_null_is_bounded():
    result = simulated(selection=lambda y: y > 6, observed=6.2)
    row = result.table.iloc[0]
    assert row.ci_low == -np.inf
    assert row.p_value >= 2 * stats.norm.sf(6.2) / stats.norm.sf(6)
    assert "open below" in result.summary()
    assert "upper bound" in result.summary()


@pytest.mark.slow
def test_the_rest_of_the_statistic_is_held_fixed_and_there_is_a_joint_set(tmp_path):
    """The larger of two correlated estimates, from three statistics in other units."""
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]])

    def simulate(theta, rng):
        y = theta + rng.standard_normal(theta.shape) @ root.T
        return np.column_stack([y, rng.standard_normal(len(y))])

    result = simulated(
        simulate=simulate,
        statistic=lambda y: 1e3 + y @ [[5, 1, 0], [1, -0.1, 0], [0, 1, 1]],
        selection=lambda y: y[:, :2].argmax(axis=1),
        observed=np.array([2.0, 1.2, 0.3]),
        bounds={"a": (-9, 9), "b": (-9, 9)},
        null={"b": 1.0},
        track=tmp_path,
    )
    # Along a's line b moves by half as much, so a stays the larger down to 0.4. And likewise.
    pivots = truncated_pivot(2.0, [(0.4, np.inf)], 0), truncated_pivot(1.2, [(-np.inf, 2.8)], 1)
    assert list(result.table.p_left) == pytest.approx(pivots, abs=0.02)
    assert result.joint.contains({"a": 1.5, "b": 1.2})
    assert not result.joint.contains({"a": 4.0, "b": -0.5})
    assert "Tested: a = 0, b = 1." in result.summary()
    _, (run,) = runs(f"sqlite:///{tmp_path}/mlflow.db")
    assert run.data.metrics["a p_value"] == result.table.p_value[0]


@pytest.mark.slow
def test_with_nothing_to_correct_a_nuisance_scale_gives_students_interval(rng):
    y = rng.normal(100.5, 2, 8)
    result = simulated(
        simulate=lambda theta, rng: rng.normal(theta[:, :1], theta[:, 1:], (len(theta), 8)),
        statistic=lambda y: np.column_stack([y.mean(axis=1), y.std(axis=1)]),
        selection=lambda y: np.ones(len(y)),
        observed=y,
        bounds={"mean": (80, 120), "sd": (0.1, 20)},
        nuisance="sd",
    )
    row, right = result.table.iloc[0], stats.ttest_1samp(y, 0).confidence_interval()
    assert [row.ci_low, row.ci_high] == pytest.approx(right, abs=0.04 * np.ptp(right))
    assert np.isnan(row.p_value)
    assert "outside its bounds" in result.summary()


@pytest.mark.slow
def test_a_count_gives_mid_p_values_and_may_be_undefined_unless_selected():
    result = simulated(
        simulate=lambda theta, rng: rng.binomial(40, theta),
        statistic=lambda k: np.where(k > 9, k, np.nan),
        selection=lambda k: k >= 14,
        observed=17,
        bounds=(0, 1),
        null=0.3,
    )
    masses = stats.binom.pmf(np.arange(14, 41), 40, 0.3)
    right = (masses[3] + 2 * masses[4:].sum()) / masses.sum()
    assert result.table.p_value[0] == pytest.approx(right, abs=3 * result.table.p_error[0])
    assert "mid-p-values" in result.summary()


def test_the_diagnostics_catch_a_law_of_another_selection(rng):
    model, other = model_of(rng), model_of(rng, selection=lambda y: y > 2.7)
    (learnt,) = learn_lines(model, model.lines, 10_000, 0)
    assert not learnt.checks.problems()
    held_out = along(other, other.lines[0], 10_000, rng)[0]
    assert "not uniform" in check(learnt.members, learnt.draws, held_out, 1.0).problems()[0]


def test_the_score_tests_tell_normal_from_skewed_and_sufficient_from_not(rng):
    x, e = rng.uniform(-1, 1, (20_000, 1)), rng.standard_normal((20_000, 1))
    assert look_normal(e, x)
    assert not look_normal(e * (1 + 0.1 * x), x)
    assert not look_normal((rng.gamma(100, size=e.shape) - 100) / 10, x)
    model = model_of(rng)
    draws = along(model, model.lines[0], 20_000, rng)[0]
    assert looks_sufficient(replace(draws, selected=draws.s + e[:, 0] > 0))
    assert not looks_sufficient(replace(draws, selected=draws.shift + e[:, 0] > 0))


def test_the_mixture_flow_is_the_integral_of_its_density(rng):
    network = Mixture("Mixture", 1, 1, 1, 4, 3)
    parameters = torch.tensor(network.initial(rng) + 0.3 * rng.standard_normal(53))[None]
    x = torch.linspace(-25, 1, 5_000, dtype=torch.float64)[None, None]
    density = network.log_density(parameters, x, torch.ones_like(x))[0].exp()
    z = network.pull(parameters, x, torch.ones_like(x))[0]
    assert stats.norm.cdf(z[0, 0, -1]) == pytest.approx(integrate.trapezoid(density, x[0, 0]), 1e-5)


def test_theta_reaches_the_simulator_in_the_users_order_and_bounds():
    ranges = Ranges.of({"a": (0, 1), "b": (2, 3), "c": (4, 5)}, ["c"])
    assert ranges.names == ("c", "a", "b")
    assert ranges.reported == ("a", "b")
    assert ranges.as_given(np.array([[4.5, 7, 2.5]])).tolist() == [[1, 2.5, 4.5]]


@pytest.mark.parametrize(
    "choice", [{1, 2}, ("a", np.arange(2)), {"k": [1]}, pd.Series([1, 2]), "a"]
)
def test_a_choice_may_be_of_any_kind(rng, choice):
    *functions, observed, bounds = (ONE | {"selection": lambda y: choice if y > 0 else 0}).values()
    experiment = Experiment(*functions, observed, Ranges.of(bounds))
    statistics, selected = experiment.run(np.zeros((20, 1)), rng)
    assert list(selected) == list(statistics[:, 0] > 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": (1, 0)}, "the lower first"),
        ({"bounds": (0, np.inf)}, "must be finite"),
        ({"bounds": [1, 2, 3]}, "bounds must be"),
        ({"bounds": [(0, 1), (0, 1)]}, "1 entries for 2 parameters"),
        ({"bounds": (-20, -10)}, "No theta within its bounds"),
        ({"nuisance": "sd"}, "nuisance names 'sd'"),
        ({"nuisance": "theta"}, "nothing to infer"),
        ({"null": "zero"}, "null must be a number"),
        ({"simulations": 10}, "simulations must be"),
        ({"statistic": 3.0}, "statistic must be a function"),
        ({"statistic": lambda y: y * np.nan}, "must be finite"),
        ({"statistic": lambda y: 0 * y}, "does not vary"),
        ({"statistic": lambda y: np.where(y == 3, y, np.nan)}, "make the observed choice have"),
        ({"statistic": np.mean}, "a row for each data set"),
        ({"simulate": lambda theta, rng: rng.normal(0 * theta)}, "says almost nothing about theta"),
        ({"simulate": lambda theta, rng: np.random.normal(theta)}, "only from the rng"),
        ({"simulate": lambda theta: theta}, "simulate raised TypeError"),
        ({"selection": lambda y: np.random.random(len(y))}, "answers differently"),
        ({"selection": lambda y: y}, "too rare to learn"),
        ({"selection": lambda y: None, "batched": False}, "returned None"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(FlowcarveError, match=message):
        simulated(**given)


def always(data):
    return np.ones(len(data), dtype=bool)


@pytest.mark.slow
def test_a_skewed_statistic_within_wide_bounds_gets_the_exact_ends():
    def draw(theta, rng):
        return theta * rng.chisquare(5, np.shape(theta)) / 5

    given = {"selection": always, "observed": 4.0, "bounds": (0.01, 1e5), "null": 1.0}
    row = simulated(simulate=draw, **given).table.iloc[0]
    chances = stats.chi2.cdf(20 / np.array([row.ci_low, row.ci_high]), 5)
    assert chances == pytest.approx([0.975, 0.025], abs=0.015)


def squared(theta, rng):
    return rng.normal(theta**2)


@pytest.mark.slow
@pytest.mark.parametrize("observed", [9.0, 1.5])
def test_the_interval_holds_both_values_that_fit_equally_well(observed):
    result = simulated(simulate=squared, selection=always, observed=observed, bounds=(-5, 5))
    row, end = result.table.iloc[0], np.sqrt(observed + 1.96)
    assert row.ci_low == pytest.approx(-end, abs=0.06)
    assert row.ci_high == pytest.approx(end, abs=0.06)
    assert any("pieces" in note for note in result.details.notes) == (observed == 9)


def test_separate_fits_are_found_and_a_skewed_statistic_has_only_one(rng):
    def fits(simulate, observed, bounds):
        experiment = Experiment(simulate, np.copy, always, observed, Ranges.of(bounds), True)
        return sorted(np.ravel(best_fits(experiment, rng)))

    assert fits(squared, 9.0, (-5, 5)) == pytest.approx([-3, 3], abs=0.1)
    assert len(fits(lambda theta, rng: rng.lognormal(theta), 5.0, (-30, 30))) == 1
    with pytest.raises(FlowcarveError, match="separate values of theta"):
        simulated(simulate=lambda theta, rng: rng.normal(np.sin(theta), 0.1), observed=0.3)
