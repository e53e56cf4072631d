"""Inference about all the selected terms at once, through the public interface."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EVERY, infer, truncated_pivot
from scipy import stats

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.inference.joint import checkpoints


@pytest.fixture(scope="module")
def unselected():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((80, 3)) + rng.standard_normal((80, 1)), columns=[*"abc"])
    y = 2 * X.a + rng.standard_normal(80)
    return infer(X, y, EVERY, joint=True), sm.OLS(y, sm.add_constant(X)).fit()


def wald_p(fit, theta):
    return fit.wald_test((np.eye(len(theta) + 1)[1:], theta), use_f=False, scalar=True).pvalue


def test_with_nothing_to_correct_the_set_is_the_classical_ellipsoid(unselected, rng):
    result, fit = unselected
    thetas = rng.multivariate_normal(fit.params[1:], 2 * fit.cov_params().iloc[1:, 1:], 30)
    for theta in filter(result.joint.in_range, thetas):
        assert result.joint.p_value(theta) == pytest.approx(wald_p(fit, theta), abs=0.04)
    assert result.joint.contains(result.table.estimate)
    assert "rejection sampling for the joint set" in result.summary()
    assert "joint set is widened" not in result.summary()


def test_the_outline_is_then_the_naive_ellipse(unselected):
    result, fit = unselected
    axes = result.joint.plot("a", "c").axes[0]
    precision = np.linalg.inv(fit.cov_params().loc[["a", "c"], ["a", "c"]])
    for points in (axes.collections[1].get_paths()[0].vertices, axes.lines[0].get_xydata()):
        gaps = points - fit.params[["a", "c"]].to_numpy()
        distances = np.sqrt(((gaps @ precision) * gaps).sum(axis=1))
        assert distances == pytest.approx(stats.chi(3).ppf(0.95), rel=0.05)


@pytest.mark.slow
def test_a_logistic_set_profiles_out_the_intercept(rng):
    X = rng.standard_normal((1_000, 2)) + 2
    y = (0.3 * X[:, 0] - 1 + rng.logistic(size=1_000) > 0).astype(int)
    joint = infer(X, y, EVERY, "binomial", joint=True).joint
    fit = sm.Logit(y, sm.add_constant(X)).fit(disp=0)
    for theta in fit.params[1:] + fit.bse[1:] * np.array([[1, 1], [-2, 0], [2, -2]]):
        assert joint.p_value(theta) == pytest.approx(wald_p(fit, theta), abs=0.04)


@pytest.mark.slow
def test_one_thresholded_term_gives_the_truncated_normal(rng):
    x, y = np.ones((3, 1)) / np.sqrt(3), np.full(3, 2.9 / np.sqrt(3)) + np.array([1, 0, -1])
    rule = flowcarve.Custom(lambda X, Y: Y @ X > 2, batch=True)
    result = infer(x, y, rule, sigma=1, intercept=False, joint=True, recipe="default")
    assert result.details.samplers == {"joint": "chains"}
    for theta in (-1, 0.5, 2, 4.5):
        left = truncated_pivot(2.9, [(2, np.inf)], theta)
        assert result.joint.p_value([theta]) == pytest.approx(2 * min(left, 1 - left), abs=0.06)


@pytest.mark.slow
def test_a_set_of_many_chance_terms_is_widened_to_cover_zero(rng, tmp_path):
    """Six independent terms, each kept for a z over 1.5. At zero, each z is a truncated normal."""
    z = np.array([1.6, -1.9, 2.2, 1.7, -1.6, 2.0])
    rule = flowcarve.Custom(lambda X, Y: abs(Y @ X) > 1.5, batch=True)
    options = {"sigma": 1, "intercept": False, "joint": True, "recipe": "light"}
    result = infer(np.eye(9, 6), np.append(z, [1, 0, -1]), rule, **options)
    result.save(tmp_path / "saved")
    joint = flowcarve.load(tmp_path / "saved").joint._set
    null = joint.whiten(np.zeros((1_000, 6)))
    draws = stats.truncnorm(1.5, np.inf).rvs(null.shape, rng) * rng.choice([-1, 1], null.shape)
    lengths = (joint._flow.pull(joint.whiten(draws), null)[0] ** 2).sum(axis=1)
    alone, widened = (stats.chi2.sf(lengths / by, 6) > 0.05 for by in (1, joint.widening.at(null)))
    assert alone.mean() < 0.9 < widened.mean()
    assert "the joint set is widened" in result.summary()
    observed = (joint._flow.pull(np.zeros((1, 6)), null[:1])[0] ** 2).sum()
    expected = stats.chi2.sf(observed / joint.widening.at(null[0]), 6)
    assert result.joint.p_value(np.zeros(6)) == pytest.approx(expected)

    unchecked = replace(result._findings, joint=replace(joint, widening=None))
    flowcarve.Result(unchecked).save(tmp_path / "unchecked")
    with pytest.warns(UserWarning, match="too small near 0"):
        assert "before flowcarve 0.4.0" in flowcarve.load(tmp_path / "unchecked").summary()


def test_a_checkpoint_is_the_best_fit_without_the_weakest_terms(rng):
    X = rng.standard_normal((40, 3)) + rng.standard_normal((40, 1))
    y = X @ [0.1, 5, 0.5] + rng.standard_normal(40)
    estimate, root = sm.OLS(y, X).fit().params, np.linalg.cholesky(X.T @ X).T
    points = checkpoints(estimate, root, radius=8)
    thetas = estimate + np.linalg.solve(root, points.T).T
    assert thetas[0] == pytest.approx([0, *sm.OLS(y, X[:, 1:]).fit().params])
    assert thetas[1] == pytest.approx([0, *sm.OLS(y, X[:, 1]).fit().params, 0])
    assert np.linalg.norm(points[2]) == pytest.approx(8)


def test_a_theta_out_of_range_gets_a_bound_and_a_warning(unselected):
    joint = unselected[0].joint
    assert not joint.in_range([0, 0, 0])
    with pytest.warns(UserWarning, match="upper bound"):
        assert wald_p(unselected[1], np.zeros(3)) < joint.p_value([0, 0, 0]) < 1e-4
    with pytest.warns(UserWarning, match="upper bound"):
        assert not joint.contains([1e9, 0, 0])


def test_theta_may_be_named_and_a_bad_one_is_refused(unselected):
    joint, named = unselected[0].joint, {"c": 0.0, "a": 2.0, "b": 0.1}
    assert joint.p_value(named) == joint.p_value(pd.Series(named)) == joint.p_value([2, 0.1, 0])
    for theta in (0, [1, 2], [1, 2, np.nan], "abc", {"a": 1}, named | {"d": 0}):
        with pytest.raises(FlowcarveError, match="a, b, c"):
            joint.p_value(theta)
    for pair, message in ((("a", "z"), "'z' is not a selected term"), (("a", 0), "two different")):
        with pytest.raises(FlowcarveError, match=message):
            joint.plot(*pair)


def test_it_survives_saving(unselected, tmp_path):
    result = unselected[0]
    result.save(tmp_path / "saved")
    loaded = flowcarve.load(tmp_path / "saved")
    assert loaded.joint.p_value([2, 0.1, 0]) == result.joint.p_value([2, 0.1, 0])
    assert loaded.summary() == result.summary()
    loaded.report(tmp_path / "page.html")
    assert "Outline of the joint" in (tmp_path / "page.html").read_text()


def test_a_real_signal_has_a_global_test_by_chains_only(real_data):
    cars = pd.read_csv(real_data / "tables/mtcars.csv", index_col=0)
    data = cars.drop(columns="mpg"), cars.mpg, "lasso-cv"
    result = infer(*data, sigma=2.65, global_test=True, recipe="light")
    assert result.global_test.p_value == 1 / 200
    assert result.global_test.draws == 199
    assert "Markov chains for the global test" in result.summary()
    refused = infer(*data, global_test=True, recipe="light", sampler="rejection")
    assert refused.global_test is None
    assert 'sampler="chains"' in refused.summary()
