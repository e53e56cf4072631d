"""Which target the default takes, and what the full and the adjusted ones estimate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import chosen, infer, infer_formula, over_naive, real_table, rows_of
from responses import Classical
from scipy import special, stats

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.core.arrays import stream
from flowcarve.solvers.elimination import neighbours, survivors

FAMILIES = ["gaussian", "binomial", "poisson", "negative-binomial", "cox"]


def response(family, eta, rng):
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family == "binomial":
        return 1.0 * (rng.random(len(eta)) < special.expit(eta))
    if family == "cox":
        return np.column_stack([rng.exponential(np.exp(-eta)), rng.random(len(eta)) < 0.8])
    factors = rng.gamma(4, 1 / 4, len(eta)) if family == "negative-binomial" else 1
    return rng.poisson(3 * np.exp(eta / 2) * factors).astype(float)


@pytest.mark.parametrize(
    ("columns", "selector", "options", "target", "hybrid"),
    [
        (19, "screen(k=1)", {}, "full", False),
        (20, "screen(k=1)", {}, "adjusted", False),
        (90, "screen(k=1)", {"sigma": 1}, "adjusted", False),
        (3, "screen(k=1)", {"randomize": 1}, "full", False),
        (3, "screen(k=1)", {"mle": True}, "selected", True),
        (3, "screen(k=1)", {"method": "flow"}, "selected", True),
        (3, "screen(k=1)", {"target": "selected"}, "selected", False),
        (3, "lasso(alpha=0.1, signs=true)", {}, "selected", False),
        (1, "polynomial", {}, "selected", True),
        (1, "cutpoint", {}, "selected", True),
        (1, "cutpoint", {"hybrid": False}, "selected", False),
    ],
)
def test_the_default_goes_by_the_shape_the_selector_and_the_options(
    columns, selector, options, target, hybrid, rng
):
    X = rng.normal(size=(40, columns))
    details = chosen(X, X[:, 0] + rng.normal(size=40), selector, **options).details
    assert details.target == target
    assert details.hybrid == hybrid


@pytest.mark.parametrize(("events", "target"), [(30, "full"), (29, "adjusted")])
def test_the_full_model_needs_three_events_for_each_column(events, target, rng):
    X, y = rng.normal(size=(200, 10)), np.arange(200) < events
    assert chosen(X, y, "screen(k=1)", "binomial").details.target == target


@pytest.mark.parametrize("name", ["uscrime", "mtcars"])
@pytest.mark.parametrize("selector", ["stepwise", "lasso-cv"])
def test_a_small_real_table_gets_short_intervals(name, selector, real_data):
    X, y = real_table(real_data, name, {"uscrime": "y", "mtcars": "mpg"}[name])
    assert over_naive(infer(X, y, selector)).max() < 2


@pytest.fixture
def curved(rng):
    data = pd.DataFrame({"age": rng.uniform(40, 70, 200), "b": rng.normal(5, 1, 200)})
    return data.assign(y=0.08 * data.age + data.b + rng.normal(size=200))


@pytest.mark.parametrize("container", ["I(age**2)", "age:b", "log(age)"])
def test_a_terms_model_lacks_the_unselected_terms_that_contain_it(container, curved):
    def simple(X, y):
        return [name for name in ("age", "b") if abs(X[name].corr(y)) > 0.1]

    result = infer_formula(f"y ~ age + b + {container}", curved, simple)
    right = smf.ols("y ~ age + b", curved).fit().params["age"]
    assert rows_of(result).estimate["age"] == pytest.approx(right)
    assert "contain it" in result.summary()


def test_a_square_is_recognised_among_the_columns_of_a_frame(curved):
    X = curved[["age", "b"]].assign(age2=curved.age**2 / 100)
    result = infer(X, curved.y, lambda X, y: ["age"] if X.age.corr(y) > 0.1 else [])
    right = smf.ols("y ~ age + b", curved).fit().params["age"]
    assert result.table.estimate[0] == pytest.approx(right)


def test_the_inference_conditions_on_the_containing_term_being_unselected(rng):
    """The square is selected once the kept term's estimate passes 2.5, so that is an edge."""
    x = rng.normal(size=60)
    x = (x - x.mean()) / np.linalg.norm(x - x.mean())
    y = rng.normal(size=60)
    y += (2 - x @ y) * x
    X = pd.DataFrame({"x": x, "square": x**2})
    result = infer(X, y, lambda X, y: ["square"] if x @ y > 2.5 else [], keep="x", sigma=1)
    assert result.table.p_left[0] == pytest.approx(stats.norm.cdf(2) / stats.norm.cdf(2.5))


