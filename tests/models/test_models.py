import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import Above, direct_weight, problem_of, whole_null
from scipy import special, stats

from flowcarve.core.errors import SeparationError
from flowcarve.data.design import Design
from flowcarve.models.gaussian import Gaussian
from flowcarve.models.logistic import Logistic
from flowcarve.paper.studies.linear import GivenScores, f_test, split


def design(Z):
    return Design(Z, tuple("abcdef"[: Z.shape[1]]))


@pytest.mark.parametrize("intercept", [True, False])
def test_naive_fits_are_statsmodels(rng, intercept):
    Z = rng.standard_normal((90, 3)) * [1, 100, 0.01] + 1
    full, y = sm.add_constant(Z) if intercept else Z, Z[:, 0] + rng.standard_normal(90)
    linear, logit = sm.OLS(y, full).fit(), sm.Logit(y > 1, full).fit(disp=0)
    gaussian = Gaussian(design(Z), y, np.sqrt(linear.scale), intercept=intercept)
    logistic = Logistic(design(Z), (y > 1) * 1.0, intercept=intercept)
    for model, fit in ((gaussian, linear), (logistic, logit)):
        assert [line.estimate for line in model.lines] == pytest.approx(fit.params[-3:])
        assert [line.error for line in model.lines] == pytest.approx(fit.bse[-3:])
    assert f_test(gaussian) == pytest.approx(linear.f_pvalue)
    if intercept:
        assert whole_null(logistic).naive_p_value == pytest.approx(logit.llr_pvalue)


def test_simulation_holds_what_is_given_and_redraws_the_rest(rng):
    X, y, noise = rng.standard_normal((30, 5)), rng.standard_normal(30), rng.standard_normal(30)
    rest = np.eye(30) - X[:, :2] @ np.linalg.pinv(X[:, :2])
    whitened_parameters = np.zeros((20_000, 2))
    Y, u = (model := Gaussian(design(X[:, :2]), y, 2.0, intercept=False)).simulate(
        whitened_parameters, rng
    )
    assert np.abs((Y - y) @ rest).max() < 1e-12
    assert np.allclose(Y @ np.linalg.pinv(X[:, :2]).T, model.estimate + u @ model.inverse_root.T)
    model = GivenScores(design(X[:, :2]), y, X[:, 2:], noise, nu2=4.0, intercept=False)
    Y, u = model.simulate(whitened_parameters, rng)
    assert np.abs((Y - y - noise) @ rest @ X[:, 2:]).max() < 1e-10
    assert np.var(Y @ np.linalg.svd(X)[0][:, -1]) == pytest.approx(5, rel=0.05)
    assert np.var(u, axis=0) == pytest.approx(1, rel=0.05)  # the statistic is of y, not of y + W
    assert np.var(Y @ model.basis, axis=0) == pytest.approx(5, rel=0.05)


def test_the_split_is_independent_of_what_selected(rng):
    y, noise = 2 * rng.standard_normal((3_000, 1)), 0.7 * rng.standard_normal((3_000, 1))
    lines = [
        split(Gaussian(design(np.ones((1, 1))), a, 2.0, False, nu2=0.49), b).lines[0]
        for a, b in zip(y, noise, strict=True)
    ]
    held = np.array([line.estimate for line in lines])
    assert abs(np.corrcoef(held, (y + noise)[:, 0])[0, 1]) < 0.06
    assert held.std() == pytest.approx(lines[0].error, rel=0.05)


@pytest.mark.parametrize("quasi", [False, True])
def test_separation_is_refused(rng, quasi):
    x = rng.standard_normal(60)
    y = np.where(x > 1, 1, rng.integers(2, size=60)) if quasi else x > 0
    with pytest.raises(SeparationError, match="separation"):
        Logistic(design((x > 1)[:, None] * 1.0 if quasi else x[:, None]), y * 1.0)


@pytest.mark.parametrize("cut", [-np.inf, 4.5])
def test_logistic_line_matches_the_exact_permutation_law(rng, cut):
    """Given the number of ones, the null law of x'y is that of a random permutation."""
    x = rng.standard_normal(80)
    x -= x.mean()
    shuffles = rng.permuted(np.tile(np.arange(80) < 30, (400_000, 1)), axis=1)
    sums = shuffles @ x
    y = shuffles[np.abs(sums - 8).argmin()] * 1.0
    model = Logistic(design(x[:, None]), y)
    line = model.lines[0]
    law = direct_weight(problem_of(model, Above(x[:, None], cut)), line, 20_000, 0.95, rng).law
    assert law.p_value(line.shift(0), "right") == pytest.approx(
        np.mean(sums[sums > cut] > x @ y), rel=0.08
    )


def test_logistic_line_of_a_binary_predictor_gives_fishers_mid_p(rng):
    cells = zip(itertools.product([0, 1], [0, 1]), [32, 18, 20, 30], strict=True)
    x, y = np.array([cell for cell, count in cells for _ in range(count)], dtype=float).T
    model = Logistic(design(x[:, None]), y)
    line = model.lines[0]
    law = direct_weight(problem_of(model, Above(x[:, None], -1)), line, 1_000, 0.95, rng).law
    exact = stats.hypergeom(100, 48, 50)
    assert law.p_value(line.shift(0), "right") == pytest.approx(
        exact.sf(30) + exact.pmf(30) / 2, rel=0.12
    )


def test_logistic_probes_hold_the_other_statistics(rng):
    Z = rng.standard_normal((200, 3))
    model = Logistic(design(Z), (rng.random(200) < special.expit(Z[:, 0])) * 1.0)
    line = model.lines[1]
    Y, s = model.on_line(line, np.full(2_000, -2.0), rng)
    across = (Y - model.y) @ model.features - np.outer(s, line.direction)
    assert across.std(axis=0).max() < 0.25
    assert s.mean() == pytest.approx(-2, abs=0.15)
