"""The likelihoods of a linear predictor eta, for a batch of fits: logistic, counts and Cox.

A sample is a response with a weight for every row. A row that the sample leaves out, as a fold does
its test rows, has the weight 0. The solvers move many fits in step: NumPy multiplies the matrices
for all of them at once, and a small kernel evaluates the likelihood. Small kernels compile quickly,
which keeps a user's first call short.

A deviance is -2 log likelihood, up to a constant. A row's residual is the log-likelihood's
derivative in its eta.

A response may be tilted, which means shifted by real amounts so as to move its score: see
`models.tilted`. A tilted 0 can be negative, and a fit that isolates such rows, as those of a rare
level, would then gain without end. So the pull of the part that lies outside the response's range
fades, once the fit has gone far enough. A tilted survival response is its code (see
`solvers.risk_sets`) plus TILT_UNIT times the tilt, so rounding recovers the code.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.kernels.likelihoods import MOST_PULL, counts, fade, logistic
from flowcarve.solvers.kernels.risk_sets import cox
from flowcarve.solvers.risk_sets import RiskSets

LOGISTIC, COUNTS, COX = range(3)
TILT_UNIT = 2.0**-12
# These bound the arrays of a step, so that they stay in the processor's cache.
MOST_ROWS_IN_STEP = 100_000  # fits times rows
MOST_INFORMATION_WORK = 400_000  # fits times rows times columns


class Likelihood(NamedTuple):
    """A kind of likelihood, with all that it needs besides the response and the features.

    A logistic response is the row's share of successes. `weights`, `strata` and `entries` are each
    empty, or have an entry for each row.

    Attributes:
        kind: LOGISTIC, COUNTS or COX.
        offset: For each row. Counts have the mean m = exp(offset + eta).
        dispersion: Counts have the variance m + dispersion * m^2.
        weights: The number of times that each row counts.
        strata: Each row's stratum, in a Cox model.
        entries: In a Cox model, a row is at risk only at the times whose ranks are over its
            entry.
    """

    kind: int
    offset: np.ndarray
    dispersion: float
    weights: np.ndarray = np.empty(0)
    strata: np.ndarray = np.empty(0, np.int64)
    entries: np.ndarray = np.empty(0, np.int64)


def weights_of(likelihood: Likelihood) -> Floats:
    """Return each row's weight, which is 1 if none were given."""
    return likelihood.weights if len(likelihood.weights) else np.ones(len(likelihood.offset))


def dense(values: Floats) -> Floats:
    """Return the values as a contiguous, writeable array of doubles, which the kernels expect.

    Numba would compile a kernel again for any other layout.
    """
    values = np.ascontiguousarray(values, float)
    return values if values.flags.writeable else values.copy()


class Evaluation(NamedTuple):
    """The likelihood at some linear predictors. Each array has a row for each fit.

    Attributes:
        deviances: One number for each fit.
        residuals: The log-likelihood's gradient in eta.
        weights: Minus the Hessian in eta is diag(`weights`), less a term for each event in a Cox
            model.
        risks: In a Cox model, each row's weight times exp(eta), up to a common factor.
    """

    deviances: Floats
    residuals: Floats
    weights: Floats
    risks: Floats


@dataclass(frozen=True)
class Information:
    """The information on some columns, for a batch of fits. Its entries are found on request.

    It is Z' diag(weights) Z, less the outer product of each event's `means` times its weight.

    Attributes:
        Zt: The columns, transposed.
        weights: As in an `Evaluation`.
        means: The columns' means over each event's risk set, with shape (fits, events, columns).
            There are no events except in a Cox model.
        event_weights: The events' weights, with shape (fits, events).
    """

    Zt: Floats
    weights: Floats
    means: Floats
    event_weights: Floats

    def between(self, left: Ints | slice, right: Ints | slice) -> Floats:
        """Return the information between two sets of columns, with shape (fits, left, right)."""
        weighted = self.weights[:, None] * self.Zt[left]
        # One large product is quicker than a product for each fit.
        products = weighted.reshape(-1, weighted.shape[2]) @ self.Zt[right].T
        information = products.reshape(*weighted.shape[:2], products.shape[1])
        if self.event_weights.size:
            weighted = self.means[..., left] * self.event_weights[..., None]
            information -= weighted.swapaxes(1, 2) @ self.means[..., right]
        return information

    def diagonal(self) -> Floats:
        """Return the information on each column alone, with shape (fits, columns)."""
        from_events = self.event_weights[:, None] @ np.square(self.means)
        return self.weights @ np.square(self.Zt).T - from_events[:, 0]


