"""Likelihoods of a linear predictor eta, with their derivatives: logistic, counts and Cox.

They share one type, so that each kernel that fits them is compiled once for all.

A response may be tilted: see `models.tilted`. A tilted 0 can be negative, and a fit that isolates
such rows, as of a rare level, would then gain without end. So the pull of what lies outside the
response's range fades, once the row's mean is under 1 / MOST_PULL of it.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.risk_sets import (
    RiskSets,
    latest_first,
    mean_over_ties,
    risk_sets,
    sum_at_risk,
    sum_over_events,
)

LOGISTIC, COUNTS, COX = range(3)
MOST_PULL = 30.0
FADING = 2.0  # the stretch of eta over which the pull fades
TILT_UNIT = 2.0**-12  # a survival response is tilted by adding this much of the tilt to its code
FARTHEST = 150.0  # eta counts as no further from 0 than this


class Likelihood(NamedTuple):
    """Counts have the mean m = exp(offset + eta), and the variance m + dispersion * m^2.

    The last three are empty, or have an entry for each row. A row counts `weights` times. A
    logistic response is its share of successes. See `solvers.kernels.risk_sets` for the others.
    """

    kind: int
    offset: np.ndarray
    dispersion: float
    weights: np.ndarray = np.empty(0)
    strata: np.ndarray = np.empty(0, np.int64)
    entries: np.ndarray = np.empty(0, np.int64)


def weights_of(likelihood: Likelihood) -> np.ndarray:
    """For each row, even if none were given."""
    return likelihood.weights if len(likelihood.weights) else np.ones(len(likelihood.offset))


class Sample(NamedTuple):
    """Some rows of one response, in the order `rows`, with room for what `evaluate` finds.

    `residuals` is the log-likelihood's gradient in eta. Minus its Hessian is diag(`weights`), less
    a term for each event in a Cox model: see `curved`.
    """

    kind: int
    dispersion: float
    rows: np.ndarray
    y: np.ndarray  # in a Cox model, 1 for an event and else 0, plus any tilt
    offset: np.ndarray
    prior: np.ndarray  # the rows' own weights
    log_weights: np.ndarray  # of the logarithms in the loss. It is empty if they are all 1.
    excess: np.ndarray  # of y, beyond its range. It is empty if no row has any.
    limits: np.ndarray  # on the log mean, in the direction of the excess
    sets: RiskSets
    residuals: np.ndarray
    weights: np.ndarray
    risks: np.ndarray  # the row's weight times exp(eta), to a common factor
    inverses: np.ndarray  # of each event's sum of risks
    hazards: np.ndarray  # the same, times the event's weight
    running: np.ndarray


@kernel
def sample_of(likelihood: Likelihood, y: np.ndarray, rows: np.ndarray) -> Sample:
    n, timed, is_weighted = len(rows), likelihood.kind == COX, len(likelihood.weights) > 0
    codes = np.rint(y) if timed else y
    if timed:
        rows = latest_first(codes, likelihood.strata, rows)
    own, offset, prior = np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        own[i], offset[i] = codes[rows[i]], likelihood.offset[rows[i]]
        prior[i] = likelihood.weights[rows[i]] if is_weighted else 1.0
    sets = _risk_sets(likelihood, own if timed else own[:0], rows)
    log_weights = prior if is_weighted else prior[:0]
    if timed:
        _decode(y, rows, prior, sets.first_rows, own)
        log_weights = mean_over_ties(sets, prior) if is_weighted else log_weights
    excess, limits = _outside(own, 1.0 if likelihood.kind == LOGISTIC else 1e300)
    given = likelihood.kind, likelihood.dispersion, rows, own, offset, prior, log_weights
    each_row, events = (np.empty(n), np.empty(n), np.empty(n)), len(sets.share)
    each_event = np.empty(events), np.empty(events)
    return Sample(*given, excess, limits, sets, *each_row, *each_event, np.empty(n + 1))


@kernel
def _risk_sets(likelihood: Likelihood, codes: np.ndarray, rows: np.ndarray) -> RiskSets:
    strata, entries = np.zeros(len(codes), np.int64), np.zeros(len(codes), np.int64)
    for i in range(len(codes) if len(likelihood.strata) else 0):
        strata[i] = likelihood.strata[rows[i]]
    for i in range(len(codes) if len(likelihood.entries) else 0):
        entries[i] = min(likelihood.entries[rows[i]], int(abs(codes[i])) - 1)  # y may be shuffled
    return risk_sets(codes, strata, entries)


@kernel
def _decode(
    y: np.ndarray, rows: np.ndarray, prior: np.ndarray, first_rows: np.ndarray, own: np.ndarray
) -> None:
    """Turn a survival sample's codes into its events, plus their tilts.

    Adding a constant to a stratum's eta must change nothing, so its events take back the tilts.
    """
    is_event = np.zeros(len(rows))
    for block in range(len(first_rows) - 1):
        events = tilts = 0.0
        for i in range(first_rows[block], first_rows[block + 1]):
            is_event[i], own[i] = own[i] > 0, (y[rows[i]] - own[i]) / TILT_UNIT
            events, tilts = events + prior[i] * is_event[i], tilts + prior[i] * own[i]
        share = tilts / max(events, 1e-300)
        for i in range(first_rows[block], first_rows[block + 1]):
            own[i] = own[i] + is_event[i] * (1 - share) if events else 0.0


@kernel
def _outside(y: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    excess, limits, count = np.zeros(len(y)), np.zeros(len(y)), 0
    for i in range(len(y)):
        if not 0 <= y[i] <= most:
            excess[i] = y[i] if y[i] < 0 else y[i] - most
            limits[i], count = np.log(MOST_PULL / abs(excess[i])), len(y)
    return excess[:count], limits[:count]


@kernel
def arranged(Xt: np.ndarray, sample: Sample) -> np.ndarray:
    """Xt, shape (columns, all rows), for the sample's rows."""
    if sample.kind != COX and len(sample.rows) == Xt.shape[1]:
        return Xt
    found, rows = np.empty((len(Xt), len(sample.rows))), sample.rows
    for j in range(len(Xt)):
        for i in range(len(rows)):
            found[j, i] = Xt[j, rows[i]]
    return found


