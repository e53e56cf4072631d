import helpers
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import textbook
from helpers import L1
from responses import draw
from scipy import special
from sklearn import linear_model
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

import flowcarve
from flowcarve.selection import pcr
from flowcarve.selection.spline import natural_basis
from flowcarve.solvers.folds import StratifiedFolds, plain_folds
from flowcarve.solvers.logistic_loss import DevianceDrops


def bind(procedure, X, y, family="gaussian", intercept=True):
    return helpers.bound(X, y, procedure, family, intercept=intercept)


def coins(rng, logits, count):
    return (rng.random((count, len(logits))) < special.expit(logits)).astype(float)


@pytest.mark.parametrize("shuffle", [None, 10])
def test_folds_are_scikit_learns(rng, shuffle):
    Y = coins(rng, np.full(53, -0.5), 30)
    options = {"shuffle": shuffle is not None, "random_state": shuffle}
    for y, ours in zip(Y, StratifiedFolds(53, 5, shuffle).assign(Y), strict=True):
        for fold, (_, test) in enumerate(StratifiedKFold(5, **options).split(y, y)):
            assert np.array_equal(np.flatnonzero(ours == fold), test)
    for ours, (_, test) in zip(
        plain_folds(53, 5, shuffle), KFold(5, **options).split(Y.T), strict=True
    ):
        assert np.array_equal(ours, test)


