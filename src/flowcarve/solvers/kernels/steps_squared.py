"""Stepwise least squares from the Gram matrix G of unit columns. No step looks at a row.

With A the columns in the model, a fit keeps G_AA^-1 and G_AA^-1 G_A. A column enters or leaves by
a rank-one change of both, as in the sweep operator (Goodnight, 1979).
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.steps import Search, best_move, open_moves, quadratic_form

COLLINEAR = 1e-11  # what is left of a unit column, squared


class Sweep(NamedTuple):
    """The columns in the model have the first slots, in no order."""

    columns: np.ndarray  # the column in each slot
    slots: np.ndarray  # and each such column's slot
    inverse: np.ndarray  # (slots, slots)
    mixes: np.ndarray  # (slots, p): each column's regression on those in the model
    beta: np.ndarray  # by slot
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
    """The terms that each response ends with. `errors` has each one's RSS at the start.

    From the full model, `starts` has its coefficients and `inverse` is G^-1. From the empty one, it
    has the scores X'y. `degrees_of_freedom` is that of the empty model.
    """
    p, most, terms = len(gram), search.most_columns, len(search.starts) - 1
    whole = np.zeros(most, np.int64), np.zeros(p, np.int64)
    squares = np.zeros((most, most)), np.zeros((most, p))
    fit = Sweep(*whole, *squares, np.zeros(most), np.zeros(p), np.zeros(p))
    chosen = np.full((len(starts), terms), search.full)
    allowed, worth = np.zeros(terms, np.bool_), np.zeros(terms)
    widest = np.diff(search.starts).max()
    block, vector = np.empty((widest, widest)), np.empty(widest)
    _, slots, own_inverse, _, beta, scores, rests = fit
    for b in range(len(starts)):
        count, active, rss = _start(fit, search.full, inverse, starts[b]), chosen[b], errors[b]
        floor = 1e-14 * rss + 1e-300
        for _ in range(search.steps):
            open_moves(search, active, count, allowed)
            for t in range(terms):
                if allowed[t]:
                    first, stop = search.starts[t], search.starts[t + 1]
                    if stop - first > 1:
                        change = _change(fit, gram, count, first, stop, active[t], block, vector)
                    else:  # the same, without the cost of a call
                        a = slots[first]
                        top = beta[a] if active[t] else scores[first]
                        bottom = own_inverse[a, a] if active[t] else rests[first]
                        change = top**2 / bottom if bottom > COLLINEAR else -1.0
                    allowed[t] = change >= 0
                    smaller = max(rss if active[t] else rss - change, floor)
                    worth[t] = rows * np.log1p(max(change, 0.0) / smaller)
            t = best_move(search, active, allowed, worth, rows, degrees_of_freedom - count)
            if t < 0:
                break
            for j in range(search.starts[t], search.starts[t + 1]):
                if active[t]:
                    rss, count = rss + _drop(fit, count, j), count - 1
                else:
                    rss, count = max(rss - _add(fit, gram, count, j), floor), count + 1
            active[t] = not active[t]
    return chosen


@kernel
def _start(fit: Sweep, full: bool, inverse: np.ndarray, start: np.ndarray) -> int:
    p = len(start)
    for j in range(p):
        fit.scores[j], fit.rests[j] = (0.0, 0.0) if full else (start[j], 1.0)
    if not full:
        return 0
    for j in range(p):
        fit.columns[j], fit.slots[j], fit.beta[j] = j, j, start[j]
        for k in range(p):
            fit.inverse[j, k], fit.mixes[j, k] = inverse[j, k], j == k
    return p


@kernel
def _change(
    fit: Sweep,
    gram: np.ndarray,
    count: int,
    first: int,
    stop: int,
    leaving: bool,
    block: np.ndarray,
    vector: np.ndarray,
) -> float:
    """How much a term lowers the RSS, or -1 if it is collinear with the model."""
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


@kernel
def _add(fit: Sweep, gram: np.ndarray, count: int, j: int) -> float:
    """Column j takes slot `count`. Returns the fall in the RSS."""
    p, row, own = len(gram), fit.mixes[count], fit.inverse[count]
    for k in range(p):
        row[k] = gram[j, k]
    for a in range(count):
        own[a], source = fit.mixes[a, j], gram[fit.columns[a]]
        for k in range(p):
            row[k] -= own[a] * source[k]
    rest = max(row[j], COLLINEAR)
    slope = fit.scores[j] / rest
    for k in range(p):
        fit.scores[k] -= slope * row[k]
        fit.rests[k] -= row[k] ** 2 / rest
        row[k] /= rest
    for a in range(count):
        weight = own[a]
        fit.beta[a] -= weight * slope
        for k in range(p):
            fit.mixes[a, k] -= weight * row[k]
        for c in range(count):
            fit.inverse[a, c] += weight * own[c] / rest
    for a in range(count):
        fit.inverse[a, count] = own[a] = -own[a] / rest
    own[count], fit.beta[count], fit.columns[count], fit.slots[j] = 1 / rest, slope, j, count
    return slope**2 * rest


@kernel
def _drop(fit: Sweep, count: int, j: int) -> float:
    """The last slot's column takes j's place. Returns the rise in the RSS."""
    slot, last, p = fit.slots[j], count - 1, len(fit.scores)
    row, own, slope = fit.mixes[slot], fit.inverse[slot], fit.beta[slot]
    rest = 1 / own[slot]
    for k in range(p):
        fit.scores[k] += row[k] * slope * rest
        fit.rests[k] += row[k] ** 2 * rest
    for a in range(count):
        if a != slot:
            weight = own[a] * rest
            fit.beta[a] -= weight * slope
            for k in range(p):
                fit.mixes[a, k] -= weight * row[k]
            for c in range(count):
                fit.inverse[a, c] -= weight * own[c]
    for k in range(p):
        row[k] = fit.mixes[last, k]
    for a in range(count):
        own[a] = fit.inverse[last, a]
    for a in range(count):
        fit.inverse[a, slot] = fit.inverse[a, last]
    fit.beta[slot], fit.columns[slot] = fit.beta[last], fit.columns[last]
    fit.slots[fit.columns[slot]] = slot
    return slope**2 * rest
