"""Probe a line until its p-value is precise enough, in two stages (Stein, 1945).

A survey decides how many probes are needed, and where. The answer then comes from fresh probes
alone. Their number cannot depend on what they find, so stopping does not bias the p-value.

If a change in cell k's rate r_k moves the p-value by g_k times as much, then n_k probes there give

    variance = sum_k g_k^2 r_k (1 - r_k) / n_k,

which is least when n_k is proportional to |g_k| sqrt(r_k (1 - r_k)) (Neyman, 1934).
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.inference.law import UNSELECTED, LineLaw, cell_masses, log_sum, midpoints
from flowcarve.inference.selection_probability import (
    DrawCounter,
    FlowEstimate,
    SelectionProbability,
    Tally,
    base_law,
    kernel,
    normal_blur,
    weigh,
)
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

SMALLEST_P = 0.05  # below this, the error allowed no longer shrinks
FINEST = 1e-9  # no number of probes reaches this tolerance, and a finer one would overflow
PILOT_DRAWS = 600
FEWEST_PROBES = 1_500  # in the second stage
PILOT_HITS = 30  # near the estimate, before a survey is believed
PILOT_SHARE = 0.1  # the survey grows until it is this share of the probes that it asks for
MARGIN = 1.6  # times the probes that seem to be needed, since the survey is noisy
EVEN_SHARE = 0.35  # of the probes go where they would without a survey, which can miss a piece
PILOT_BANDWIDTH = 0.2
LARGEST_LOG_GAIN = 15.0
LEVEL = 0.95  # of the ends aimed at. It is fixed, so that no p-value depends on the user's level.


@dataclass(frozen=True)
class Precision:
    """The arguments of `infer` that have these names."""

    tolerance: float = 0.02
    max_probes: int = 200_000  # for one term

    def limit(self, p_value: float) -> float:
        """The largest standard error allowed."""
        return float(max(self.tolerance, FINEST) * max(p_value, SMALLEST_P) ** 0.5)

    @property
    def draws(self) -> float:
        """Among this many, a rank has about that error."""
        return self.limit(1.0) ** -2


@dataclass(frozen=True)
class Allocation:
    """The share of the probes for each cell, and how many would reach the tolerance."""

    shares: Floats
    count: float


@dataclass(frozen=True)
class PilotSample:
    """The first stage: it took `spent` probes, and the second will take `wanted`."""

    counter: DrawCounter
    spent: int
    wanted: Allocation
    rng: Rng

    @classmethod
    def of(cls, event: Event, line: Line, precision: Precision, rng: Rng) -> "PilotSample":
        """The tolerance is to hold at the null and at each end, if `max_probes` allows."""
        counter, most = DrawCounter(event, line), precision.max_probes
        counts = counter.ask(PILOT_DRAWS, rng)
        while True:
            wanted = Allocation(counter.shares, np.inf)
            if counts.hits_near_estimate >= PILOT_HITS:
                law = weigh(line, counts, rng).law
                wanted = allocate(counter, counts, law, precision)
            if counts.total >= PILOT_SHARE * min(wanted.count, most):
                break
            counts += counter.ask(counts.total, rng, wanted.shares)
        count = min(max(wanted.count, FEWEST_PROBES), most - counts.total - counter.rounding)
        return cls(counter, counts.total, Allocation(wanted.shares, count), rng)

    def selection_probability(
        self, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        """The second stage."""
        counter = self.counter
        counts = counter.ask(self.wanted.count, self.rng, self.wanted.shares)
        counter.check_hits(counts)
        return weigh(counter.line, counts, self.rng, flow_estimate, spent=self.spent)


def allocate(
    counter: DrawCounter, pilot_sample: Tally, law: LineLaw, precision: Precision
) -> Allocation:
    s = midpoints(pilot_sample.edges)
    nearby = kernel(s, PILOT_BANDWIDTH)
    rate = nearby @ pilot_sample.hits / np.maximum(nearby @ pilot_sample.asked, 1e-9)
    shifts = [
        shift for shift in (counter.line.shift(0.0), *law.interval(LEVEL)) if abs(shift) < 1e6
    ]
    # For each shift and cell: the variance that one probe gives, as a share of what is allowed.
    variances = _gains(counter, rate, shifts) ** 2 * rate * np.maximum(1 - rate, 0)
    variances /= np.array([precision.limit(law.p_value(shift)) for shift in shifts])[:, None] ** 2
    best = nearby @ np.sqrt(variances.sum(axis=0)) / nearby.sum(axis=1)
    if not best.any():
        return Allocation(counter.shares, 0)
    shares = EVEN_SHARE * counter.shares + (1 - EVEN_SHARE) * best / best.sum()
    needed = (variances / counter.landing(shares)).sum(axis=1).max()
    return Allocation(shares, MARGIN * float(needed))


def _gains(counter: DrawCounter, rate: Floats, shifts: list[float]) -> Floats:
    """The derivative of the p-value at each shift (rows) in each cell's rate (columns)."""
    edges, model = counter.edges, counter.line.model
    s = midpoints(edges)
    # Row j says which cells the selector sees a statistic of cell j in.
    seen = normal_blur(edges, model.randomisation_sd) if model.randomisation_sd else np.eye(len(s))
    weight, base_density = seen @ rate, base_law(counter.line).at(s)
    unselected = studentised(UNSELECTED, model.degrees_of_freedom)
    gains = np.zeros((len(shifts), len(s)))
    for gain, shift in zip(gains, shifts, strict=True):
        log_mass = base_density + cell_masses(unselected, edges, shift)
        total = log_sum(log_mass[weight > 0] + np.log(weight[weight > 0]))
        mass = np.exp(np.minimum(log_mass - total, 300))
        below = mass @ (weight * (s < 0))
        gain[:] = 2 * (mass * ((s < 0) - below)) @ seen
    return gains.clip(-np.exp(LARGEST_LOG_GAIN), np.exp(LARGEST_LOG_GAIN))
