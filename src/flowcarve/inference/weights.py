"""From the counts of probes on a line to its selection weight, and the errors of its answers.

The weight is a kernel average of hits / probes. With randomisation of standard deviation r it is
their convolution with N(0, r^2) instead, which is exact. The error comes from redrawing the hits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.core.normality import log_normal_mass
from flowcarve.inference.law import (
    UNSELECTED,
    LineLaw,
    log_sum,
    midpoints,
    smooth,
    through,
    truncated,
)
from flowcarve.inference.smoothing import STEP, Smoother, Tally, kernel
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line


@dataclass(frozen=True)
class Pilot:
    """A flow's log(density / normal) at each cell's midpoint, and the cells where it is trusted."""

    log_weight: Floats
    bulk: Bools


@dataclass(frozen=True)
class Weight:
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
    line: Line, counts: Tally, rng: Rng, pilot: Pilot | None = None, spent: int = 0
) -> Weight:
    """Smooth the counts into a weight, and shrink it towards the pilot.

    `spent` counts other probes that were made on this line.
    """
    s, randomisation_sd = midpoints(counts.edges), line.model.randomisation_sd
    smoother, carrier = Smoother(counts, randomisation_sd), carrier_law(line)
    rate = smoother(counts.hits[:, None])[:, 0]
    redrawn = smoother(smoother.redraw(rng))
    shrunk = rate
    if pilot is not None:
        height, hits = carrier.at(s), kernel(s, 0.2) @ counts.hits
        trust = (pilot.bulk & np.isfinite(height)) * hits / (hits + 10)
        shrunk = _shrink(rate, redrawn.var(axis=1), pilot.log_weight - height, trust)
    if randomisation_sd:
        shrinkage = through(s, np.log(_relative(shrunk, rate)))
        weight = _randomised(counts, randomisation_sd).times(shrinkage)
    else:
        with np.errstate(divide="ignore"):
            weight = LineLaw(counts.edges, np.log(shrunk))
    changes = _relative(redrawn, redrawn.mean(axis=1, keepdims=True))
    law = studentised(weight.times(carrier), line.model.freedom)
    return Weight(law, counts.edges, changes, spent + counts.total)


def carrier_law(line: Line) -> LineLaw:
    """The law on the line before selection."""
    if (carrier := line.carrier()) is None:
        return UNSELECTED
    return smooth(carrier, carrier.x).times(truncated(carrier.x[0], carrier.x[-1]))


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


def _shrink(rate: Floats, variance: Floats, pilot: Floats, trust: Floats) -> Floats:
    """James-Stein: the flow counts as far as its gap from the probes is only their noise.

    It has no say outside its bulk or where the probes hardly hit, for there its density is a leak.
    """
    if not trust.any():
        return rate
    flow = np.exp(np.where(trust > 0, pilot - pilot[trust > 0].max(), -np.inf))
    flow *= (trust @ rate) / (trust @ flow)
    share = min(0.8, float(trust @ variance) / max(float(trust @ (flow - rate) ** 2), 1e-12))
    return rate + share * trust * (flow - rate)
