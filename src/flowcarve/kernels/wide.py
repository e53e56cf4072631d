"""The exact lasso path with more columns than rows: least-angle steps on the active set alone."""

import numpy as np

from flowcarve.kernels.lanes import kernel


@kernel
def path_fits(
    Xt: np.ndarray, y: np.ndarray, penalties: np.ndarray, test: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    """Follow the path of y on Xt (p, n) down the `penalties`.

    Returns the predictions for the rows of `test` (p, t), shape (penalties, t), and leaves the last
    penalty's coefficients in `beta`, which starts at zero.
    """
    p, n = Xt.shape
    fits = np.zeros((len(penalties), test.shape[1]))
    gradient, signs = np.dot(Xt, y), np.zeros(p)
    active, rows, inverse = (
        np.empty(n + 1, np.int64),
        np.empty((n + 1, n)),
        np.zeros((n + 1, n + 1)),
    )
    direction, slope = np.zeros(n + 1), np.zeros(p)
    spanned = np.zeros(p, np.bool_)  # by the active columns, so unable to enter
    k, m, level = 0, 0, 1.001 * max(np.abs(gradient).max(), penalties[0])
    for _ in range(100 * (n + len(penalties))):
        j, step = -1, level - penalties[m]
        for i in range(p):
            if signs[i] == 0 and not spanned[i]:
                for sign in (1.0, -1.0):
                    closing, gap = 1 - sign * slope[i], level - sign * gradient[i]
                    if closing > 1e-10 and gap < step * closing:
                        j, step = i, max(gap, 0.0) / closing
        for a in range(k):
            i = active[a]
            if signs[i] * direction[a] < 0 and -beta[i] / direction[a] < step:
                j, step = i, -beta[i] / direction[a]
        level -= step
        for a in range(k):
            beta[active[a]] += step * direction[a]
        for i in range(p):
            gradient[i] -= step * slope[i]
        if j < 0:
            for a in range(k):
                for t in range(test.shape[1]):
                    fits[m, t] += beta[active[a]] * test[active[a], t]
            m += 1
            if m == len(penalties):
                break
            continue
        if signs[j] != 0:
            k, signs[j], beta[j] = k - 1, 0.0, 0.0
            _leave(j, k, active, rows, inverse)
            spanned[:] = False
        elif k < n and _enter(Xt[j], k, rows, inverse):
            active[k], signs[j], k = j, np.sign(gradient[j]), k + 1
        else:
            spanned[j] = True
            continue
        for a in range(k):
            direction[a] = 0.0
            for c in range(k):
                direction[a] += inverse[a, c] * signs[active[c]]
        np.dot(Xt, np.dot(direction[:k], rows[:k]), slope)
    return fits


@kernel
def _enter(column: np.ndarray, k: int, rows: np.ndarray, inverse: np.ndarray) -> bool:
    """Border the inverse of the k active columns' Gram matrix, unless they span the new one."""
    inner, mix = np.zeros(k), np.zeros(k + 1)
    length = rest = np.dot(column, column)
    for a in range(k):
        inner[a] = np.dot(rows[a], column)
    for a in range(k):
        mix[a] = np.dot(inverse[a, :k], inner)
        rest -= mix[a] * inner[a]
    if rest <= 1e-9 * length:
        return False
    mix[k] = -1.0
    for a in range(k + 1):
        inverse[a, k] = inverse[k, a] = 0.0
    for a in range(k + 1):
        for c in range(k + 1):
            inverse[a, c] += mix[a] * mix[c] / rest
    for i in range(len(column)):
        rows[k, i] = column[i]
    return True


@kernel
def _leave(j: int, last: int, active: np.ndarray, rows: np.ndarray, inverse: np.ndarray) -> None:
    """Take column j out of the inverse, and move the last active column into its place."""
    place = 0
    while active[place] != j:
        place += 1
    gone = inverse[place].copy()
    for a in range(last + 1):
        for c in range(last + 1):
            inverse[a, c] -= gone[a] * gone[c] / gone[place]
    for a in range(last + 1):
        inverse[place, a] = inverse[last, a]
    for a in range(last + 1):
        inverse[a, place] = inverse[a, last]
    for i in range(rows.shape[1]):
        rows[place, i] = rows[last, i]
    active[place] = active[last]
