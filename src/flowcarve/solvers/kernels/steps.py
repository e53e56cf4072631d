"""The rule of a stepwise search, shared by each family's kernel."""

import math
from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel

KNOWN_SIGMA = 1e6  # degrees of freedom at which F is chi-squared
LEAST_GAIN = 1e-7  # of the criterion, as in R's step()


class Search(NamedTuple):
    """Term t has columns `starts[t]` to `starts[t + 1]`. A row of `pairs` is (child, parent)."""

    starts: np.ndarray
    pairs: np.ndarray
    full: bool  # start from every term
    forward: bool
    backward: bool
    penalty: float  # for each column, on the scale of -2 log likelihood
    alpha: float  # if above 0, p-values against this decide instead
    steps: int
    forced: bool  # take the best step even if the criterion gets worse
    most_columns: int


@kernel
def open_moves(search: Search, active: np.ndarray, columns: int, allowed: np.ndarray) -> None:
    """Mark the terms that may enter or leave. A child needs its parents."""
    for t in range(len(active)):
        fits = columns + search.starts[t + 1] - search.starts[t] <= search.most_columns
        allowed[t] = search.backward if active[t] else search.forward and fits
    for child, parent in search.pairs:
        if active[child]:
            allowed[parent] = False
        if not active[parent]:
            allowed[child] = False


@kernel
def best_move(
    search: Search,
    active: np.ndarray,
    allowed: np.ndarray,
    worth: np.ndarray,
    rows: float,
    degrees_of_freedom: float,
) -> int:
    """The term to add or drop, or -1. `worth` is the fall in -2 log likelihood that each gives.

    A term's worth is read as rows * log(RSS without it / RSS with it), for an F-test. `degrees_of_freedom` is
    that of the present model's residuals.
    """
    best, least = -1, 1e300 if search.forced else -LEAST_GAIN
    for leaving in (True, False):  # in a tie, a term leaves
        sign = 1.0 if leaving else -1.0
        for t in range(len(active)):
            if not allowed[t] or active[t] != leaving:
                continue
            size = search.starts[t + 1] - search.starts[t]
            if search.alpha > 0:
                left = degrees_of_freedom if leaving else degrees_of_freedom - size
                cost = sign * (np.log(search.alpha) - log_f_tail(worth[t] / rows, size, left))
            else:
                cost = sign * (worth[t] - search.penalty * size)
            if cost < least - 1e-9:
                best, least = t, cost
        if search.alpha > 0 and best >= 0:  # by p-values, nothing enters while a term can leave
            break
    return best


@kernel
def log_f_tail(log_ratio: float, size: int, degrees_of_freedom: float) -> float:
    """The log p-value of an F-test, from log(RSS without the term / RSS with it)."""
    if log_ratio < 1e-14:
        return 0.0
    a, b, x, rest = degrees_of_freedom / 2, size / 2, np.exp(-log_ratio), -np.expm1(-log_ratio)
    front = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - a * log_ratio + b * np.log(rest)
    if x < (a + 1) / (a + b + 2):
        return front + np.log(_beta_fraction(a, b, x) / a)
    return np.log1p(-np.exp(front) * _beta_fraction(b, a, rest) / b)


@kernel
def log_f_tails(log_ratios: np.ndarray, sizes: np.ndarray, degrees_of_freedom: float) -> np.ndarray:
    """The same for a batch (rows) of single terms (columns), added to a model with `degrees_of_freedom`."""
    found = np.empty_like(log_ratios)
    for b in range(len(found)):
        for t in range(len(sizes)):
            found[b, t] = log_f_tail(log_ratios[b, t], sizes[t], degrees_of_freedom - sizes[t])
    return found


@kernel
def _beta_fraction(a: float, b: float, x: float) -> float:
    """1 / (1 + d1 / (1 + d2 / ...)), of the incomplete beta function (DLMF 8.17.22)."""
    top, last_top, last_bottom = 1.0, 0.0, 1.0  # the convergents, scaled to a denominator of 1
    for k in range(1, 2_000):
        m = k // 2
        d = (m * (b - m) if k % 2 == 0 else -(a + m) * (a + b + m)) * x / ((a + k - 1) * (a + k))
        bottom = 1 + d * last_bottom
        top, last_top, last_bottom = (top + d * last_top) / bottom, top / bottom, 1 / bottom
        if k % 2 == 0 and abs(top - last_top * bottom) < 1e-13 * abs(top):
            break
    return top


@kernel
def quadratic_form(matrix: np.ndarray, vector: np.ndarray, size: int, least: float) -> float:
    """vector' matrix^-1 vector in the first `size` entries, which it overwrites.

    It is -1 if the matrix is singular: if a pivot is under `least`.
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
