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
    Pilot,
    Prober,
    Tally,
    Weight,
    carrier_law,
    kernel,
    normal_blur,
    weigh,
)
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

SMALLEST_P = 0.05  # below this, the error allowed no longer shrinks
FINEST = 1e-9  # no number of probes reaches this tolerance, and a finer one would overflow
FIRST_PROBES = 600
FEWEST_PROBES = 1_500  # in the second stage
SURVEY_HITS = 30  # near the estimate, before a survey is believed
SURVEY_SHARE = 0.1  # the survey grows until it is this share of the probes that it asks for
MARGIN = 1.6  # times the probes that seem to be needed, since the survey is noisy
EVEN_SHARE = 0.35  # of the probes go where they would without a survey, which can miss a piece
SURVEY_BANDWIDTH = 0.2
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
class Survey:
    """The first stage: it took `spent` probes, and the second will take `wanted`."""

    prober: Prober
    spent: int
    wanted: Allocation
    rng: Rng

    @classmethod
    def of(cls, event: Event, line: Line, precision: Precision, rng: Rng) -> "Survey":
        """The tolerance is to hold at the null and at each end, if `max_probes` allows."""
        prober, most = Prober(event, line), precision.max_probes
        counts = prober.ask(FIRST_PROBES, rng)
        while True:
            wanted = Allocation(prober.shares, np.inf)
            if counts.hits_near_estimate >= SURVEY_HITS:
                law = weigh(line, counts, rng).law
                wanted = allocate(prober, counts, law, precision)
            if counts.total >= SURVEY_SHARE * min(wanted.count, most):
                break
            counts += prober.ask(counts.total, rng, wanted.shares)
        count = min(max(wanted.count, FEWEST_PROBES), most - counts.total - prober.rounding)
        return cls(prober, counts.total, Allocation(wanted.shares, count), rng)

    def weight(self, pilot: Pilot | None = None) -> Weight:
        """The second stage."""
        prober = self.prober
        counts = prober.ask(self.wanted.count, self.rng, self.wanted.shares)
        prober.check_hits(counts)
        return weigh(prober.line, counts, self.rng, pilot, spent=self.spent)


def allocate(prober: Prober, survey: Tally, law: LineLaw, precision: Precision) -> Allocation:
    s = midpoints(survey.edges)
    nearby = kernel(s, SURVEY_BANDWIDTH)
    rate = nearby @ survey.hits / np.maximum(nearby @ survey.asked, 1e-9)
    shifts = [shift for shift in (prober.line.shift(0.0), *law.interval(LEVEL)) if abs(shift) < 1e6]
    # For each shift and cell: the variance that one probe gives, as a share of what is allowed.
    variances = _gains(prober, rate, shifts) ** 2 * rate * np.maximum(1 - rate, 0)
    variances /= np.array([precision.limit(law.p_value(shift)) for shift in shifts])[:, None] ** 2
    best = nearby @ np.sqrt(variances.sum(axis=0)) / nearby.sum(axis=1)
    if not best.any():
        return Allocation(prober.shares, 0)
    shares = EVEN_SHARE * prober.shares + (1 - EVEN_SHARE) * best / best.sum()
    needed = (variances / prober.landing(shares)).sum(axis=1).max()
    return Allocation(shares, MARGIN * float(needed))


def _gains(prober: Prober, rate: Floats, shifts: list[float]) -> Floats:
    """The derivative of the p-value at each shift (rows) in each cell's rate (columns)."""
    edges, model = prober.edges, prober.line.model
    s = midpoints(edges)
    # Row j says which cells the selector sees a statistic of cell j in.
    seen = normal_blur(edges, model.randomisation_sd) if model.randomisation_sd else np.eye(len(s))
    weight, carrier = seen @ rate, carrier_law(prober.line).at(s)
    unselected = studentised(UNSELECTED, model.freedom)
    gains = np.zeros((len(shifts), len(s)))
    for gain, shift in zip(gains, shifts, strict=True):
        log_mass = carrier + cell_masses(unselected, edges, shift)
        total = log_sum(log_mass[weight > 0] + np.log(weight[weight > 0]))
        mass = np.exp(np.minimum(log_mass - total, 300))
        below = mass @ (weight * (s < 0))
        gain[:] = 2 * (mass * ((s < 0) - below)) @ seen
    return gains.clip(-np.exp(LARGEST_LOG_GAIN), np.exp(LARGEST_LOG_GAIN))
