"""The selection weight on a line where it is a probability: count the selector's answers.

weight(s) = P(the same selection | position s), estimated by smoothing hits / probes along the line.
Alone, this is the direct method's Monte Carlo form. With a flow's weight as the pilot, it is the
check and correction of that flow. Neither is in the paper: see docs/method.md.

The counts of probes in a line's cells, and their smoothing into chances of selection.

From the counts of probes on a line to its selection weight, and the errors of its answers.

The weight is a kernel average of hits / probes. With randomisation of standard deviation r it is
their convolution with N(0, r^2) instead, which is exact. The error comes from redrawing the hits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.normality import log_normal_mass
from flowcarve.inference.law import (
    UNSELECTED,
    LineLaw,
    log_sum,
    midpoints,
    scan_points,
    smooth,
    through,
    truncated,
)
from flowcarve.inference.student import studentised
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


class DrawCounter:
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

    def ask(self, count: float, rng: Rng, shares: Floats | None = None) -> "Tally":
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

    def check_hits(self, counts: "Tally") -> None:
        if counts.hits_near_estimate < FEWEST_HITS:
            raise RareSelectionError(
                f"The selection is too rare to sample: {counts.hits_near_estimate} of "
                f"{counts.total:,} responses near the estimate of {self.line.name} chose the same "
                "model. Raise max_probes, or select fewer terms."
            )


BANDWIDTHS = (0.04, 0.08, 0.15, 0.25, 0.4)
RESAMPLES = 100
STEP = 0.05  # the width of a cell near the estimate or the null
NEAR = 3.0  # standard errors


@dataclass(frozen=True)
class Tally:
    """The probes that landed in each cell between `edges`, and those that hit the event."""

    edges: Floats
    asked: Floats
    hits: Floats

    @property
    def total(self) -> int:
        return int(self.asked.sum())

    @property
    def hits_near_estimate(self) -> int:
        return int(self.hits[np.abs(midpoints(self.edges)) < NEAR].sum())

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.edges, self.asked + other.asked, self.hits + other.hits)


class Smoother:
    """Hits, shape (cells, k), to selection probabilities.

    With randomisation, the weight is the probed rate convolved with a known normal, so there is
    nothing to choose. Otherwise the bandwidth has the best leave-one-out likelihood, and a second,
    multiplicative pass takes out most of the smoothing's bias.
    """

    def __init__(self, counts: Tally, randomisation_sd: float) -> None:
        self.asked, self.randomisation_sd = counts.asked[:, None], randomisation_sd
        s = midpoints(counts.edges)
        if randomisation_sd:
            self.convolution = normal_blur(counts.edges, randomisation_sd)
            self.kernel = kernel(s, 0.1)
            self.chance = self._ratio(counts.hits[:, None], self.asked)[:, 0]
            return
        self.kernel = max((kernel(s, b) for b in BANDWIDTHS), key=lambda k: _left_out(k, counts))
        self.chance = self(counts.hits[:, None])[:, 0]

    def redraw(self, rng: Rng) -> Floats:
        """RESAMPLES new columns of hits. That every probe hit does not show that none can miss."""
        nearby = self.kernel @ self.asked[:, 0]
        chance = np.clip(self.chance, 0, 1 - 0.5 / (nearby + 1 + self.asked.sum() / len(nearby)))
        size = len(chance), RESAMPLES
        return rng.binomial(self.asked.astype(int), chance[:, None], size).astype(float)

    def __call__(self, hits: Floats) -> Floats:
        if self.randomisation_sd:
            return self.convolution @ (hits / self.asked)
        first = self._ratio(hits, self.asked)
        rate = first * self._ratio(hits, self.asked * first)
        # Cells that no probe came near copy the nearest one that a probe did.
        reached = np.flatnonzero(self.kernel @ self.asked[:, 0] > 0.1)
        nearest = np.interp(np.arange(len(rate)), reached, np.arange(len(reached)))
        return rate[reached[nearest.round().astype(int)]]

    def _ratio(self, top: Floats, bottom: Floats) -> Floats:
        return self.kernel @ top / np.maximum(self.kernel @ bottom, 1e-300)


def kernel(s: Floats, bandwidth: float) -> Floats:
    """Triweight, with this standard deviation. It ends, so no weight leaks far past an edge."""
    reach = 3 * np.maximum(bandwidth, 0.75 * (np.gradient(s) - STEP))
    closeness = np.maximum(1 - ((s[:, None] - s) / reach[:, None]) ** 2, 0)
    return closeness * closeness * closeness


def _left_out(nearby: Floats, counts: Tally) -> float:
    hits, others = nearby @ counts.hits, nearby @ counts.asked - 1
    mean = counts.hits.sum() / counts.asked.sum()
    total = np.maximum(others, 0) + 0.1
    hit = np.maximum(hits - 1, 0) + 0.1 * mean
    miss = np.maximum(others - hits, 0) + 0.1 * (1 - mean) + 1e-12
    misses = counts.asked - counts.hits
    return float(counts.hits @ np.log(hit / total) + misses @ np.log(miss / total))


def normal_blur(edges: Floats, sd: float) -> Floats:
    """Entry (j, k) is the chance that cell j's midpoint, plus N(0, sd^2), lies in cell k."""
    s = midpoints(edges)
    low, high = ((e[None] - s[:, None]) / sd for e in (edges[:-1], edges[1:]))
    flip = low > -high
    return special.ndtr(np.where(flip, -low, high)) - special.ndtr(np.where(flip, -high, low))


