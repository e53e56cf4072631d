"""Checks that every family and every built-in selector passes. `common.py` lists them."""

import itertools

import numpy as np
import pandas as pd
import pytest
import textbook
from common import ENDS, FAMILIES, OTHER_SELECTORS, SELECTORS, assert_same
from helpers import EVERY, infer
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from responses import Classical, draw

import flowcarve
from flowcarve import selection
from flowcarve.core.errors import SeparationError
from flowcarve.models import families

FEW = settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
SEEDS = st.integers(0, 2**32)
# Settings under which each makes the same choice for all but a negligible share of responses.
CERTAIN = {
    "stepwise": flowcarve.Stepwise(1 - 1e-9),
    "screen": flowcarve.Screen(1),
    "lasso": flowcarve.Lasso(1e-9),
    "polynomial": flowcarve.Polynomial(1, alpha=1 - 1e-9),
    "spline": flowcarve.Spline((0,), folds=2),
    "function": EVERY,
}
# These share the code of their selectors, so each selector is tried with one of them, in turn.
BY_LIKELIHOOD = ["poisson", "negative-binomial", "cox"]


def with_families(names):
    pairs = [
        (family, name)
        for name, turn in zip(names, itertools.cycle(BY_LIKELIHOOD))
        for family in FAMILIES
        if family == turn or family not in BY_LIKELIHOOD
    ]
    return pytest.mark.parametrize(("family", "name"), pairs)


def simulate(family, seed, columns, effect=1.0, rows=90):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns)) + 0.7 * rng.standard_normal((rows, 1))
    X = pd.DataFrame(X / X.std(axis=0), columns=list("abc"[:columns]))
    return X, draw(family, effect * X.a, rng)


def table_of(X, y, selector, family, **options):
    try:
        table = infer(X, y, selector, family, recipe="light", **options).table
    except SeparationError:
        assume(False)
    assume(len(table))
    return table.set_index("term")


def in_units(table, scales):
    ends = np.sort(table[ENDS].mul(scales, axis=0), axis=1)
    return table.assign(estimate=table.estimate * scales, ci_low=ends[:, 0], ci_high=ends[:, 1])


def test_every_family_and_built_in_is_listed():
    listed = {type(case.selector).__name__ for case in SELECTORS.values()}
    assert listed == set(selection.PROCEDURES) - OTHER_SELECTORS
    assert set(FAMILIES) == set(families.NAMES)


def assert_classical(table, Z, y, family):
    usual = Classical(family, Z, y)
    if family == "gaussian":
        ends, share = usual.wald, 1e-4
        assert table.p_value.to_numpy() == pytest.approx(usual.fit.pvalues[1:], abs=1e-5)
    else:
        ends, share = usual.profile(), 0.1
    assert table.estimate.to_numpy() == pytest.approx(usual.estimates, rel=1e-5)
    assert (abs(table[ENDS].to_numpy() - ends).max(axis=1) <= share * np.ptp(ends, axis=1)).all()


@with_families(CERTAIN)
@FEW
@given(seed=SEEDS, size=st.floats(0, 1))
@example(seed=0, size=1.0)
def test_with_nothing_to_correct_the_answer_is_classical(family, name, seed, size):
    X, y = simulate(family, seed, 1, size * FAMILIES[family], rows=400)
    Z = X.to_numpy()
    if name == "spline":  # its one coefficient is the rise over the whole range
        Z = Z / np.ptp(Z)
    table = table_of(X, y, CERTAIN[name], family, **textbook.SETTINGS)
    assert_classical(table, Z, y.to_numpy(), family)


@with_families(["lasso-cv", "pcr"])
def test_a_huge_effect_of_the_only_column_needs_no_correction(family, name):
    """Cross-validation has no setting that makes it certain, but a huge effect does."""
    X, y = simulate(family, 0, 1, FAMILIES[family], rows=400)
    table = textbook.infer(X, y, SELECTORS[name].selector, family, recipe="light").table
    assert_classical(table, X.to_numpy(), y.to_numpy(), family)


@with_families(SELECTORS)
@FEW
@given(seed=SEEDS, powers=st.lists(st.floats(-4, 4), min_size=3, max_size=3), data=st.data())
def test_rescaling_and_reordering_change_only_the_units(family, name, seed, powers, data):
    case = SELECTORS[name]
    X, y = simulate(family, seed, case.columns)
    scales = pd.Series(10.0 ** np.array(powers[: case.columns]), X.columns)
    order = data.draw(st.permutations(list(X.columns)))
    expected = table_of(X, y, case.selector, family)
    found = table_of((X * scales)[order], y, case.selector, family).loc[expected.index]
    units = {
        "columns": lambda: scales[expected.index].to_numpy(),
        "powers": lambda: scales.a ** np.arange(1, len(expected) + 1),
        "basis": lambda: 1.0,
    }[case.terms]()
    assert_same(in_units(found, units), expected, family)


@with_families(SELECTORS)
@FEW
@given(seed=SEEDS)
def test_negating_a_column_mirrors_its_interval(family, name, seed):
    case = SELECTORS[name]
    X, y = simulate(family, seed, case.columns)
    expected = table_of(X, y, case.selector, family)
    found = table_of(X.assign(a=-X.a), y, case.selector, family)
    if name == "spline":  # it is measured from the other end: only the whole rise is shared
        found, expected = found[-1:], expected[-1:]
    signs = {
        "polynomial": (-1) ** np.arange(1, len(expected) + 1),
        "spline": -1,
        "pcr": np.sign(found.estimate / expected.estimate).to_numpy(),  # signed by its loadings
    }.get(name, np.where(expected.index == "a", -1, 1))
    assert_same(in_units(found, signs), expected, family)


@with_families(SELECTORS)
@FEW
@given(seed=SEEDS, effect=st.floats(0.4, 1.5))
def test_p_is_small_exactly_when_the_interval_leaves_out_zero(family, name, seed, effect):
    case = SELECTORS[name]
    X, y = simulate(family, seed, case.columns, effect)
    table = table_of(X, y, case.selector, family)
    assert list(table.p_value < 0.05) == list((table.ci_low > 0) | (table.ci_high < 0))
    # The sharpest form: at the level 1 - p, one end is 0. Under Student's t, the p-value can be
    # the same over a range of thetas, so sigma is given.
    known = {"sigma": 1} if family == "gaussian" else {}
    table = table_of(X, y, case.selector, family, **known) if known else table
    row = table.loc[table.p_value.idxmax()]
    if row.p_value > 1e-8:
        edge = table_of(X, y, case.selector, family, level=1 - row.p_value, **known).loc[row.name]
        assert abs(edge[ENDS]).min() < 1e-3 * (row.naive_ci_high - row.naive_ci_low)
