"""Scan a line with a selector's quick twin, and let the selector itself confirm what it found."""

from contextlib import suppress

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.inference.direct import exact_law
from flowcarve.inference.law import FARTHEST, UNSELECTED, LineLaw, cell_masses, log_sum
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

NARROWEST = 0.002  # in standard errors. A narrower piece is not checked, unless it is the observed.
SLIGHT = np.log(1e-4)  # nor is one that could move no tail of the law by this share


def confirmed_law(
    event: Event, twin: Event, line: Line, level: float, rng: Rng, every_piece: bool = False
) -> LineLaw | None:
    """None if the selector differs from its twin on this line."""
    with suppress(FlowcarveError):  # if it is the selector's fault, its own scan raises it again
        law = exact_law(twin, line, level, rng)
        shifts = np.clip([line.shift(0.0), *law.interval(level)], -FARTHEST, FARTHEST)
        points = _checkpoints(law.edges, every_piece | _weighty(law, shifts, line.model.freedom))
        if (event.along(line, points, rng)[0] == np.isfinite(law.at(points))).all():
            return law
    return None


def _weighty(law: LineLaw, shifts: Floats, freedom: float) -> Bools:
    """The pieces that count at some shift, or would if they selected the model."""
    chosen, is_left = np.isfinite(law.log_weight), law.edges[1:] <= 0
    found = np.zeros_like(chosen)
    for shift in shifts:
        masses = cell_masses(studentised(UNSELECTED, freedom), law.edges, shift)
        left, right = (log_sum(masses[chosen & side]) for side in (is_left, ~is_left))
        found |= masses > np.where(is_left, left, right) + SLIGHT
    return found


def _checkpoints(edges: Floats, wanted: Bools) -> Floats:
    """A point in each wanted piece, and on each side of the two boundaries nearest the estimate."""
    finite = edges[1:-1]
    closed = np.concatenate([1.1 * finite[:1] - 1, finite, 1.1 * finite[-1:] + 1])
    low, high = closed[:-1], closed[1:]
    middles = ((low + high) / 2)[wanted & (high - low > NARROWEST) | (low * high == 0)]
    nearest = np.concatenate([finite[finite < 0][-1:], finite[finite > 0][:1]])
    return np.concatenate([middles, nearest - NARROWEST, nearest + NARROWEST])