@dataclass(frozen=True)
class FlowEstimate:
    """A flow's log(density / normal) at each cell's midpoint, and the cells where it is trusted."""

    log_weight: Floats
    bulk: Bools


@dataclass(frozen=True)
class SelectionProbability:
    """A law, and what says how far it can be off. An exact one has no `changes`.

    Each column of `changes` has a factor for the weight of each cell between `edges`, as another
    run of the probes might have found it.
    """

    law: LineLaw
    edges: Floats | None = None
    changes: Floats | None = None
    probes: int = 0

    def then(self, change: Callable[[LineLaw], LineLaw]) -> Self:
        """With its law changed. Its errors are then those of the new law's answers."""
        return replace(self, law=change(self.law))

    def p_error(self, shift: float) -> float:
        """The standard error of the p-value at this shift.

        Each side's mass changes by a factor near 1, so a tiny p-value keeps its error.
        """
        if self.edges is None or self.changes is None:
            return 0.0
        odds = self.law.log_odds(shift)
        if not np.isfinite(odds):
            return np.nan
        low, mass = self.law.log_masses(shift)
        cell = np.searchsorted(self.edges, low, side="right") - 1
        larger, smaller = (
            np.exp(mass[side] - log_sum(mass[side])) @ self.changes[cell[side]]
            for side in ((low >= 0, low < 0) if odds > 0 else (low < 0, low >= 0))
        )
        tail = special.expit(-abs(odds))
        factors = smaller / np.maximum(tail * smaller + (1 - tail) * larger, 1e-100)
        return float(self.law.p_value(shift) * self._elasticity(abs(odds)) * factors.std(ddof=1))

    def _elasticity(self, odds: float) -> float:
        """d log(p-value) / d log(smaller tail), which is 1 unless sigma is estimated."""
        raw = np.array([odds, odds + 0.01 * max(odds, 1)])
        reported = np.array([self.law.reported_odds(each) for each in raw]).clip(max=1e300)
        return float(np.diff(special.log_expit(-reported))[0] / np.diff(special.log_expit(-raw))[0])

    def end_error(self, shift: float) -> float:
        """The standard error of an interval's end: that of the p-value there, over its slope."""
        if not self.probes:
            return 0.0
        if not np.isfinite(shift):
            return np.nan
        step = 1e-3 * max(1, abs(shift))
        rise = 2 * abs(self.law.pivot(shift + step) - self.law.pivot(shift - step))
        return self.p_error(shift) * 2 * step / rise if rise else np.inf


