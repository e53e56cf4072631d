"""Greedy searches in least squares: forwards among the columns of X, and backwards for a batch."""

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, batches, project_out

SPANNED = 1e-8  # the squared length that is left of a unit column, if others span it
RIDGE = 1e-7  # on unit columns. It gives one that others span a z of 0, so that it goes first.
TIE_BREAK = 1e-6  # of two equal columns the later goes first, whatever the rounding
MOST_VALUES = 2_000_000  # held at once


def neighbours(
    model: Floats, is_tested: Bools, X: Floats, rows: int, threshold: float, most: int
) -> list[int]:
    """Return up to `most` columns of X that predict the tested columns of `model`.

    Each step adds the column with the largest partial correlation r with a tested one, as long as
    r^2 times the rows that are left is over the `threshold`. All columns have length 1.
    """
    found: list[int] = []
    while len(found) < most and is_tested.any() and X.size:
        Z = np.hstack([model, X[:, found]])
        rest = project_out(X, linalg.orth(Z, 1e-9))
        # Row j of the pseudo-inverse is what the other columns leave of column j, rescaled.
        own = np.linalg.pinv(Z, 1e-9)[np.flatnonzero(is_tested)]
        along = (own @ X) ** 2 / np.maximum((own**2).sum(axis=1, keepdims=True), SPANNED)
        across = (rest**2).sum(axis=0)
        squares = np.where(across > SPANNED, along / (along + across + SPANNED), 0).max(axis=0)
        if (rows - Z.shape[1] + 1) * squares.max() <= threshold:
            break
        found.append(int(squares.argmax()))
    return found


def survivors(gram: Floats, scores: Floats, start: Bools, threshold: float, most: float) -> Bools:
    """Return the columns that each response has left after a backward elimination.

    A response begins with the columns in its row of `start`. It drops its weakest while that
    one's z^2 is under the `threshold`, or while it has over `most`. `scores` is X'y / sigma for
    each response, and `gram` is X'X.
    """
    width = int(start.sum(axis=1).max(initial=0))
    found = np.zeros_like(start)
    if not width:
        return found
    for rows in batches(np.arange(len(start)), max(MOST_VALUES // width**2, 1)):
        columns = np.argsort(~start[rows], axis=1, kind="stable")[:, :width]
        is_in = start[rows[:, None], columns]
        grams = gram[columns[:, :, None], columns[:, None]] * (is_in[:, :, None] & is_in[:, None])
        grams[:, range(width), range(width)] += np.where(is_in, RIDGE, 1)
        own_scores = scores[rows[:, None], columns] * is_in
        left = _eliminated(np.linalg.inv(grams), own_scores, is_in, threshold, most)
        found[rows[:, None], columns] = left
    return found


def _eliminated(
    inverses: Floats, scores: Floats, is_in: Bools, threshold: float, most: float
) -> Bools:
    """Each step takes an outer product from the inverse. Only its factor is kept, in `taken`."""
    count, width = is_in.shape
    every, is_in, taken = np.arange(count), is_in.copy(), np.zeros_like(inverses)
    estimates = np.einsum("bjk,bk->bj", inverses, scores)
    variances = np.einsum("bjj->bj", inverses).copy()
    order = 1 - TIE_BREAK * np.arange(width)
    for step in range(width):
        squares = np.where(is_in, order * estimates**2 / variances.clip(1e-12), np.inf)
        weakest = squares.argmin(axis=1)
        drops = (squares[every, weakest] < threshold) | (is_in.sum(axis=1) > most)
        if not drops.any():
            break
        before = np.einsum("bs,bsk->bk", taken[every, :step, weakest], taken[:, :step])
        root = np.sqrt(variances[every, weakest].clip(1e-12))[:, None]
        taken[:, step] = factor = drops[:, None] * (inverses[every, weakest] - before) / root
        estimates -= factor * estimates[every, weakest, None] / root
        variances -= factor**2
        is_in[every[drops], weakest[drops]] = False
    return is_in
