"""Effects that the selected model leaves out, and that simulated responses must have."""

import numpy as np
import pandas as pd
import pytest
from helpers import solve
from responses import draw
from scipy import special, stats
from textbook import infer

import flowcarve

ARMS = np.eye(8).repeat(150, axis=0)
PROBES = {"method": "probes", "tolerance": 0.1, "max_probes": 6_000}
BEST = flowcarve.Custom(lambda X, Y: (Y @ X).argmax(axis=1), batch=True)


def with_totals(totals):
    return np.concatenate([np.arange(150) < total for total in totals]).astype(int)


@pytest.mark.parametrize("selector", ["screen(k=1)", BEST], ids=["built in", "function"])
def test_a_binary_winner_among_equal_rates_has_the_exact_conditional_answer(selector):
    """Given the losers' total, their best is known in law. The first arm wins ties."""
    totals = [115, 108, 104, 103, 107, 100, 105, 106]
    result = infer(
        ARMS, with_totals(totals), selector, "binomial", intercept=False, method="probes"
    )
    others = np.random.default_rng(0).multivariate_hypergeometric([150] * 7, 733, 100_000)
    k = np.arange(151)
    weight = (others.max(axis=1)[:, None] <= k).mean(axis=0)

    def mid_pivot(theta):
        mass = weight * stats.binom.pmf(k, 150, special.expit(theta))
        return (mass[:115].sum() + mass[115] / 2) / mass.sum()

    row, right = result.table.iloc[0], solve(mid_pivot, 1.0, reach=3)
    assert [row.ci_low, row.ci_high] == pytest.approx(right, abs=0.06 * np.ptp(right))
    assert row.ci_low < row.naive_ci_low - 0.2
    assert "left out" in result.details.notes[0]


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_a_winning_count_is_about_a_winning_mean(family, rng):
    """With the others alike, the selection truncates the winner near the best of seven."""
    X = np.eye(8).repeat(25, axis=0)
    y = draw(family, np.ones(200), rng)
    row = infer(X, y, BEST, family, intercept=False, tolerance=0.04).table.iloc[0]
    error, losers = (row.naive_ci_high - row.estimate) / 1.96, np.delete(y @ X, int(row.term[1:]))
    s = np.linspace(-12, 12, 4_001)
    z = rng.standard_normal((20_000, 7))
    best = (np.log(losers.mean() / 25) - row.estimate) / error + (z.T - z.mean(axis=1)).max(axis=0)
    weight = np.searchsorted(np.sort(best), s)

    def pivot(shift):
        return special.softmax(special.xlogy(1, weight) - (s - shift) ** 2 / 2)[s < 0].sum()

    right = row.estimate + error * np.array(solve(pivot, 0, reach=50))
    assert [row.ci_low, row.ci_high] == pytest.approx(right, abs=0.15 * np.ptp(right))
    assert row.ci_low < row.naive_ci_low - 0.5 * error


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial", "cox"])
def test_a_strong_rival_truncates_the_winner(family, rng):
    """The rival is as strong, so the null is out of reach and p is far above the naive one."""
    X = pd.DataFrame(rng.standard_normal((300, 4)), columns=list("abcd"))
    y = draw(family, (0.7 if family == "binomial" else 0.4) * (X.a + X.b), rng)
    result = infer(X, y, "screen(k=1)", family, **PROBES)
    row = result.table.iloc[0]
    assert "the scores of 1 of the columns" in result.details.notes[-1]
    assert row.p_value > 100 * row.naive_p_value
    assert not infer(X, y, "screen(k=2)", family, **PROBES).details.notes


def test_a_model_that_cannot_be_mended_is_flagged(rng):
    X = np.eye(100).repeat(10, axis=0)
    y = rng.poisson(X @ rng.gamma(2, 10, 100))
    table = infer(X, y, "screen(k=1)", "poisson", **PROBES).table
    assert table.status[0] == "check"
    assert "clearly do not fit" in table.warning[0]


@pytest.mark.slow
def test_the_global_test_allows_for_the_losers_and_the_mle_says_that_it_does_not():
    """Every arm is at 58%, so this winner's 63% is no evidence that it differs from 50%."""
    y = with_totals([95, 92, 85, 88, 84, 90, 86, 87])
    options = {"intercept": False, "global_test": True, "mle": True, "recipe": "light"}
    result = infer(ARMS, y, BEST, "binomial", **options)
    assert result.global_test.naive_p_value < 0.002
    assert result.global_test.p_value > 0.05
    assert result.table.p_value[0] > 0.05
    assert "Check the selective MLE" in result.details.notes[-1]
