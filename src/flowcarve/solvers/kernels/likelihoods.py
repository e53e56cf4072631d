"""Likelihoods of a linear predictor eta, with their derivatives: logistic, counts and Cox.

They share one type, so that each kernel that fits them is compiled once for all. `sample_of`
prepares some rows of one response, `evaluate` finds the loss and the derivatives at an eta, and
`curved` multiplies by minus the Hessian there. Features are stored transposed, as (columns, rows).

A response may be tilted, which means shifted by real amounts so as to move its score: see
`models.tilted`. A tilted 0 can be negative, and a fit that isolates such rows, as those of a rare
level, would then gain without end. The part of a response that lies outside its range is called its
excess. Its pull on the fit fades once the row's mean is under 1 / MOST_PULL of it.

A row's pull is its part of the gradient in eta. A survival response is a code: the rank of the
row's time, which is negative if it is censored. A tilted one is code + TILT_UNIT * tilt, so
rounding recovers the code. An event's risk set is the rows that could have had it. `sum_at_risk`
sums the rows' values over each risk set, and `sum_over_events` is its transpose. Both write to
their third argument.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.risk_sets import (
    RiskSets,
    latest_first,
    mean_over_ties,
    risk_sets,
    sum_at_risk,
    sum_over_events,
)

LOGISTIC, COUNTS, COX = range(3)
MOST_PULL = 30.0  # an excess pulls in full until it is this many times the row's mean
FADING = 2.0  # the stretch of eta over which the pull fades
TILT_UNIT = 2.0**-12  # a survival response is tilted by adding this much of the tilt to its code
FARTHEST = 150.0  # eta counts as no further from 0 than this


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
            entry. See `solvers.kernels.risk_sets`.
    """

    kind: int
    offset: np.ndarray
    dispersion: float
    weights: np.ndarray = np.empty(0)
    strata: np.ndarray = np.empty(0, np.int64)
    entries: np.ndarray = np.empty(0, np.int64)


def weights_of(likelihood: Likelihood) -> np.ndarray:
    """Return each row's weight, which is 1 if none were given."""
    return likelihood.weights if len(likelihood.weights) else np.ones(len(likelihood.offset))


class Sample(NamedTuple):
    """Some rows of one response, in the order `rows`, with room for what `evaluate` finds.

    Attributes:
        y: The response. In a Cox model it is 1 for an event and else 0, plus any tilt.
        prior: The rows' own weights.
        log_weights: The weight of each logarithm in the loss, or empty if they are all 1. A
            logistic loss has a logarithm for each row, and a Cox loss has one for each event.
        excess: How far each y lies beyond its range, or empty if none does.
        limits: The linear predictor, in the direction of the excess, at which its pull starts
            to fade.
        sets: The risk sets. They have no events except in a Cox model.
        residuals: The log-likelihood's gradient in eta.
        weights: Minus the Hessian in eta is diag(`weights`), less a term for each event in a Cox
            model: see `curved`.
        risks: In a Cox model, the row's weight times exp(eta), up to a common factor. The other
            likelihoods use it as scratch space.
        inverses: The reciprocal of each event's sum of risks.
        hazards: That reciprocal times the event's weight.
        running: Scratch space for running sums.
    """

    kind: int
    dispersion: float
    rows: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    prior: np.ndarray
    log_weights: np.ndarray
    excess: np.ndarray
    limits: np.ndarray
    sets: RiskSets
    residuals: np.ndarray
    weights: np.ndarray
    risks: np.ndarray
    inverses: np.ndarray
    hazards: np.ndarray
    running: np.ndarray