@kernel
def evaluate(sample: Sample, eta: np.ndarray) -> float:
    """-2 log likelihood, up to a constant. It fills in the sample's derivatives."""
    if sample.kind == LOGISTIC:
        loss = _logistic(sample, eta)
    elif sample.kind == COUNTS:
        loss = _counts(sample, eta)
    else:
        loss = _cox(sample, eta)
    return loss + _fade(sample, eta)


@kernel
def curved(sample: Sample, Zt: np.ndarray) -> np.ndarray:
    """Each row of Zt times minus the Hessian in eta, where it was last evaluated.

    Its product with Zt' is the information.
    """
    found, n = np.empty_like(Zt), Zt.shape[1]
    weights, risks, inverses = sample.weights, sample.risks, sample.inverses
    each_event, hazards = np.empty(len(inverses)), sample.hazards
    for a in range(len(Zt)):
        z, row = Zt[a], found[a]
        if sample.kind != COX:
            for i in range(n):
                row[i] = weights[i] * z[i]
            continue
        for i in range(n):
            row[i] = risks[i] * z[i]
        sum_at_risk(sample.sets, row, each_event, sample.running)
        for e in range(len(inverses)):
            each_event[e] *= inverses[e] * hazards[e]
        sum_over_events(sample.sets, each_event, row, sample.running)
        for i in range(n):
            row[i] = weights[i] * z[i] - risks[i] * row[i]
    return found


@kernel
def derivatives(
    likelihood: Likelihood, y: np.ndarray, Zt: np.ndarray, eta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood of all rows, and the score and the information of the rows of Zt."""
    sample = sample_of(likelihood, y, np.arange(len(y)))
    value, own = -evaluate(sample, eta[sample.rows]) / 2, arranged(Zt, sample)
    return value, np.dot(own, sample.residuals), np.dot(curved(sample, own), own.T)


@kernel
def all_residuals(likelihood: Likelihood, Y: np.ndarray, etas: np.ndarray) -> np.ndarray:
    """For each response, at its own row of `etas`."""
    found, eta, every = np.empty_like(Y), np.empty(Y.shape[1]), np.arange(Y.shape[1])
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], every)
        for i, row in enumerate(sample.rows):
            eta[i] = etas[b, row]
        evaluate(sample, eta)
        for i, row in enumerate(sample.rows):
            found[b, row] = sample.residuals[i]
    return found


@kernel
def exp(x: float) -> float:
    """To about 1e-13 within FARTHEST of 0, in arithmetic that vectorises. libm's does not."""
    r = x * (1 / 1024)
    e = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    e = r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * e))))) + 1
    for _ in range(10):
        e *= e
    return e


