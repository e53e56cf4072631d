"""Inference after an even split of one data set, which the default method is compared with.

Half of the information selects the model, and the other half gives an ordinary Wald interval. The
split is made either by adding noise or by dividing the rows. A `line` stands for one coefficient.
"""

from typing import Any

import numpy as np

from flowcarve.core import lengths
from flowcarve.inference.methods import Method, Scanning
from flowcarve.models.base import Line
from flowcarve.models.randomisation import RandomisedLine
from flowcarve.paper.studies.coverage import LEVEL


def by_noise(method: Method, line: Line) -> dict[str, Any]:
    """Return the Wald inference from y - W, after selection on y + W (the paper's UV method).

    The selection must have been made with `randomize=1`, so that the two are independent. W then
    has the variance of y's own noise, so an estimate from y - W has twice the variance of y's.
    """
    assert isinstance(method, Scanning)
    randomised = method.seen(line)
    assert isinstance(randomised, RandomisedLine)
    # `offset` is what W adds to the estimate, in standard errors.
    estimate = line.estimate - randomised.offset * line.error
    return lengths.wald(estimate, np.sqrt(2) * line.error, line.degrees_of_freedom, LEVEL)


def by_rows(line: Line) -> dict[str, Any]:
    """Return the Wald inference for `line`, whose model has only rows the selector did not see."""
    # `classical` gives the usual estimate and standard error. Infinite degrees of freedom make the
    # interval a normal one.
    return lengths.wald(*line.model.classical(line), np.inf, LEVEL)