@internal
def sample_of(likelihood: Likelihood, y: np.ndarray, rows: np.ndarray) -> Sample:
    """Return the `Sample` for these `rows` of y. A Cox model's rows are sorted, latest first."""
    n = len(rows)
    is_cox = likelihood.kind == COX
    is_weighted = len(likelihood.weights) > 0
    codes = np.rint(y) if is_cox else y
    if is_cox:
        rows = latest_first(codes, likelihood.strata, rows)
    values = np.empty(n)
    offset = np.empty(n)
    prior = np.empty(n)
    for i in range(n):
        values[i] = codes[rows[i]]
        offset[i] = likelihood.offset[rows[i]]
        prior[i] = likelihood.weights[rows[i]] if is_weighted else 1.0
    # Outside a Cox model no codes are passed, which gives risk sets with no events.
    sets = _sample_risk_sets(likelihood, values if is_cox else values[:0], rows)
    log_weights = prior if is_weighted else prior[:0]
    if is_cox:
        _decode_events(y, rows, prior, sets.first_rows, values)
        log_weights = mean_over_ties(sets, prior) if is_weighted else log_weights
    excess, limits = _find_excess(values, 1.0 if likelihood.kind == LOGISTIC else 1e300)
    given = likelihood.kind, likelihood.dispersion, rows, values, offset, prior, log_weights
    each_row = (np.empty(n), np.empty(n), np.empty(n))
    events = len(sets.share)
    each_event = np.empty(events), np.empty(events)
    return Sample(*given, excess, limits, sets, *each_row, *each_event, np.empty(n + 1))


@internal
def _sample_risk_sets(likelihood: Likelihood, codes: np.ndarray, rows: np.ndarray) -> RiskSets:
    """Return the risk sets of the sorted `rows`, whose survival codes are `codes`."""
    strata = np.zeros(len(codes), np.int64)
    entries = np.zeros(len(codes), np.int64)
    for i in range(len(codes) if len(likelihood.strata) else 0):
        strata[i] = likelihood.strata[rows[i]]
    for i in range(len(codes) if len(likelihood.entries) else 0):
        # A row must enter before its own time, even if a simulation has given it an earlier one.
        entries[i] = min(likelihood.entries[rows[i]], int(abs(codes[i])) - 1)
    return risk_sets(codes, strata, entries)


@internal
def _decode_events(
    y: np.ndarray, rows: np.ndarray, prior: np.ndarray, first_rows: np.ndarray, values: np.ndarray
) -> None:
    """Turn a survival sample's codes, in `values`, into event indicators plus their tilts.

    Adding a constant to a stratum's eta must change nothing. So the stratum's total tilt is taken
    back from its events.
    """
    is_event = np.zeros(len(rows))
    for stratum in range(len(first_rows) - 1):
        events = tilts = 0.0
        for i in range(first_rows[stratum], first_rows[stratum + 1]):
            is_event[i] = values[i] > 0
            values[i] = (y[rows[i]] - values[i]) / TILT_UNIT
            events = events + prior[i] * is_event[i]
            tilts = tilts + prior[i] * values[i]
        share = tilts / max(events, 1e-300)
        for i in range(first_rows[stratum], first_rows[stratum + 1]):
            values[i] = values[i] + is_event[i] * (1 - share) if events else 0.0


