"""The counts of probes in a line's cells, and their smoothing into chances of selection."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng
from flowcarve.inference.law import midpoints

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