def weigh(
    line: Line, counts: Tally, rng: Rng, flow_estimate: FlowEstimate | None = None, spent: int = 0
) -> SelectionProbability:
    """Smooth the counts into a weight, and shrink it towards the pilot.

    `spent` counts other probes that were made on this line.
    """
    s, randomisation_sd = midpoints(counts.edges), line.model.randomisation_sd
    smoother, base_density = Smoother(counts, randomisation_sd), base_law(line)
    rate = smoother(counts.hits[:, None])[:, 0]
    redrawn = smoother(smoother.redraw(rng))
    shrunk = rate
    if flow_estimate is not None:
        height, hits = base_density.at(s), kernel(s, 0.2) @ counts.hits
        trust = (flow_estimate.bulk & np.isfinite(height)) * hits / (hits + 10)
        shrunk = _shrink(rate, redrawn.var(axis=1), flow_estimate.log_weight - height, trust)
    if randomisation_sd:
        shrinkage = through(s, np.log(_relative(shrunk, rate)))
        weight = _randomised(counts, randomisation_sd).times(shrinkage)
    else:
        with np.errstate(divide="ignore"):
            weight = LineLaw(counts.edges, np.log(shrunk))
    changes = _relative(redrawn, redrawn.mean(axis=1, keepdims=True))
    law = studentised(weight.times(base_density), line.model.degrees_of_freedom)
    return SelectionProbability(law, counts.edges, changes, spent + counts.total)


def base_law(line: Line) -> LineLaw:
    """The law on the line before selection."""
    if (base_density := line.base_density()) is None:
        return UNSELECTED
    return smooth(base_density, base_density.x).times(
        truncated(base_density.x[0], base_density.x[-1])
    )


def blurred(low: Floats, high: Floats, log_rate: Floats, sd: float, nodes: Floats) -> LineLaw:
    """weight(s) = the sum over pieces of rate * P(low < s + sd Z < high)."""

    def log_weight(s: Floats) -> Floats:
        near, far = (low - s[:, None]) / sd, (high - s[:, None]) / sd
        return special.logsumexp(log_rate + log_normal_mass(near, far), axis=1)

    return smooth(log_weight, nodes)


def _randomised(counts: Tally, sd: float) -> LineLaw:
    rate = counts.hits / counts.asked
    first = np.flatnonzero(np.diff(rate, prepend=-1))  # of each run of cells with one rate
    edges, rate = np.append(counts.edges[first], np.inf), rate[first]
    # The weight has no detail finer than the randomisation, so closer nodes would show no more.
    finite, stride, hit = counts.edges[1:-1], max(1, int(sd / STEP)), rate > 0
    nodes = np.append(finite[::stride], finite[-1])
    return blurred(edges[:-1][hit], edges[1:][hit], np.log(rate[hit]), sd, nodes)


def _relative(new: Floats, old: Floats) -> Floats:
    """new / old, or 1 where `old` is too small to divide by."""
    return np.divide(new, old, out=np.ones_like(new), where=old > 1e-250)


def _shrink(rate: Floats, variance: Floats, flow_estimate: Floats, trust: Floats) -> Floats:
    """James-Stein: the flow counts as far as its gap from the probes is only their noise.

    It has no say outside its bulk or where the probes hardly hit, for there its density is a leak.
    """
    if not trust.any():
        return rate
    flow = np.exp(np.where(trust > 0, flow_estimate - flow_estimate[trust > 0].max(), -np.inf))
    flow *= (trust @ rate) / (trust @ flow)
    share = min(0.8, float(trust @ variance) / max(float(trust @ (flow - rate) ** 2), 1e-12))
    return rate + share * trust * (flow - rate)
