import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import textbook
from helpers import infer, runs, solve, truncated_pivot
from scipy import special, stats
from sklearn import linear_model
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import flowcarve
from flowcarve import FlowcarveError

NUMBERS = ["estimate", "p_value", "ci_low", "ci_high"]


def top_two(X, y):
    X = np.asarray(X, dtype=float)
    X = X - X.mean(axis=0)
    return np.argsort(-np.abs(X.T @ np.asarray(y)) / np.linalg.norm(X, axis=0))[:2]


@pytest.fixture
def data(rng):
    X = pd.DataFrame(rng.standard_normal((80, 5)), columns=list("abcde"), index=np.arange(80) + 7)
    return X, (3 + 0.5 * X.d - 0.4 * X.b + rng.standard_normal(80)).rename("outcome")


def test_import_loads_nothing_heavy():
    code = "import sys, flowcarve; print({'numpy', 'torch', 'pandas', 'mlflow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("level", [0.95, 0.5])
def test_a_threshold_gives_the_truncated_normal_in_the_users_units(rng, level):
    x = rng.standard_normal(50)
    x = (x - x.mean()) / np.linalg.norm(x - x.mean())
    y = rng.standard_normal(50)
    y += (2.6 - x @ y) * x
    row = infer(10 * x + 4, y, lambda X, y: [abs(x @ y) > 2], sigma=1, level=level).table.iloc[0]
    pieces = [(-np.inf, -2), (2, np.inf)]
    assert row.p_value == pytest.approx(stats.norm.sf(2.6) / stats.norm.sf(2), abs=1e-8)
    ends = solve(lambda theta: truncated_pivot(2.6, pieces, theta), 2.6, level)
    assert [10 * row.ci_low, 10 * row.ci_high] == pytest.approx(ends, abs=1e-6)


@pytest.mark.slow
def test_every_form_of_selector_gives_one_answer(data):
    X, y = data
    expected = infer(X, y, top_two).table
    assert list(expected.term) == ["b", "d"]
    best = SelectKBest(f_regression, k=2)
    for selector in [
        lambda X, y: list(X.columns[top_two(X, y)]),
        lambda X, y: X.columns[top_two(X, y)],
        lambda X, y: set(top_two(X, y)),
        lambda X, y: np.isin(range(5), top_two(X, y)),
        lambda X, y: np.isin(range(5), top_two(X, y)).astype(int),
        lambda X, y: X.iloc[:, sorted(top_two(X, y))],
        flowcarve.Custom(lambda X, Y: [top_two(X, y) for y in Y], batch=True),
        best,
        make_pipeline(StandardScaler(), best, linear_model.LinearRegression()),
    ]:
        pd.testing.assert_frame_equal(infer(X, y, selector).table, expected, atol=1e-7)
    assert not hasattr(best, "scores_")


def test_scikit_learns_lasso_and_ours_agree(data):
    theirs = infer(*data, linear_model.Lasso(0.15, tol=1e-12)).table
    pd.testing.assert_frame_equal(infer(*data, flowcarve.Lasso(0.15)).table, theirs, atol=1e-5)


def test_a_pipeline_that_builds_features(rng):
    X = rng.standard_normal((80, 2))
    y = X[:, 0] * X[:, 1] + rng.standard_normal(80)
    table = infer(
        X, y, make_pipeline(PolynomialFeatures(include_bias=False), SelectKBest(f_regression, k=1))
    ).table
    assert list(table.term) == ["x0 x1"]
    assert table.estimate[0] == pytest.approx(np.polyfit(X[:, 0] * X[:, 1], y, 1)[0])


def test_the_selector_sees_the_data_as_given_and_cannot_spoil_it(data):
    X, y = data
    X = X.assign(group=["u", "v", "w", "u"] * 20)
    original = X.copy(), y.copy()

    def vandal(seen, response):
        assert seen.equals(original[0])
        assert response.index.equals(y.index)
        assert response.name == "outcome"
        seen.iloc[:, 0], response.iloc[:] = 0.0, 0.0
        return ["group"]

    assert list(infer(X, y, vandal).table.term) == ["group[v]", "group[w]"]
    assert X.equals(original[0])
    assert y.equals(original[1])


