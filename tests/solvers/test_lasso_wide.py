import numpy as np
import pytest
from sklearn.linear_model import Lasso, lars_path

from flowcarve import FlowcarveError
from flowcarve.solvers import lasso_wide
from flowcarve.solvers.lasso_wide import columns_of, splits_of


def predictors(rng, kind, n=30, p=600):
    X = rng.standard_normal((n, p))
    if kind == "correlated":
        X += rng.standard_normal((n, 3)) @ rng.standard_normal((3, p))
    if kind == "unequal sizes":
        X *= np.exp(rng.standard_normal(p))
    return X - X.mean(axis=0)


def fits(X, Y, penalties):
    """The coefficients of each response at each penalty, with no unpenalised column."""
    whole = splits_of(X[:, :0], [np.arange(0)], [1])
    return lasso_wide.coefficients(columns_of(X), whole, Y, penalties)[..., : X.shape[1]]


def path(X, y, penalties):
    return fits(X, y[None], penalties[None])[0]


def on_a_line(rng, X, count=20):
    """Responses along a line, and the falling penalties of each."""
    y = X[:, :4].sum(axis=1) + rng.standard_normal(len(X))
    Y = y + np.linspace(-1, 1, 80)[:, None] * X[:, 5]
    return Y, np.outer(np.abs(Y @ X).max(axis=1), np.geomspace(1, 0.01, count))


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
    alone = np.array([path(X, *each) for each in zip(Y, penalties, strict=True)])
    np.testing.assert_allclose(fits(X, Y, penalties), alone, atol=1e-7)


def test_of_two_equal_columns_the_first_is_always_the_one(rng):
    X = predictors(rng, "independent", p=301)
    for y in rng.standard_normal((20, len(X))):
        penalties = np.abs(y @ X).max() * np.geomspace(1, 0.01, 20)
        expected = np.pad(path(X, y, penalties), ((0, 0), (0, 301)))
        np.testing.assert_allclose(path(np.hstack([X, X]), y, penalties), expected, atol=1e-8)


def test_a_penalty_that_rounding_would_swamp_is_refused(rng):
    X = predictors(rng, "independent")
    y = X @ rng.standard_normal(X.shape[1])
    assert np.count_nonzero(path(X, y, np.array([1e-6]))) == len(X) - 1
    with pytest.raises(FlowcarveError, match="too small"):
        path(X, y, np.array([1e-20]))


def test_a_response_of_zeros_selects_nothing(rng):
    assert not path(predictors(rng, "independent"), np.zeros(30), np.zeros(3)).any()


@pytest.mark.parametrize("n", [5, 16, 31])
def test_the_held_out_errors_are_those_of_scikit_learns_fit_to_the_other_rows(rng, n):
    X = predictors(rng, "correlated", n, 90)
    Y, penalties = on_a_line(rng, X, count=3)
    tests = [np.arange(2), np.arange(n - 1, n)]
    splits = splits_of(np.ones((n, 1)), tests, [1, 2])
    errors = lasso_wide.held_out_errors(columns_of(X), splits, Y, penalties, penalties > 0)
    for test, weight, found in zip(tests, [1, 2], errors, strict=True):
        train = np.delete(np.arange(n), test)
        for b, m in [(0, 1), (40, 0), (79, 2)]:
            lasso = Lasso(weight * penalties[b, m] / len(train), tol=1e-13, max_iter=10**6)
            predictions = lasso.fit(X[train], Y[b, train]).predict(X[test])
            assert found[b, m] == pytest.approx(((Y[b, test] - predictions) ** 2).sum(), rel=1e-5)


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_only_the_wanted_fits_are_made_and_they_are_the_same(rng, share):
    X = predictors(rng, "independent")
    Y, penalties = on_a_line(rng, X)
    is_wanted = rng.random(penalties.shape) < share
    splits = splits_of(np.ones((len(X), 1)), [np.arange(4)], [1])
    every, some = (
        lasso_wide.held_out_errors(columns_of(X), splits, Y, penalties, mask)[0]
        for mask in (penalties > 0, is_wanted)
    )
    np.testing.assert_allclose(some, np.where(is_wanted, every, np.nan), rtol=1e-7)


def awkward(rng, kind):
    X = rng.standard_normal((40, 600))
    if kind == "rare indicators":
        X = 1.0 * (X > 1.7)
    if kind == "smooth spectra":
        X = X.cumsum(axis=1).cumsum(axis=1)
    if kind == "near copies":
        X[:, 300:] = X[:, :300] + 10 ** rng.uniform(-7, -3, 300) * X[:, 300:]
    X -= X.mean(axis=0)
    return X / np.maximum(X.std(axis=0), 1e-9)


@pytest.mark.parametrize(
    ("kind", "error"), [("rare indicators", 1e-7), ("smooth spectra", 1e-4), ("near copies", 1e-4)]
)
@pytest.mark.parametrize("unit", [1e-70, 1e70])
def test_every_fit_to_awkward_columns_meets_the_optimality_conditions(rng, kind, error, unit):
    for _ in range(4):
        X = awkward(rng, kind)
        Y, penalties = on_a_line(rng, X)
        betas = fits(unit * X, Y, unit * penalties) * unit
        shares = (Y[:, None] - betas @ X.T) @ X / penalties[..., None]
        assert np.abs(shares).max() < 1 + error
        assert np.abs(shares - np.sign(betas))[betas != 0].max() < error


@pytest.mark.parametrize("scatter", [0, 1])
def test_the_largest_scores_are_right_on_a_line_and_off_it(rng, scatter):
    X = predictors(rng, "unequal sizes")
    Y = on_a_line(rng, X)[0] + scatter * rng.standard_normal((80, len(X)))
    found = lasso_wide.largest_scores(columns_of(X), Y)
    np.testing.assert_allclose(found, np.abs(Y @ X).max(axis=1))
