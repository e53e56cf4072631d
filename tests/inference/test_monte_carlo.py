import numpy as np
import pytest
from helpers import noisy_threshold
from scipy import integrate, optimize, stats
from sklearn.datasets import load_diabetes
from textbook import infer

import flowcarve
from flowcarve.inference import monte_carlo
from flowcarve.inference.methods import MonteCarlo
from flowcarve.inference.monte_carlo import Precision
from flowcarve.inference.table import row_of


def upper_tail(theta):
    def density(x):
        return stats.norm.pdf(x - theta) * stats.norm.cdf((x - 2) / 0.7)

    return integrate.quad(density, 2.3, 15)[0] / stats.norm.sf((2 - theta) / np.sqrt(1.49))


def probed(problem, precision, seed=0):
    return row_of(MonteCarlo(problem.event, precision), problem.model.lines[0], 0.95, seed)[0]


def test_answers_are_unbiased_within_tolerance_and_have_the_errors_that_they_report():
    rows = [probed(noisy_threshold(), Precision(), seed) for seed in range(60)]
    ends = (optimize.brentq(lambda t, q=q: upper_tail(t) - q, -5, 6) for q in (0.025, 0.975))
    right = dict(zip(["p_value", "ci_low", "ci_high"], [2 * upper_tail(0), *ends], strict=True))
    for name, error in zip(right, ["p_error", "ci_low_error", "ci_high_error"], strict=True):
        values, reported = (np.array([row[key] for row in rows]) for key in (name, error))
        assert abs(values.mean() - right[name]) < 0.5 * values.std()
        assert 1 / 1.5 < values.std() / reported.mean() < 1.5
    assert np.mean([row["p_error"] <= 0.02 * row["p_value"] ** 0.5 for row in rows]) > 0.9


def test_the_answer_uses_no_probe_that_decided_when_to_stop(monkeypatch, rng):
    batches, used = [], []
    ask, weigh = monte_carlo.DrawCounter.ask, monte_carlo.weigh
    monkeypatch.setattr(
        monte_carlo.DrawCounter, "ask", lambda *a: batches.append(ask(*a)) or batches[-1]
    )
    monkeypatch.setattr(monte_carlo, "weigh", lambda *a, **k: used.append(a[1]) or weigh(*a, **k))
    problem = noisy_threshold()
    weight = MonteCarlo(problem.event, Precision(0.01)).selection_probability(
        problem.model.lines[0], 0.95, rng
    )
    assert [counts is batches[-1] for counts in used] == [False] * (len(used) - 1) + [True]
    assert weight.probes == sum(batch.total for batch in batches)


def test_the_budget_holds_and_the_advice_helps():
    short, enough = (probed(noisy_threshold(), Precision(0.005, most)) for most in (3_000, 10**6))
    assert short["probes"] <= 3_000
    assert short["status"] == "check"
    assert enough["status"] == "ok"
    assert "raise max_probes, which is 3,000" in short["warning"]
    assert enough["p_error"] < 0.005 * enough["p_value"] ** 0.5


@pytest.mark.slow
def test_randomised_diabetes_meets_the_tolerance_without_a_flow():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    result = infer(X, y, "lasso-cv", randomize=0.1, method="probes")
    table = result.table
    assert result.details.method == "probes"
    assert result.details.training is None
    assert (table.p_error <= 0.02 * np.sqrt(table.p_value.clip(lower=0.05))).all()
    assert set(table.status) == {"ok"}


@pytest.mark.parametrize(
    "option", [{"tolerance": 0}, {"tolerance": "low"}, {"max_probes": 10}, {"sampler": "mcmc"}]
)
def test_bad_settings_are_named(rng, option):
    with pytest.raises(flowcarve.FlowcarveError, match=next(iter(option))):
        infer(rng.standard_normal((30, 2)), rng.standard_normal(30), "lasso-cv", **option)


def test_a_selection_that_never_repeats_is_refused_after_one_survey(rng):
    X, y, calls = rng.standard_normal((200, 80)), rng.integers(2, size=200), []

    def erratic(X, Y):
        calls.append(len(Y))
        return np.argsort(np.sin(Y @ X))[:, :10]

    with pytest.raises(flowcarve.FlowcarveError, match=r"none of 600 responses.*same 10 columns"):
        infer(X, y, flowcarve.Custom(erratic, batch=True), "binomial", max_probes=6_000)
    assert sum(calls) < 700