@pytest.mark.slow
def test_workers_change_nothing(data, monkeypatch):
    monkeypatch.setattr("flowcarve.selection.custom.WORKERS_AFTER", 0)
    selector = SelectKBest(f_regression, k=2)
    pd.testing.assert_frame_equal(
        infer(*data, selector, jobs=2).table, infer(*data, selector).table
    )


def test_a_slow_selector_gets_an_estimate_before_the_work(data, monkeypatch, capsys):
    monkeypatch.setattr("flowcarve.selection.custom.BlackBox.seconds_a_call", lambda self: 0.5)
    infer(*data, top_two, progress=True)
    assert "1,200 selector calls or more; expect at least 10 minutes" in capsys.readouterr().err


def test_the_share_of_the_work_that_is_done_counts_every_terms_probes(data, monkeypatch):
    reports = []
    record = contextlib.nullcontext(lambda *report: reports.append(report))
    monkeypatch.setattr("flowcarve.analysis.answer.progress_bar", lambda wanted: record)
    probes = infer(
        *data, flowcarve.Screen(3), randomize=0.1, method="probes"
    ).table.probes.to_numpy()
    done = np.array([share for stage, share in reports if stage == "inference"])
    assert done[0] == 0
    assert done[-1] == pytest.approx(1)
    assert 0.05 < done[1] < 0.4  # the surveys, after which the time left is known
    assert (np.diff(done[1:]) <= 1.05 * probes / probes.sum()).all()
    assert (np.diff(done[1:]) >= 0.55 * probes / probes.sum()).all()


def test_nothing_selected_is_a_plain_result(data, tmp_path):
    result = infer(*data, flowcarve.Lasso(100.0), global_test=True, mle=True)
    assert result.table.empty
    assert "p_value" in result.table
    assert "Nothing was selected" in result.summary()
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "saved")
    assert flowcarve.load(tmp_path / "saved").summary() == result.summary()


def test_everything_always_selected_is_least_squares(data):
    X, y = data
    table, fit = (
        textbook.infer(X, y, lambda X, y: range(5), level=0.9).table,
        sm.OLS(y, sm.add_constant(X)).fit(),
    )
    assert table.p_value.to_numpy() == pytest.approx(fit.pvalues[1:].to_numpy())
    assert table[["ci_low", "ci_high"]].to_numpy() == pytest.approx(
        fit.conf_int(0.1)[1:].to_numpy()
    )


def test_scales_that_differ_by_1e8(data):
    X, y = data
    scales = pd.Series([1, 1e-4, 1e8, 1e4, 1e-8], X.columns)
    plain, scaled = infer(X, y, "lasso-cv").table, infer(X * scales, 1e6 * y, "lasso-cv").table
    assert scaled.p_value.to_numpy() == pytest.approx(plain.p_value.to_numpy(), abs=1e-6)
    assert (scaled.ci_high * scales[scaled.term].to_numpy() / 1e6).to_numpy() == pytest.approx(
        plain.ci_high.to_numpy(), rel=1e-4
    )


@pytest.mark.parametrize("selector", ["lasso-cv", flowcarve.Lasso(0.1, signs=True), top_two])
@pytest.mark.parametrize("size", [1e2, 1e7])
def test_huge_effects(data, selector, size):
    X, y = data
    table = infer(X, y - size * X.b, selector).table.set_index("term")
    assert not table[NUMBERS].isna().any(axis=None)
    assert table.ci_low.b < -size < table.ci_high.b + 1 < 0
    assert table.p_value.b < 1e-10


