"""The selection probability on a line, and its estimate from Monte Carlo draws.

A line is the set of responses that differ only in one estimate, and a position s on it is in
standard errors from the observed estimate (see `models.base`). The selection probability is P(the
same selection | s). To estimate it, the line is cut into cells, and responses are drawn in each. A
draw hits if it gives the observed selection.

The estimate is a kernel average of hits / draws. With randomisation of standard deviation r, it is
instead their convolution with N(0, r^2), which is exact. The errors of the p-value and the interval
come from redrawing the hits.

Alone, this is the Monte Carlo form of the direct method. Given a flow's estimate, it checks and
corrects that flow. Neither is in the paper: see docs/method.md.

A shift is a value of the true coefficient, in the same units as s. `line.shift(0.0)` is the null's,
and `line.centre` gives the mean position at a shift. A `LineLaw` holds a normal density times a
weight, whose logarithm is straight on each cell.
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

STEP = 0.05  # the width of a cell near the estimate or the null
REACH = 6.0  # standard errors from either, beyond which the cells widen
ESTIMATE_VARIANCE = 3  # of the draws' positions around the estimate
NULL_VARIANCE = 2  # and around the null
NULL_SHARE = 0.5  # the density of draws at the null, beside 1 at the estimate
FLOOR_SHARE = 0.02  # and everywhere else
NEAR = 3.0  # standard errors within which a hit counts as near the estimate
FEWEST_HITS = 5  # near the estimate
WIDE_CELL_PROBES = 2  # extra draws in a wide, far cell, where one would say too little
BANDWIDTHS = (0.04, 0.08, 0.15, 0.25, 0.4)  # among which the smoother chooses
RESAMPLES = 100  # of the hits, to find the errors


def grid(line: Line) -> Floats:
    """Return the edges of a line's cells, which are narrowest near the estimate and the null."""
    null = line.centre(line.shift(0.0))
    # Beyond `REACH`, the edges' distances grow by a factor of 1.2 until they pass 200.
    return np.concatenate([[-np.inf], scan_points(null, STEP, REACH, 1.2, 200), [np.inf]])


class DrawCounter:
    """A counter of the draws in each cell of one line, and of those that hit the event.

    Attributes:
        edges: The edges of the cells.
        shares: Each cell's default share of the draws. Most go near the estimate, on which the
            interval's ends rest, and near the null, on which the p-value does.
        widths: The width of each cell, or 0 if it is unbounded.
        extra: The draws that each cell gets beyond its share.
        rounding: The most draws that `ask` adds to its count.
        miss: The median distance between where the last draws were aimed and where they landed.
    """

    def __init__(self, event: Event, line: Line) -> None:
        self.event = event
        self.line = line
        self.edges = grid(line)
        s = midpoints(self.edges)
        null = line.centre(line.shift(0.0))
        near_estimate = np.exp(-(s**2) / (2 * ESTIMATE_VARIANCE))
        near_null = np.exp(-((s - null) ** 2) / (2 * NULL_VARIANCE))
        shares = near_estimate + NULL_SHARE * near_null + FLOOR_SHARE
        self.shares = shares / shares.sum()
        self.widths = np.nan_to_num(np.diff(self.edges), posinf=0)
        self.extra = WIDE_CELL_PROBES * (self.widths > 1.5 * STEP)
        self.rounding = len(s) + int(self.extra.sum())
        self.miss = 0.0

    def ask(self, count: float, rng: Rng, shares: Floats | None = None) -> "Tally":
        """Make about `count` draws, spread over the cells by `shares`, and return their tally."""
        s = midpoints(self.edges)
        per_cell = np.ceil(count * (self.shares if shares is None else shares)).astype(int)
        cell = np.repeat(np.arange(len(s)), per_cell + self.extra)
        aimed = s[cell] + self.widths[cell] * rng.uniform(-0.5, 0.5, len(cell))
        answers, reached = self.event.along(self.line, aimed, rng)
        self.miss = float(np.median(np.abs(reached - aimed)))
        cell = np.searchsorted(self.edges, reached) - 1
        asked = np.bincount(cell, minlength=len(s))
        hits = np.bincount(cell, answers, len(s))
        return Tally(self.edges, asked.astype(float), hits.astype(float))

    def landing(self, shares: Floats) -> Floats:
        """Return the share that lands in each cell, of draws that are aimed by `shares`."""
        if not self.miss:
            return shares
        sd = self.miss / 0.6745  # of a normal with that median size
        return np.maximum(shares @ normal_blur(self.edges, sd), 1e-12)

    def check_hits(self, counts: "Tally") -> None:
        """Raise if too few draws near the estimate gave the observed selection."""
        if counts.hits_near_estimate < FEWEST_HITS:
            raise RareSelectionError(
                f"The selection is too rare to sample: {counts.hits_near_estimate} of "
                f"{counts.total:,} responses near the estimate of {self.line.name} chose the same "
                "model. Raise max_probes, or select fewer terms."
            )


