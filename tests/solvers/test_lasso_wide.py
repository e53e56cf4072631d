import numpy as np
import pytest
from sklearn.linear_model import lars_path

from flowcarve.solvers.lasso_wide import columns_of, wide_fits


def predictors(rng, kind, n=30, p=600):
    X = rng.standard_normal((n, p))
    if kind == "correlated":
        X += rng.standard_normal((n, 3)) @ rng.standard_normal((3, p))
    if kind == "unequal sizes":
        X *= np.exp(rng.standard_normal(p))
    return X - X.mean(axis=0)


def path(X, y, penalties):
    """The coefficients at each penalty."""
    return wide_fits(columns_of(X, X[:0]), y[None], penalties[None], with_betas=True)[1][0]


@pytest.mark.parametrize("kind", ["independent", "correlated", "unequal sizes"])
@pytest.mark.parametrize("count", [2, 20])
def test_the_path_is_scikit_learns(rng, kind, count):
    for _ in range(5):
        X = predictors(rng, kind)
        y = X[:, :4].sum(axis=1) + rng.standard_normal(len(X))
        penalties = np.abs(y @ X).max() * np.geomspace(1.2, 0.01, count)
        knots, _, theirs = lars_path(X, y, method="lasso", alpha_min=penalties[-1] / 2 / len(X))
        expected = [np.interp(-penalties / len(X), -knots, column) for column in theirs]
        np.testing.assert_allclose(path(X, y, penalties).T, expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["independent", "correlated", "unequal sizes"])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_responses_along_a_line_get_the_fits_that_each_gets_alone(rng, kind, bend):
    X = predictors(rng, kind)
    y = X[:, :4].sum(axis=1) + rng.standard_normal(len(X))
    s = np.sort(rng.uniform(-2, 2, 150))[:, None]
    Y = y + s * X[:, 0] + bend * s**2 * X[:, 1]
    # The largest penalty selects nothing in some of the responses, and something in others.
    penalties = np.outer(np.abs(Y @ X).max(axis=1), np.geomspace(1, 0.01, 5))
    penalties[:, 0] = np.maximum(np.median(penalties[:, 0]), penalties[:, 1])
    predictions, betas = wide_fits(columns_of(X, X[:3]), Y, penalties, with_betas=True)
    alone = np.array([path(X, *each) for each in zip(Y, penalties, strict=True)])
    np.testing.assert_allclose(betas, alone, atol=1e-7)
    np.testing.assert_allclose(predictions, alone @ X[:3].T, atol=1e-6)


def test_of_two_equal_columns_the_first_is_always_the_one(rng):
    X = predictors(rng, "independent", p=301)
    for y in rng.standard_normal((20, len(X))):
        penalties = np.abs(y @ X).max() * np.geomspace(1, 0.01, 20)
        expected = np.pad(path(X, y, penalties), ((0, 0), (0, 301)))
        np.testing.assert_allclose(path(np.hstack([X, X]), y, penalties), expected, atol=1e-8)


def test_a_response_of_zeros_selects_nothing(rng):
    assert not path(predictors(rng, "independent"), np.zeros(30), np.zeros(3)).any()
