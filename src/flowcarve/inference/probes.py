"""The selection weight on a line where it is a probability: count the selector's answers.

weight(s) = P(the same selection | position s), estimated by smoothing hits / probes along the line.
Alone, this is the direct method's Monte Carlo form. With a flow's weight as the pilot, it is the
check and correction of that flow. Neither is in the paper: see docs/method.md.
"""

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import RareSelectionError
from flowcarve.inference.law import midpoints, scan_points
from flowcarve.inference.smoothing import STEP, Tally, normal_blur
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

REACH = 6.0
ESTIMATE_VARIANCE = 3  # of the probes around the estimate
NULL_VARIANCE = 2
NULL_SHARE = 0.5  # the density of probes at the null, beside 1 at the estimate
FLOOR_SHARE = 0.02  # and everywhere else
FEWEST_HITS = 5
WIDE_CELL_PROBES = 2  # extra: a far cell is wide, and one probe would say too little


def grid(line: Line) -> Floats:
    null = line.centre(line.shift(0.0))
    return np.concatenate([[-np.inf], scan_points(null, STEP, REACH, 1.2, 200), [np.inf]])


class Prober:
    """Asks the selector in the cells of one line.

    By default each cell gets its entry of `shares`: the interval's ends rest on the weight near
    the estimate, and the p-value on that near the null.
    """

    def __init__(self, event: Event, line: Line) -> None:
        self.event, self.line, self.edges = event, line, grid(line)
        s, null = midpoints(self.edges), line.centre(line.shift(0.0))
        near_estimate = np.exp(-(s**2) / (2 * ESTIMATE_VARIANCE))
        near_null = np.exp(-((s - null) ** 2) / (2 * NULL_VARIANCE))
        shares = near_estimate + NULL_SHARE * near_null + FLOOR_SHARE
        self.shares = shares / shares.sum()
        self.widths = np.nan_to_num(np.diff(self.edges), posinf=0)
        self.extra = WIDE_CELL_PROBES * (self.widths > 1.5 * STEP)
        self.rounding = len(s) + int(self.extra.sum())  # the most that `ask` adds to its count
        self.miss = 0.0  # how far a probe typically lands from where it was aimed

    def ask(self, count: float, rng: Rng, shares: Floats | None = None) -> Tally:
        s = midpoints(self.edges)
        each = np.ceil(count * (self.shares if shares is None else shares)).astype(int)
        cell = np.repeat(np.arange(len(s)), each + self.extra)
        aimed = s[cell] + self.widths[cell] * rng.uniform(-0.5, 0.5, len(cell))
        answers, reached = self.event.along(self.line, aimed, rng)
        self.miss = float(np.median(np.abs(reached - aimed)))
        cell = np.searchsorted(self.edges, reached) - 1
        asked, hits = np.bincount(cell, minlength=len(s)), np.bincount(cell, answers, len(s))
        return Tally(self.edges, asked.astype(float), hits.astype(float))

    def landing(self, shares: Floats) -> Floats:
        """The share that lands in each cell, of probes that are aimed by `shares`."""
        if not self.miss:
            return shares
        sd = self.miss / 0.6745  # of a normal with that median size
        return np.maximum(shares @ normal_blur(self.edges, sd), 1e-12)

    def check_hits(self, counts: Tally) -> None:
        if counts.hits_near_estimate < FEWEST_HITS:
            raise RareSelectionError(
                f"The selection is too rare to sample: {counts.hits_near_estimate} of "
                f"{counts.total:,} responses near the estimate of {self.line.name} chose the same "
                "model. Raise max_probes, or select fewer terms."
            )
