"""The rule of a stepwise search, shared by each family's kernel.

A term is a run of columns that enter or leave together, and a move adds or drops one term. A term's
worth is the fall in -2 log likelihood from the model without it to the model with it. Moves are
judged by a criterion, -2 log likelihood plus a penalty for each column, or by p-values.

RSS is the residual sum of squares.
"""

import math
from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel

KNOWN_SIGMA = 1e6  # degrees of freedom at which F is chi-squared
LEAST_GAIN = 1e-7  # a move must lower the criterion by this much, as in R's step()


class Search(NamedTuple):
    """The terms and the settings of a stepwise search.

    Attributes:
        starts: Term t has the columns from `starts[t]` up to `starts[t + 1]`.
        pairs: Each row is (child, parent). A child, such as an interaction, needs its parents.
        full: Whether the search starts from every term, and not from none.
        forward: Whether terms may enter.
        backward: Whether terms may leave.
        penalty: The cost of each column, on the scale of -2 log likelihood.
        alpha: If it is above 0, p-values are compared with it, and `penalty` is not used.
        steps: The most moves that are made.
        forced: Whether to take the best move even if the criterion gets worse.
        most_columns: The most columns that the model's terms may have.
    """

    starts: np.ndarray
    pairs: np.ndarray
    full: bool
    forward: bool
    backward: bool
    penalty: float
    alpha: float
    steps: int
    forced: bool
    most_columns: int


@internal
def open_moves(search: Search, active: np.ndarray, columns: int, allowed: np.ndarray) -> None:
    """Mark in `allowed` the terms that may enter or leave.

    `active` marks the terms in the model, which have `columns` columns. A child needs its parents.
    """
    for t in range(len(active)):
        has_room = columns + search.starts[t + 1] - search.starts[t] <= search.most_columns
        allowed[t] = search.backward if active[t] else search.forward and has_room
    for child, parent in search.pairs:
        if active[child]:
            allowed[parent] = False
        if not active[parent]:
            allowed[child] = False


@internal
def best_move(
    search: Search,
    active: np.ndarray,
    allowed: np.ndarray,
    worth: np.ndarray,
    rows: float,
    degrees_of_freedom: float,
) -> int:
    """Return the term to add or drop, or -1 if the search should stop.

    `worth` is the fall in -2 log likelihood that each term gives. For an F-test it is read as rows
    * log(RSS without the term / RSS with it). `degrees_of_freedom` are those of the present model's
    residuals.
    """
    best = -1
    # A move's cost is the rise in the criterion. By p-values, it is log(p / alpha) to enter and
    # log(alpha / p) to leave. So a good move has a negative cost, and must beat `least`.
    least = 1e300 if search.forced else -LEAST_GAIN
    for leaving in (True, False):  # in a tie, a term leaves
        sign = 1.0 if leaving else -1.0
        for t in range(len(active)):
            if not allowed[t] or active[t] != leaving:
                continue
            size = search.starts[t + 1] - search.starts[t]
            if search.alpha > 0:
                residual_df = degrees_of_freedom if leaving else degrees_of_freedom - size
                cost = sign * (
                    np.log(search.alpha) - log_f_tail(worth[t] / rows, size, residual_df)
                )
            else:
                cost = sign * (worth[t] - search.penalty * size)
            if cost < least - 1e-9:  # in a tie, the first move stands, whatever the rounding
                best, least = t, cost
        if search.alpha > 0 and best >= 0:  # by p-values, nothing enters while a term can leave
            break
    return best


def best_moves(
    search: Search, active: np.ndarray, is_barred: np.ndarray, worths: np.ndarray
) -> np.ndarray:
    """Return the best move of each of a batch of searches by likelihood, or -1 if it should stop.

    The arrays have a row for each search. A term that `is_barred` may not move.
    """
    moves = np.empty(len(active), np.int64)
    allowed = np.empty(active.shape[1], np.bool_)
    _best_moves(search, active, active @ np.diff(search.starts), is_barred, worths, allowed, moves)
    return moves