@kernel
def _sum_of_logs(values: np.ndarray, weights: np.ndarray) -> float:
    """With no weights, one logarithm serves many values. Each must be within 1e100 times of 1."""
    total, product = 0.0, 1.0
    if len(weights):
        for i in range(len(values)):
            total += weights[i] * np.log(values[i])
        return total
    for value in values:
        product *= value
        if not 1e-200 < product < 1e200:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@kernel
def _fade(sample: Sample, eta: np.ndarray) -> float:
    """Take back the pull of each excess that has carried its row past the limit."""
    excess, limits, offset, prior = sample.excess, sample.limits, sample.offset, sample.prior
    residuals, weights, loss = sample.residuals, sample.weights, 0.0
    for i in range(len(excess)):
        sign = 1.0 if excess[i] > 0 else -1.0
        past = max(sign * (offset[i] + eta[i]) - limits[i], 0.0)
        faded, pull = min(past / FADING, 1.0), prior[i] * excess[i]
        residuals[i] -= pull * faded
        weights[i] += abs(pull) / FADING * (past > 0) * (past < FADING)
        loss += abs(pull) * faded * (past - faded * FADING / 2)
    return 2 * loss


@kernel
def _logistic(sample: Sample, eta: np.ndarray) -> float:
    y, prior, sums = sample.y, sample.prior, sample.risks
    residuals, weights, loss = sample.residuals, sample.weights, 0.0
    for i in range(len(y)):
        odds = exp(max(-abs(eta[i]), -FARTHEST))
        sums[i], larger = 1 + odds, 1 / (1 + odds)
        residuals[i] = prior[i] * (y[i] - (1.0 if eta[i] > 0 else odds) * larger)
        weights[i] = prior[i] * odds * larger * larger
        loss += prior[i] * (max(eta[i], 0.0) - y[i] * eta[i])
    return 2 * (loss + _sum_of_logs(sums, sample.log_weights))


@kernel
def _counts(sample: Sample, eta: np.ndarray) -> float:
    y, offset, means, dispersion = sample.y, sample.offset, sample.risks, sample.dispersion
    residuals, weights, prior = sample.residuals, sample.weights, sample.prior
    loss = total = 0.0
    for i in range(len(y)):
        log_mean = min(offset[i] + eta[i], FARTHEST)
        means[i] = mean = exp(max(log_mean, -FARTHEST))
        share, curvature = 1 / (1 + dispersion * mean), max(1 + dispersion * y[i], 0.1)  # if tilted
        residuals[i] = prior[i] * (y[i] - mean) * share
        weights[i] = prior[i] * mean * share * curvature * share
        loss, total = loss - prior[i] * y[i] * log_mean, total + prior[i] * mean
    if dispersion == 0:
        return 2 * (loss + total)
    for i in range(len(y)):
        loss += prior[i] * (y[i] + 1 / dispersion) * np.log(1 + dispersion * means[i])
    return 2 * loss


@kernel
def _cox(sample: Sample, eta: np.ndarray) -> float:
    y, risks, inverses, weights = sample.y, sample.risks, sample.inverses, sample.weights
    prior, hazards, sets, residuals = sample.prior, sample.hazards, sample.sets, sample.residuals
    top, loss, event_weights = -1e300, 0.0, sample.log_weights
    for i in range(len(y)):
        top = max(top, eta[i])
    for i in range(len(y)):
        risks[i] = prior[i] * exp(max(eta[i] - top, -FARTHEST))
        loss -= prior[i] * y[i] * (eta[i] - top)
    sum_at_risk(sets, risks, inverses, sample.running)
    shares, without = sets.share, sets.without
    for e in range(len(inverses)):  # taking off the rows that have not entered can lose every digit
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