def test_duplicate_and_constant_columns_that_the_lasso_passes_over(data):
    X, y = data
    more = infer(X.assign(surrogate=X.d, flat=0.1), y, "lasso-cv").table
    pd.testing.assert_frame_equal(more, infer(X, y, "lasso-cv").table, atol=1e-5)


def test_more_predictors_than_rows(rng):
    X = rng.standard_normal((40, 60))
    y = 3 * X[:, 0] + rng.standard_normal(40)
    with pytest.raises(FlowcarveError, match="give sigma"):
        infer(X[:9], y[:9], flowcarve.Lasso(0.6))
    table = infer(X, y, flowcarve.Lasso(0.6)).table
    assert table.term[0] == "x0"
    assert table.ci_low[0] > 1.5
    assert "largest model" in infer(X, y, "pcr").summary()


def noisy(X, y, state=np.random.default_rng(1)):  # noqa: B008
    return top_two(X, y + state.standard_normal(len(y)))


def fragile(X, y):
    return top_two(X, y) if y.std() < 1.4 else 1 / 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X.assign(t=X.d), y, lambda X, y: ["d", "t"]), "'t' is a duplicate of.*'d'"),
        (
            lambda X, y: (X.assign(t=X.a - X.b), y, lambda X, y: ["a", "b", "c", "t"]),
            "with, 'a', 'b', so",
        ),
        (lambda X, y: (X.assign(t=0.1), y, lambda X, y: ["t"]), "'t' is constant"),
        (lambda X, y: (X.assign(t=y), y, top_two), "response among them"),
        (lambda X, y: (X, y, lambda X, y: 1 / 0), "ZeroDivisionError.*your data"),
        (lambda X, y: (X, y, fragile), "simulated response"),
        (lambda X, y: (X, y, noisy), "answers differently"),
        (lambda X, y: (X, y, lambda X, y: None), "must return"),
        (lambda X, y: (X, y, lambda X, y: [9]), "X has 5 columns"),
        (lambda X, y: (X, y, lambda X, y: ["z"]), "'z', which is not a column"),
        (
            lambda X, y: (X, y, lambda X, y: (X[["a"]] - y.std()) ** 2),
            "features built from y",
        ),
        (lambda X, y: (X, y, RandomForestRegressor(2)), "SelectFromModel"),
        (lambda X, y: (X, y, "ridge"), "Unknown selector"),
        (lambda X, y: (X, y, "spline"), "one numeric predictor"),
        (lambda X, y: (X.mask(X > 2), y, top_two), "missing or infinite"),
        (lambda X, y: (X, y[:-1], top_two), "one row for each"),
        (lambda X, y: (X, y[::-1], top_two), "different indexes"),
        (lambda X, y: (X, 0 * y, top_two), "constant"),
        (lambda X, y: (X, y, top_two, "probit"), "Unknown family"),
        (lambda X, y: (X, y, top_two, "binomial"), "needs two values"),
        (lambda X, y: (X, y, top_two, "gaussian", -1), "sigma must be"),
        (lambda X, y: (X, y, top_two, "gaussian", None, True, 95), "level must be"),
        (lambda X, y: (X, X.a > 0, top_two, "binomial"), "separation"),
        (lambda X, y: (np.zeros((3, 50_001)), y[:3], top_two), "limit is 50,000"),
        (lambda X, y: (np.zeros((200_001, 1)), np.zeros(200_001), top_two), "limit is 200,000"),
    ],
)
def test_errors_name_the_cause(data, change, message):
    with pytest.raises(FlowcarveError, match=message):
        infer(*change(*data))


def test_too_rare_and_too_many(rng):
    X, y = rng.standard_normal((200, 120)), rng.standard_normal(200)
    half = flowcarve.Custom(lambda X, Y: np.argsort(Y @ X, axis=1)[:, :40], batch=True)
    with pytest.raises(FlowcarveError, match=r"too rare to sample.*chains"):
        infer(X, y, half, method="flow", sampler="rejection")
    with pytest.raises(FlowcarveError, match="the limit is 50"):
        infer(X, y, lambda X, y: range(60), method="flow")