@pytest.mark.parametrize(("n", "p"), [(63, 12), (40, 60), (203, 90), (40, 250)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.slow
def test_every_lasso_solver_matches_lassocv(rng, n, p, intercept):
    X = rng.standard_normal((n, p)) + 0.5
    Y = 2 * intercept + X[:, :3].sum(axis=1) + rng.standard_normal((12, n))
    selector = bind(flowcarve.LassoCV(5, eps=0.05, standardize=False), X, Y[0], intercept=intercept)
    model = linear_model.LassoCV(
        cv=5, alphas=20, eps=0.05, fit_intercept=intercept, tol=1e-10, max_iter=50_000
    )
    ours = selector.select(Y, rng)
    assert np.array_equal(ours, [model.fit(X, y).coef_ != 0 for y in Y])
    assert np.array_equal(ours[3], selector.choose(Y[3], rng))  # the batch does not matter
    assert np.array_equal(selector.matches(Y, ours[3], rng), (ours == ours[3]).all(axis=1))


@pytest.mark.usefixtures("each_logistic_solver")
def test_logistic_lasso_matches_statsmodels(rng):
    X = rng.standard_normal((120, 8))
    Y = coins(rng, X[:, 0] - X[:, 1] + 0.5, 20)
    ours = bind(flowcarve.Lasso(0.03), X, Y[0], "binomial").select(Y, rng)
    penalty = np.r_[0, np.full(8, 0.03 * 120)]
    fits = [
        sm.Logit(y, sm.add_constant(X)).fit_regularized(alpha=penalty, disp=0, acc=1e-12) for y in Y
    ]
    assert np.array_equal(ours, [fit.params[1:] != 0 for fit in fits])


@pytest.mark.usefixtures("each_logistic_solver")
def test_logistic_lasso_cross_validates_as_scikit_learn(rng):
    X = rng.standard_normal((100, 6))
    Y = coins(rng, X[:, 0] - X[:, 1], 8)
    selector = bind(flowcarve.LassoCV(5, 6, standardize=False), X, Y[0], "binomial")
    batch = selector.batch(Y)
    for y, grid, ours in zip(Y, batch.alphas, selector.penalty_index(batch), strict=True):
        models = [
            linear_model.LogisticRegression(
                C=1 / (80 * a), **L1, solver="saga", tol=1e-7, max_iter=20_000, random_state=0
            )
            for a in grid
        ]
        assert ours == np.argmax(
            [cross_val_score(m, X, y, cv=5, scoring="neg_log_loss").mean() for m in models]
        )


def small_group(rng, rows, columns):
    """Thirty rows have most of the events, so a full Newton step from no effect overshoots."""
    X = np.column_stack([np.arange(rows) % (rows // 30) == 0, rng.standard_normal((rows, columns))])
    return X / X.std(axis=0), (rng.random(rows) < np.where(X[:, 0], 0.8, 0.005)) * 1.0


@pytest.mark.parametrize("columns", [4, 20, 60])
@pytest.mark.usefixtures("each_logistic_solver")
def test_logistic_lasso_is_optimal_when_a_small_group_has_most_events(rng, columns):
    X, y = small_group(rng, 2_100, columns)
    selector = bind(flowcarve.Lasso(0.001), X, y, "binomial")
    beta = selector.solver.coefficients(y[None], None, np.array([0.001]))[0]
    fit = sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), offset=X @ beta).fit()
    gradient = (y - fit.mu) @ X / len(y) / 0.001
    assert beta[0] > 0
    assert np.abs(gradient).max() < 1.01
    assert gradient[beta != 0] == pytest.approx(np.sign(beta[beta != 0]), abs=0.01)


@pytest.mark.parametrize("columns", [3, 60])
@pytest.mark.usefixtures("each_logistic_solver")
def test_a_logistic_lasso_with_almost_no_penalty_is_the_plain_fit(rng, columns):
    X = rng.standard_normal((600, columns)) + rng.standard_normal((600, 1))
    y = coins(rng, X[:, 0] - X[:, 1], 1)
    beta = bind(flowcarve.Lasso(1e-9), X, y[0], "binomial").solver.coefficients(y, None, [1e-9])
    plain = sm.Logit(y[0], sm.add_constant(X)).fit(disp=0)
    assert np.abs((beta[0] - plain.params[1:]) / plain.bse[1:]).max() < 0.01


@pytest.mark.usefixtures("each_logistic_solver")
def test_logistic_losses_are_right_when_a_small_group_has_most_events(rng):
    X, y = small_group(rng, 2_100, 2)
    selector = bind(flowcarve.LassoCV(3, 5, standardize=False), X, y, "binomial")
    grid, Z = selector.batch(y[None]).alphas, sm.add_constant(X)
    ours = selector.solver.losses(y[None], grid)[0]
    for found, (train, test) in zip(ours, StratifiedKFold(3).split(X, y), strict=True):
        for loss, alpha in zip(found, grid[0] * len(train), strict=True):
            fit = sm.Logit(y[train], Z[train]).fit_regularized(
                alpha=[0, alpha, alpha, alpha], disp=0, acc=1e-10, qc_tol=1
            )
            assert loss == pytest.approx(log_loss(y[test], fit.predict(Z[test])), abs=5e-4)
    basis = np.linalg.qr(Z)[0]
    drops = DevianceDrops(basis, True, 0.05)(y[None])[0]
    fits = [sm.GLM(y, Z[:, :k], sm.families.Binomial()).fit() for k in (1, 2, 3, 4)]
    assert drops == pytest.approx(-np.diff([fit.deviance for fit in fits]), abs=0.02)


@pytest.mark.usefixtures("each_logistic_solver")
def test_a_logistic_lassos_losses_do_not_depend_on_the_rest_of_its_batch(rng):
    X = rng.standard_normal((80, 20))
    Y = coins(rng, X[:, 0] - X[:, 1], 64)
    selector = bind(flowcarve.LassoCV(5), X, Y[0], "binomial")
    alphas, losses = selector.batch(Y).alphas, selector.solver.losses
    assert losses(Y[:3], alphas[:3]) == pytest.approx(losses(Y, alphas)[:3], rel=1e-3)


@pytest.mark.parametrize(("rows", "columns", "folds"), [(60, 3, 2), (150, 12, 10), (90, 55, 5)])
@pytest.mark.parametrize("signal", [0, 0.5, 3])
@pytest.mark.parametrize("l1_ratio", [1, 0.3])
@pytest.mark.usefixtures("each_logistic_solver")
def test_penalties_left_untried_are_never_the_best(rng, rows, columns, folds, signal, l1_ratio):
    X = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    Y = coins(rng, signal * (X[:, 0] - X[:, 1] + X[:, 2]) - 0.5, 32)
    selector = bind(flowcarve.LassoCV(folds, eps=0.03, l1_ratio=l1_ratio), X, Y[0], "binomial")
    alphas, solver = selector.batch(Y).alphas, selector.solver
    tried, every = solver.total_losses(Y, alphas), solver.losses(Y, alphas).sum(axis=1)
    at_best = tried[np.arange(len(Y)), every.argmin(axis=1)]
    assert at_best == pytest.approx(every.min(axis=1), rel=1e-3)


@pytest.mark.parametrize("copy", [1, -3])
@pytest.mark.usefixtures("each_logistic_solver")
def test_of_two_equal_columns_the_logistic_lasso_takes_the_first(rng, copy):
    X = rng.standard_normal((200, 4))
    Y = coins(rng, X[:, 0] + X[:, 1], 20)
    alone, beside = (
        bind(flowcarve.LassoCV(), columns, Y[0], "binomial").select(Y, rng)
        for columns in (X, np.column_stack([X, copy * X[:, 0]]))
    )
    assert alone[:, 0].all()
    assert np.array_equal(beside, np.pad(alone, [(0, 0), (0, 1)]))


def test_binomial_degree_tests_are_likelihood_ratios(rng):
    x = rng.standard_normal(200)
    Y = coins(rng, x - 0.4 * x**2, 3)
    for y, ours in zip(
        Y, helpers.bound(x, Y[0], flowcarve.Polynomial(3), "binomial").tests(Y), strict=True
    ):
        fits = [sm.Logit(y, np.vander(x, k + 1)).fit(disp=0).llf for k in range(4)]
        assert ours == pytest.approx(2 * np.diff(fits), abs=2e-3)


def test_binomial_knots_and_gaussian_components(rng):
    x = rng.random(150)
    Y = coins(rng, np.sin(7 * x), 10)
    model = linear_model.LogisticRegression(C=np.inf, tol=1e-8, max_iter=1_000)
    for y, ours in zip(
        Y, bind(flowcarve.Spline(folds=5), x, Y[0], "binomial").select(Y, rng), strict=True
    ):
        scores = [
            cross_val_score(model, natural_basis(x, k), y, scoring="neg_log_loss").mean()
            for k in (2, 3, 4, 5)
        ]
        assert ours == 2 + np.argmax(scores)
    X, Y = rng.standard_normal((42, 70)), rng.standard_normal((20, 42))
    selector = bind(flowcarve.PCR(4), X, Y[0])
    designs = [np.ones((42, 1))] + [selector.scores[:, :k] for k in range(1, 5)]
    for y, ours in zip(Y, selector.select(Y, rng), strict=True):
        scores = [
            cross_val_score(
                linear_model.LinearRegression(), Z, y, scoring="neg_mean_squared_error"
            ).mean()
            for Z in designs
        ]
        assert ours == np.argmax(scores)


def test_spline_basis_spans_the_textbook_natural_splines(rng):
    x = rng.random(80)
    knots = np.quantile(x, np.linspace(0, 1, 5))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    both = np.column_stack([np.ones(80), x, d[:, :-1] - d[:, -1:], natural_basis(x, 3)])
    assert np.linalg.matrix_rank(both, 1e-9) == np.linalg.matrix_rank(both[:, [0, 5, 6, 7, 8]]) == 5


def test_component_signs_follow_the_largest_loading(rng):
    X = rng.standard_normal((30, 9))
    left, right = pcr.components(X, 4)
    assert (right.max(axis=0) > -right.min(axis=0)).all()
    assert pcr.components(X[::-1], 4)[0] == pytest.approx(left[::-1])


def test_wage_f_tests_are_the_books(real_data, rng):
    wage = pd.read_csv(real_data / "tables" / "wage.csv")
    statistics = helpers.bound(wage.age, wage.wage, flowcarve.Polynomial(5)).tests(
        wage.wage.to_numpy()[None]
    )[0]
    assert statistics[1:] == pytest.approx([143.593107, 9.888756, 3.809813, 0.804976], abs=1e-6)
    table = textbook.infer(wage[["age"]], wage.wage, "polynomial").table
    assert list(table.term) == ["age", "age^2", "age^3"]
    # The cubic term is a normal truncated to its own rejection region, up to t against z.
    assert table.p_value[2] == pytest.approx(0.001679 / 0.05, rel=0.02)


@pytest.mark.parametrize(("family", "p"), [("gaussian", 40), ("gaussian", 150), ("binomial", 8)])
def test_the_lassos_quick_rejection_changes_no_answer(rng, family, p):
    X = rng.standard_normal((60, p))
    y = X[:, :2].sum(axis=1) + rng.standard_normal(60)
    Y = (
        coins(rng, 2 * y, 100)
        if family == "binomial"
        else y + np.outer(np.linspace(-1, 1, 100), X[:, 0])
    )
    selector = bind(flowcarve.LassoCV(5), X, Y[0], family)
    chosen = selector.select(Y, rng)
    for choice in chosen[::20]:
        assert np.array_equal(selector.matches(Y, choice, rng), (chosen == choice).all(axis=1))


def test_the_largest_penalty_selects_nothing(rng):
    X, Y = rng.standard_normal((60, 8)), coins(rng, np.full(60, 0.5), 64)
    selector = bind(flowcarve.LassoCV(5), X, Y[0], "binomial")
    assert not selector.support(selector.batch(Y), np.zeros(64, int)).any()


@pytest.mark.parametrize(
    ("family", "columns"), [("gaussian", 4), ("gaussian", 90), ("binomial", 4), ("poisson", 4)]
)
def test_of_equal_or_opposite_columns_every_lasso_solver_takes_the_first(rng, family, columns):
    X = rng.standard_normal((120, columns))
    X[:, 1], X[:, 2] = X[:, 0], -X[:, 0]
    terms = helpers.selected(X, draw(family, X[:, 0], rng), flowcarve.Lasso(0.1), family)
    assert {"x0", "x1", "x2"} & set(terms) == {"x0"}
