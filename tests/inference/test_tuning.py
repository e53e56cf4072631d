"""A scan that spares most of the cross-validation gives the answer of one that does not."""

import numpy as np
import pytest
from scipy import special

import flowcarve
from flowcarve.inference import methods
from flowcarve.inference.contenders import contenders
from flowcarve.inference.pruning import Pruned
from flowcarve.inference.tuning import Interpolated


def nodes_of(losses, positions):
    return {float(s): np.array(losses(s)) for s in positions}


def test_straight_losses_leave_one_contender_on_each_side_of_their_crossing():
    nodes = nodes_of(lambda s: [s, 1 - s, 9], [-2, 0, 2, 4])
    could_win = contenders(nodes, np.array([0.4, 0.6]))
    assert could_win.tolist() == [[True, False, False], [False, True, False]]


def test_a_dip_between_two_nodes_is_allowed_for():
    """The second loss is above the first at every node, and below it in the middle."""
    nodes = nodes_of(lambda s: [0, abs(s) - 0.2], [-3, -1, 1, 3])
    assert contenders(nodes, np.array([0.0])).all()


def test_at_a_node_only_the_first_of_the_least_losses_wins():
    nodes = nodes_of(lambda s: [np.nan, 1, 1, 2], [0, 1, 2])
    assert contenders(nodes, np.array([1.0])).tolist() == [[False, True, False, False]]


@pytest.mark.parametrize("seed", range(3))
def test_the_true_winner_is_always_a_contender(seed):
    rng = np.random.default_rng(seed)
    waves, phases = rng.uniform(0, 1.5, (2, 12, 3))

    def losses(s):
        return np.sin(waves * s + 6 * phases).sum(axis=1)

    s = np.linspace(-6, 6, 500)
    could_win = contenders(nodes_of(losses, np.linspace(-6, 6, 40)), s)
    assert could_win[np.arange(len(s)), [losses(point).argmin() for point in s]].all()
    assert could_win.sum(axis=1).mean() < 4


def response(family, eta, rng):
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    if family == "binomial":
        return rng.random(len(eta)) < special.expit(2 * eta)
    return np.column_stack([rng.exponential(np.exp(-eta)), rng.random(len(eta)) < 0.8])


@pytest.mark.parametrize(
    ("family", "rows", "columns", "options"),
    [
        ("gaussian", 90, 32, {}),
        ("gaussian", 30, 40, {}),
        ("gaussian", 40, 90, {}),
        ("gaussian", 40, 90, {"target": "marginal"}),
        ("gaussian", 40, 90, {"keep": ["x5"], "weights": np.linspace(1, 3, 40)}),
        ("gaussian", 40, 90, {"randomize": 0.5}),
        ("binomial", 120, 8, {}),
        ("binomial", 120, 8, {"randomize": 0.5}),
        ("binomial", 1_300, 8, {}),
        ("cox", 60, 4, {}),
    ],
)
def test_the_table_is_that_of_cross_validating_at_every_point(
    family, rows, columns, options, rng, monkeypatch
):
    X = rng.standard_normal((rows, columns))
    y = response(family, X[:, :3].sum(axis=1) * (4 if columns < 90 else 8) / np.sqrt(rows), rng)
    events = []

    def recorded(event, line, quicker=methods.with_few_tunings):
        events.append(quicker(event, line))
        return events[-1]

    monkeypatch.setattr(methods, "with_few_tunings", recorded)
    quick = flowcarve.infer(X, y, "lasso-cv", family, **options).table
    monkeypatch.setattr(methods, "with_few_tunings", lambda event, line: event)
    slow = flowcarve.infer(X, y, "lasso-cv", family, **options).table

    assert {type(event) for event in events} == {Pruned if columns == 90 else Interpolated}
    shown = ["p_value", "ci_low", "ci_high"]
    np.testing.assert_allclose(quick[shown], slow[shown], atol=1e-4)
