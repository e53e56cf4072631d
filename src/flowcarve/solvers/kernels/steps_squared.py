"""Stepwise least squares from the Gram matrix G of unit columns. No step looks at a row.

With A the columns in the model, a fit keeps G_AA^-1 and G_AA^-1 G_A, where G_A is those rows of G.
A column enters or leaves by a rank-one change of both, as in the sweep operator (Goodnight, 1979).
RSS is the residual sum of squares, and `count` is the number of columns in the model.

A `Search` holds the rule. Its term t has the columns from `search.starts[t]` up to `search.starts[t
+ 1]`. `active` marks the terms in the model, and `open_moves` marks in `allowed` those that may
enter or leave. A term's worth is rows * log(RSS without it / RSS with it). From the worths,
`best_move` returns the term to move, or -1 to stop.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.steps import Search, best_move, open_moves, quadratic_form

COLLINEAR = 1e-11  # a unit column is collinear if the model leaves no more of its squared length


class Sweep(NamedTuple):
    """The state of a least-squares fit. The model's columns have the first slots, in no order.

    A slot is a place in the arrays that describe the model's columns. There are p columns in all.
    """

    columns: np.ndarray  # the column in each slot
    slots: np.ndarray  # the slot of each column that is in the model
    inverse: np.ndarray  # (slots, slots): G_AA^-1
    mixes: np.ndarray  # (slots, p): each column's regression on those in the model
    beta: np.ndarray  # the coefficient in each slot
    scores: np.ndarray  # each column's product with the residual
    rests: np.ndarray  # the squared length that the model leaves of each column


@kernel
def search_all(
    search: Search,
    gram: np.ndarray,
    inverse: np.ndarray,
    starts: np.ndarray,
    errors: np.ndarray,
    rows: int,
    degrees_of_freedom: int,
) -> np.ndarray:
    """Return a mask (responses, terms) of the terms that each response's search ends with.

    `errors` has each response's RSS at the start. In a search from the full model, `starts` has
    that model's coefficients and `inverse` is G^-1. In one from the empty model, `starts` has the
    scores X'y. `degrees_of_freedom` are those of the empty model's residuals.
    """
    p = len(gram)
    most = search.most_columns
    terms = len(search.starts) - 1
    index_arrays = np.zeros(most, np.int64), np.zeros(p, np.int64)
    matrices = np.zeros((most, most)), np.zeros((most, p))
    fit = Sweep(*index_arrays, *matrices, np.zeros(most), np.zeros(p), np.zeros(p))
    chosen = np.full((len(starts), terms), search.full)
    allowed = np.zeros(terms, np.bool_)
    worth = np.zeros(terms)
    widest = 0
    for t in range(terms):  # `np.diff` would take two seconds to compile
        widest = max(widest, search.starts[t + 1] - search.starts[t])
    block = np.empty((widest, widest))
    vector = np.empty(widest)
    _, slots, model_inverse, _, beta, scores, rests = fit
    for b in range(len(starts)):
        count = _reset_fit(fit, search.full, inverse, starts[b])
        active = chosen[b]
        rss = errors[b]
        floor = 1e-14 * rss + 1e-300  # keeps the RSS of an exact fit above 0
        for _ in range(search.steps):
            open_moves(search, active, count, allowed)
            for t in range(terms):
                if allowed[t]:
                    first, stop = search.starts[t], search.starts[t + 1]
                    if stop - first > 1:
                        change = _rss_change(
                            fit, gram, count, first, stop, active[t], block, vector
                        )
                    else:  # one column's change, without the cost of a call
                        a = slots[first]
                        numerator = beta[a] if active[t] else scores[first]
                        denominator = model_inverse[a, a] if active[t] else rests[first]
                        change = numerator**2 / denominator if denominator > COLLINEAR else -1.0
                    allowed[t] = change >= 0
                    rss_with_term = max(rss if active[t] else rss - change, floor)
                    worth[t] = rows * np.log1p(max(change, 0.0) / rss_with_term)
            t = best_move(search, active, allowed, worth, rows, degrees_of_freedom - count)
            if t < 0:
                break
            for j in range(search.starts[t], search.starts[t + 1]):
                if active[t]:
                    rss = rss + _drop_column(fit, count, j)
                    count = count - 1
                else:
                    rss = max(rss - _add_column(fit, gram, count, j), floor)
                    count = count + 1
            active[t] = not active[t]
    return chosen


@internal
def _reset_fit(fit: Sweep, full: bool, inverse: np.ndarray, start: np.ndarray) -> int:
    """Set `fit` to the full or the empty model, and return its number of columns."""
    p = len(start)
    for j in range(p):
        fit.scores[j], fit.rests[j] = (0.0, 0.0) if full else (start[j], 1.0)
    if not full:
        return 0
    for j in range(p):
        fit.columns[j] = j
        fit.slots[j] = j
        fit.beta[j] = start[j]
        for k in range(p):
            fit.inverse[j, k] = inverse[j, k]
            fit.mixes[j, k] = j == k
    return p


@internal
def _rss_change(
    fit: Sweep,
    gram: np.ndarray,
    count: int,
    first: int,
    stop: int,
    leaving: bool,
    block: np.ndarray,
    vector: np.ndarray,
) -> float:
    """Return how much a term lowers the RSS, or -1 if it is collinear with the model.

    The term has the columns from `first` up to `stop`. `block` and `vector` are scratch space.

    The change is vector' block^-1 vector. For a term that is `leaving`, these are its coefficients
    and its block of G_AA^-1. For one that enters, they are its columns' products with the residual,
    and the Gram matrix of what the model leaves of those columns.
    """
    for i in range(first, stop):
        vector[i - first] = fit.beta[fit.slots[i]] if leaving else fit.scores[i]
        for j in range(first, stop):
            if leaving:
                entry = fit.inverse[fit.slots[i], fit.slots[j]]
            elif i == j:
                entry = fit.rests[i]
            else:
                entry = gram[i, j]
                for a in range(count):
                    entry -= gram[i, fit.columns[a]] * fit.mixes[a, j]
            block[i - first, j - first] = entry
    return quadratic_form(block, vector, stop - first, COLLINEAR)


@internal
def _add_column(fit: Sweep, gram: np.ndarray, count: int, j: int) -> float:
    """Add column j to the model, in slot `count`, and return the fall in the RSS."""
    p = len(gram)
    row = fit.mixes[count]
    inverse_row = fit.inverse[count]
    for k in range(p):
        row[k] = gram[j, k]
    for a in range(count):
        inverse_row[a] = fit.mixes[a, j]
        source = gram[fit.columns[a]]
        for k in range(p):
            row[k] -= inverse_row[a] * source[k]
    # `row` holds each column's product with what the model leaves of column j, and `inverse_row`
    # holds column j's regression on the model. `slope` is its new coefficient.
    rest = max(row[j], COLLINEAR)
    slope = fit.scores[j] / rest
    for k in range(p):
        fit.scores[k] -= slope * row[k]
        fit.rests[k] -= row[k] ** 2 / rest
        row[k] /= rest
    for a in range(count):
        weight = inverse_row[a]
        fit.beta[a] -= weight * slope
        for k in range(p):
            fit.mixes[a, k] -= weight * row[k]
        for c in range(count):
            fit.inverse[a, c] += weight * inverse_row[c] / rest
    for a in range(count):
        fit.inverse[a, count] = inverse_row[a] = -inverse_row[a] / rest
    inverse_row[count] = 1 / rest
    fit.beta[count] = slope
    fit.columns[count] = j
    fit.slots[j] = count
    return slope**2 * rest


@internal
def _drop_column(fit: Sweep, count: int, j: int) -> float:
    """Drop column j and return the rise in the RSS. The last slot's column takes its place."""
    slot = fit.slots[j]
    last = count - 1
    p = len(fit.scores)
    row = fit.mixes[slot]
    inverse_row = fit.inverse[slot]
    slope = fit.beta[slot]
    rest = 1 / inverse_row[slot]  # the squared length that the other columns leave of column j
    for k in range(p):
        fit.scores[k] += row[k] * slope * rest
        fit.rests[k] += row[k] ** 2 * rest
    for a in range(count):
        if a != slot:
            weight = inverse_row[a] * rest
            fit.beta[a] -= weight * slope
            for k in range(p):
                fit.mixes[a, k] -= weight * row[k]
            for c in range(count):
                fit.inverse[a, c] -= weight * inverse_row[c]
    for k in range(p):
        row[k] = fit.mixes[last, k]
    for a in range(count):
        inverse_row[a] = fit.inverse[last, a]
    for a in range(count):
        fit.inverse[a, slot] = fit.inverse[a, last]
    fit.beta[slot] = fit.beta[last]
    fit.columns[slot] = fit.columns[last]
    fit.slots[fit.columns[slot]] = slot
    return slope**2 * rest
