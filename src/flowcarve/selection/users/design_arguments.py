"""The parts of a study's design that a user's selector can ask for by name.

A function `selector(X, y, weights)` gets the weights, and likewise the strata, the absorbed
factors, the clusters and the offset. An estimator gets what scikit-learn would route to it.
"""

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
    """Return the parts of the design for which the function has an argument, by its name."""
    design = _design_of(data)
    if isinstance(function, Refit):
        is_routed = {"weights": function.routing.weights, "clusters": function.routing.clusters}
        return {name: values for name, values in design.items() if is_routed.get(name)}
    try:
        names = list(inspect.signature(function).parameters)[2:]  # those after X and y
    except (TypeError, ValueError):  # a built-in function may have no signature
        return {}
    return {name: design[name] for name in names if name in design}


def unseen_notes(function: Callable[..., Any], data: Data) -> list[str]:
    """Return a note for each part of the design that shapes the fit, but is not passed."""
    unseen = _design_of(data).keys() - design_arguments(function, data).keys()
    return [UNSEEN.format(words, name) for name, words in SHAPE_THE_FIT.items() if name in unseen]


def _design_of(data: Data) -> dict[str, np.ndarray]:
    """Return the parts of the design that this study has."""
    parts = {
        "weights": data.weights,
        "strata": data.strata,
        "absorb": np.column_stack(list(data.absorbed.values())) if data.absorbed else None,
        "clusters": data.clusters,
        "offset": data.offset,
    }
    return {name: values for name, values in parts.items() if values is not None}
