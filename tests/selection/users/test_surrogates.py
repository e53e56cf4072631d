"""Surrogates for scikit-learn's selectors, and first steps that are fitted once."""

import numpy as np
import pandas as pd
import pytest
from helpers import bound, infer, one_number, truncated_pivot
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression, r_regression
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, LassoCV, LinearRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler, TargetEncoder

import flowcarve
from flowcarve.inference.scan import confirmed_law
from flowcarve.selection.users.estimator_parts import count_without_y
from flowcarve.selection.users.surrogates import MostCorrelated, Net, surrogate_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, Y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)


def scaled(*steps):
    return make_pipeline(StandardScaler(), *steps)


@pytest.mark.parametrize(
    "estimator",
    [
        Lasso(20),
        Lasso(20, fit_intercept=False),
        Lasso(5, max_iter=3),  # far from the optimum
        scaled(ElasticNet(5, l1_ratio=0.9)),
        scaled(LassoCV(alphas=30)),
        scaled(LassoCV(alphas=[0.1, 10, 3, 1], cv=KFold(3, shuffle=True, random_state=1))),
        scaled(ElasticNetCV(l1_ratio=[0.9, 1], alphas=10, cv=3)),
        scaled(SelectFromModel(Lasso(1), threshold=4), LinearRegression()),
        scaled(PolynomialFeatures(include_bias=False), SelectKBest(f_regression, k=8)),
    ],
)
def test_a_surrogate_chooses_as_its_estimator_does(estimator, rng):
    selector = bound(X, Y, flowcarve.Custom._refitting(estimator))
    selector.choose(Y.to_numpy(), rng)
    responses = Y.to_numpy() + 70 * rng.standard_normal((20, len(Y)))
    theirs = selector.select(responses, rng)
    assert len(np.unique(theirs)) > 2
    assert np.array_equal(selector.surrogate().select(responses, rng), theirs)
    is_a_net = "SelectKBest" not in repr(estimator)
    assert selector.surrogate().verify(responses[:3]) == is_a_net


class Sly(Lasso):
    pass


@pytest.mark.parametrize(
    "estimator",
    [
        Sly(),
        Lasso(positive=True),
        LassoCV(selection="random", random_state=0),
        SelectKBest(r_regression),
        SelectFromModel(Lasso(), max_features=2),
        SelectFromModel(ElasticNet()),  # its threshold is the mean coefficient
        make_pipeline(SelectKBest(f_regression), Lasso()),
    ],
)
def test_what_may_choose_otherwise_has_no_surrogate(estimator):
    assert surrogate_of(estimator, X) is None


def test_only_steps_that_ignore_y_are_fitted_once(monkeypatch):
    assert count_without_y(scaled(TargetEncoder(), StandardScaler(), Lasso())) == 1
    assert count_without_y(make_pipeline(scaled(SelectKBest()), Lasso())) == 0
    fits, real = [], StandardScaler.fit
    monkeypatch.setattr(StandardScaler, "fit", lambda *given: fits.append(1) or real(*given))
    infer(X, Y, scaled(SelectKBest(f_regression, k=2)))
    assert len(fits) == 2  # in the whole pipeline for the observed y, and then alone


def test_the_answer_is_the_estimators_even_if_its_surrogate_is_wrong(monkeypatch):
    few, estimator = X[["bp", "s3", "s4", "s6"]].to_numpy(), SelectKBest(f_regression, k=2)
    right = infer(few, Y, estimator).table
    calls, real = [], MostCorrelated.__call__

    def wrong(self, responses):
        calls.append(1)
        return real(self, (responses + Y.to_numpy()) / 2)  # right on the observed data alone

    monkeypatch.setattr(MostCorrelated, "__call__", wrong)
    pd.testing.assert_frame_equal(infer(few, Y, estimator).table, right, rtol=1e-6)
    assert len(calls) > 1
    assert (right.p_value > 100 * right.naive_p_value).any()
    assert infer(few, Y, estimator, scan="coarse").details.coarse
    monkeypatch.setattr(MostCorrelated, "__call__", real)
    assert infer(few, Y, estimator, scan="coarse").details.exact


@pytest.mark.parametrize(("wrong", "is_used"), [((1.0, 1.5), False), ((-7.0, -6.5), True)])
def test_a_surrogate_is_dropped_for_a_wrong_piece_that_could_change_the_answer(wrong, is_used, rng):
    problem, surrogate = one_number(5.0, [(2, np.inf)]), one_number(5.0, [wrong, (2, np.inf)]).event
    line = problem.model.lines[0]
    law = confirmed_law(problem.event, surrogate, line, 0.95, rng)
    assert (law is not None) == is_used
    if is_used:
        right = truncated_pivot(5.0, [(2, np.inf)], 0.0)
        assert law.pivot(line.shift(0.0)) == pytest.approx(right, rel=1e-6)


FEW = StandardScaler().fit_transform(X[["age", "s1", "s2", "s3", "s4"]][:150])


def test_a_verified_surrogate_spares_calls_and_gives_the_same_table(monkeypatch):
    calls, real = [], LassoCV.fit
    monkeypatch.setattr(LassoCV, "fit", lambda *given: calls.append(1) or real(*given))
    quick = infer(FEW, Y[:150], LassoCV(alphas=30), jobs=2).table
    few_calls = len(calls)
    assert few_calls <= len(quick) + 5
    pd.testing.assert_frame_equal(infer(FEW, Y[:150], LassoCV(alphas=30), jobs=1).table, quick)

    calls.clear()
    monkeypatch.setattr(Net, "repeats_numbers", lambda self, responses: False)
    slow = infer(FEW, Y[:150], LassoCV(alphas=30)).table
    assert len(calls) > 2 * few_calls
    pd.testing.assert_frame_equal(quick, slow, atol=1e-6)


@pytest.mark.parametrize("estimator", [Lasso(0.1), LassoCV(alphas=10)])
def test_a_surrogate_that_stops_a_little_later_is_not_verified(estimator):
    surrogate = surrogate_of(estimator, FEW)
    responses = Y.to_numpy()[None, :150]
    assert surrogate.repeats_numbers(responses)
    surrogate.net.set_params(tol=2e-3)
    assert not surrogate.repeats_numbers(responses)


def test_folds_that_are_shuffled_afresh_are_not_verified():
    surrogate = surrogate_of(LassoCV(alphas=10, cv=KFold(shuffle=True)), FEW)
    assert not surrogate.repeats_numbers(Y.to_numpy()[None, :150])


def test_an_estimator_that_works_in_single_precision_is_not_verified():
    surrogate = surrogate_of(LassoCV(alphas=10), FEW.astype(np.float32))
    assert not surrogate.repeats_numbers(Y.to_numpy()[None, :150])


def test_a_verified_surrogate_is_dropped_if_its_region_is_too_large(rng):
    problem, surrogate = one_number(5.0, [(2, np.inf)]), one_number(5.0, [(1.99, np.inf)]).event
    surrogate.selector.is_verified = True
    assert confirmed_law(problem.event, surrogate, problem.model.lines[0], 0.95, rng) is None


def test_a_surrogate_leaves_the_users_random_state_alone():
    folds = KFold(3, shuffle=True, random_state=np.random.RandomState(0))
    assert surrogate_of(LassoCV(cv=folds), X)
    assert folds.random_state.rand() == np.random.RandomState(0).rand()