@dataclass(frozen=True)
class Tally:
    """The counts of draws in the cells of a line.

    Attributes:
        edges: The edges of the cells.
        asked: The number of draws that landed in each cell.
        hits: The number of those that gave the observed selection.
    """

    edges: Floats
    asked: Floats
    hits: Floats

    @property
    def total(self) -> int:
        """The number of draws in all the cells."""
        return int(self.asked.sum())

    @property
    def hits_near_estimate(self) -> int:
        """The number of hits within NEAR standard errors of the estimate."""
        return int(self.hits[np.abs(midpoints(self.edges)) < NEAR].sum())

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.edges, self.asked + other.asked, self.hits + other.hits)


class Smoother:
    """A smoother that turns the hits in each cell into selection probabilities.

    With randomisation, the probability is the hit rate convolved with a known normal, so there is
    nothing to choose. Otherwise the bandwidth is the one with the best leave-one-out likelihood,
    and a second, multiplicative pass takes out most of the smoothing's bias.

    Its `chance` is the smoothed rate of hits in each cell, from which `redraw` simulates.
    """

    def __init__(self, counts: Tally, randomisation_sd: float) -> None:
        self.asked = counts.asked[:, None]
        self.randomisation_sd = randomisation_sd
        s = midpoints(counts.edges)
        if randomisation_sd:
            self.convolution = normal_blur(counts.edges, randomisation_sd)
            self.kernel = kernel(s, 0.1)
            self.chance = self._ratio(counts.hits[:, None], self.asked)[:, 0]
            return
        kernels = (kernel(s, bandwidth) for bandwidth in BANDWIDTHS)
        self.kernel = max(kernels, key=lambda nearby: _leave_one_out_likelihood(nearby, counts))
        self.chance = self(counts.hits[:, None])[:, 0]

    def redraw(self, rng: Rng) -> Floats:
        """Return hits as other runs might have found them, with shape (cells, RESAMPLES).

        The chance of a hit is kept below 1: that every draw hit does not show that none can miss.
        """
        nearby = self.kernel @ self.asked[:, 0]
        highest = 1 - 0.5 / (nearby + 1 + self.asked.sum() / len(nearby))
        chance = np.clip(self.chance, 0, highest)
        size = len(chance), RESAMPLES
        return rng.binomial(self.asked.astype(int), chance[:, None], size).astype(float)

    def __call__(self, hits: Floats) -> Floats:
        """Return the selection probabilities for each column of `hits`, of shape (cells, k)."""
        if self.randomisation_sd:
            return self.convolution @ (hits / self.asked)
        first = self._ratio(hits, self.asked)
        # The second pass multiplies by the smoothed ratio of the hits to those that `first`
        # expects.
        rate = first * self._ratio(hits, self.asked * first)
        # A cell that no draw came near copies the nearest cell that one did.
        reached = np.flatnonzero(self.kernel @ self.asked[:, 0] > 0.1)
        nearest = np.interp(np.arange(len(rate)), reached, np.arange(len(reached)))
        return rate[reached[nearest.round().astype(int)]]

    def _ratio(self, top: Floats, bottom: Floats) -> Floats:
        """Return the ratio of the kernel sums of `top` and `bottom`."""
        return self.kernel @ top / np.maximum(self.kernel @ bottom, 1e-300)


