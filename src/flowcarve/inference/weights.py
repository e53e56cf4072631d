"""From the counts of probes on a line to its selection weight, and the p-value's error.

The weight is a kernel average of hits / probes. With randomisation of standard deviation r it is
their convolution with N(0, r^2) instead, which is exact. The error comes from redrawing the hits.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.families.model import Line, Model
from flowcarve.inference.law import (
    UNSELECTED,
    LineLaw,
    log_normal_mass,
    log_sum,
    midpoints,
    smooth,
    through,
    truncated,
)
from flowcarve.sampling.problem import Problem

BANDWIDTHS = (0.04, 0.08, 0.15, 0.25, 0.4)
RESAMPLES = 100
LARGEST_ERROR = 0.05  # for a p-value near 1; the limit shrinks with the square root of p
STEP = 0.05  # the width of a cell near the estimate or the null


@dataclass(frozen=True)
class Counts:
    edges: Floats
    asked: Floats
    hits: Floats


@dataclass(frozen=True)
class Pilot:
    """A flow's log(density / normal) at each cell's midpoint, and the cells where it is trusted."""

    log_weight: Floats
    bulk: Bools


@dataclass(frozen=True)
class Weight:
    """A law, with the Monte Carlo error of its p-value and the flow's share in it."""

    law: LineLaw
    p_error: float = 0.0
    flow_share: float = 0.0

    def is_precise(self, null: float) -> bool:
        return self.p_error <= LARGEST_ERROR * max(self.law.p_value(null), 0.05) ** 0.5


def weigh(problem: Problem, line: Line, counts: Counts, rng: Rng, pilot: Pilot | None) -> Weight:
    """Smooth the counts into a weight, and shrink it towards the pilot."""
    s, randomisation_sd = midpoints(counts.edges), problem.model.randomisation_sd
    smoother, carrier = Smoother(counts, randomisation_sd), _carrier_law(problem.model, line)
    rate = smoother(counts.hits[:, None])[:, 0]
    redrawn = smoother(smoother.redraw(rng))
    shrunk, share = rate, 0.0
    if pilot is not None:
        height = carrier.at(s)
        shrunk, share = _shrink(
            rate,
            redrawn.var(axis=1),
            _kernel(s, 0.2) @ counts.hits,
            pilot.log_weight - height,
            pilot.bulk & np.isfinite(height),
        )
    if randomisation_sd:
        weight = _randomised(counts, randomisation_sd).times(
            through(s, np.log(_relative(shrunk, rate)))
        )
    else:
        with np.errstate(divide="ignore"):
            weight = LineLaw(counts.edges, np.log(shrunk))
    law = weight.times(carrier)
    changes = _relative(redrawn, redrawn.mean(axis=1, keepdims=True))
    return Weight(law, _p_error(law, line.shift(0.0), counts.edges, changes), share)


def _carrier_law(model: Model, line: Line) -> LineLaw:
    """The law on the line before selection."""
    if (carrier := model.carrier(line)) is None:
        return UNSELECTED
    return smooth(carrier, carrier.x).times(truncated(carrier.x[0], carrier.x[-1]))


def _randomised(counts: Counts, randomisation_sd: float) -> LineLaw:
    """weight(s) = the sum over cells of rate * P(s + sd Z lies in the cell)."""
    rate = counts.hits / counts.asked
    first = np.flatnonzero(np.diff(rate, prepend=-1))  # of each run of cells with one rate
    edges, rate = np.append(counts.edges[first], np.inf), rate[first]
    low, high, log_rate = edges[:-1][rate > 0], edges[1:][rate > 0], np.log(rate[rate > 0])

    def log_weight(s: Floats) -> Floats:
        chances = log_normal_mass(
            (low - s[:, None]) / randomisation_sd, (high - s[:, None]) / randomisation_sd
        )
        return np.asarray(special.logsumexp(log_rate + chances, axis=1))

    # The weight has no detail finer than the randomisation, so closer nodes would show no more.
    finite = counts.edges[1:-1]
    return smooth(
        log_weight, np.append(finite[:: max(1, int(randomisation_sd / STEP))], finite[-1])
    )


def _relative(new: Floats, old: Floats) -> Floats:
    """new / old, or 1 where `old` is too small to divide by."""
    return np.asarray(np.divide(new, old, out=np.ones_like(new), where=old > 1e-250))


