"""Pass the weights, strata, absorbed factors, clusters and offset to a user's selector.

Here those five are called the design, which does not mean a matrix of features. Each has a value
for every row. A function `selector(X, y, weights)` gets the weights because it has an argument of
that name, and likewise for the other four.

A user's scikit-learn estimator arrives wrapped in a `Refit`, a function that fits it afresh to each
response. It can get only the weights and the clusters. Its `routing` lists, for each of those two,
the arguments of the estimator's `fit` that take them, and lists none if it has no use for them.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from flowcarve.data.design import Data
from flowcarve.selection.users.estimators import Refit

# The parts that get a note if the selector is not given them: each argument's name, and its words
# in the note. Clusters get no note, and change only the standard errors of a fit. The offset gets
# none either, although it does change the fit.
SHAPE_THE_FIT = {"weights": "the weights", "strata": "the strata", "absorb": "the absorbed effects"}
UNSEEN = (
    "Your selector was not given {}, so its choice may ignore them. The inference allows for them. "
    "A function gets them if it has an argument named {}."
)


def design_arguments(function: Callable[..., Any], data: Data) -> dict[str, np.ndarray]:
    """Return the keyword arguments that pass the function the parts of the design that it takes."""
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
    """Return a note for each part in `SHAPE_THE_FIT` that the data have and the function lacks."""
    unseen = _design_of(data).keys() - design_arguments(function, data).keys()
    return [UNSEEN.format(words, name) for name, words in SHAPE_THE_FIT.items() if name in unseen]


def _design_of(data: Data) -> dict[str, np.ndarray]:
    """Return the parts of the design that these data have, by the name of their argument."""
    parts = {
        "weights": data.weights,
        "strata": data.strata,
        "absorb": np.column_stack(list(data.absorbed.values())) if data.absorbed else None,
        "clusters": data.clusters,
        "offset": data.offset,
    }
    return {name: values for name, values in parts.items() if values is not None}