@pytest.fixture
def rare_level(rng):
    """No row of the level "none" has an event."""
    data = pd.DataFrame({"x": rng.normal(size=240), "site": np.repeat(list("abcd"), 60)})
    data.loc[:5, "site"] = "none"
    eta = data.x + 1.5 * (data.site == "b") - 0.5
    return data.assign(y=(rng.random(240) < special.expit(eta)) & (data.site != "none"))


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_an_unselected_separated_level_leaves_the_estimates_of_the_other_rows(family, rare_level):
    times = np.column_stack([stream("times").random(240), rare_level.y])
    y = times if family == "cox" else 1.0 * rare_level.y.to_numpy()
    result = infer(rare_level[["x", "site"]], y, "screen(k=1)", family)
    rest = (rare_level.site != "none").to_numpy()
    Z = pd.get_dummies(rare_level[rest][["x", "site"]], drop_first=True, dtype=float).to_numpy()
    assert list(result.table.term) == ["x"]
    assert result.table.estimate[0] == pytest.approx(Classical(family, Z, y[rest]).estimates[0])
    assert "no finite estimate of site[none]" in " ".join(result.details.notes)


def test_a_separated_level_has_no_comparison_and_no_prediction(rare_level):
    X, y = rare_level[["x", "site"]], rare_level.y
    result = infer(X, y, "lasso(alpha=0.03)", "binomial")
    rest = rare_level[rare_level.site != "none"].astype({"y": float})
    right = smf.logit("y ~ x + site", rest).fit(disp=False)
    compared = rows_of(result.compare("site"))
    assert compared.estimate["b - a"] == pytest.approx(right.params["site[T.b]"])
    assert np.isnan(compared.estimate["none - a"])
    assert compared.status["none - a"] == "check"
    new = pd.DataFrame({"x": [0.5, 0.5], "site": ["b", "none"]})
    predicted = result.predict(new)
    assert predicted.estimate[0] == pytest.approx(right.predict(new[:1])[0])
    assert np.isnan(predicted.estimate[1])


def test_an_unselected_collinear_column_does_not_stop_the_analysis(rng):
    X = pd.DataFrame(rng.normal(size=(80, 3)), columns=list("abc"))
    y = X.a + rng.normal(size=80)
    result = infer(X.assign(total=X.a + X.b), y, "screen(k=1)")
    assert result.table.estimate[0] == pytest.approx(sm.OLS(y, sm.add_constant(X)).fit().params.a)
    assert "leaves out total" in " ".join(result.details.notes)
    assert result.details.hybrid


def test_a_prediction_holds_the_predictors_that_it_lacks_at_their_means(rng):
    X = pd.DataFrame(rng.normal(2, 1, (80, 3)), columns=list("abc"))
    y = X.a + rng.normal(size=80)
    result, fit = infer(X, y, "screen(k=1)"), sm.OLS(y, sm.add_constant(X)).fit()
    right = fit.params @ [1, 3, X.b.mean(), X.c.mean()]
    assert result.predict({"a": 3}).estimate[0] == pytest.approx(right)
    with pytest.raises(FlowcarveError, match="lack 'a'"):
        result.predict({"b": 3})


def plain_elimination(X, y, start, threshold):
    columns = list(np.flatnonzero(start))
    while columns:
        inverse = np.linalg.inv(X[:, columns].T @ X[:, columns])
        squares = (inverse @ X[:, columns].T @ y) ** 2 / inverse.diagonal()
        if squares.min() >= threshold:
            break
        columns.pop(squares.argmin())
    return columns


