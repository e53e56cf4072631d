"""`groups=True`, against celer's group lasso and the optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from celer import GroupLasso
from common import FAMILIES
from helpers import bound, infer, selected
from responses import Classical, draw
from sklearn.model_selection import KFold

from flowcarve import FlowcarveError, Lasso, LassoCV

SIZES = [1, 1, 3, 2]


def simulate(family, rng, rows=120):
    X = pd.DataFrame(rng.standard_normal((rows, 2)), columns=["a", "b"])
    X["site"], X["arm"] = rng.choice(list("uvwx"), rows), rng.choice(list("pqr"), rows)
    return X, draw(family, 0.5 * X.a + 0.7 * (X.site == "v"), rng)


def celer_fit(Z, y, alpha):
    return GroupLasso(SIZES, alpha, weights=np.sqrt(SIZES), tol=1e-12, max_iter=500).fit(Z, y)


@pytest.mark.parametrize("standardize", [False, True])
def test_coefficients_and_held_out_losses_are_celers(standardize, rng):
    X, y = simulate("gaussian", rng)
    lasso = bound(X, y, LassoCV(4, 6, standardize=standardize, groups=True))
    batch, solver = lasso.batch(y.to_numpy()[None]), lasso.solver
    Z, losses = solver.X, solver.losses(batch.Y, batch.alphas)[0]
    assert celer_fit(Z, y, 0.999 * batch.alphas[0, 0]).coef_.any()
    assert not celer_fit(Z, y, 1.001 * batch.alphas[0, 0]).coef_.any()
    for m, alpha in enumerate(batch.alphas[0]):
        beta = solver.coefficients(batch.Y, batch.scores, np.array([alpha]))[0]
        assert beta == pytest.approx(celer_fit(Z, y, alpha).coef_, abs=1e-6)
        for fold, (train, test) in enumerate(KFold(4).split(Z)):
            errors = y[test] - celer_fit(Z[train], y[train], alpha).predict(Z[test])
            assert losses[fold, m] == pytest.approx(np.mean(errors**2), rel=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_other_families_meet_the_optimality_conditions(family, rng):
    X, y = simulate(family, rng)
    lasso = bound(X, y, Lasso(0.1, standardize=True, groups=True), family)
    solver, codes = lasso.solver, np.where(y.event, 1, -1) * y.time.rank() if y.ndim == 2 else y
    batch = lasso.batch(np.array([codes], dtype=float))
    beta = solver.coefficients(batch.Y, batch.scores, np.array([0.1]))[0]
    model = Classical(family, solver.X, y).fit.model
    if family != "cox":  # statsmodels fits the intercept, given the rest
        beta = np.append(Classical(family, solver.X[:, :0], y, solver.X @ beta).fit.params, beta)
    scores, cuts = model.score(beta)[-7:] / len(y), np.cumsum(SIZES)[:-1]
    assert 0 < np.count_nonzero(beta[-7:]) < 7
    for own, score in zip(np.split(beta[-7:], cuts), np.split(scores, cuts), strict=True):
        limit = 0.1 * np.sqrt(len(own))
        if own.any():
            assert score == pytest.approx(limit * own / np.linalg.norm(own), abs=1e-4)
        assert np.linalg.norm(score) < limit + 1e-4


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_a_factor_comes_whole_whatever_its_reference(family, rng):
    X, y = simulate(family, rng, rows=300)
    first, second = (
        infer(each, y, "lasso-cv(folds=3, penalties=8, groups=true)", family).terms
        for each in (X, X.replace({"u": "z"}))
    )
    assert first.set_index("term").df["site"] == 3
    assert list(first.term) == list(second.term)
    assert first.p_value.to_numpy() == pytest.approx(second.p_value, abs=0.01)


def test_with_no_factor_it_is_the_lasso_and_signs_are_refused(rng):
    X, y = simulate("binomial", rng)
    plain, grouped = (selected(X[["a", "b"]], y, LassoCV(groups=g), "binomial") for g in (0, 1))
    assert plain == grouped
    with pytest.raises(FlowcarveError, match="groups cannot be combined with signs"):
        infer(X, y, Lasso(0.1, signs=True, groups=True))


def test_a_binary_response_that_is_sorted_gets_stratified_folds(rng, monkeypatch):
    """The plain lasso has the logistic loss's own solver, and a group lasso the general one."""
    monkeypatch.setattr("flowcarve.models.families.binomial.SMALL_TABLE", 0)
    X, y = simulate("binomial", rng)
    X, y = X.iloc[np.argsort(y)], np.sort(y).astype(float)
    plain, grouped = (bound(X, y, LassoCV(4, 6, groups=g), "binomial") for g in (False, True))
    grouped.solver.problem = grouped.solver._problem(plain.solver.X)  # with groups of one column
    Y = np.stack([y, rng.permutation(y)])
    alphas = plain.batch(Y).alphas
    assert grouped.solver.losses(Y, alphas).mean(axis=1) == pytest.approx(
        plain.solver.losses(Y, alphas).mean(axis=1), rel=5e-3
    )