@pytest.mark.slow
def test_probes_answer_a_selection_too_rare_for_rejection(rng):
    X, y = rng.standard_normal((200, 24)), rng.standard_normal(200)
    signs = np.sign(y @ X)
    rule = flowcarve.Custom(lambda X, Y: np.sign(Y @ X) == signs, batch=True)
    y = y + X @ np.linalg.solve(X.T @ X, 5 * signs - X.T @ y)  # every score is near its cut
    result = infer(X, y, rule, sigma=1, randomize=0.001, method="probes")
    assert result.details.method == "probes"
    exact = infer(X, y, rule, sigma=1).table
    assert result.table.p_value.to_numpy() == pytest.approx(exact.p_value.to_numpy(), abs=0.03)


@pytest.mark.slow
def test_flow_and_direct_agree_under_randomisation_and_the_result_is_kept(data, tmp_path):
    options = {"randomize": 0.2, "recipe": "light", "method": "flow"}
    result = infer(
        *data, flowcarve.Lasso(0.15), **options, global_test=True, mle=True, track=tmp_path
    )
    direct = textbook.infer(*data, flowcarve.Lasso(0.15), randomize=0.2, method="direct")
    assert result.details.method == "flow"
    assert direct.details.method == "direct"
    assert result.table[NUMBERS].to_numpy() == pytest.approx(
        direct.table[NUMBERS].to_numpy(), abs=0.05
    )
    assert result.global_test.p_value < 0.05
    assert list(result.mle.term) == list(result.table.term)
    pd.testing.assert_frame_equal(
        infer(*data, flowcarve.Lasso(0.15), **options).table, result.table
    )
    result.save(tmp_path / "saved")
    loaded = flowcarve.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.table, result.table)
    assert loaded.summary() == result.summary()
    _, (run,) = runs(f"sqlite:///{tmp_path}/mlflow.db")
    assert run.data.metrics["b p_value"] == result.table.set_index("term").p_value.b
    assert "val_loss" in run.data.metrics


def test_a_declared_random_selector_is_averaged_over(data):
    X, y = (part.to_numpy() for part in data)
    random = flowcarve.Custom(lambda X, y, rng: [3] if rng.random() < 0.999 else [], random=True)
    row = infer(X, y, random).table.iloc[0]
    assert row.ci_low == pytest.approx(row.naive_ci_low, abs=0.01)
    assert row.ci_high == pytest.approx(row.naive_ci_high, abs=0.01)


@pytest.mark.parametrize("name", ["lasso-cv", "polynomial", "spline", "pcr"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.slow
def test_built_ins_in_both_families(rng, name, family):
    X = rng.standard_normal((150, 1)) + 0.5 * rng.standard_normal((150, 3))
    X = X[:, :1] if name in ("polynomial", "spline") else X
    y = np.where(rng.random(150) < special.expit(1.5 * X[:, 0]), "yes", "no")
    result = infer(
        X,
        y if family == "binomial" else X[:, 0] + rng.standard_normal(150),
        name,
        family,
        recipe="light",
    )
    table = result.table
    assert ((table.ci_low < table.ci_high) & table.p_value.between(0, 1)).all()
    assert result.terms.p_value.min() < 0.05
    assert ("'yes' is 1" in result.summary()) == (family == "binomial")


@pytest.mark.slow
def test_selective_pivots_are_uniform_where_naive_ones_are_not(rng):
    best = flowcarve.Custom(lambda X, Y: np.abs(Y @ X).argmax(axis=1)[:, None], batch=True)
    table = pd.concat(
        infer(rng.standard_normal((30, 8)), rng.standard_normal(30), best, sigma=1).table
        for _ in range(200)
    )
    assert stats.kstest(table.p_left, "uniform").pvalue > 0.01
    assert (table.naive_p_value < 0.05).mean() > 0.2
