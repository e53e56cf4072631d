"""The coarse scan of a slow selector, against closed forms and the fine scan."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import chosen, infer, one_number, solve, truncated_pivot
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LinearRegression

import flowcarve
from flowcarve.inference.coarse import coarse_probability


@pytest.mark.parametrize(
    ("t", "pieces"),
    [
        (2.3, [(2, np.inf)]),
        (2.01, [(-np.inf, -2), (2, np.inf)]),
        (0.9, [(-3, -2.5), (0.8, 1.0), (4, 5)]),
        (30.0, [(29.5, np.inf)]),
        (0.1, [(-0.4, 0.12), (50, np.inf)]),  # the far piece sets the upper end
    ],
)
def test_it_comes_close_to_the_truncated_normal(t, pieces, rng):
    problem = one_number(t, pieces)
    line = problem.model.lines[0]
    weight, null = coarse_probability(problem.event, line, rng), line.shift(0.0)
    pivot = truncated_pivot(t, pieces, 0.0)
    error = abs(weight.law.p_value(null) - 2 * min(pivot, 1 - pivot))
    assert error < 0.002
    assert error <= 2 * weight.p_error(null) + 1e-9
    ends = solve(lambda theta: truncated_pivot(t, pieces, theta), t)
    found = list(map(line.value, weight.law.interval(0.95)))
    assert found == pytest.approx(ends, abs=0.05 * np.ptp(ends))


@pytest.mark.parametrize("selector", [RFECV(LinearRegression(), cv=2), "lasso-cv"])
def test_the_scan_is_fine_unless_a_coarse_one_is_asked_for(selector, rng):
    X = rng.standard_normal((40, 32 if selector == "lasso-cv" else 2))
    y = 2 * X[:, 0] + rng.standard_normal(40)
    assert not chosen(X, y, selector).method.coarse
    assert chosen(X, y, selector, scan="coarse").method.coarse


@pytest.mark.parametrize("scan", ["auto", "coarse"])
def test_the_clock_only_says_how_long_a_function_will_take(scan, monkeypatch, capsys, rng):
    X, y, spent = rng.standard_normal((30, 2)), rng.standard_normal(30), [0.0]

    def best(X, y):
        spent[0] += 1
        return [abs(y @ X).argmax()]

    quick = infer(X, y, best, scan=scan)
    monkeypatch.setattr(
        "flowcarve.selection.custom.time", SimpleNamespace(perf_counter=lambda: spent[0])
    )
    slow, said = infer(X, y, best, scan=scan, progress=True), capsys.readouterr().err
    assert slow.table.equals(quick.table)
    assert slow.details.exact == (scan == "auto")
    assert "expect at least" in said
    assert ('scan="coarse"' in said) == (scan == "auto")


def test_it_agrees_with_the_fine_scan_on_a_real_table(tmp_path):
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    X = X[["age", "bp", "s1", "s6"]].assign(hdl=pd.qcut(X.s3, 4, list("abcd")))
    numbers, calls = X.assign(hdl=X.hdl.cat.codes).to_numpy(float), []
    numbers = (numbers - numbers.mean(axis=0)) / numbers.std(axis=0)

    def top_three(X, y):
        calls.append(1)
        return np.argsort(-np.abs(np.asarray(y) @ numbers))[:3]

    coarse, spent = infer(X, y, top_three, scan="coarse"), len(calls)
    fine = infer(X, y, top_three)
    assert list(coarse.terms.df) == [1, 1, 3]
    assert spent <= 120 * 6 + 14  # five columns and a ray; and the checks on the observed data
    assert fine.details.exact
    assert not fine.details.coarse
    assert not coarse.details.exact
    assert coarse.details.coarse
    assert "coarse scan" in coarse.summary()
    assert "coarse" not in fine.summary()
    assert (coarse.table.status == "ok").all()
    assert list(coarse.table.p_value) == pytest.approx(list(fine.table.p_value), abs=0.002)
    assert list(coarse.terms.p_value) == pytest.approx(list(fine.terms.p_value), abs=0.002)
    coarse.save(tmp_path / "saved")
    assert flowcarve.load(tmp_path / "saved").summary() == coarse.summary()


def test_it_refuses_features_that_are_built_from_y(rng):
    X, y = pd.DataFrame(rng.standard_normal((50, 2))), rng.standard_normal(50)
    with pytest.raises(flowcarve.FlowcarveError, match="changes as soon as"):
        infer(X, y, lambda X, y: pd.DataFrame({"leak": X[0] + np.tanh(y)}), scan="coarse")