class SampleBatch:
    """A batch of samples. The methods take `which`, the index of each fit's sample.

    Y has a response in each row. If `rows` is given, it has the shape of Y, and marks the rows that
    each sample keeps. Threads may share an instance.
    """

    def __init__(self, likelihood: Likelihood, Y: Floats, rows: Bools | None = None) -> None:
        self.likelihood = likelihood
        self.all = np.arange(len(Y))
        self.priors = np.tile(dense(weights_of(likelihood)), (len(Y), 1))
        if rows is not None:
            self.priors *= rows
        self.Y = dense(Y)
        self.sets: RiskSets | None = None
        if likelihood.kind == COX:
            codes = np.rint(Y)
            self.sets = RiskSets.of(codes, self.priors, likelihood.strata, likelihood.entries)
            self.Y = _tilted_events(Y, codes, self.priors, likelihood.strata)
        self._most = 1.0 if likelihood.kind == LOGISTIC else 1e300  # the end of a response's range
        excess = np.maximum(-self.Y.min(axis=1), self.Y.max(axis=1) - self._most)
        self._has_excess = bool((excess > 0).any())
        self._least_limits = np.log(MOST_PULL / excess.clip(1e-300))

    def evaluate(self, which: Ints, etas: Floats, with_weights: bool = False) -> Evaluation:
        """Return the likelihood at each row of `etas`.

        Unless `with_weights`, the result's `weights` and `risks` are only scratch space.
        """
        likelihood = self.likelihood
        etas = dense(etas + likelihood.offset if likelihood.kind == COUNTS else etas)
        weights, risks = np.empty((2, len(which) if with_weights else 1, etas.shape[1]))
        found = Evaluation(np.empty(len(which)), np.empty_like(etas), weights, risks)
        shared = self.Y, self.priors, which, etas, found.deviances, found.residuals, weights
        sets = self.sets
        if sets:
            cox(sets.exits, sets.entries, sets.events, risks, np.empty(sets.slots), *shared)
        elif likelihood.kind == COUNTS:
            counts(float(likelihood.dispersion), *shared)
        else:
            logistic(*shared)
        if self._has_excess:
            fade(self._most, self._least_limits, *shared)
        return found

    def information(self, which: Ints, found: Evaluation, Zt: Floats) -> Information:
        """Return the information on the columns Zt, from an evaluation `with_weights`."""
        if not self.sets:
            no_events = np.empty((len(which), 0, len(Zt))), np.empty((len(which), 0))
            return Information(Zt, found.weights, *no_events)
        means = self.sets.means(which, found.risks, Zt.T)[0]
        return Information(Zt, found.weights, means, self.sets.event_weights[which])

    def informations(self, which: Ints, etas: Floats, Zt: Floats) -> Iterator[Information]:
        """Yield the information at `etas`, for a few fits at a time."""
        size = max(MOST_INFORMATION_WORK // max(Zt.size, 1), 1)
        for first in range(0, len(which), size):
            part = slice(first, first + size)
            found = self.evaluate(which[part], etas[part], with_weights=True)
            yield self.information(which[part], found, Zt)

    def matrices(self, which: Ints, etas: Floats, Zt: Floats) -> Floats:
        """Return the information matrices at `etas`, with shape (fits, columns, columns)."""
        parts = self.informations(which, etas, Zt)
        return np.concatenate([part.between(slice(None), slice(None)) for part in parts])


def in_steps(count: int, size: int) -> list[slice]:
    """Split `count` responses into batches to move in step. Each response takes `size` numbers."""
    step = max(MOST_ROWS_IN_STEP // size, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _tilted_events(Y: Floats, codes: Floats, priors: Floats, strata: Ints) -> Floats:
    """Return survival responses as 1 for an event and else 0, plus their tilts.

    Adding a constant to a stratum's eta must change nothing. So the stratum's total tilt is taken
    back from its events, and a stratum with no events has no tilt.
    """
    n = Y.shape[1]
    is_event = codes > 0
    tilts = (Y - codes) / TILT_UNIT
    if not len(strata):
        events = np.einsum("bn,bn->b", priors, is_event)[:, None]
        totals = np.einsum("bn,bn->b", priors, tilts)[:, None]
    else:
        members = sparse.csr_array((np.ones(n), (np.arange(n), strata)))
        events, totals = (((priors * values) @ members)[:, strata] for values in (is_event, tilts))
    tilts += is_event * (1 - totals / events.clip(1e-300))
    return dense(np.where(events > 0, tilts, 0.0))
