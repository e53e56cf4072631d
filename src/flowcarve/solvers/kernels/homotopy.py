"""The exact lasso path for a few columns, by principal pivoting on the Gram matrix X'X.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1. Correlated columns make coordinate descent
crawl. This method takes one pivot each time a column enters or leaves, whatever the correlation.

Each fold has a tableau of p + 2 rows, which start as X'X, X'y and zeros. With r and d its last two
rows, r - penalty * d is the coefficient of an active column and the gradient of an inactive one.
`signs` holds the sign of each active coefficient, and 0 for an inactive one.

A column is active if it is in the model. The gradient is X'(y - X beta). A column enters when its
gradient reaches the penalty in size, and leaves when its coefficient reaches 0.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel


@kernel
def coefficients(gram: np.ndarray, scores: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the lasso's coefficients, of shape (responses, m, p).

    Each response has a row of `scores`, its X'y, and a row of m decreasing `penalties`.
    """
    count, p = scores.shape
    beta = np.zeros((count, penalties.shape[1], p))
    tableau = np.empty((1, p + 2, p))  # all the rows count as a single fold, numbered 0
    signs = np.empty((1, p))
    column = np.empty(p)
    grams = gram.reshape(1, p, p)
    for b in range(count):
        _reset_tableaus(tableau, signs, grams, scores[b].reshape(1, p))
        for m in range(penalties.shape[1]):
            _lower_penalty(tableau, signs, grams, 0, penalties[b, m], column, beta[b, m])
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
    """Return, for each response, the index of the alpha with the least cross-validated loss.

    The loss is the sum over folds of beta' test_gram beta - beta' target. `scores` and `targets`
    are (batch, folds, p), and fold f's penalty is alpha times `rows[f]`. A response stops early
    once the index `wanted` has lost, and then gets the best index so far. Pass -1 to try every
    alpha.

    `grams` and `scores` are X'X and X'y on each fold's training rows, of which there are `rows[f]`.
    `test_grams` and `targets` are X'X and 2 X'y on its test rows, both divided by the same number.
    So the loss is the test error, less that of the empty model.
    """
    count, folds, p = scores.shape
    tableau = np.empty((folds, p + 2, p))
    signs = np.empty((folds, p))
    column = np.empty(p)
    beta = np.empty(p)
    best = np.zeros(count, np.int64)
    for b in range(count):
        _reset_tableaus(tableau, signs, grams, scores[b])
        least = 1e300
        for m in range(alphas.shape[1]):
            loss = 0.0
            for f in range(folds):
                _lower_penalty(tableau, signs, grams, f, alphas[b, m] * rows[f], column, beta)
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


@internal
def _reset_tableaus(
    tableau: np.ndarray, signs: np.ndarray, grams: np.ndarray, scores: np.ndarray
) -> None:
    """Set every fold's tableau and signs to those of the empty model."""
    folds, p = signs.shape
    for f in range(folds):
        for k in range(p):
            for i in range(p):
                tableau[f, k, i] = grams[f, k, i]
            tableau[f, p, k] = scores[f, k]
            tableau[f, p + 1, k] = 0.0
            signs[f, k] = 0.0


@internal
def _lower_penalty(
    tableau: np.ndarray,
    signs: np.ndarray,
    grams: np.ndarray,
    f: int,
    penalty: float,
    column: np.ndarray,
    beta: np.ndarray,
) -> None:
    """Lower fold f's penalty to `penalty`, and write its solution to `beta`.

    `column` is scratch space of length p.
    """
    p = len(beta)
    for _ in range(50 * p):
        for i in range(p):  # the penalty at which each column would enter or leave
            r = tableau[f, p, i]
            d = tableau[f, p + 1, i]
            sign = signs[f, i]
            # Solve |r - penalty * d| = penalty to enter, or r - penalty * d = 0 to leave.
            numerator = abs(r) if sign == 0 else -sign * r
            denominator = (1 + d if r > 0 else 1 - d) if sign == 0 else -sign * d
            column[i] = numerator / max(denominator, 1e-12) if denominator > 1e-12 else 0.0
        j, event = -1, penalty  # the next column to change, and the penalty at which it does
        for i in range(p):
            # A column in the span of the active ones never enters.
            if column[i] > event and (
                signs[f, i] != 0 or tableau[f, i, i] > 1e-10 * grams[f, i, i] > 0
            ):
                j, event = i, column[i]
        if j < 0:
            break
        # Pivot on column j. One of these two signs is 0.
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
