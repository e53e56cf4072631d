"""Kept terms, the elastic net, the one-standard-error rule, and settings given as text."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LogisticRegression, enet_path
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from textbook import bound, infer

import flowcarve
from flowcarve import Lasso, LassoCV
from flowcarve.selection.names import from_text


def plain_lasso_cv(X, y, kept, settings):
    """scikit-learn's path, after fitting the first `kept` columns on the training rows."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    free, both = sm.add_constant(X[:, :kept]), np.column_stack([X[:, kept:], y])

    def path(train, alphas=None):
        rest = both - free @ np.linalg.lstsq(free[train], both[train])[0]
        if alphas is None:
            top = abs(rest[:, -1] @ rest[:, :-1]).max() / len(y) / settings.l1_ratio
            alphas = top * np.geomspace(1, settings.eps, settings.penalties)
        Z, target, ratio = rest[train, :-1], rest[train, -1], settings.l1_ratio
        beta = enet_path(Z, target, l1_ratio=ratio, alphas=alphas, tol=1e-9, max_iter=10**5)[1]
        return alphas, beta, (rest[:, -1:] - rest[:, :-1] @ beta) ** 2

    alphas, beta, _ = path(slice(None))
    folds = KFold(settings.folds).split(X)
    losses = np.array([path(train, alphas)[2][test].mean(axis=0) for train, test in folds])
    means, best = losses.mean(axis=0), losses.mean(axis=0).argmin()
    if settings.rule == "1se":
        error = losses[:, best].std(ddof=1) / np.sqrt(settings.folds)
        best = np.argmax(means <= means[best] + error)
    return abs(beta[:, best]) > 1e-10


@pytest.mark.parametrize(
    ("columns", "kept", "l1_ratio", "rule"),
    [(8, 2, 1, "min"), (8, 0, 1, "1se"), (8, 1, 0.4, "min"), (8, 0, 0.4, "1se"), (90, 2, 1, "1se")],
)
def test_the_tuned_lasso_agrees_with_scikit_learn(rng, columns, kept, l1_ratio, rule):
    X = rng.standard_normal((50, columns)) + 0.6 * rng.standard_normal((50, 1))
    Y = 3 * (X[:, :4] @ [1, 0.5, 0.5, 0.3] + rng.standard_normal((25, 50)))
    settings = LassoCV(5, 8, 0.05, l1_ratio=l1_ratio, rule=rule)
    selector = bound(X, Y[0], settings, keep=range(kept))
    ours = selector.select(Y, rng)
    assert (ours == [plain_lasso_cv(X, y, kept, settings) for y in Y]).all()
    assert (selector.matches(Y, ours[0], rng) == (ours == ours[0]).all(axis=1)).all()


@pytest.mark.filterwarnings("ignore")
def test_the_logistic_elastic_net_agrees_with_scikit_learn(rng):
    X = rng.standard_normal((80, 6)) + rng.standard_normal((80, 1))
    Y = 1.0 * (rng.random((25, 80)) < special.expit(X[:, 0]))
    plain = LogisticRegression(
        "elasticnet", C=1 / (80 * 0.2), l1_ratio=0.3, solver="saga", tol=1e-8, max_iter=10_000
    )
    ours = bound(X, Y[0], Lasso(0.2, l1_ratio=0.3), "binomial").select(Y, rng)
    assert (ours == [plain.fit(X, y).coef_[0] != 0 for y in Y]).all()


def test_the_logistic_lasso_leaves_a_kept_column_unpenalised(rng):
    X = rng.standard_normal((80, 5)) + rng.standard_normal((80, 1))
    Y, alpha = 1.0 * (rng.random((25, 80)) < special.expit(X[:, 0])), [0, 0] + [80 * 0.04] * 4
    fits = [
        sm.Logit(y, sm.add_constant(X)).fit_regularized(alpha=np.array(alpha), disp=0) for y in Y
    ]
    ours = bound(X, Y[0], Lasso(0.04), "binomial", keep=[0]).select(Y, rng)
    assert (ours == [fit.params[2:] != 0 for fit in fits]).all()
    scores = bound(X, Y[0], LassoCV(), "binomial", keep=[0]).solver.scores(Y[:1])[0]
    residuals = sm.Logit(Y[0], sm.add_constant(X[:, 0])).fit(disp=0).resid_response
    assert scores == pytest.approx(residuals @ X[:, 1:] / X[:, 1:].std(axis=0), abs=0.01)


@pytest.fixture
def trial(rng):
    X = pd.DataFrame(rng.standard_normal((80, 2)), columns=["age", "dose"])
    return X, 1e3 * X.age + rng.standard_normal(80)


@pytest.mark.parametrize(
    "selector",
    [
        "stepwise",
        "screen(1)",
        "lasso(0.1)",
        "lasso-cv",
        "polynomial(max_degree=1)",
        "spline(knots=[0])",
        "pcr",
        flowcarve.Custom(lambda X, Y: np.c_[np.ones(len(Y)), Y @ X.dose > 0] > 0, batch=True),
        lambda X, y: X if y @ X.dose > 0 else X[["age"]],
        make_pipeline(StandardScaler(), SelectKBest(f_regression, k=1)),
    ],
)
def test_beside_a_certain_term_a_kept_one_gets_the_classical_answer(trial, selector):
    X, y = trial
    result = infer(X, y, selector, keep=["dose"])
    row, fit = result.table.set_index("term").loc["dose"], sm.OLS(y, sm.add_constant(X)).fit()
    assert len(result.table) == 2
    assert row.p_value == pytest.approx(fit.pvalues.dose, abs=1e-5)
    assert [row.ci_low, row.ci_high] == pytest.approx(list(fit.conf_int().loc["dose"]), abs=1e-4)
    assert "In every model: dose." in result.summary()


def test_a_kept_term_is_reported_when_nothing_is_selected(trial):
    assert list(infer(*trial, Lasso(1e9), keep="dose").table.term) == ["dose"]


@pytest.mark.parametrize(
    ("keep", "message"), [(["Dose"], "The terms are: age, dose"), (["age", "dose"], "every")]
)
def test_a_bad_keep_is_named(trial, keep, message):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(*trial, "stepwise", keep=keep)


@pytest.mark.parametrize(
    ("text", "procedure"),
    [
        ("stepwise(criterion=bic)", flowcarve.Stepwise("bic")),
        (" stepwise( 0.05, start='empty', ) ", flowcarve.Stepwise(0.05, start="empty")),
        ("lasso-cv(rule=1se, standardize=false)", LassoCV(rule="1se", standardize=False)),
        ("spline(knots=[1, 2], shuffle=None)", flowcarve.Spline((1, 2))),
    ],
)
def test_settings_as_text(text, procedure):
    assert from_text(text) == procedure