def test_the_batched_elimination_is_that_of_refitting_at_each_step(rng):
    X = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1))
    X /= np.linalg.norm(X, axis=0)
    Y, starts = 5 * X[:, :3].sum(axis=1) + rng.normal(size=(50, 40)), rng.random((50, 12)) < 0.6
    found = survivors(X.T @ X, Y @ X, starts, 5.0, most=12)
    for y, start, left in zip(Y, starts, found, strict=True):
        assert list(np.flatnonzero(left)) == plain_elimination(X, y, start, 5.0)
    assert survivors(X.T @ X, Y @ X, starts, 0.0, most=2).sum(axis=1).max() == 2


def test_a_stack_of_slowly_changing_starts_gives_the_elimination_of_each(rng):
    X = rng.normal(size=(60, 90))
    X /= np.linalg.norm(X, axis=0)
    Y = 5 * X[:, :3].sum(axis=1) + rng.normal(size=(40, 60))
    changes = np.logical_xor.accumulate(rng.random((2, 40, 90)) < 0.005, axis=1)
    starts = (rng.random((2, 1, 90)) < [[[0.15]], [[0.45]]]) ^ changes
    starts[:, 20:23] = False
    found = survivors(X.T @ X, Y @ X, starts, 5.0, most=90)
    for stack, b in np.ndindex(2, 40):
        expected = plain_elimination(X, Y[b], starts[stack, b], 5.0)
        assert list(np.flatnonzero(found[stack, b])) == expected


def test_the_neighbours_are_the_columns_that_predict_a_term_but_not_its_copy(rng):
    X = rng.normal(size=(100, 50))
    own = X[:, 3] + X[:, 7] + rng.normal(size=100)
    X = np.column_stack([X, own]) / np.linalg.norm(np.column_stack([X, own]), axis=0)
    assert sorted(neighbours(X[:, -1:], np.array([True]), X, 100, 12.0, 25)) == [3, 7]
    assert len(neighbours(X[:, -1:], np.array([True]), X, 100, 12.0, 1)) == 1


@pytest.mark.parametrize("family", FAMILIES)
def test_an_adjusted_estimate_is_that_of_the_model_that_the_result_names(family, rng):
    X = rng.normal(size=(100, 120))
    X[:, 1] += X[:, 0]
    y = response(family, 1.5 * X[:, 0] - 1.5 * X[:, 2], rng)
    result = infer(X, y, "screen(k=3)", family)
    others = result.details.adjusted_for["x0"]
    assert result.details.target == "adjusted"
    assert {"x1", "x2"} <= set(others)
    assert rows_of(result).p_value["x2"] < 0.01
    if family != "negative-binomial":  # whose dispersion is its own
        Z = X[:, [0, *(int(name[1:]) for name in others)]]
        right = Classical(family, Z, y).estimates[0]
        assert rows_of(result).estimate["x0"] == pytest.approx(right, rel=1e-5)


def test_a_kept_treatment_is_adjusted_for_confounders_that_are_not_selected(rng):
    X = pd.DataFrame(rng.normal(size=(100, 110))).add_prefix("w")
    X["dose"] = X.w0 + X.w1 + rng.normal(size=100)
    y = 0.3 * (X.w0 + X.w1) + X.w2 + rng.normal(size=100)
    result = infer(X, y, "screen(k=1)", keep=["dose"])
    assert list(result.table.term) == ["w2", "dose"]
    assert {"w0", "w1", "w2"} <= set(result.details.adjusted_for["dose"])


