"""Two-stage Monte Carlo on a line, to give a p-value of a set precision (Stein, 1945).

A draw is a response that is simulated at a position on the line, and it hits if it gives the
observed selection. A pilot sample decides how many draws are needed, and in which cells of the
line. The answer then comes from fresh draws alone. Their number cannot depend on what they find, so
stopping does not bias the p-value.

If a change in cell k's hit rate r_k moves the p-value by g_k times as much, then n_k draws there
give

    variance = sum_k g_k^2 r_k (1 - r_k) / n_k,

which is least when n_k is proportional to |g_k| sqrt(r_k (1 - r_k)) (Neyman, 1934).

A cell is a short stretch of the line. A `DrawCounter` makes the draws, and returns a `Tally` of the
draws and the hits in each cell. `weigh` smooths a tally into a selective law. A shift is a value of
the true coefficient, in standard errors from the estimate.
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
FINEST = 1e-9  # no number of draws reaches this tolerance, and a finer one would overflow
PILOT_DRAWS = 600  # with which a pilot sample starts
FEWEST_PROBES = 1_500  # draws in the second stage
PILOT_HITS = 30  # near the estimate, before a pilot sample is believed
PILOT_SHARE = 0.1  # the pilot sample grows until it is this share of the draws that it asks for
MARGIN = 1.6  # times the draws that seem to be needed, since the pilot sample is noisy
EVEN_SHARE = 0.35  # of the draws keep the default allocation, since a pilot sample can miss a piece
PILOT_BANDWIDTH = 0.2  # of the kernel that smooths the pilot sample, in standard errors
LARGEST_LOG_GAIN = 15.0  # caps log |g_k|
LEVEL = 0.95  # of the ends aimed at. It is fixed, so that no p-value depends on the user's level.


@dataclass(frozen=True)
class Precision:
    """The Monte Carlo precision that is wanted, from the arguments of `infer` of these names.

    Attributes:
        tolerance: The standard error allowed in a p-value, over the square root of that p-value.
        max_probes: The most draws for one term.
    """

    tolerance: float = 0.02
    max_probes: int = 200_000

    def limit(self, p_value: float) -> float:
        """Return the largest standard error that is allowed in this p-value."""
        return float(max(self.tolerance, FINEST) * max(p_value, SMALLEST_P) ** 0.5)

    @property
    def draws(self) -> float:
        """The number of draws among which a rank has about the error that is allowed."""
        return self.limit(1.0) ** -2


@dataclass(frozen=True)
class Allocation:
    """Each cell's share of the draws, and how many draws would reach the tolerance."""

    shares: Floats
    count: float


@dataclass(frozen=True)
class PilotSample:
    """The first stage on one line, and its plan for the second.

    Attributes:
        counter: What makes the draws on the line.
        spent: The number of draws that the first stage took.
        wanted: The draws that the second stage will take.
        rng: The random stream, which the second stage continues.
    """

    counter: DrawCounter
    spent: int
    wanted: Allocation
    rng: Rng

    @classmethod
    def of(cls, event: Event, line: Line, precision: Precision, rng: Rng) -> "PilotSample":
        """Draw a pilot sample on a line, and return it.

        It plans for the tolerance to hold at the null and at each end of the interval, if
        `max_probes` allows.
        """
        counter = DrawCounter(event, line)
        most = precision.max_probes
        counts = counter.ask(PILOT_DRAWS, rng)
        while True:
            # Until there are enough hits to plan from, keep the default shares and ask for the
            # most.
            wanted = Allocation(counter.shares, np.inf)
            if counts.hits_near_estimate >= PILOT_HITS:
                law = weigh(line, counts, rng).law
                wanted = allocate(counter, counts, law, precision)
            if counts.total >= PILOT_SHARE * min(wanted.count, most):
                break
            counts += counter.ask(counts.total, rng, wanted.shares)  # doubles the pilot sample
        # `rounding` is the most draws that the counter may make beyond those that it is asked for.
        remaining = most - counts.total - counter.rounding
        count = min(max(wanted.count, FEWEST_PROBES), remaining)
        return cls(counter, counts.total, Allocation(wanted.shares, count), rng)

    def selection_probability(
        self, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        """Make the second stage's draws, and return the selection probability that they give."""
        counter = self.counter
        counts = counter.ask(self.wanted.count, self.rng, self.wanted.shares)
        counter.check_hits(counts)
        return weigh(counter.line, counts, self.rng, flow_estimate, spent=self.spent)


def allocate(
    counter: DrawCounter, pilot_sample: Tally, law: LineLaw, precision: Precision
) -> Allocation:
    """Return the allocation that should reach the tolerance at the null and at both ends.

    `law` is the selective law as the pilot sample estimates it.
    """
    s = midpoints(pilot_sample.edges)
    nearby = kernel(s, PILOT_BANDWIDTH)
    rate = nearby @ pilot_sample.hits / np.maximum(nearby @ pilot_sample.asked, 1e-9)
    shifts = [
        shift for shift in (counter.line.shift(0.0), *law.interval(LEVEL)) if abs(shift) < 1e6
    ]
    # For each shift and cell: the variance that one draw gives, as a share of what is allowed.
    variances = _gains(counter, rate, shifts) ** 2 * rate * np.maximum(1 - rate, 0)
    variances /= np.array([precision.limit(law.p_value(shift)) for shift in shifts])[:, None] ** 2
    best = nearby @ np.sqrt(variances.sum(axis=0)) / nearby.sum(axis=1)  # Neyman's rule, smoothed
    if not best.any():
        return Allocation(counter.shares, 0)
    shares = EVEN_SHARE * counter.shares + (1 - EVEN_SHARE) * best / best.sum()
    # A draw may miss the cell that it is aimed at. `landing` gives the shares that arrive.
    needed = (variances / counter.landing(shares)).sum(axis=1).max()
    return Allocation(shares, MARGIN * float(needed))


def _gains(counter: DrawCounter, rate: Floats, shifts: list[float]) -> Floats:
    """Return the derivative of the p-value at each shift (rows) in each cell's rate (columns)."""
    edges = counter.edges
    model = counter.line.model
    s = midpoints(edges)
    # Row j says which cells the selector sees a statistic of cell j in.
    blur = normal_blur(edges, model.randomisation_sd) if model.randomisation_sd else np.eye(len(s))
    probability = blur @ rate
    base_density = base_law(counter.line).at(s)
    unselected = studentised(UNSELECTED, model.degrees_of_freedom)
    gains = np.zeros((len(shifts), len(s)))
    for gain, shift in zip(gains, shifts, strict=True):
        log_mass = base_density + cell_masses(unselected, edges, shift)
        total = log_sum(log_mass[probability > 0] + np.log(probability[probability > 0]))
        mass = np.exp(np.minimum(log_mass - total, 300))
        below = mass @ (probability * (s < 0))  # the pivot: the chance of a position below 0
        # The p-value is twice a tail. Raising a cell's probability adds to the total mass, and adds
        # to the mass below 0 if the cell lies there.
        gain[:] = 2 * (mass * ((s < 0) - below)) @ blur
    return gains.clip(-np.exp(LARGEST_LOG_GAIN), np.exp(LARGEST_LOG_GAIN))