@internal
def _find_excess(y: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the `excess` and `limits` of a `Sample` whose response ranges from 0 to `most`."""
    excess = np.zeros(len(y))
    limits = np.zeros(len(y))
    count = 0
    for i in range(len(y)):
        if not 0 <= y[i] <= most:
            excess[i] = y[i] if y[i] < 0 else y[i] - most
            limits[i] = np.log(MOST_PULL / abs(excess[i]))
            count = len(y)  # one excess is enough to return the arrays in full
    return excess[:count], limits[:count]


@internal
def arranged(Xt: np.ndarray, sample: Sample) -> np.ndarray:
    """Return Xt, of shape (columns, all rows), cut down to the sample's rows and in their order."""
    if sample.kind != COX and len(sample.rows) == Xt.shape[1]:
        return Xt
    sample_Xt = np.empty((len(Xt), len(sample.rows)))
    rows = sample.rows
    for j in range(len(Xt)):
        for i in range(len(rows)):
            sample_Xt[j, i] = Xt[j, rows[i]]
    return sample_Xt


@internal
def evaluate(sample: Sample, eta: np.ndarray) -> float:
    """Return -2 log likelihood at eta, up to a constant, and fill in the sample's derivatives."""
    if sample.kind == LOGISTIC:
        loss = _logistic(sample, eta)
    elif sample.kind == COUNTS:
        loss = _counts(sample, eta)
    else:
        loss = _cox(sample, eta)
    return loss + _fade(sample, eta)


@internal
def curved(sample: Sample, Zt: np.ndarray) -> np.ndarray:
    """Return each row of Zt times minus the Hessian in eta, where the sample was last evaluated.

    The product of the result with Zt' is the information.
    """
    products = np.empty_like(Zt)
    n = Zt.shape[1]
    weights = sample.weights
    risks = sample.risks
    inverses = sample.inverses
    event_sums = np.empty(len(inverses))
    hazards = sample.hazards
    for a in range(len(Zt)):
        z = Zt[a]
        row = products[a]
        if sample.kind != COX:
            for i in range(n):
                row[i] = weights[i] * z[i]
            continue
        for i in range(n):
            row[i] = risks[i] * z[i]
        sum_at_risk(sample.sets, row, event_sums, sample.running)
        for e in range(len(inverses)):
            event_sums[e] *= inverses[e] * hazards[e]
        sum_over_events(sample.sets, event_sums, row, sample.running)
        for i in range(n):
            row[i] = weights[i] * z[i] - risks[i] * row[i]
    return products


@kernel
def derivatives(
    likelihood: Likelihood, y: np.ndarray, Zt: np.ndarray, eta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the log-likelihood of all of y, and the score and information of the features Zt."""
    sample = sample_of(likelihood, y, np.arange(len(y)))
    value = -evaluate(sample, eta[sample.rows]) / 2
    sample_Zt = arranged(Zt, sample)
    return (
        value,
        np.dot(sample_Zt, sample.residuals),
        np.dot(curved(sample, sample_Zt), sample_Zt.T),
    )


@kernel
def all_residuals(likelihood: Likelihood, Y: np.ndarray, etas: np.ndarray) -> np.ndarray:
    """Return each response's log-likelihood gradient in eta, at its own row of `etas`."""
    residuals = np.empty_like(Y)
    eta = np.empty(Y.shape[1])
    all_rows = np.arange(Y.shape[1])
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], all_rows)
        for i, row in enumerate(sample.rows):
            eta[i] = etas[b, row]
        evaluate(sample, eta)
        for i, row in enumerate(sample.rows):
            residuals[b, row] = sample.residuals[i]
    return residuals


@internal
def exp(x: float) -> float:
    """Return exp(x), to about 1e-13 within FARTHEST of 0, in arithmetic that vectorises.

    The C library's exp does not vectorise. This sums a series for exp(x / 1024), and squares it ten
    times.
    """
    r = x * (1 / 1024)
    e = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    e = r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * e))))) + 1
    for _ in range(10):
        e *= e
    return e


