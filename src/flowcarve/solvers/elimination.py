"""Greedy searches among the columns of a least-squares fit.

`neighbours` searches forwards for columns that predict a tested term, and uses X alone. `survivors`
eliminates weak columns backwards, for many responses at once. With `target="adjusted"`, each term
is reported from a model that has both sets of columns: see docs/method.md.

A column's z is its coefficient divided by that coefficient's standard error.
"""

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, batches, project_out

SPANNED = 1e-8  # the squared length that is left of a unit column, if others span it
RIDGE = 1e-7  # gives a z of 0 to a unit column that others span, so that it is dropped first
TIE_BREAK = 1e-6  # of two equal columns the later is dropped first, whatever the rounding
MOST_VALUES = 2_000_000  # entries of Gram matrices that are held in memory at once


def neighbours(
    model: Floats, is_tested: Bools, X: Floats, rows: int, threshold: float, most: int
) -> list[int]:
    """Return up to `most` columns of X that predict the tested columns of `model`.

    Each step adds the column with the largest partial correlation r with a tested one, as long as
    r^2 times the rows that are left is over the `threshold`. All columns have length 1.

    `is_tested` marks the tested columns of `model`. The rows that are left are `rows`, less one for
    each column that the correlation adjusts for. The result holds indices into X.
    """
    chosen: list[int] = []
    while len(chosen) < most and is_tested.any() and X.size:
        Z = np.hstack([model, X[:, chosen]])
        residuals = project_out(X, linalg.orth(Z, 1e-9))
        # Row j of the pseudo-inverse is what the other columns leave of column j, rescaled.
        tested = np.linalg.pinv(Z, 1e-9)[np.flatnonzero(is_tested)]
        # For each column x of X, `along` is its squared length in that direction, and `across` is
        # its squared length outside Z. Their sum is what Z without column j leaves of x.
        along = (tested @ X) ** 2 / np.maximum((tested**2).sum(axis=1, keepdims=True), SPANNED)
        across = (residuals**2).sum(axis=0)
        r_squared = np.where(across > SPANNED, along / (along + across + SPANNED), 0).max(axis=0)
        if (rows - Z.shape[1] + 1) * r_squared.max() <= threshold:
            break
        chosen.append(int(r_squared.argmax()))
    return chosen


def survivors(gram: Floats, scores: Floats, start: Bools, threshold: float, most: float) -> Bools:
    """Return the columns that each response has left after a backward elimination.

    A response begins with the columns in its row of `start`. It drops its weakest while that
    one's z^2 is under the `threshold`, or while it has over `most`. `scores` is X'y / sigma for
    each response, and `gram` is X'X.
    """
    # This is the most columns that any response starts with.
    width = int(start.sum(axis=1).max(initial=0))
    surviving = np.zeros_like(start)
    if not width:
        return surviving
    # `rows` indexes some of the responses, and not rows of the data.
    for rows in batches(np.arange(len(start)), max(MOST_VALUES // width**2, 1)):
        # Put each response's starting columns first. Any others pad its matrix with an identity.
        columns = np.argsort(~start[rows], axis=1, kind="stable")[:, :width]
        is_in = start[rows[:, None], columns]
        grams = gram[columns[:, :, None], columns[:, None]] * (is_in[:, :, None] & is_in[:, None])
        grams[:, range(width), range(width)] += np.where(is_in, RIDGE, 1)
        starting_scores = scores[rows[:, None], columns] * is_in
        left = _eliminate(np.linalg.inv(grams), starting_scores, is_in, threshold, most)
        surviving[rows[:, None], columns] = left
    return surviving


def _eliminate(
    inverses: Floats, scores: Floats, is_in: Bools, threshold: float, most: float
) -> Bools:
    """Return the mask `is_in` after elimination, given each response's inverse Gram matrix.

    Dropping a column subtracts an outer product f f' from the inverse. The inverse is never
    updated: only each step's vector f is stored, in `factors`.
    """
    count, width = is_in.shape
    every = np.arange(count)
    is_in = is_in.copy()
    factors = np.zeros_like(inverses)
    # In the subscripts, b is a response, j and k are columns, and s is an earlier step.
    estimates = np.einsum("bjk,bk->bj", inverses, scores)
    variances = np.einsum("bjj->bj", inverses).copy()
    tie_breaks = 1 - TIE_BREAK * np.arange(width)
    for step in range(width):
        z_squared = np.where(is_in, tie_breaks * estimates**2 / variances.clip(1e-12), np.inf)
        weakest = z_squared.argmin(axis=1)
        drops = (z_squared[every, weakest] < threshold) | (is_in.sum(axis=1) > most)
        if not drops.any():
            break
        # f is the weakest column's row of the current inverse, over the root of its diagonal entry.
        # It is 0 for a response that drops nothing.
        earlier_updates = np.einsum("bs,bsk->bk", factors[every, :step, weakest], factors[:, :step])
        root = np.sqrt(variances[every, weakest].clip(1e-12))[:, None]
        factor = drops[:, None] * (inverses[every, weakest] - earlier_updates) / root
        factors[:, step] = factor
        estimates -= factor * estimates[every, weakest, None] / root
        variances -= factor**2
        is_in[every[drops], weakest[drops]] = False
    return is_in