def kernel(s: Floats, bandwidth: float) -> Floats:
    """Return the triweight kernel between the positions `s`, with a row for each centre.

    Its standard deviation is `bandwidth`, or more where the positions are far apart. Its support is
    bounded, so no probability leaks far past an edge of the selection region.
    """
    reach = 3 * np.maximum(bandwidth, 0.75 * (np.gradient(s) - STEP))
    closeness = np.maximum(1 - ((s[:, None] - s) / reach[:, None]) ** 2, 0)
    return closeness * closeness * closeness


def _leave_one_out_likelihood(nearby: Floats, counts: Tally) -> float:
    """Return the leave-one-out log likelihood of the hits, under the kernel `nearby`."""
    hits = nearby @ counts.hits
    others = nearby @ counts.asked - 1
    mean = counts.hits.sum() / counts.asked.sum()
    # Each draw is predicted from the others nearby. A tenth of a draw at the overall rate is added,
    # which keeps the logarithms finite.
    total = np.maximum(others, 0) + 0.1
    hit = np.maximum(hits - 1, 0) + 0.1 * mean
    miss = np.maximum(others - hits, 0) + 0.1 * (1 - mean) + 1e-12
    misses = counts.asked - counts.hits
    return float(counts.hits @ np.log(hit / total) + misses @ np.log(miss / total))


def normal_blur(edges: Floats, sd: float) -> Floats:
    """Return the matrix of chances that cell j's midpoint, plus N(0, sd^2), lies in cell k."""
    s = midpoints(edges)
    low, high = ((e[None] - s[:, None]) / sd for e in (edges[:-1], edges[1:]))
    flip = low > -high  # work in the lower tail, where the normal distribution function is precise
    return special.ndtr(np.where(flip, -low, high)) - special.ndtr(np.where(flip, -high, low))


@dataclass(frozen=True)
class FlowEstimate:
    """A flow's estimate of the selection probability on a line.

    Attributes:
        log_weight: The flow's log(density / normal density) at each cell's midpoint.
        bulk: Whether each cell lies in the bulk of the flow's training data, where it is trusted.
        support: The least and the greatest position of a training draw.
    """

    log_weight: Floats
    bulk: Bools
    support: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class SelectionProbability:
    """The law that a selection probability gives on a line, and how far it can be off.

    Attributes:
        law: The selective law.
        edges: The edges of the cells that `changes` refers to.
        changes: Factors for each cell's probability, with shape (cells, resamples). A column is
            what another run of the draws might have found. An exact law has none.
        probes: The number of selector calls behind an inexact law, or 0 for an exact one.
    """

    law: LineLaw
    edges: Floats | None = None
    changes: Floats | None = None
    probes: int = 0

    def then(self, change: Callable[[LineLaw], LineLaw]) -> Self:
        """Return a copy whose law is `change(law)`. Its errors are those of the new law."""
        return replace(self, law=change(self.law))

    def p_error(self, shift: float) -> float:
        """Return the standard error of the p-value at this shift.

        Each resample changes the mass on each side of 0 by a factor near 1. Working with those
        factors keeps the error of a tiny p-value precise.
        """
        if self.edges is None or self.changes is None:
            return 0.0
        odds = self.law.log_odds(shift)
        if not np.isfinite(odds):
            return np.nan
        low, mass = self.law.log_masses(shift)
        cell = np.searchsorted(self.edges, low, side="right") - 1
        larger_first = (low >= 0, low < 0) if odds > 0 else (low < 0, low >= 0)
        # For each resample, these are the factors by which the larger and the smaller tail's mass
        # change. `factors` is then the change in the smaller tail's probability.
        larger, smaller = (
            np.exp(mass[side] - log_sum(mass[side])) @ self.changes[cell[side]]
            for side in larger_first
        )
        tail = special.expit(-abs(odds))
        factors = smaller / np.maximum(tail * smaller + (1 - tail) * larger, 1e-100)
        return float(self.law.p_value(shift) * self._elasticity(abs(odds)) * factors.std(ddof=1))

    def _elasticity(self, odds: float) -> float:
        """Return d log(p-value) / d log(smaller tail), which is 1 unless sigma is estimated."""
        raw = np.array([odds, odds + 0.01 * max(odds, 1)])
        reported = np.array([self.law.reported_odds(value) for value in raw]).clip(max=1e300)
        return float(np.diff(special.log_expit(-reported))[0] / np.diff(special.log_expit(-raw))[0])

    def end_error(self, shift: float) -> float:
        """Return the standard error of an interval's end: the p-value's there, over its slope."""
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
    """Return the selection probability from smoothed counts, shrunk towards any flow's estimate.

    `spent` is the number of other draws that were made on this line.
    """
    s = midpoints(counts.edges)
    randomisation_sd = line.model.randomisation_sd
    smoother = Smoother(counts, randomisation_sd)
    base_density = base_law(line)
    rate = smoother(counts.hits[:, None])[:, 0]
    redrawn = smoother(smoother.redraw(rng))
    shrunk = rate
    if flow_estimate is not None:
        height = base_density.at(s)
        hits = kernel(s, 0.2) @ counts.hits
        # Within the flow's bulk, trust rises with the hits nearby, and is a half at 10 of them.
        trust = (flow_estimate.bulk & np.isfinite(height)) * hits / (hits + 10)
        # The flow's weight includes the base density, which is taken out to leave a probability.
        shrunk = _shrink(rate, redrawn.var(axis=1), flow_estimate.log_weight - height, trust)
    if randomisation_sd:
        shrinkage = through(s, np.log(_relative(shrunk, rate)))
        probability = _blur_hit_rate(counts, randomisation_sd).times(shrinkage)
    else:
        with np.errstate(divide="ignore"):
            probability = LineLaw(counts.edges, np.log(shrunk))
    changes = _relative(redrawn, redrawn.mean(axis=1, keepdims=True))
    law = studentised(probability.times(base_density), line.model.degrees_of_freedom)
    return SelectionProbability(law, counts.edges, changes, spent + counts.total)