@kernel
def _best_moves(
    search: Search,
    active: np.ndarray,
    columns: np.ndarray,
    is_barred: np.ndarray,
    worths: np.ndarray,
    allowed: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Fill in `moves`. Each model has `columns` columns, and `allowed` is scratch space."""
    for b in range(len(moves)):
        open_moves(search, active[b], columns[b], allowed)
        for t in range(len(allowed)):
            allowed[t] = allowed[t] and not is_barred[b, t]
        # With so many rows and degrees of freedom, an F-test is the chi-squared test.
        moves[b] = best_move(search, active[b], allowed, worths[b], KNOWN_SIGMA, KNOWN_SIGMA)


@internal
def log_f_tail(log_ratio: float, size: int, degrees_of_freedom: float) -> float:
    """Return the log p-value of an F-test, from log(RSS without the term / RSS with it).

    The term has `size` columns, and `degrees_of_freedom` are those of the residuals with it. The
    p-value is the regularised incomplete beta function I_x(a, b).
    """
    if log_ratio < 1e-14:
        return 0.0
    a = degrees_of_freedom / 2
    b = size / 2
    x = np.exp(-log_ratio)
    rest = -np.expm1(-log_ratio)
    log_factor = (
        math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - a * log_ratio + b * np.log(rest)
    )
    # The fraction converges quickly only for a small x. Otherwise use I_x(a, b) = 1 - I_(1-x)(b,
    # a).
    if x < (a + 1) / (a + b + 2):
        return log_factor + np.log(_beta_fraction(a, b, x) / a)
    return np.log1p(-np.exp(log_factor) * _beta_fraction(b, a, rest) / b)


@kernel
def log_f_tails(log_ratios: np.ndarray, sizes: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """Return the F-tests' log p-values for `log_ratios` of shape (responses, terms).

    Each term is added alone to a model whose residuals have `degrees_of_freedom`.
    """
    log_p_values = np.empty_like(log_ratios)
    for b in range(len(log_p_values)):
        for t in range(len(sizes)):
            log_p_values[b, t] = log_f_tail(
                log_ratios[b, t], sizes[t], degrees_of_freedom - sizes[t]
            )
    return log_p_values


@internal
def _beta_fraction(a: float, b: float, x: float) -> float:
    """Return the incomplete beta function's continued fraction (DLMF 8.17.22).

    It has the form 1 / (1 + d1 / (1 + d2 / ...)).
    """
    # These are the last two convergents, scaled so that the latest has a denominator of 1.
    top = 1.0
    last_top = 0.0
    last_bottom = 1.0
    for k in range(1, 2_000):
        m = k // 2
        numerator = m * (b - m) if k % 2 == 0 else -(a + m) * (a + b + m)
        d = numerator * x / ((a + k - 1) * (a + k))
        bottom = 1 + d * last_bottom
        new_top = (top + d * last_top) / bottom
        last_top = top / bottom
        last_bottom = 1 / bottom
        top = new_top
        if k % 2 == 0 and abs(top - last_top * bottom) < 1e-13 * abs(top):
            break
    return top


@internal
def quadratic_form(matrix: np.ndarray, vector: np.ndarray, size: int, least: float) -> float:
    """Return vector' matrix^-1 vector, using and overwriting the first `size` entries of each.

    Return -1 if the matrix is singular, which means that a pivot is at most `least`.
    """
    total = 0.0
    for j in range(size):
        if matrix[j, j] <= least:
            return -1.0
        total += vector[j] ** 2 / matrix[j, j]
        for i in range(j + 1, size):
            factor = matrix[i, j] / matrix[j, j]
            vector[i] -= factor * vector[j]
            for k in range(j + 1, size):
                matrix[i, k] -= factor * matrix[j, k]
    return total
