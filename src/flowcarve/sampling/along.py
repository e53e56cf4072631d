"""Simulations along one parameter's line, with the rejected draws kept beside the accepted.

The line is the direction in which the whitened statistic u measures that parameter. The shift is
the parameter's distance from its estimate, in standard errors. A draw is accepted if it makes the
observed selection. `flows.selective` learns the selective law from these draws.
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import Progress, silent
from flowcarve.models.base import Line
from flowcarve.models.simulated import SimulatedModel
from flowcarve.sampling.rejection import FEWEST

STOPS = 4, 6, 9, 13, 20, 30, 50, 100, 200, 500  # shifts at which the reach may end
TRIAL = 300  # draws at each of those stops
EVEN = 3.0  # beyond about this shift the draws thin out
AT_NULL = 0.35  # share of the draws that are made at the null, if it is within reach
# The standard deviation of the other parameters, in standard errors. If u is normal they do not
# matter, and are kept close. Otherwise the flow should average over all that the data allow.
CLOSE = 0.4
WIDE = 2.0
PARTS = 20  # batches of simulations, with a report of progress before each


@dataclass(frozen=True)
class LineDraws:
    """Simulated draws about one line, with a row for each draw.

    Attributes:
        s: The statistic u along the line.
        rest: The statistic u across the line.
        shift: The shift at which the draw was simulated.
        others: The whitened parameter across the line, as an offset from its best fit.
        selected: Whether the draw made the observed selection.
    """

    s: Floats
    rest: Floats
    shift: Floats
    others: Floats
    selected: Bools

    def __len__(self) -> int:
        return len(self.s)

    def take(self, rows: Ints | Bools | slice) -> "LineDraws":
        """Return the draws in these rows."""
        return LineDraws(*(values[rows] for values in vars(self).values()))


def along(
    model: SimulatedModel, line: Line, count: int, rng: Rng, progress: Progress = silent
) -> tuple[LineDraws, float]:
    """Return the draws whose statistic is defined, in a random order, and the share accepted.

    The `count` shifts are spread between the furthest that matter on each side, with a share of
    them at the null. The draws are not sorted by shift, so any slice is a fair sample.
    """
    first, last = model.shifts(line)
    low = _furthest_shift(model, line, first, -1, rng)
    high = _furthest_shift(model, line, last, 1, rng)
    shifts = EVEN * np.sinh(rng.uniform(np.arcsinh(low / EVEN), np.arcsinh(high / EVEN), count))
    null = line.shift(0.0)
    if low <= null <= high:
        shifts[rng.random(count) < AT_NULL] = null
    across = model.axes([line.target])[1]  # orthonormal axes at right angles to the line
    spread = CLOSE if model.is_normal else WIDE
    others = spread * rng.standard_normal((count, across.shape[1]))
    parts = []
    # An anchor is the whitened parameter at a shift, with the other parameters at their best fit.
    whitened_parameters = line.anchors(shifts) + others @ across.T
    for k, batch in enumerate(np.array_split(whitened_parameters, PARTS)):
        progress(f"simulating {line.name}", k / PARTS)
        parts.append(model.draws(batch, rng))
    progress(f"simulating {line.name}", 1)
    u, selected = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    if selected.sum() < FEWEST:
        raise RareSelectionError(
            f"The selection is too rare to learn: {selected.sum()} of {count:,} simulations made "
            f"the observed choice, and {FEWEST} are needed. Raise simulations, or let selection "
            "return only what decides that this result is reported."
        )
    draws = LineDraws(u @ line.direction, u @ across, shifts, others, selected)
    return draws.take(~np.isnan(draws.s)), float(selected.mean())


def _furthest_shift(model: SimulatedModel, line: Line, end: float, side: int, rng: Rng) -> float:
    """Return how far the simulated shifts must reach on one side, which is -1 or 1.

    That is the first of the `STOPS` at which no accepted draw passes the observed statistic. It is
    never beyond the parameter's bound `end`, or the last stop.
    """
    nearest = float(np.clip(0, *model.shifts(line)))  # the estimate, moved within its bounds
    for stop in STOPS:
        shift = nearest + side * stop
        if side * shift >= side * end:
            return end
        u, selected = model.draws(line.anchors(np.full(TRIAL, shift)), rng)
        # The observed statistic is at 0. A draw passes it by falling on the side away from the
        # shift.
        if not (side * u[selected] @ line.direction < 0).any():
            break
    return shift
