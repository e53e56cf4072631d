"""Selectors that build their own features, or hold a step that was fitted beforehand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import whole_null
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cross_decomposition import CCA, PLSSVD, PLSRegression
from sklearn.decomposition import FastICA, TruncatedSVD
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from textbook import chosen, infer

import flowcarve
from flowcarve.models.gaussian import OnSphere

LEFT, RIGHT = np.triu_indices(20, 1)


def best_products(X, y):
    products = X[:, LEFT] * X[:, RIGHT]
    best = np.sort(np.argsort(-abs((y - y.mean()) @ products))[:5])
    return pd.DataFrame(products[:, best], columns=[f"product{j}" for j in best])


def details(*arguments):
    return chosen(*arguments).details


def sigma_of(Z, y):
    return sm.OLS(y, sm.add_constant(Z)).fit().scale ** 0.5


def test_winners_among_many_features_do_not_shrink_sigma(rng):
    tables = [(rng.standard_normal((60, 20)), rng.standard_normal(60)) for _ in range(30)]
    found = [details(X, y, best_products) for X, y in tables]
    ratios = [d.sigma / sigma_of(X, y) for d, (X, y) in zip(found, tables, strict=True)]
    assert np.median(ratios) == pytest.approx(1)
    assert np.mean(ratios) > 0.97
    assert "with a clear effect" in found[0].notes[0]


def test_a_feature_with_a_clear_effect_is_not_counted_as_noise(rng):
    X = rng.standard_normal((60, 20))
    y = 3 * X[:, 0] * X[:, 1] + rng.standard_normal(60)
    right = sigma_of(np.column_stack([X, X[:, 0] * X[:, 1]]), y)
    assert details(X, y, best_products).sigma == pytest.approx(right)


def test_a_few_candidates_are_all_in_the_largest_model(rng):
    X, y = rng.standard_normal((60, 3)), rng.standard_normal(60)

    def best_square(X, y):
        best = abs((y - y.mean()) @ X**2).argmax()
        return pd.DataFrame({f"square{best}": X[:, best] ** 2})

    found = details(X, y, best_square)
    assert found.sigma == pytest.approx(sigma_of(np.hstack([X, X**2]), y))
    assert found.notes == ()


def test_so_is_all_that_a_pipelines_first_steps_make(rng):
    X = rng.standard_normal((90, 7))
    y, expand = X[:, 0] ** 2 + rng.standard_normal(90), PolynomialFeatures(include_bias=False)
    found = details(X, y, make_pipeline(expand, SelectKBest(f_regression, k=2)))
    assert found.sigma == pytest.approx(sigma_of(expand.fit_transform(X), y))


def test_nor_do_winners_shrink_a_dispersion(rng):
    X, y = rng.standard_normal((90, 20)), rng.poisson(rng.gamma(2, 2, 90))
    plain = details(X, y, "screen(k=1)", "negative-binomial").dispersion
    assert details(X, y, best_products, "negative-binomial").dispersion == pytest.approx(plain)


def test_the_null_is_simulated_on_a_sphere_only_if_the_residuals_allow_it(rng):
    X, y = rng.standard_normal((60, 20)), rng.standard_normal(60)
    for selector in (best_products, "screen(k=5)"):
        model = chosen(X, y, selector).model
        Y, scores = (null := whole_null(model)).simulate(5, rng)
        assert null.scores(Y, rng) == pytest.approx(scores)
        assert isinstance(null, OnSphere) == (selector != best_products)


class Projection(TransformerMixin, BaseEstimator):
    """It uses y if it gets one, and its tags do not say so."""

    def fit(self, X, y=None):
        self.n_features_in_ = X.shape[1]
        self.weights_ = np.ones(X.shape[1]) if y is None else X.T @ y
        return self

    def transform(self, X):
        return X @ self.weights_[:, None]


class NeverRefitted(Projection):
    def __sklearn_clone__(self):
        return self


@pytest.mark.parametrize(
    "step",
    [PLSRegression(1), PLSSVD(1), CCA(1), Projection(), make_pipeline(StandardScaler(), CCA(1))],
)
def test_a_frozen_step_that_has_seen_y_is_refused(step, rng):
    X, y = rng.standard_normal((60, 8)), rng.standard_normal(60)
    with pytest.raises(flowcarve.FlowcarveError, match="may have seen y"):
        infer(X, y, make_pipeline(FrozenEstimator(step.fit(X, y)), Lasso(0.01)))


def test_so_is_one_that_freezes_itself(rng):
    X, y = rng.standard_normal((60, 8)), rng.standard_normal(60)
    with pytest.raises(flowcarve.FlowcarveError, match="prefitted NeverRefitted"):
        infer(X, y, make_pipeline(NeverRefitted().fit(X, y), Lasso(0.01)))


@pytest.mark.parametrize("step", [StandardScaler(), TruncatedSVD(2), FastICA(2, random_state=0)])
def test_one_that_cannot_use_y_is_as_its_output(step, rng):
    X = rng.uniform(size=(60, 3))
    y = step.fit_transform(X)[:, 0] + rng.standard_normal(60)
    last = SelectKBest(f_regression, k=1)
    found = infer(X, y, make_pipeline(FrozenEstimator(step), last), sigma=1).table
    right = infer(step.transform(X), y, "screen(k=1)", sigma=1).table
    assert found.p_value[0] == pytest.approx(right.p_value[0], rel=1e-4)


def test_a_selector_that_only_transforms_gets_advice_that_works(rng):
    class Best(BaseEstimator):
        def fit(self, X, y):
            self.best_ = [abs((y - y.mean()) @ X).argmax()]
            return self

        def transform(self, X):
            return X[:, self.best_]

    X, y = rng.standard_normal((40, 2)), rng.standard_normal(40)
    with pytest.raises(flowcarve.FlowcarveError, match="make_pipeline"):
        infer(X, y, Best())
    assert len(infer(X, y, make_pipeline(Best(), Lasso(1e-6))).table) == 1
