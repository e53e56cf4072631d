import numpy as np
import pytest
from helpers import direct_weight, noisy_threshold, one_number, solve, truncated_pivot
from scipy import integrate, stats

from flowcarve.inference.law import LineLaw, truncated
from flowcarve.inference.table import answer

INF = np.inf
CASES = [
    (2.5, [(2, INF)]),
    (2.01, [(2, INF)]),
    (-2.3, [(-INF, -2), (2, INF)]),
    (1.2, [(-3, -2.5), (0.1, 0.3), (1, 1.5), (4, 7)]),
    (40.0, [(2, INF)]),
    (40.0, [(39.9, INF)]),
    (0.7, [(-INF, INF)]),
    (2.05, [(-40, -30), (2, INF)]),  # a far piece, which only a widened scan finds
    (1.001, [(0.999, 1.004)]),  # far narrower than the scan's step
]


def check(rng, t, pieces, level):
    problem = one_number(t, pieces)
    line = problem.model.lines[0]
    law = direct_weight(problem, line, 0, level, rng).law
    left, found = truncated_pivot(t, pieces, 0.0), answer(law, line, level)
    assert law.p_value(-t, "left") == pytest.approx(left, abs=1e-6)
    assert law.p_value(-t, "right") == pytest.approx(1 - left, abs=1e-6)
    assert found["p_value"] == pytest.approx(2 * min(left, 1 - left), abs=1e-6)
    ends = solve(lambda theta: truncated_pivot(t, pieces, theta), t, level)
    assert [found["ci_low"], found["ci_high"]] == pytest.approx(ends, abs=1e-4)


@pytest.mark.parametrize(("t", "pieces"), CASES)
@pytest.mark.parametrize("level", [0.95, 0.8])
def test_closed_forms(rng, t, pieces, level):
    check(rng, t, pieces, level)


def test_random_regions(rng):
    for _ in range(10):
        pieces = (-8 + np.cumsum(rng.uniform(0.1, 3, 10))).reshape(5, 2)
        check(rng, rng.uniform(*pieces[rng.integers(1, 4)]), pieces.tolist(), 0.9)


def test_tiny_p_values_keep_their_precision(rng):
    problem = one_number(30.0, [(2, INF)])
    law = direct_weight(problem, problem.model.lines[0], 0, 0.95, rng).law
    assert law.p_value(-30.0) == pytest.approx(
        2 * stats.norm.sf(30) / stats.norm.sf(2), rel=1e-6, abs=0
    )


def test_an_unbounded_end_is_infinite():
    assert truncated(-1e-7, INF).interval(0.95)[0] == -INF


def test_the_pivot_is_monotone_for_any_weight(rng):
    law = LineLaw(np.r_[-INF, np.arange(-20, 21) / 4, INF], 5 * rng.standard_normal(42))
    assert (np.diff([law.log_odds(shift) for shift in np.linspace(-60, 60, 200)]) > 0).all()


@pytest.mark.parametrize("t", [1.5, 2.2, 3.5])
def test_randomised_threshold_against_quadrature(rng, t):
    def pivot(theta):
        mass = integrate.quad(
            lambda x: stats.norm.pdf(x - theta) * stats.norm.cdf((x - 2) / 0.5), -10, t, epsabs=0
        )[0]
        return mass / stats.norm.sf((2 - theta) / np.sqrt(1.25))

    problem = one_number(t, [(2, INF)], nu2=0.25)
    line = problem.model.lines[0]
    found = answer(direct_weight(problem, line, 10_000, 0.95, rng).law, line, 0.95)
    assert found["p_value"] == pytest.approx(2 * min(pivot(0), 1 - pivot(0)), abs=3e-3)
    assert pivot(found["ci_low"]) == pytest.approx(0.975, abs=2e-3)
    assert pivot(found["ci_high"]) == pytest.approx(0.025, abs=2e-3)


def test_the_monte_carlo_error_is_the_real_one(rng):
    problem = noisy_threshold()
    weights = [direct_weight(problem, problem.model.lines[0], 4_000, 0.95, rng) for _ in range(40)]
    p = [weight.law.p_value(-2.3) for weight in weights]
    tail = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.cdf((x - 2) / 0.7), 2.3, 12)[0]
    assert np.mean(p) == pytest.approx(2 * tail / stats.norm.sf(2 / np.sqrt(1.49)), abs=0.015)
    assert 0.6 < np.std(p) / np.mean([weight.p_error(-2.3) for weight in weights]) < 1.5
