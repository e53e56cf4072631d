"""The exact lasso path for a few columns, by principal pivoting on the Gram matrix.

Correlated columns make coordinate descent crawl; this takes one pivot for each change of the
support, whatever the correlation. The tableau has p + 2 rows. With r and d its last two,
r - penalty * d is the coefficient of an active column and the gradient of an inactive one.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel


@kernel
def coefficients(gram: np.ndarray, scores: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The solution for each row of `scores` = X'y, at each of its decreasing `penalties`."""
    count, p = scores.shape
    beta = np.zeros((count, penalties.shape[1], p))
    tableau, signs = np.empty((1, p + 2, p)), np.empty((1, p))
    column, grams = np.empty(p), gram.reshape(1, p, p)
    for b in range(count):
        _start(tableau, signs, grams, scores[b].reshape(1, p))
        for m in range(penalties.shape[1]):
            _advance(tableau, signs, grams, 0, penalties[b, m], column, beta[b, m])
    return beta


@kernel
def best_penalties(
    grams: np.ndarray,
    test_grams: np.ndarray,
    rows: np.ndarray,
    scores: np.ndarray,
    targets: np.ndarray,
    alphas: np.ndarray,
    wanted: int,
) -> np.ndarray:
    """For each response, the alpha with the least sum over folds of b' test_gram b - b' target.

    scores and targets are (batch, folds, p). A response stops once `wanted` (-1 for none) has lost.
    """
    count, folds, p = scores.shape
    tableau, signs = np.empty((folds, p + 2, p)), np.empty((folds, p))
    column, beta, best = np.empty(p), np.empty(p), np.zeros(count, np.int64)
    for b in range(count):
        _start(tableau, signs, grams, scores[b])
        least = 1e300
        for m in range(alphas.shape[1]):
            loss = 0.0
            for f in range(folds):
                _advance(tableau, signs, grams, f, alphas[b, m] * rows[f], column, beta)
                for j in range(p):
                    if beta[j] != 0:
                        fitted = 0.0
                        for k in range(p):
                            fitted += test_grams[f, j, k] * beta[k]
                        loss += beta[j] * (fitted - targets[b, f, j])
            if loss < least:
                best[b], least = m, loss
            if 0 <= wanted <= m and best[b] != wanted:
                break
    return best


@kernel
def _start(tableau: np.ndarray, signs: np.ndarray, grams: np.ndarray, scores: np.ndarray) -> None:
    folds, p = signs.shape
    for f in range(folds):
        for k in range(p):
            for i in range(p):
                tableau[f, k, i] = grams[f, k, i]
            tableau[f, p, k], tableau[f, p + 1, k], signs[f, k] = scores[f, k], 0.0, 0.0


@kernel
def _advance(
    tableau: np.ndarray,
    signs: np.ndarray,
    grams: np.ndarray,
    f: int,
    penalty: float,
    column: np.ndarray,
    beta: np.ndarray,
) -> None:
    """Lower fold f's penalty to `penalty`, and write its solution to `beta`."""
    p = len(beta)
    for _ in range(50 * p):
        for i in range(p):  # the penalty at which each column would enter or leave
            r, d, sign = tableau[f, p, i], tableau[f, p + 1, i], signs[f, i]
            top = abs(r) if sign == 0 else -sign * r
            bottom = (1 + d if r > 0 else 1 - d) if sign == 0 else -sign * d
            column[i] = top / max(bottom, 1e-12) if bottom > 1e-12 else 0.0
        j, event = -1, penalty
        for i in range(p):
            # A column in the span of the active ones never enters.
            if column[i] > event and (
                signs[f, i] != 0 or tableau[f, i, i] > 1e-10 * grams[f, i, i] > 0
            ):
                j, event = i, column[i]
        if j < 0:
            break
        leaving = signs[f, j]
        entering = 0.0 if leaving else np.sign(tableau[f, p, j])
        inverse = 1 / tableau[f, j, j]
        for i in range(p):
            column[i] = tableau[f, j, i]
            tableau[f, p + 1, i] -= leaving * column[i]
            tableau[f, j, i] = 0.0
        tableau[f, j, j] = 1.0
        for k in range(p + 2):
            factor = tableau[f, k, j] * inverse
            for i in range(p):
                tableau[f, k, i] -= factor * column[i]
            tableau[f, k, j] = factor
        for i in range(p):
            tableau[f, p + 1, i] += entering * tableau[f, j, i]
        signs[f, j] = entering
    for i in range(p):
        beta[i] = abs(signs[f, i]) * (tableau[f, p, i] - penalty * tableau[f, p + 1, i])
