"""Simulations along one parameter's line, with the rejected ones kept beside the accepted."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import Progress, silent
from flowcarve.models.base import Line
from flowcarve.models.simulated import SimulatedModel
from flowcarve.sampling.rejection import FEWEST

STOPS = 4, 6, 9, 13, 20, 30, 50, 100, 200, 500  # shifts at which the reach may end
TRIAL = 300
EVEN = 3.0  # beyond about this shift the draws thin out
AT_NULL = 0.35  # share of the draws
# The standard deviation of the other parameters, in standard errors. If u is normal they do not
# matter, and are kept close. Otherwise the flow should average over all that the data allow.
CLOSE, WIDE = 0.4, 2.0
PARTS = 20


@dataclass(frozen=True)
class LineDraws:
    """`s` is u along the line, and `rest` is u across it. The context is `shift` and `others`."""

    s: Floats
    rest: Floats
    shift: Floats
    others: Floats
    selected: Bools

    def __len__(self) -> int:
        return len(self.s)

    def take(self, rows: Ints | Bools | slice) -> "LineDraws":
        return LineDraws(*(each[rows] for each in vars(self).values()))


def along(
    model: SimulatedModel, line: Line, count: int, rng: Rng, progress: Progress = silent
) -> tuple[LineDraws, float]:
    """The draws that have a statistic, in a random order; and the share that is accepted."""
    first, last = model.shifts(line)
    low, high = _reach(model, line, first, -1, rng), _reach(model, line, last, 1, rng)
    shifts = EVEN * np.sinh(rng.uniform(np.arcsinh(low / EVEN), np.arcsinh(high / EVEN), count))
    null = line.shift(0.0)
    if low <= null <= high:
        shifts[rng.random(count) < AT_NULL] = null
    across = model.axes([line.target])[1]
    others = (CLOSE if model.is_normal else WIDE) * rng.standard_normal((count, across.shape[1]))
    parts = []
    for k, whitened_parameters in enumerate(
        np.array_split(line.anchors(shifts) + others @ across.T, PARTS)
    ):
        progress(f"simulating {line.name}", k / PARTS)
        parts.append(model.draws(whitened_parameters, rng))
    progress(f"simulating {line.name}", 1)
    u, selected = (np.concatenate(each) for each in zip(*parts, strict=True))
    if selected.sum() < FEWEST:
        raise RareSelectionError(
            f"The selection is too rare to learn: {selected.sum()} of {count:,} simulations made "
            f"the observed choice, and {FEWEST} are needed. Raise simulations, or let selection "
            "return only what decides that this result is reported."
        )
    draws = LineDraws(u @ line.direction, u @ across, shifts, others, selected)
    return draws.take(~np.isnan(draws.s)), float(selected.mean())


def _reach(model: SimulatedModel, line: Line, end: float, side: int, rng: Rng) -> float:
    """The first shift on this side at which no accepted draw passes the observed statistic."""
    nearest = float(np.clip(0, *model.shifts(line)))
    for stop in STOPS:
        if side * (shift := nearest + side * stop) >= side * end:
            return end
        u, selected = model.draws(line.anchors(np.full(TRIAL, shift)), rng)
        if not (side * u[selected] @ line.direction < 0).any():
            break
    return shift
