"""The objects of pandas, statsmodels, scikit-learn and AnnData mean here what they mean there."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EVERY, infer, selected
from sklearn import config_context
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.linear_model import Lasso, LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.data.annotated import are_counts
from flowcarve.data.experiment import Experiment, Ranges
from flowcarve.models.other_fits import coefficients_of

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(120, 3)), RNG.permutation(120), [*"abc"])
Y = X.a + RNG.normal(size=120)
COUNTS = pd.Series(RNG.poisson(np.exp(1 + 0.5 * X.c)) * (RNG.random(120) > 0.3), X.index)


def test_an_offset_and_a_reference_go_by_their_index():
    result = infer(X.c, COUNTS, "screen(1)", "poisson", offset=0.1 * X.a)
    new, offset = X[:3], pd.Series([0.0, 1, 2], X.index[:3])
    expected = result.predict(new, offset=offset.to_numpy())
    pd.testing.assert_frame_equal(result.predict(new, offset=offset[::-1]), expected)
    assert list(result.predict(new, reference=new[::-1]).estimate) == [1, 1, 1]
    with pytest.raises(FlowcarveError, match="index of offset"):
        result.predict(new, offset=offset.set_axis([*"uvw"]))


def test_two_options_must_share_their_index_even_beside_arrays():
    with pytest.raises(FlowcarveError, match="different indexes"):
        infer(X.to_numpy(), Y.to_numpy(), EVERY, weights=X.b**2, clusters=COUNTS.sort_index())


@pytest.mark.parametrize("labels", [X.index, X.index + 7, X.index.map("r{}".format)])
@pytest.mark.parametrize(
    "rule",
    [
        lambda X, y: [y.idxmax()],
        lambda X, y: [y.argmax()],
        lambda X, y: y.nlargest(1).index,
        lambda X, y: y.sort_values() == y.max(),
    ],
)
def test_an_outlier_rule_drops_the_row_that_it_means(labels, rule):
    y = (Y + 20 * (np.arange(120) == 5)).set_axis(labels)
    result = infer(X.a.set_axis(labels), y, flowcarve.Outliers(rule))
    assert result.details.dropped_rows == (labels[5],)


def test_a_selectors_features_and_mask_go_by_their_index():
    def features(X, y):
        return X[["a"]].assign(square=X.b**2).sort_values("a")

    fit = sm.OLS(Y, sm.add_constant(X[["a"]].assign(square=X.b**2))).fit()
    assert list(infer(X, Y, features).table.estimate) == pytest.approx(list(fit.params[1:]))
    assert selected(X, Y, lambda X, y: 1 * (X.corrwith(y).sort_values() > 0.5)) == ["a"]
    by_place = pd.Series([False, False, True], [2, 1, 0])
    assert selected(X.to_numpy(), Y, lambda X, y: by_place) == ["x0"]
    with pytest.raises(FlowcarveError, match="index of the selector's features"):
        infer(X, Y, lambda X, y: X.set_axis(X.index + 1))


def test_a_clusterers_labels_go_by_their_index():
    def halves(Z):
        return (Z.a.sort_values() > Z.a.median()).astype(int)

    result = flowcarve.infer_clusters(X[:40], halves, progress=False)
    assert list(result.labels) == list(X.a[:40] > X.a[:40].median())


@pytest.mark.parametrize("batched", [False, True])
def test_each_function_of_a_simulated_model_gets_its_own_copy(batched):
    def selection(data):
        data -= 100
        return data[..., 0] < 0

    def simulate(theta, rng):
        return np.add.outer(theta, np.zeros(3))

    def mean(data):
        return data.mean(axis=-1)

    experiment = Experiment(simulate, mean, selection, np.ones(3), Ranges.of((0, 5)), batched)
    assert experiment.run(np.array([[2.0], [3.0]]), RNG)[0].tolist() == [[2], [3]]


@pytest.mark.parametrize(
    "model",
    [
        lambda Z: sm.OLS(Y, Z),
        lambda Z: sm.NegativeBinomial(COUNTS, Z),
        lambda Z: sm.ZeroInflatedPoisson(COUNTS, Z, exog_infl=Z[["one", "a"]]),
        lambda Z: sm.ZeroInflatedNegativeBinomialP(COUNTS * (1 + np.arange(120) % 4), Z),
        lambda Z: HurdleCountModel(COUNTS, Z),
        lambda Z: OrderedModel(COUNTS.clip(0, 3), Z.drop(columns="one")),
        lambda Z: sm.MixedLM(Y, Z, np.arange(120) // 6),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fits_coefficients_are_those_of_its_predictors_whatever_their_names(model):
    Z = X.rename(columns={"b": "const"}).assign(one=1.0)
    fit = model(Z).fit(disp=0) if not isinstance(model(Z), sm.OLS) else model(Z).fit()
    estimates = coefficients_of(fit).estimates
    assert list(estimates.labels) == ["a", "const", "c"]
    own = ["a", "const", "c"] if "a" in fit.params else ["x1", "x2", "x3"]  # a hurdle's names
    assert list(estimates.values) == pytest.approx(list(fit.params[own]), rel=1e-9)
    errors = fit.bse
    if isinstance(fit.model, sm.MixedLM):  # as in lmer, they are those of generalised least squares
        groups = fit.model.groups
        V = fit.scale * np.eye(120) + fit.cov_re.iloc[0, 0] * (groups[:, None] == groups)
        errors = pd.Series(np.linalg.inv(Z.T @ np.linalg.solve(V, Z)).diagonal() ** 0.5, Z.columns)
    assert list(estimates.errors) == pytest.approx(list(errors[own]))


def test_metadata_routing_hands_the_weights_to_the_steps_that_ask_for_them():
    weights = np.where(X.b * Y > 0, 30, 1)
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(scaler, Lasso(0.3).set_fit_request(sample_weight=True))
        used = pipeline.fit(X, Y, sample_weight=weights)[-1].coef_ != 0
        assert selected(X, Y, pipeline, weights=weights) == list(X.columns[used])
        assert selected(X, Y, pipeline) == ["a"]
    assert used[1]


class Watched(GroupKFold):
    seen = None

    def split(self, X, y=None, groups=None):
        Watched.seen = groups
        return super().split(X, y, groups)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        GridSearchCV(Lasso(), {"alpha": [0.4]}, cv=Watched(2)),
        make_pipeline(StandardScaler(), GridSearchCV(Lasso(), {"alpha": [0.4]}, cv=Watched(2))),
        SelectFromModel(LassoCV(alphas=[0.4], cv=Watched(2))),
        RFECV(LinearRegression(), cv=Watched(2)),
    ],
)
def test_group_folds_get_the_clusters(estimator, routing):
    clusters, Watched.seen = np.arange(120) // 6, None
    with config_context(enable_metadata_routing=routing):
        assert "a" in selected(X, Y, estimator, clusters=clusters)
        with pytest.raises(FlowcarveError, match="Give those as clusters"):
            selected(X, Y, estimator)
    assert list(Watched.seen) == list(clusters)


def test_fractional_counts_are_told_from_normalised_values(rng):
    from scipy import sparse

    deep, shallow = (rng.poisson(rng.lognormal(m, 0.5, (80, 1)), (80, 200)) for m in (2.5, -0.5))
    shared = shallow + 0.5 * (rng.random(shallow.shape) < 0.05)
    for counts in (deep * rng.uniform(0.9, 1, deep.shape), 0.97 * shallow, shared):
        per_cell = 1e4 * counts / counts.sum(axis=1, keepdims=True)
        assert are_counts(counts)
        assert are_counts(sparse.csr_matrix(counts))
        assert not are_counts(per_cell)
        assert not are_counts(np.log1p(per_cell))
    assert not are_counts(np.log1p(shallow))
    assert not are_counts(np.log2(1 + shallow))
