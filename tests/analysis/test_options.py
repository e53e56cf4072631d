"""Each option is declared once, in `Options`. Whatever repeats one is held to that here."""

import inspect
import itertools
from dataclasses import fields
from functools import partial

import numpy as np
import pytest
import yaml
from helpers import ROOT, chosen, infer

import flowcarve
from flowcarve.analysis.options import Options
from flowcarve.cli import main
from flowcarve.cli.hypotheses import HypothesisFlags
from flowcarve.models import families

DEFAULTS = {each.name: each.default for each in fields(Options)}
RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 3))
Y = X[:, 0] + RNG.standard_normal(40)
# Every value that a rule tells apart, other than the default. A new option must be listed.
VALUES = {
    "family": ["poisson", "binomial", "cox"],
    "sigma": [1.0],
    "intercept": [False],
    "level": [0.9],
    "method": ["direct", "probes", "flow"],
    "seed": [1],
    "keep": [["x1"]],
    "clusters": [np.arange(40) % 8],
    "robust": [True, False],
    "offset": [np.linspace(0, 1, 40)],
    "weights": [1 + np.arange(40) % 3],
    "frequency_weights": [1 + np.arange(40) % 2],
    "strata": [np.arange(40) % 2],
    "absorb": [np.arange(40) % 5],
    "impute": [2],
    "drop_missing": [True],
    "missing_values": [[-99]],
    "real_values": [{"x0": "all"}],
    "target": ["full", "adjusted", "selected", "marginal"],
    "randomize": [0.5],
    "hybrid": [True, False],
    "global_test": [True],
    "mle": [True],
    "joint": [True],
    "tolerance": [0.01, 0.2],
    "max_probes": [3_000],
    "scan": ["fine", "coarse"],
    "sampler": ["rejection", "chains"],
    "recipe": ["light"],
}
OWN_FAMILY = {"offset": "poisson", "strata": "cox"}
RESPONSES = {
    "gaussian": Y,
    "poisson": np.round(np.exp(Y / 2)),
    "binomial": np.column_stack([np.round(Y).clip(-2, 2) + 2, 2 - np.round(Y).clip(-2, 2)]),
    "cox": np.column_stack(
        [np.exp(-Y) / 10, np.exp(-Y) + np.arange(40) / 40, np.arange(40) % 5 > 0]
    ),
}
TRAINS_A_FLOW = {"global_test", "joint", "flow"}


def defaults_of(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def test_infer_has_each_option_with_its_default_and_describes_it():
    found = defaults_of(flowcarve.infer)
    assert all(f"\n        {name}: " in flowcarve.infer.__doc__ for name in found)
    assert {
        name: found[name] for name in found.keys() - {"X", "y", "selector", "track"}
    } == DEFAULTS


def test_the_command_has_each_option_with_its_default():
    found = defaults_of(main.infer) | {"family": "gaussian"}  # which it takes from the response
    assert {name: found.get(name) for name in DEFAULTS} == DEFAULTS | {"progress": None}


def test_the_config_has_each_flag_of_the_command_and_its_choices():
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text())
    keys = schema["properties"]["analyses"]["items"]["properties"]
    assert keys.keys() - {"name"} == defaults_of(main.infer).keys() - {
        "out",
        "seed",
        "jobs",
        "track",
    } - {each.name for each in fields(HypothesisFlags)}
    for name, rule in keys.items():
        if "enum" in rule:
            with pytest.raises(flowcarve.FlowcarveError, match="Choose one of") as refusal:
                Options(**{name: "?"})
            assert set(str(refusal.value).split(": ")[-1][:-1].split(", ")) == set(rule["enum"])


def test_conflicts_and_families_name_only_options_that_exist():
    spelt = {*DEFAULTS, *(f'method="{name}"' for name in VALUES["method"]), "random=True"}
    rules = [each.metadata["rules"] for each in fields(Options)]
    assert {other for _, not_with, _ in rules for other in not_with} <= spelt
    taken = {option for name in families.NAMES for option in families.named(name).options}
    assert {by_family for _, _, by_family in rules if by_family} == taken


def pairs():
    assert VALUES.keys() == DEFAULTS.keys() - {"jobs", "progress"}
    for a, b in itertools.combinations(VALUES, 2):
        for first, second in itertools.product(VALUES[a], VALUES[b]):
            yield {a: first, b: second}


def attempt(run, pair):
    """The result, or None if the pair is refused by name."""
    family = next((own for name, own in OWN_FAMILY.items() if name in pair), "gaussian")
    options = {"family": family} | pair
    y = RESPONSES[options["family"]]
    if options["family"] == "cox" and "family" not in pair:  # without start times
        y = y[:, 1:]
    try:
        return run(X, y, "screen(k=1)", **options)
    except flowcarve.FlowcarveError as error:
        named = [name for name in pair if name in str(error)]
    assert len(named) == 2 or (options["family"] != "gaussian" and named), pair
    return None


@pytest.mark.slow
def test_each_pair_of_options_selects_or_is_refused_by_name():
    found = [attempt(chosen, pair) for pair in pairs()]
    assert all(each.lines for each in found if each)
    assert 20 < found.count(None) < 140


@pytest.mark.slow
@pytest.mark.parametrize("flows", [False, pytest.param(True, marks=pytest.mark.long)])
def test_each_pair_that_is_not_refused_gives_an_answer(flows):
    for pair in pairs():
        if any(word in TRAINS_A_FLOW for word in [*pair, str(pair.get("method"))]) == flows:
            result = attempt(partial(infer, recipe="light", tolerance=0.2), pair)
            assert result is None or result.table.p_value.between(0, 1).all(), pair


@pytest.mark.parametrize("option", [{"scan": "fine"}, {"robust": True}])
def test_a_random_selector_is_refused_by_name(option):
    random = flowcarve.Custom(lambda X, y, rng: [0], random=True)
    with pytest.raises(flowcarve.FlowcarveError, match=f"{next(iter(option))} .* random=True"):
        infer(X, Y, random, **option)


def test_a_scan_of_a_random_selector_is_refused_before_the_selector_runs():
    def never_called(X, y, rng):
        raise AssertionError

    selector = flowcarve.Custom(never_called, random=True)
    X = np.random.default_rng(0).standard_normal((30, 3))
    with pytest.raises(flowcarve.FlowcarveError, match="no fixed boundaries"):
        flowcarve.infer(X[:, :2], X[:, 2], selector, method="direct")
