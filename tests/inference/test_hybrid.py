"""`hybrid=True`, and the note on a long interval."""

import numpy as np
import pandas as pd
import pytest
import textbook
from common import FAMILIES
from helpers import EVERY, chosen, infer, real_table
from responses import Classical, draw
from scipy import optimize, stats

import flowcarve
from flowcarve.inference.hybrid import Bound

ENDS = ["ci_low", "ci_high"]
WINNER = {"sigma": 1, "intercept": False, "target": "selected"}


def winner(values, **options):
    """Far from 0, the largest in size is the largest."""
    result = infer(np.eye(5), 100 + np.array(values), "screen(k=1)", **WINNER, **options)
    return result.table[ENDS].to_numpy()[0] - 100, result


@pytest.mark.parametrize(
    ("hybrid", "ends"), [(False, [-15.9903, 3.9574]), (True, [-0.7834, 2.5 + 1.959964])]
)
def test_the_winner_has_its_published_intervals(hybrid, ends):
    """The published hybrid ends at 4.0174, which is widened to the naive end."""
    found, result = winner([2.5, 2.3, 0, 1, -1], hybrid=hybrid)
    assert found == pytest.approx(ends, abs=1e-4)
    assert ("on average over" in " ".join(result.summary().split())) == hybrid


def test_a_long_interval_names_its_cause_and_how_near_it_is():
    assert (
        "If x0 were 0.2 lower, x0 would leave and x1 would enter."
        in (winner([2.5, 2.3, 0, 1, -1])[1].details.notes[0])
    )
    assert not winner([4.5, 2.3, 0, 1, -1])[1].details.notes


def test_a_tie_leaves_the_simultaneous_interval():
    ends, result = winner([2.5, 2.5, 0, 1, -1], hybrid=True)
    assert ends == pytest.approx([2.5 - 3.289963, 2.5 + 3.289963], abs=1e-5)
    assert result.table.status[0] == "check"


def test_the_bound_is_the_lesser_of_sidaks_and_scheffes():
    assert Bound(np.log(5), 5).reach(0.05) == pytest.approx(3.289963)
    assert Bound(50, 5).reach(0.05) == pytest.approx(stats.chi.isf(0.005, 5))
    assert Bound(50, 5, degrees_of_freedom=20).reach(0.05) ** 2 == pytest.approx(
        5 * stats.f.isf(0.005, 5, 20)
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"randomize": 0.2}, {"scan": "coarse"}], ids=str)
def test_at_the_level_of_its_p_value_an_end_is_zero(family, options, rng):
    X = rng.standard_normal((100, 5))
    y = draw(family, 0.3 * X[:, 0] + 0.3 * X[:, 1], rng)
    for j, row in infer(X, y, "screen(k=2)", family, hybrid=True, **options).table.iterrows():
        edge = infer(X, y, "screen(k=2)", family, hybrid=True, level=1 - row.p_value, **options)
        assert abs(edge.table.loc[j, ENDS]).min() < 1e-3 * (row.naive_ci_high - row.naive_ci_low)
        assert min(row.p_left, row.p_right) == pytest.approx(row.p_value / 2)


def test_a_logistic_window_is_that_of_the_likelihood_ratio(rng):
    X = rng.standard_normal((300, 2))
    y = draw("binomial", 2 * X[:, 0], rng)
    line = chosen(X, y, "screen(k=2)", "binomial").lines[0]
    low, high = map(line.shift, Classical("binomial", X, y).profile()[0])
    assert line.window(low, 1.96)[1] == pytest.approx(0, abs=0.02)
    assert line.window(high, 1.96)[0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("method", ["direct", "probes"])
def test_a_factors_test_is_a_chi_truncated_on_both_sides(method, rng):
    X = pd.DataFrame({"site": np.resize(list("uvwx"), 80)})
    y = rng.standard_normal(80) + 0.9 * (X.site == "v")
    basis = np.linalg.qr(pd.get_dummies(X, drop_first=True) - 0.25)[0]
    r = np.linalg.norm(basis.T @ y)
    long = flowcarve.Custom(lambda X, Y: np.linalg.norm(Y @ basis, axis=1)[:, None] > r - 0.1, True)

    def gap(alpha):
        near, far, beta = stats.chi.sf(r - 0.1, 3), stats.chi.sf(r, 3), alpha / 10
        return (far - beta) / (near - beta) - (alpha - beta) / (1 - beta)

    right = optimize.brentq(gap, 1e-9, min(10 * stats.chi.sf(r, 3), 1))
    found = infer(X, y, long, sigma=1, hybrid=True, method=method).terms.p_value[0]
    assert found == pytest.approx(right, rel=1e-4 if method == "direct" else 0.1)
    assert found < infer(X, y, long, sigma=1).terms.p_value[0] / 2


def test_probes_agree_with_the_scan(rng):
    X = rng.standard_normal((60, 4))
    y = 0.3 * X[:, 0] + rng.standard_normal(60)
    exact, probed = (
        textbook.infer(X, y, "screen(k=2)", hybrid=True, method=m).table for m in ("auto", "probes")
    )
    assert (abs(exact.p_value - probed.p_value) < 0.02 + 3 * probed.p_error).all()
    assert (
        abs(exact[ENDS] - probed[ENDS]).max(axis=1) < 0.1 * (exact.ci_high - exact.ci_low)
    ).all()


def test_with_one_possible_target_it_is_classical(rng):
    X, y = rng.standard_normal((30, 1)), rng.standard_normal(30)
    row = infer(X, y, EVERY, hybrid=True).table.iloc[0]
    naive = [row.naive_p_value, row.naive_ci_low, row.naive_ci_high]
    assert [row.p_value, row.ci_low, row.ci_high] == pytest.approx(naive, rel=5e-3)


def test_uscrimes_intervals_are_bounded(real_data):
    table = infer(*real_table(real_data, "uscrime", "y"), "lasso-cv", hybrid=True).table
    ratios = (table.ci_high - table.ci_low) / (table.naive_ci_high - table.naive_ci_low)
    assert ratios.max() <= np.sqrt(15 * stats.f.isf(0.005, 15, 31)) / stats.t.isf(0.025, 31) + 1e-6


def test_with_a_sandwich_the_bound_over_every_direction_is_hotellings(rng):
    """The largest t of any combination of three means, from 12 rows, is Hotelling's T."""
    rows = rng.standard_normal((20_000, 12, 3))
    means = rows.mean(axis=1, keepdims=True)
    covariances = (rows - means).transpose(0, 2, 1) @ (rows - means) / (11 * 12)
    largest = np.sqrt(means @ np.linalg.solve(covariances, means.transpose(0, 2, 1)))
    bound = Bound(50.0, 3, is_sandwich=True, degrees_of_freedom=11, own_freedom=11)
    assert bound.beta(3.0) == pytest.approx(np.mean(largest > 3), abs=0.01)
