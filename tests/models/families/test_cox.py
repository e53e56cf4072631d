"""The Cox family."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import textbook
from helpers import EVERY, chosen, infer, whole_null
from responses import Classical, frozen
from scipy import stats

import flowcarve
from flowcarve.core.errors import FlowcarveError, SeparationError

ROUGH = {"tolerance": 0.1}


def model_of(X, y):
    return chosen(X, y, EVERY, "cox").model


def assert_as_in_r(table, estimates, errors):
    assert table.estimate.to_numpy() == pytest.approx(estimates, abs=1e-6)
    wald = np.array(estimates)[:, None] + np.outer(errors, stats.norm.interval(0.95))
    assert table[["naive_ci_low", "naive_ci_high"]].to_numpy() == pytest.approx(wald, abs=1e-6)
    gaps = abs(table[["ci_low", "ci_high"]].to_numpy() - wald)
    assert (gaps < 0.08 * np.ptp(wald, axis=1, keepdims=True)).all()


def test_with_many_ties_the_answer_is_coxphs():
    X, y = frozen("cox", 0)
    X, y = X[["a", "d", "g"]], y.assign(time=np.ceil(4 * y.time))
    estimates = [0.3468109191, -0.3268419587, 0.2083518500]
    assert_as_in_r(infer(X, y, EVERY, "cox").table, estimates, [0.12045326, 0.10281727, 0.08400161])
    assert whole_null(model_of(X, y)).naive_p_value == pytest.approx(7.724921748e-05)
    assert Classical("cox", X, y).estimates == pytest.approx(estimates, abs=1e-6)


def test_veteran_is_as_in_r(real_data):
    frame = pd.read_csv(real_data / "tables/veteran.csv")
    levels = ["squamous", "smallcell", "adeno", "large"]
    X = frame[["celltype", "karno"]].astype({"celltype": pd.CategoricalDtype(levels)})
    assert_as_in_r(
        infer(X, frame[["time", "status"]], EVERY, "cox").table,
        [0.71533440238, 1.15773326679, 0.32564490168, -0.03105663173],
        [0.252685965315, 0.292936876381, 0.276679574859, 0.005177176387],
    )


@pytest.mark.parametrize("by_chain", [False, True])
def test_an_order_of_events_is_as_likely_as_its_partial_likelihood(by_chain, rng):
    x, count = np.array([0.0, 1, 3, 2]), 20_000
    model = model_of(x, np.column_stack([[3, 1, 2, 4], np.ones(4)]))
    eta = np.tile(0.5 * x, (count, 1))
    Y = model.draw(eta, rng)
    for _ in range(3 * by_chain):
        Y = model.moved(Y, eta, np.full(count, 0.7), rng)
    orders, found = np.unique(np.argsort(Y), axis=0, return_counts=True)
    risks = np.exp(0.5 * x)[orders]
    chances = (risks / risks[:, ::-1].cumsum(axis=1)[:, ::-1]).prod(axis=1)
    assert orders.tolist() == list(map(list, itertools.permutations(range(4))))
    assert stats.chisquare(found, count * chances).pvalue > 0.001


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y,
        lambda y: y.to_numpy(float),
        lambda y: pl.DataFrame({name: column.to_numpy() for name, column in y.items()}),
        lambda y: np.array(y[["event", "time"]].to_records(index=False).tolist(), "?,f8"),
    ],
    ids=["pandas", "array", "polars", "structured"],
)
def test_a_users_selector_gets_y_as_it_was_given(form):
    X, y = frozen("cox", 0)
    given, seen = form(y), []

    def selector(X, y):
        seen.append(y)
        return ["a"]

    table = textbook.infer(X, given, selector, "cox", **ROUGH).table
    assert table.estimate.to_numpy() == pytest.approx(Classical("cox", X.a, y).estimates, abs=1e-6)
    first, last = (np.asarray(each).tolist() for each in (given, seen[-1]))
    assert type(seen[-1]) is type(given)
    assert np.asarray(seen[-1]).dtype == np.asarray(given).dtype
    assert sorted(first) == sorted(last)
    assert any(np.asarray(each).tolist() != first for each in seen[-20:])


def test_a_formula_takes_surv_with_a_condition():
    X, y = frozen("cox", 0)
    frame, options = X.join(y).assign(status=1 + y.event), {"progress": False, **ROUGH}
    formula = "Surv(time, status == 2) ~ a + d"
    found = flowcarve.infer_formula(formula, frame, "screen(k=1)", family="cox", **options)
    expected = infer(X[["a", "d"]], y, "screen(k=1)", "cox", **options)
    pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(event=1 + y.event), "'event', are coded 1 and 2, which is ambiguous"),
        (lambda y: y.assign(time=y.time.mask(y.index == 7, -1)), "negative, and 'time' .* row 7"),
        (lambda y: y.assign(event=0), "no events: 'event' is 0"),
        (lambda y: y.assign(event=y.index < 5), "too few events .* 5, where a, b, c need"),
        (lambda y: y[["event", "time"]], "The time comes first"),
        (lambda y: y.assign(event=np.where(y.event, "dead", "alive")), "has alive, dead"),
        (lambda y: y.time, "two columns, time and then event"),
    ],
)
def test_a_bad_response_is_named(change, message):
    X, y = frozen("cox", 0)
    with pytest.raises(FlowcarveError, match=message):
        infer(X[["a", "b", "c"]], change(y), EVERY, "cox")


def test_survival_times_are_not_taken_for_another_family():
    with pytest.raises(FlowcarveError, match='set family="cox"'):
        infer(*frozen("cox", 0), EVERY)


def test_an_infinite_estimate_is_named():
    X, y = frozen("cox", 0)
    for column in (1.0 * ~y.event * (y.index < 40), -y.time):
        with pytest.raises(SeparationError, match="no finite maximum in odd:"):
            infer(X[["a"]].assign(odd=column), y, EVERY, "cox")


def test_few_events_are_flagged():
    X, y = frozen("cox", 0)
    table = infer(X[["a", "b"]], y.assign(event=y.index < 8), EVERY, "cox", **ROUGH).table
    assert table.warning.str.contains("only 8 events for 2 columns").all()
