"""The weights, strata and so on that a user's function gets, if it has arguments of those names."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from flowcarve.data.design import Data
from flowcarve.selection.users.estimators import Refit

SHAPE_THE_FIT = {"weights": "the weights", "strata": "the strata", "absorb": "the absorbed effects"}
UNSEEN = (
    "Your selector was not given {}, so its choice may ignore them. The inference allows for them. "
    "A function gets them if it has an argument named {}."
)


def design_arguments(function: Callable[..., Any], data: Data) -> dict[str, np.ndarray]:
    """`clusters` and `offset` go only to an argument with no default, so no older call changes."""
    given = _given(data)
    if isinstance(function, Refit):
        taken = {"weights": function.routing.weights, "clusters": function.routing.clusters}
        return {name: values for name, values in given.items() if taken.get(name)}
    try:
        parameters = list(inspect.signature(function).parameters.values())[2:]
    except (TypeError, ValueError):  # a built-in function may have no signature
        return {}
    wanted = (p.name for p in parameters if p.name in SHAPE_THE_FIT or p.default is p.empty)
    return {name: given[name] for name in wanted if name in given}


def unseen_notes(function: Callable[..., Any], data: Data) -> list[str]:
    unseen = _given(data).keys() - design_arguments(function, data).keys()
    return [UNSEEN.format(words, name) for name, words in SHAPE_THE_FIT.items() if name in unseen]


def _given(data: Data) -> dict[str, np.ndarray]:
    found = {
        "weights": data.weights,
        "strata": data.strata,
        "absorb": np.column_stack(list(data.absorbed.values())) if data.absorbed else None,
        "clusters": data.clusters,
        "offset": data.offset,
    }
    return {name: values for name, values in found.items() if values is not None}
