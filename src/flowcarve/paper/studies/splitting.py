"""An even split of one data set: what the default is compared with."""

from typing import Any

import numpy as np

from flowcarve.core import lengths
from flowcarve.inference.methods import Method, Scanning
from flowcarve.models.base import Line
from flowcarve.models.randomisation import RandomisedLine
from flowcarve.paper.studies.coverage import LEVEL


def by_noise(method: Method, line: Line) -> dict[str, Any]:
    """Select on y + W, and infer from y - W, which is independent of it (the paper's UV method).

    The selection must have been made with `randomize=1`.
    """
    assert isinstance(method, Scanning)
    seen = method.seen(line)
    assert isinstance(seen, RandomisedLine)
    estimate = line.estimate - seen.offset * line.error
    return lengths.wald(estimate, np.sqrt(2) * line.error, line.degrees_of_freedom, LEVEL)


def by_rows(line: Line) -> dict[str, Any]:
    """`line` is in the model of the rows that the selector did not see."""
    return lengths.wald(*line.model.classical(line), np.inf, LEVEL)
