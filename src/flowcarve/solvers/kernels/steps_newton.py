"""Stepwise regression for any `Likelihood`, by Newton's method.

Refitting every candidate would be slow. Each first gets a hopeful guess of its worth, from its Wald
or score statistic, and is fitted only if that guess would make it the best move.
"""

import numpy as np

from flowcarve.solvers.kernels.fits import crossed, fit, predictor, score_statistic
from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.likelihoods import Likelihood, Sample, arranged, evaluate, sample_of
from flowcarve.solvers.kernels.steps import (
    KNOWN_SIGMA,
    Search,
    best_move,
    open_moves,
    quadratic_form,
)

LEAST_OF_WALD = 0.4  # the likelihood ratio is taken to be at least this share of Wald's statistic
MOST_OF_SCORE = 2.5  # and at most this multiple of the score statistic


@kernel
def search_all(
    search: Search, likelihood: Likelihood, features: np.ndarray, fixed: int, Y: np.ndarray
) -> np.ndarray:
    """The terms that each response ends with. The first `fixed` features are in every model."""
    terms = len(search.starts) - 1
    chosen, allowed = np.full((len(Y), terms), search.full), np.zeros(terms, np.bool_)
    for b in range(len(Y)):
        sample, active = sample_of(likelihood, Y[b], np.arange(Y.shape[1])), chosen[b]
        Xt, columns = arranged(features, sample), _columns(search, active, fixed)
        beta, unfitted = np.zeros(len(Xt)), evaluate(sample, np.zeros(Y.shape[1]))
        deviance = fit(sample, Xt, columns, beta)
        for _ in range(search.steps):
            open_moves(search, active, len(columns) - fixed, allowed)
            worth, betas = _guesses(search, sample, Xt, fixed, columns, beta, active, allowed)
            fitted = np.zeros(terms, np.bool_)
            while True:
                t = best_move(search, active, allowed, worth, KNOWN_SIGMA, KNOWN_SIGMA)
                if t < 0 or fitted[t]:
                    break
                if active[t] and evaluate(sample, predictor(Xt, betas[t])) > unfitted:
                    betas[t, :] = 0  # no fit at all is a better start
                active[t] = not active[t]
                found = fit(sample, Xt, _columns(search, active, fixed), betas[t])
                active[t] = not active[t]
                worth[t], fitted[t] = found - deviance if active[t] else deviance - found, True
            if t < 0:
                break
            deviance += worth[t] if active[t] else -worth[t]
            active[t] = not active[t]
            columns, beta = _columns(search, active, fixed), betas[t]
    return chosen


@kernel
def _columns(search: Search, active: np.ndarray, fixed: int) -> np.ndarray:
    used = np.ones(fixed + search.starts[-1], np.bool_)
    for t in range(len(active)):
        for j in range(search.starts[t], search.starts[t + 1]):
            used[fixed + j] = active[t]
    return np.flatnonzero(used)


@kernel
def _guesses(
    search: Search,
    sample: Sample,
    Xt: np.ndarray,
    fixed: int,
    columns: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    allowed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each allowed move's hopeful worth, and where its fit should start. Bars collinear terms."""
    inverse, cross, mixes = crossed(sample, Xt, columns, beta)
    slots = np.zeros(len(Xt), np.int64)
    for a in range(len(columns)):
        slots[columns[a]] = a
    worth, betas = np.zeros(len(active)), np.zeros((len(active), len(Xt)))
    for t in np.flatnonzero(allowed):
        first, stop = fixed + search.starts[t], fixed + search.starts[t + 1]
        for j in columns:
            betas[t, j] = 0.0 if first <= j < stop else beta[j]
        if active[t]:
            own = slice(slots[first], slots[first] + stop - first)
            block, vector = inverse[own, own].copy(), beta[first:stop].copy()
            worth[t] = LEAST_OF_WALD * max(quadratic_form(block, vector, stop - first, 0.0), 0.0)
            continue
        score = score_statistic(sample, Xt[first:stop], cross[:, first:stop], mixes[:, first:stop])
        worth[t], allowed[t] = MOST_OF_SCORE * max(score, 0.0), score >= 0
    return worth, betas