def base_law(line: Line) -> LineLaw:
    """Return the law on the line before selection."""
    base_density = line.base_density()
    if base_density is None:
        return UNSELECTED
    knots = base_density.x
    return smooth(base_density, knots).times(truncated(knots[0], knots[-1]))


def blurred(low: Floats, high: Floats, log_rate: Floats, sd: float, nodes: Floats) -> LineLaw:
    """Return the law for pieces (low, high) that the selector sees through normal noise.

    The selection probability at s is the sum over the pieces of rate * P(low < s + sd Z < high),
    with Z standard normal. It is first evaluated at `nodes`: see `smooth`.
    """

    def log_weight(s: Floats) -> Floats:
        near, far = (low - s[:, None]) / sd, (high - s[:, None]) / sd
        return special.logsumexp(log_rate + log_normal_mass(near, far), axis=1)

    return smooth(log_weight, nodes)


def _blur_hit_rate(counts: Tally, sd: float) -> LineLaw:
    """Return the law whose selection probability is the hit rate convolved with N(0, sd^2)."""
    rate = counts.hits / counts.asked
    first = np.flatnonzero(np.diff(rate, prepend=-1))  # of each run of cells with one rate
    edges = np.append(counts.edges[first], np.inf)
    rate = rate[first]
    hit = rate > 0
    # The result has no detail finer than the randomisation, so closer nodes would show no more.
    finite = counts.edges[1:-1]
    stride = max(1, int(sd / STEP))
    nodes = np.append(finite[::stride], finite[-1])
    return blurred(edges[:-1][hit], edges[1:][hit], np.log(rate[hit]), sd, nodes)


def _relative(new: Floats, old: Floats) -> Floats:
    """Return new / old, or 1 where `old` is too small to divide by."""
    return np.divide(new, old, out=np.ones_like(new), where=old > 1e-250)


def _shrink(rate: Floats, variance: Floats, flow_estimate: Floats, trust: Floats) -> Floats:
    """Return the hit rate, shrunk towards the flow's estimate in the manner of James and Stein.

    The flow counts as far as its distance from the rate is only Monte Carlo noise. `trust` is 0
    outside its bulk, and small where the draws hardly hit. Its density there has only leaked across
    an edge.
    """
    if not trust.any():
        return rate
    flow = np.exp(np.where(trust > 0, flow_estimate - flow_estimate[trust > 0].max(), -np.inf))
    # The flow's estimate is known only up to a factor, so scale it to match the rate.
    flow *= (trust @ rate) / (trust @ flow)
    share = min(0.8, float(trust @ variance) / max(float(trust @ (flow - rate) ** 2), 1e-12))
    return rate + share * trust * (flow - rate)