def _p_error(law: LineLaw, null: float, edges: Floats, changes: Floats) -> float:
    """The spread of the p-value when each cell's weight is multiplied by a column of `changes`.

    Each side's mass changes by a factor near 1, so a tiny p-value keeps its error.
    """
    odds = law.log_odds(null)
    if not np.isfinite(odds):
        return np.nan
    low, mass = law.log_masses(null)
    cell = np.searchsorted(edges, low, side="right") - 1
    larger, smaller = (
        np.exp(mass[side] - log_sum(mass[side])) @ changes[cell[side]]
        for side in ((low >= 0, low < 0) if odds > 0 else (low < 0, low >= 0))
    )
    tail = special.expit(-abs(odds))
    factors = smaller / np.maximum(tail * smaller + (1 - tail) * larger, 1e-100)
    return float(2 * tail * factors.std(ddof=1))


class Smoother:
    """Hits, shape (cells, k), to selection probabilities.

    With randomisation, the weight is the probed rate convolved with a known normal, so there is
    nothing to choose. Otherwise the bandwidth has the best leave-one-out likelihood, and a second,
    multiplicative pass takes out most of the smoothing's bias.
    """

    def __init__(self, counts: Counts, randomisation_sd: float) -> None:
        self.asked, self.randomisation_sd = counts.asked[:, None], randomisation_sd
        s = midpoints(counts.edges)
        if randomisation_sd:
            low, high = (
                (e[None] - s[:, None]) / randomisation_sd
                for e in (counts.edges[:-1], counts.edges[1:])
            )
            flip = low > -high
            self.convolution = special.ndtr(np.where(flip, -low, high)) - special.ndtr(
                np.where(flip, -high, low)
            )
            self.kernel = _kernel(s, 0.1)
            self.chance = self._ratio(counts.hits[:, None], self.asked)[:, 0]
            return
        self.kernel = max((_kernel(s, b) for b in BANDWIDTHS), key=lambda k: _left_out(k, counts))
        self.chance = self(counts.hits[:, None])[:, 0]

    def redraw(self, rng: Rng) -> Floats:
        """RESAMPLES new columns of hits. That every probe hit does not show that none can miss."""
        nearby = self.kernel @ self.asked[:, 0]
        chance = np.clip(self.chance, 0, 1 - 0.5 / (nearby + 1 + self.asked.sum() / len(nearby)))
        size = len(chance), RESAMPLES
        return rng.binomial(self.asked.astype(int), chance[:, None], size).astype(float)

    def __call__(self, hits: Floats) -> Floats:
        if self.randomisation_sd:
            return np.asarray(self.convolution @ (hits / self.asked))
        first = self._ratio(hits, self.asked)
        rate = first * self._ratio(hits, self.asked * first)
        # Cells that no probe came near copy the nearest one that a probe did.
        reached = np.flatnonzero(self.kernel @ self.asked[:, 0] > 0.1)
        nearest = (
            np.interp(np.arange(len(rate)), reached, np.arange(len(reached))).round().astype(int)
        )
        return np.asarray(rate[reached[nearest]])

    def _ratio(self, top: Floats, bottom: Floats) -> Floats:
        return np.asarray(self.kernel @ top / np.maximum(self.kernel @ bottom, 1e-300))


def _kernel(s: Floats, bandwidth: float) -> Floats:
    """Triweight, with this standard deviation. It ends, so no weight leaks far past an edge."""
    reach = 3 * np.maximum(bandwidth, 0.75 * (np.gradient(s) - STEP))
    closeness = np.maximum(1 - ((s[:, None] - s) / reach[:, None]) ** 2, 0)
    return np.asarray(closeness * closeness * closeness)


def _left_out(kernel: Floats, counts: Counts) -> float:
    hits, others = kernel @ counts.hits, kernel @ counts.asked - 1
    mean = counts.hits.sum() / counts.asked.sum()
    total = np.maximum(others, 0) + 0.1
    hit = np.maximum(hits - 1, 0) + 0.1 * mean
    miss = np.maximum(others - hits, 0) + 0.1 * (1 - mean) + 1e-12
    return float(
        counts.hits @ np.log(hit / total) + (counts.asked - counts.hits) @ np.log(miss / total)
    )


def _shrink(
    rate: Floats, variance: Floats, hits: Floats, pilot: Floats, bulk: Bools
) -> tuple[Floats, float]:
    """James-Stein: the flow counts as far as its gap from the probes is only their noise.

    It has no say outside its bulk or where the probes hardly hit, for there its density is a leak.
    """
    trust = bulk * hits / (hits + 10)
    if not trust.any():
        return rate, 0.0
    flow = np.exp(np.where(trust > 0, pilot - pilot[trust > 0].max(), -np.inf))
    flow *= (trust @ rate) / (trust @ flow)
    share = min(0.8, float(trust @ variance) / max(float(trust @ (flow - rate) ** 2), 1e-12))
    return rate + share * trust * (flow - rate), float(share)