@internal
def _sum_of_logs(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted sum of the logarithms of `values`. Empty `weights` count as all 1.

    With no weights, one logarithm serves a product of many values. Each value must then be within a
    factor of 1e100 of 1.
    """
    total = 0.0
    product = 1.0
    if len(weights):
        for i in range(len(values)):
            total += weights[i] * np.log(values[i])
        return total
    for value in values:
        product *= value
        if not 1e-200 < product < 1e200:
            total = total + np.log(product)
            product = 1.0
    return total + np.log(product)


@internal
def _fade(sample: Sample, eta: np.ndarray) -> float:
    """Take back the pull of each excess that has carried its row past the limit.

    Correct the sample's derivatives, and return the amount to add to -2 log likelihood.

    The pull falls linearly to 0 as the linear predictor goes from the limit to FADING beyond it.
    `faded` is the share that is taken back, and the loss gains its integral.
    """
    excess = sample.excess
    limits = sample.limits
    offset = sample.offset
    prior = sample.prior
    residuals = sample.residuals
    weights = sample.weights
    loss = 0.0
    for i in range(len(excess)):
        sign = 1.0 if excess[i] > 0 else -1.0
        past = max(sign * (offset[i] + eta[i]) - limits[i], 0.0)
        faded = min(past / FADING, 1.0)
        pull = prior[i] * excess[i]
        residuals[i] -= pull * faded
        weights[i] += abs(pull) / FADING * (past > 0) * (past < FADING)
        loss += abs(pull) * faded * (past - faded * FADING / 2)
    return 2 * loss


@internal
def _logistic(sample: Sample, eta: np.ndarray) -> float:
    """Return the logistic -2 log likelihood, and fill in the sample's derivatives."""
    y = sample.y
    prior = sample.prior
    denominators = sample.risks
    residuals = sample.residuals
    weights = sample.weights
    loss = 0.0
    for i in range(len(y)):
        # These are the odds of the less likely outcome, which cannot overflow.
        odds = exp(max(-abs(eta[i]), -FARTHEST))
        denominators[i] = 1 + odds
        larger_probability = 1 / (1 + odds)
        residuals[i] = prior[i] * (y[i] - (1.0 if eta[i] > 0 else odds) * larger_probability)
        weights[i] = prior[i] * odds * larger_probability * larger_probability
        loss += prior[i] * (max(eta[i], 0.0) - y[i] * eta[i])
    return 2 * (loss + _sum_of_logs(denominators, sample.log_weights))


@internal
def _counts(sample: Sample, eta: np.ndarray) -> float:
    """Return the counts' -2 log likelihood, and fill in the sample's derivatives.

    The counts are Poisson if the dispersion is 0, and otherwise negative binomial.
    """
    y = sample.y
    offset = sample.offset
    means = sample.risks
    dispersion = sample.dispersion
    residuals = sample.residuals
    weights = sample.weights
    prior = sample.prior
    loss = total = 0.0
    for i in range(len(y)):
        log_mean = min(offset[i] + eta[i], FARTHEST)
        means[i] = mean = exp(max(log_mean, -FARTHEST))
        share = 1 / (1 + dispersion * mean)
        curvature = max(1 + dispersion * y[i], 0.1)  # a tilted count can be negative
        residuals[i] = prior[i] * (y[i] - mean) * share
        weights[i] = prior[i] * mean * share * curvature * share
        loss = loss - prior[i] * y[i] * log_mean
        total = total + prior[i] * mean
    if dispersion == 0:
        return 2 * (loss + total)
    for i in range(len(y)):
        loss += prior[i] * (y[i] + 1 / dispersion) * np.log(1 + dispersion * means[i])
    return 2 * loss


@internal
def _cox(sample: Sample, eta: np.ndarray) -> float:
    """Return Cox's -2 log partial likelihood, and fill in the sample's derivatives."""
    y = sample.y
    risks = sample.risks
    inverses = sample.inverses
    weights = sample.weights
    prior = sample.prior
    hazards = sample.hazards
    sets = sample.sets
    residuals = sample.residuals
    largest_eta = -1e300  # taken from every eta, so that no risk overflows
    loss = 0.0
    event_weights = sample.log_weights
    for i in range(len(y)):
        largest_eta = max(largest_eta, eta[i])
    for i in range(len(y)):
        risks[i] = prior[i] * exp(max(eta[i] - largest_eta, -FARTHEST))
        loss -= prior[i] * y[i] * (eta[i] - largest_eta)
    # `inverses` holds each event's sum of risks, until the reciprocals are taken below.
    sum_at_risk(sets, risks, inverses, sample.running)
    shares = sets.share
    without = sets.without
    # Subtracting the rows that have not entered can lose every digit, so each sum has a floor.
    # The floor is one of its own terms: that of the first event at its time.
    for e in range(len(inverses)):
        inverses[e] = max(inverses[e], shares[e] * risks[without[e]])
    loss += _sum_of_logs(inverses, event_weights)
    for e in range(len(inverses)):
        hazards[e] = inverses[e] = 1 / inverses[e]
    for e in range(len(event_weights)):
        hazards[e] *= event_weights[e]
    sum_over_events(sets, hazards, weights, sample.running)
    for i in range(len(y)):
        weights[i] *= risks[i]
        residuals[i] = prior[i] * y[i] - weights[i]
    return 2 * loss