def test_the_adjusted_target_conditions_on_the_same_clear_effects(rng):
    """Along the line of a, the z of b moves. Where it falls under the threshold, the line ends."""
    basis = np.linalg.qr(rng.normal(size=(30, 3)))[0]
    a, b = basis[:, 0], 0.2 * basis[:, 0] + np.sqrt(0.96) * basis[:, 1]
    X, threshold = np.column_stack([a, b, basis[:, 2]]), np.sqrt(2 * np.log(3))
    y = 2 * a + (threshold + 0.1) * basis[:, 1]
    options = {"sigma": 1, "intercept": False, "target": "adjusted"}
    row = infer(X, y, lambda X, y: [0, 1], **options).table.iloc[0]
    z, slope = row.estimate / row.std_error, -0.2
    edge, other = z - 0.1 / slope, z - (2 * threshold + 0.1) / slope
    right = (stats.norm.sf(z) - stats.norm.sf(edge) + stats.norm.sf(other)) / (
        stats.norm.cdf(edge) + stats.norm.sf(other)
    )
    assert row.p_right == pytest.approx(right, rel=1e-4)


def test_every_question_has_an_answer_under_the_adjusted_target(rng):
    X = pd.DataFrame(rng.normal(size=(60, 80))).add_prefix("x").assign(arm=list("abc") * 20)
    y = 2 * X.x0 + 2 * X.x1 + 3 * (X.arm == "c") + rng.normal(size=60)
    result = infer(X, y, "screen(k=3)")
    assert result.details.target == "adjusted"
    contrast = result.contrast("x0 - x1").iloc[0]
    assert contrast.ci_low < 0 < contrast.ci_high
    compared = rows_of(result.compare("arm")).loc["c - b"]
    assert compared.ci_low < 3 < compared.ci_high
    predicted = result.predict({"x0": 1, "x1": 1, "arm": "c"}).iloc[0]
    assert predicted.ci_low < 7 < predicted.ci_high
    curve = result.curve("x0", points=2)
    slope = curve.estimate.diff()[1] / curve.value.diff()[1]
    assert slope == pytest.approx(rows_of(result).estimate["x0"])


def test_a_list_of_names_gets_the_interval_of_the_largest_statistic(rng):
    X = pd.DataFrame(rng.normal(size=(100, 6)) + rng.normal(size=(100, 1)), columns=list("abcdef"))
    result = infer(X, X.a + rng.normal(size=100), ["a", "c"], keep="f", sigma=1)
    covariance = np.linalg.inv(np.cov(X.T))[:5, :5]
    draws = rng.multivariate_normal(np.zeros(5), covariance, 400_000)
    largest = np.abs(draws / np.sqrt(covariance.diagonal())).max(axis=1)
    table = rows_of(result)
    reaches = (table.ci_high - table.estimate) / table.std_error
    assert reaches["a"] == pytest.approx(np.quantile(largest, 0.95), abs=0.01)
    assert reaches["f"] == pytest.approx(stats.norm.ppf(0.975))
    z = abs(table.estimate["c"]) / table.std_error["c"]
    assert table.p_value["c"] == pytest.approx((largest > z).mean(), rel=0.02)
    assert "simultaneous" in result.summary()


def test_a_contrast_of_terms_chosen_by_eye_gets_scheffes_interval(rng):
    X = pd.DataFrame(rng.normal(size=(50, 4)), columns=list("abcd"))
    row = infer(X, rng.normal(size=50), ["a", "b"], sigma=1).contrast("a - b").iloc[0]
    reach = (row.ci_high - row.estimate) / row.std_error
    assert reach == pytest.approx(stats.chi.ppf(0.95, 4))


@pytest.mark.parametrize(
    ("columns", "names", "options", "message"),
    [
        (3, ["nothing"], {}, "not a term of X"),
        (3, ["x0"], {"keep": ["x0"]}, "in keep and in the selector's list"),
        (3, ["x0"], {"target": "selected"}, "cannot be combined with target"),
        (3, ["x0"], {"randomize": 1}, "cannot be combined with randomize"),
        (40, ["x0"], {}, "A choice by eye needs the model with every candidate"),
    ],
)
def test_a_choice_by_eye_is_refused_where_it_cannot_be_allowed_for(
    columns, names, options, message, rng
):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(rng.normal(size=(30, columns)), rng.normal(size=30), names, **options)
