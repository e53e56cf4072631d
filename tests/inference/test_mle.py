import numpy as np
import pytest
import statsmodels.api as sm
from helpers import EVERY, infer, one_number
from scipy import optimize, stats

import flowcarve
from flowcarve.inference.mle import simulated_mle


@pytest.mark.parametrize("sampler", ["auto", "chains"])
@pytest.mark.parametrize(("t", "nu2"), [(3.0, 1.0), (2.8, 0.0), (2.25, 0.0)])
def test_the_estimate_and_its_errors_against_the_closed_form(rng, sampler, t, nu2):
    problem = one_number(t, [(2, np.inf)], nu2)

    def loss(theta):
        return (t - theta) ** 2 / 2 + stats.norm.logcdf((theta - 2) / np.sqrt(1 + nu2))

    best = optimize.minimize_scalar(loss).x
    information = (loss(best + 0.01) - 2 * loss(best) + loss(best - 0.01)) / 1e-4
    found = [simulated_mle(problem, 20_000, sampler, rng) for _ in range(20)]
    gaps = np.array([(mle.estimate[0] - best) / mle.numerical_error[0] for mle in found])
    assert 0.5 < np.sqrt((gaps**2).mean()) < 1.5
    assert found[0].std_error[0] == pytest.approx(information**-0.5, rel=0.1)
    assert found[0].numerical_error[0] < 0.05 * found[0].std_error[0]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_with_nothing_to_correct_it_is_the_ordinary_one(rng, family):
    X = rng.standard_normal((120, 2))
    y = X[:, 0] + rng.logistic(size=120)
    y = (y > 0).astype(float) if family == "binomial" else y
    fit = (sm.Logit if family == "binomial" else sm.OLS)(y, sm.add_constant(X)).fit()
    mle = infer(X, y, EVERY, family, mle=True).mle
    assert mle.estimate.to_numpy() == pytest.approx(fit.params[1:], rel=1e-6)
    assert mle.std_error.to_numpy() == pytest.approx(fit.bse[1:], rel=1e-6)


def test_at_the_estimate_the_statistics_mean_is_the_observed_one(rng):
    """By plain simulation, which shares no code with the estimate."""
    X = rng.standard_normal((60, 5))
    X -= X.mean(axis=0)
    y = 0.3 * X[:, 0] + rng.standard_normal(60)

    def best_two(X, Y):
        return np.sort(np.argsort(-np.abs(Y @ X), axis=1)[:, :2], axis=1)

    result = infer(X, y, flowcarve.Custom(best_two, batch=True), sigma=1, mle=True)
    chosen = best_two(X, y[None])[0]
    Z = X[:, chosen]
    fit = np.linalg.pinv(Z)
    estimates = result.mle.estimate.to_numpy() + rng.standard_normal((100_000, 60)) @ fit.T
    Y = y + (estimates - fit @ y) @ Z.T
    kept = estimates[(best_two(X, Y) == chosen).all(axis=1)]
    assert (kept.mean(axis=0) - fit @ y) / kept.std(axis=0) == pytest.approx([0, 0], abs=0.08)
    assert np.abs((result.mle.estimate - result.table.estimate) / kept.std(axis=0)).max() > 0.3
