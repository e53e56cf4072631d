"""One selection, written in the many ways that people write it, gives one answer."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
import textbook
from helpers import EVERY, infer
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.data.encoding import encode
from flowcarve.selection.users.features import Catalogue, Features

SHOWN = ["term", "estimate", "p_value", "ci_low", "ci_high", "status"]
LASSO = Lasso(0.3, tol=1e-10)
OURS = flowcarve.Lasso(0.3, standardize=True)


@pytest.fixture
def data(rng):
    X = pd.DataFrame(rng.standard_normal((60, 3)) * [10, 2, 1] + 50, columns=list("abc"))
    return X, 0.05 * X.a + rng.standard_normal(60)


@pytest.fixture
def coarse(monkeypatch):
    """These selections have one piece on each side, so far fewer calls find the same ones."""
    monkeypatch.setattr("flowcarve.inference.scan.STEP", 0.25)
    monkeypatch.setattr("flowcarve.inference.scan.GROWTH", 1.5)
    monkeypatch.setattr("flowcarve.inference.scan.PRECISION", 1e-7)


pytestmark = pytest.mark.usefixtures("coarse")


class HiddenLasso(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.inner_ = sklearn.clone(LASSO).fit(X, y)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class Zeroing(TransformerMixin, BaseEstimator):
    """Selects without dropping a column or having names."""

    def fit(self, X, y):
        self.kept_ = sklearn.clone(LASSO).fit(X, y).coef_ != 0
        return self

    def transform(self, X):
        return X * self.kept_


def scaled(*steps):
    return make_pipeline(StandardScaler(), *steps)


WAYS = {
    "flat": scaled(LASSO),
    "nested last": make_pipeline(SimpleImputer(), scaled(LASSO)),
    "nested first": make_pipeline(scaled(SelectFromModel(LASSO, threshold=1e-12)), Ridge()),
    "target wrapper inside": scaled(TransformedTargetRegressor(LASSO)),
    "target wrapper outside": TransformedTargetRegressor(scaled(LASSO)),
    "search": make_pipeline(MinMaxScaler(), GridSearchCV(scaled(LASSO), {}, cv=2)),
    "vote": scaled(VotingRegressor([("one", LASSO)])),
    "bag": scaled(BaggingRegressor(LASSO, 1, bootstrap=False, random_state=0)),
    "unknown predictor": scaled(HiddenLasso()),
    "unknown transformer": scaled(Zeroing(), KNeighborsRegressor()),
    "skipped steps": Pipeline([("p", "passthrough"), ("s", scaled(LASSO))]),
    "single precision": make_pipeline(FunctionTransformer(np.float32), scaled(LASSO)),
    "may keep nothing": scaled(
        SelectFromModel(LASSO, threshold=1e-12), MinMaxScaler(), LinearRegression()
    ).set_output(transform="pandas"),
}


@pytest.mark.parametrize("name", WAYS)
@pytest.mark.slow
def test_one_lasso_in_many_wrappers(data, name):
    expected = infer(*data, OURS).table
    assert list(expected.term) == ["a", "c"]
    assert expected.p_value[1] > 2 * expected.naive_p_value[1]
    found = infer(*data, WAYS[name], scan="fine").table
    pd.testing.assert_frame_equal(found[SHOWN], expected[SHOWN], atol=1e-5)


def test_a_tree_uses_the_columns_that_it_splits_on(data):
    table = infer(*data, scaled(DecisionTreeRegressor(max_depth=1, random_state=0))).table
    assert list(table.term) == ["a"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda fitted: SelectFromModel(FrozenEstimator(fitted)), "frozen or prefitted Lasso"),
        (lambda fitted: scaled(FrozenEstimator(fitted)), "frozen or prefitted"),
        (lambda fitted: scaled(SelectFromModel(fitted, prefit=True)), "frozen or prefitted"),
        (lambda _: scaled(BaggingRegressor(scaled(LASSO), 1)), "cannot tell.*SelectFromModel"),
        (lambda _: GridSearchCV(LASSO, {}, refit=False), "refit=True"),
    ],
)
def test_what_cannot_be_read_is_refused(data, build, message):
    with pytest.raises(FlowcarveError, match=message):
        infer(*data, build(Lasso(0.3).fit(*data)))


def test_a_frozen_scaler_is_harmless(data):
    pipeline = make_pipeline(FrozenEstimator(StandardScaler().fit(data[0])), LASSO)
    assert infer(*data, pipeline).table.p_value[0] == pytest.approx(
        infer(*data, OURS).table.p_value[0], abs=1e-5
    )


@pytest.mark.parametrize(
    ("selector", "said", "status"),
    [
        (EVERY, True, "ok"),
        (Ridge(), True, "ok"),
        (lambda X, y: ["a"], True, "check"),
        (OURS, False, "ok"),
    ],
)
def test_a_choice_that_never_changes_is_reported(data, selector, said, status):
    result = infer(*data, selector)
    assert ("does not seem to use y" in result.summary()) == said
    assert set(result.table.status) == {status}


def test_the_net_is_under_built_ins_too_and_spares_a_huge_effect(data):
    X, y = data
    assert "does not seem to use y" in infer(X.a, y, flowcarve.Spline([2])).summary()
    assert "does not seem" not in infer(X, y + 1e4 * X.a, SelectKBest(f_regression, k=1)).summary()


@pytest.mark.slow
def test_columns_keep_their_units_and_indicators_their_names(data):
    X, y = data
    X = X.assign(site=["u", "v", "w"] * 20)
    y = y + 2 * (X.site == "u")
    parts = (MinMaxScaler(), ["b", "a"]), (OneHotEncoder(sparse_output=False), ["site"])
    columns = make_column_transformer(*parts, verbose_feature_names_out=False)
    pipeline = make_pipeline(columns, StandardScaler(), Lasso(0.25, tol=1e-8))
    assert list(infer(X, y, pipeline).table.term) == ["a", "site[v]", "site[w]"]
    table = textbook.infer(X, y, pipeline).table
    assert list(table.term) == ["a", "site_u"]
    fit = sm.OLS(y, sm.add_constant(np.column_stack([X.a, X.site == "u"]))).fit()
    assert table.estimate.to_numpy() == pytest.approx(fit.params[1:].to_numpy())


def best(X, y):
    return X.corrwith(y).abs().idxmax()


@pytest.mark.parametrize(
    ("selector", "name", "change"),
    [
        (make_pipeline(FunctionTransformer(np.log), Lasso(0.02)), "a (transformed)", np.log),
        (
            make_pipeline(FunctionTransformer(np.log, feature_names_out="one-to-one"), Lasso(0.02)),
            "a (transformed)",
            np.log,
        ),
        (lambda X, y: np.sqrt(X[[best(X, y)]]), "a (transformed)", np.sqrt),
        (lambda X, y: (X / X.std())[[best(X, y)]], "a", lambda a: a),
        (lambda X, y: (X / 10).add_suffix("/10")[[f"{best(X, y)}/10"]], "a/10", lambda a: a / 10),
    ],
)
def test_a_feature_is_what_its_values_say(data, selector, name, change):
    X, y = data
    (row,) = textbook.infer(X, y, selector).table.itertuples()
    assert row.term == name
    assert row.estimate == pytest.approx(np.polyfit(change(X.a), y, 1)[0])


def test_without_an_intercept_a_centred_column_is_another_term(data):
    X, y = data
    (row,) = infer(X, y, scaled(SelectKBest(f_regression, k=1)), intercept=False).table.itertuples()
    assert row.term == "a (shifted)"
    assert row.estimate == pytest.approx(np.polyfit(X.a, y, 1)[0])


def test_a_pipeline_may_fill_gaps_and_drop_what_we_refuse(data):
    X, y = data
    X = X.assign(a=X.a.mask(X.index < 3), id=X.index.map("p{}".format), day=pd.Timestamp(0))
    columns = make_column_transformer((SimpleImputer(strategy="median"), list("abc")))
    result = textbook.infer(X, y, make_pipeline(columns, scaled(LASSO)), sigma=1)
    expected = textbook.infer(X[list("abc")].fillna(X.a.median()), y, OURS, sigma=1)
    pd.testing.assert_frame_equal(result.table[SHOWN], expected.table[SHOWN], atol=1e-5)
    assert "filled in missing values of a" in result.summary()
    for careless in (scaled(LASSO), lambda X, y: ["b"], OURS):
        with pytest.raises(FlowcarveError, match="'a' is missing or infinite in 3 rows"):
            textbook.infer(X[list("abc")], y, careless)


def test_the_way_that_gaps_are_filled_is_part_of_the_choice():
    encoded = encode(pd.DataFrame({"a": [1.0, 2, 7, np.nan]}))
    mean, median = (Features(np.array([[1.0], [2], [7], [fill]]), []) for fill in (10 / 3, 2))
    assert Catalogue(encoded, True).key(mean) != Catalogue(encoded, True).key(median)


@pytest.mark.parametrize("labels", [[2, 0, 1], [1, 2, 3], [2010, 2011, 2012], [1, "b", 0]])
@pytest.mark.parametrize(
    "selector",
    [
        lambda X, y: [best(X, y)],
        lambda X, y: [X.columns.get_loc(best(X, y))],
        lambda X, y: np.array([np.argmax(abs(X.corrwith(y)))]),
    ],
    ids=["label", "position", "array of positions"],
)
def test_whole_number_labels(data, labels, selector):
    X, y = data
    (row,) = infer(X.set_axis(labels, axis=1), y, selector).table.itertuples()
    expected = infer(X, y, lambda X, y: [best(X, y)]).table
    assert row.term == str(labels[0])
    assert row.p_value == pytest.approx(expected.p_value[0])


def test_whole_number_labels_when_the_observed_answer_is_empty(data):
    X, y = data
    X = X.set_axis([2010, 2011, 2012], axis=1)
    assert infer(X, y, lambda X, seen: [] if seen.equals(y) else [best(X, seen)]).table.empty


def test_a_function_that_looks_its_columns_up_by_number(data):
    X, y = data
    X = X.set_axis([1, 2, 3], axis=1)
    assert list(infer(X, y, lambda X, y: [best(X[[1, 2]], y)]).table.term) == ["1"]


def test_polars_goes_in_and_reaches_the_selector(data):
    X, y = data

    def in_polars(frame, response):
        assert type(frame) is pl.DataFrame
        assert type(response) is pl.Series
        assert response.name == "y"
        return [max(frame.columns, key=lambda c: abs(np.corrcoef(frame[c], response)[0, 1]))]

    frame, response = pl.from_pandas(X), pl.Series("y", y.to_numpy())
    for theirs, ours in ((in_polars, lambda X, y: [best(X, y)]), (scaled(LASSO), OURS)):
        found, expected = infer(frame, response, theirs).table, infer(X, y, ours).table
        pd.testing.assert_frame_equal(found[SHOWN], expected[SHOWN], atol=1e-5)


def test_a_polars_enum_keeps_its_order(data):
    X, y = data
    outcome = np.where(y > y.median(), "case", "control")

    def check(frame, responses):
        assert set(responses.ravel()) == {"case", "control"}
        return [["a"]] * len(responses)

    for dtype, classes in ((pl.Enum(["control", "case"]), 1), (pl.Categorical, -1)):
        response = pl.Series("y", outcome, dtype)
        result = infer(pl.from_pandas(X), response, flowcarve.Custom(check, batch=True), "binomial")
        assert result.details.classes == ("control", "case")[::classes]


@pytest.fixture
def eager_workers(monkeypatch):
    monkeypatch.setattr("flowcarve.selection.custom.BlackBox.seconds_a_call", lambda self: 0.01)
    monkeypatch.setattr("flowcarve.selection.custom.WORKERS_AFTER", 0)


@pytest.mark.usefixtures("eager_workers")
@pytest.mark.filterwarnings("error:The selector does not work the same")
@pytest.mark.slow
def test_workers_get_scikit_learns_settings(data):
    pipeline = scaled(make_column_transformer(("passthrough", ["a", "b"])), LASSO)
    with sklearn.config_context(transform_output="pandas"):
        one, two = (infer(*data, pipeline, jobs=jobs).table for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.usefixtures("eager_workers")
@pytest.mark.slow
def test_a_setting_that_workers_lack_does_not_change_the_answer(data, monkeypatch):
    monkeypatch.setattr(sys, "columns_to_keep", 2, raising=False)

    def top(X, y):
        return X.corrwith(y).abs().nlargest(getattr(sys, "columns_to_keep", 1)).index

    with pytest.warns(UserWarning, match="runs on one core"):
        two = infer(*data, top, jobs=2).table
    pd.testing.assert_frame_equal(two, infer(*data, top).table)
