"""Ties, extreme sizes, empty results, and responses of the wrong shape."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY, bound, infer

import flowcarve

DESIGN = pd.DataFrame(list(itertools.product([0.0, 1.0], repeat=4)) * 3, columns=list("abcd"))


@pytest.fixture
def data(rng):
    X = pd.DataFrame(rng.standard_normal((60, 3)), columns=list("abc"))
    return X, X.a + rng.standard_normal(60)


@pytest.mark.parametrize("shift", [0, 2000])
@pytest.mark.parametrize("selector", ["screen(k=2)", "stepwise(direction=forward, steps=2)"])
def test_a_term_that_won_by_a_tie_rules_nothing_out(selector, shift, tmp_path):
    a, b, c, d = (DESIGN[name] for name in "abcd")
    y = shift + 3 * a + b + c + 2 * (a == d)
    result = infer(DESIGN + shift, y, selector)
    clear, tied = result.table.itertuples()
    assert clear.status == "ok"
    assert clear.p_value < 1e-4
    assert tied.p_value == 1
    assert tied.ci_low == -np.inf
    assert tied.ci_high == np.inf
    assert tied.status == "uninformative"
    assert "a tie decided" in tied.warning
    result.report(tmp_path / "page.html")
    result.save(tmp_path / "saved")
    assert flowcarve.load(tmp_path / "saved").summary() == result.summary()
    with pytest.raises(flowcarve.FlowcarveError, match="no null law"):
        result.plot_term(tied.term)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e70, 1e-70])
def test_sizes_within_the_limits_change_nothing_and_others_are_named(data, size):
    X, y = data
    right = infer(X, y, "stepwise").table.p_value
    assert list(infer(X / size, y * size, "stepwise").table.p_value) == pytest.approx(list(right))
    for arguments, options, name in [
        ((X, y * size**2), {}, "The response"),
        ((X * size**2, y), {}, "Column 'a'"),
        ((X, y), {"sigma": size**2}, "sigma"),
        ((X, y), {"randomize": size**2}, "randomize"),
    ]:
        with pytest.raises(flowcarve.FlowcarveError, match=f"{name} has a size of"):
            infer(*arguments, "stepwise", **options)


def test_a_tolerance_that_cannot_be_met_is_flagged(data):
    table = infer(*data, "screen(k=2)", method="probes", tolerance=1e-300, max_probes=3_000).table
    assert "raise max_probes" in table.warning[1]


def test_an_empty_result_has_the_types_of_a_full_one(data, tmp_path):
    full, empty = (infer(*data, flowcarve.Lasso(alpha)) for alpha in (0.1, 100))
    empty.save(tmp_path / "saved")
    for result in (empty, flowcarve.load(tmp_path / "saved")):
        assert result.table.dtypes.equals(full.table.dtypes)
        assert result.terms.dtypes.equals(full.terms.dtypes)


@pytest.mark.parametrize("procedure", [flowcarve.LassoCV, flowcarve.PCR])
def test_shuffle_false_is_not_the_seed_zero(data, procedure, rng):
    Y = rng.standard_normal((100, 60))
    plain, false, zero = (
        bound(*data, procedure(shuffle=shuffle)).select(Y, rng) for shuffle in (None, False, 0)
    )
    assert np.array_equal(plain, false)
    assert not np.array_equal(plain, zero)
    with pytest.raises(flowcarve.FlowcarveError, match="shuffle, as a seed"):
        infer(*data, procedure(shuffle="yes"))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_times_that_differ_by_rounding_are_tied(data, rng, unit):
    entry, time = rng.integers(400, 800, 60) / 10, rng.integers(6, size=60) / 10
    rounded, events = (entry + time).round(1) - entry, rng.random(60) < 0.7
    assert len(set(rounded)) > len(set(time))
    right, found = (
        infer(data[0].a, np.column_stack([unit * t, events]), EVERY, "cox", tolerance=0.2).table
        for t in (time, rounded)
    )
    assert found.equals(right)


@pytest.mark.parametrize(
    ("columns", "family", "message"),
    [
        (2, "poisson", "successes and failures"),
        (3, "binomial", "three columns"),
        (4, "cox", "4 columns"),
    ],
)
def test_a_response_of_several_columns_is_refused_for_the_right_cause(
    data, rng, columns, family, message
):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(data[0], rng.integers(5, size=(60, columns)), "stepwise", family)
