"""Stepwise regression for any `Likelihood`, by Newton's method.

A move adds or drops one term, whose worth is the fall in -2 log likelihood that it gives. Refitting
every candidate would be slow. Each first gets an optimistic guess of its worth, from its Wald or
score statistic, and is fitted only if that guess would make it the best move.

A `Search` holds the rule. Its term t has the columns from `starts[t]` up to `starts[t + 1]`,
counted after the fixed ones. `active` marks the terms in the model, and `open_moves` marks in
`allowed` those that may move. `best_move` returns a term, or -1 to stop.

A `Sample` is one response, and `arranged` puts the features in the order of its rows. `evaluate`
returns its deviance, -2 log likelihood, at a linear predictor. `fit` returns the least deviance of
some columns, and overwrites the coefficients that it starts from.
"""

import numpy as np

from flowcarve.solvers.kernels.fits import crossed, fit, predictor, score_statistic
from flowcarve.solvers.kernels.lanes import internal, kernel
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
    """Return a mask (responses, terms) of the terms that each response's search ends with.

    `features` is (columns, rows). Its first `fixed` columns are in every model.
    """
    terms = len(search.starts) - 1
    chosen = np.full((len(Y), terms), search.full)
    allowed = np.zeros(terms, np.bool_)
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], np.arange(Y.shape[1]))
        active = chosen[b]
        Xt = arranged(features, sample)
        columns = _model_columns(search, active, fixed)
        beta = np.zeros(len(Xt))
        deviance_at_zero = evaluate(sample, np.zeros(Y.shape[1]))
        deviance = fit(sample, Xt, columns, beta)
        for _ in range(search.steps):
            open_moves(search, active, len(columns) - fixed, allowed)
            worth, betas = _guess_worths(search, sample, Xt, fixed, columns, beta, active, allowed)
            fitted = np.zeros(terms, np.bool_)
            while True:  # replace guesses by fits, until the best move is one that was fitted
                # With so many rows and degrees of freedom, an F-test is the chi-squared test.
                t = best_move(search, active, allowed, worth, KNOWN_SIGMA, KNOWN_SIGMA)
                if t < 0 or fitted[t]:
                    break
                if active[t] and evaluate(sample, predictor(Xt, betas[t])) > deviance_at_zero:
                    betas[t, :] = 0  # coefficients of 0 are a better start
                active[t] = not active[t]
                new_deviance = fit(sample, Xt, _model_columns(search, active, fixed), betas[t])
                active[t] = not active[t]
                worth[t] = new_deviance - deviance if active[t] else deviance - new_deviance
                fitted[t] = True
            if t < 0:
                break
            deviance += worth[t] if active[t] else -worth[t]
            active[t] = not active[t]
            columns = _model_columns(search, active, fixed)
            beta = betas[t]
    return chosen


@internal
def _model_columns(search: Search, active: np.ndarray, fixed: int) -> np.ndarray:
    """Return the indices of the `fixed` columns and of the `active` terms' columns."""
    used = np.ones(fixed + search.starts[-1], np.bool_)
    for t in range(len(active)):
        for j in range(search.starts[t], search.starts[t + 1]):
            used[fixed + j] = active[t]
    return np.flatnonzero(used)


@internal
def _guess_worths(
    search: Search,
    sample: Sample,
    Xt: np.ndarray,
    fixed: int,
    columns: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    allowed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each allowed move's optimistic worth, and the coefficients to start its fit from.

    A term that is collinear with the model is removed from `allowed`.
    """
    # `inverse` is the model's inverse information. `cross` is the information between its columns
    # and every column, and `mixes` is the product of the two.
    inverse, cross, mixes = crossed(sample, Xt, columns, beta)
    slots = np.zeros(len(Xt), np.int64)  # the place in `inverse` of each of the model's columns
    for a in range(len(columns)):
        slots[columns[a]] = a
    worth = np.zeros(len(active))
    betas = np.zeros((len(active), len(Xt)))
    for t in np.flatnonzero(allowed):
        first, stop = fixed + search.starts[t], fixed + search.starts[t + 1]
        for j in columns:
            betas[t, j] = 0.0 if first <= j < stop else beta[j]
        if active[t]:
            term_slots = slice(slots[first], slots[first] + stop - first)
            block = inverse[term_slots, term_slots].copy()
            vector = beta[first:stop].copy()
            # Wald's statistic is vector' block^-1 vector. A singular block gives -1.
            worth[t] = LEAST_OF_WALD * max(quadratic_form(block, vector, stop - first, 0.0), 0.0)
            continue
        score = score_statistic(sample, Xt[first:stop], cross[:, first:stop], mixes[:, first:stop])
        worth[t] = MOST_OF_SCORE * max(score, 0.0)
        allowed[t] = score >= 0  # the statistic of a collinear term is -1
    return worth, betas
