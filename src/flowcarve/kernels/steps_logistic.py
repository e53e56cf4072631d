"""Stepwise logistic regression by Newton's method.

Refitting every candidate would be slow. Each first gets a hopeful guess of its worth, from its Wald
or score statistic, and is fitted only if that guess would make it the best move.
"""

import numpy as np

from flowcarve.kernels.lanes import kernel
from flowcarve.kernels.steps import KNOWN_SIGMA, Search, best_move, open_moves, quadratic_form

LEAST_OF_WALD = 0.4  # the likelihood ratio is taken to be at least this share of Wald's statistic
MOST_OF_SCORE = 2.5  # and at most this multiple of the score statistic
SETTLED = 1e-4  # of the deviance still to be gained
RIDGE = 1e-9  # times the rows; it keeps a separated fit's information invertible


@kernel
def search_all(search: Search, Xt: np.ndarray, fixed: int, Y: np.ndarray) -> np.ndarray:
    """The terms that each response ends with. The first `fixed` rows of Xt are in every model."""
    terms = len(search.starts) - 1
    chosen, allowed = np.full((len(Y), terms), search.full), np.zeros(terms, np.bool_)
    for b in range(len(Y)):
        y, active = Y[b], chosen[b]
        columns = _columns(search, active, fixed)
        beta = np.zeros(len(Xt))
        deviance = _fit(Xt, columns, y, beta)
        for _ in range(search.steps):
            open_moves(search, active, len(columns) - fixed, allowed)
            worth, betas = _guesses(search, Xt, fixed, columns, y, beta, active, allowed)
            fitted = np.zeros(terms, np.bool_)
            while True:
                t = best_move(search, active, allowed, worth, KNOWN_SIGMA, KNOWN_SIGMA)
                if t < 0 or fitted[t]:
                    break
                active[t] = not active[t]
                found = _fit(Xt, _columns(search, active, fixed), y, betas[t])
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
    Xt: np.ndarray,
    fixed: int,
    columns: np.ndarray,
    y: np.ndarray,
    beta: np.ndarray,
    active: np.ndarray,
    allowed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each allowed move's hopeful worth, and where its fit should start. Bars collinear terms."""
    n, k = len(y), len(columns)
    residuals, weights, Zt = np.empty(n), np.empty(n), _rows(Xt, columns)
    _evaluate(Zt, y, beta[columns], residuals, weights)
    cross = np.dot(_weighted(Zt, weights), Xt.T)
    inverse = np.empty((k, k))
    for a in range(k):
        for c in range(k):
            inverse[a, c] = cross[a, columns[c]]
    _invert(inverse, RIDGE * n)
    mixes, slots = np.dot(inverse, cross), np.zeros(len(Xt), np.int64)
    for a in range(k):
        slots[columns[a]] = a
    worth, betas = np.zeros(len(active)), np.zeros((len(active), len(Xt)))
    for t in np.flatnonzero(allowed):
        first, size = fixed + search.starts[t], search.starts[t + 1] - search.starts[t]
        block, vector = np.empty((size, size)), np.empty(size)
        for j in columns:
            betas[t, j] = 0.0 if first <= j < first + size else beta[j]
        for i in range(size):
            vector[i] = beta[first + i] if active[t] else np.dot(Xt[first + i], residuals)
            for j in range(size):
                if active[t]:
                    block[i, j] = inverse[slots[first + i], slots[first + j]]
                    continue
                entry = 0.0
                for r in range(n):
                    entry += Xt[first + i, r] * weights[r] * Xt[first + j, r]
                for a in range(k):
                    entry -= cross[a, first + i] * mixes[a, first + j]
                block[i, j] = entry
        statistic = quadratic_form(block, vector, size, 0.0 if active[t] else 10 * RIDGE * n)
        worth[t] = max(statistic, 0.0) * (LEAST_OF_WALD if active[t] else MOST_OF_SCORE)
        allowed[t] = active[t] or statistic >= 0
    return worth, betas


@kernel
def _fit(Xt: np.ndarray, columns: np.ndarray, y: np.ndarray, beta: np.ndarray) -> float:
    """The least deviance with these columns. It starts from `beta`, and leaves the fit there."""
    n, Zt, own = len(y), _rows(Xt, columns), beta[columns]
    residuals, weights = np.empty(n), np.empty(n)
    deviance = _evaluate(Zt, y, own, residuals, weights)
    if deviance > 2 * np.log(2) * n:  # no fit at all is a better start
        own[:] = 0
        deviance = _evaluate(Zt, y, own, residuals, weights)
    for _ in range(50 if len(columns) else 0):
        gradient, information = np.dot(Zt, residuals), np.dot(_weighted(Zt, weights), Zt.T)
        _invert(information, RIDGE * n)
        step = np.dot(information, gradient)
        gain = np.dot(step, gradient)
        if gain < SETTLED:
            own, deviance = own + step, deviance - gain
            break
        for _ in range(30):
            found = _evaluate(Zt, y, own + step, residuals, weights)
            if found <= deviance:
                break
            step /= 2
        own, deviance = own + step, found
    for a in range(len(columns)):
        beta[columns[a]] = own[a]
    return deviance


@kernel
def _evaluate(
    Zt: np.ndarray, y: np.ndarray, beta: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> float:
    """The deviance. Fills in y - p and p (1 - p)."""
    eta, loss, product = np.zeros(len(y)), 0.0, 1.0
    for a in range(len(beta)):
        for i in range(len(y)):
            eta[i] += beta[a] * Zt[a, i]
    for i in range(len(y)):
        odds = np.exp(-abs(eta[i]))
        p = (1.0 if eta[i] > 0 else odds) / (1 + odds)
        residuals[i], weights[i] = y[i] - p, odds / (1 + odds) ** 2
        loss, product = loss + max(eta[i], 0.0) - y[i] * eta[i], product * (1 + odds)
        if product > 1e250:  # one logarithm serves many rows
            loss, product = loss + np.log(product), 1.0
    return 2 * (loss + np.log(product))


@kernel
def _rows(Xt: np.ndarray, columns: np.ndarray) -> np.ndarray:
    Zt = np.empty((len(columns), Xt.shape[1]))
    for a in range(len(columns)):
        for i in range(Xt.shape[1]):
            Zt[a, i] = Xt[columns[a], i]
    return Zt


@kernel
def _weighted(Zt: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found = np.empty_like(Zt)
    for a in range(len(Zt)):
        for i in range(len(weights)):
            found[a, i] = Zt[a, i] * weights[i]
    return found


@kernel
def _invert(matrix: np.ndarray, ridge: float) -> None:
    """Gauss-Jordan elimination in place, of a positive definite matrix plus `ridge`."""
    k = len(matrix)
    for j in range(k):
        pivot = 1 / (max(matrix[j, j], 0.0) + ridge)
        matrix[j, j] = 1.0
        for c in range(k):
            matrix[j, c] *= pivot
        for a in range(k):
            if a != j:
                factor, matrix[a, j] = matrix[a, j], 0.0
                for c in range(k):
                    matrix[a, c] -= factor * matrix[j, c]
