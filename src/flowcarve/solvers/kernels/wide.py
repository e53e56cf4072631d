"""The exact lasso path with more columns than rows: least-angle steps on the active set alone.

The path is followed in stretches, each among the few columns that are near entering at its start.
If another column breaks the optimality conditions at the end, the stretch is done again with it.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel

LONGEST = 0.7  # a stretch takes the penalty down to no less than this share
MARGIN = 0.4  # near entering: a gradient within this share of the stretch of its last penalty
TIE = 1e-11  # of two equal columns the first enters, whatever the rounding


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
    active, inverse = np.empty(0, np.int64), np.zeros((n + 1, n + 1))
    level = np.abs(gradient).max()
    for m, penalty in enumerate(penalties):
        while level > penalty:
            goal = max(penalty, LONGEST * level)
            active, inverse, gradient = _stretch(
                Xt, y, level, goal, gradient, active, inverse, signs, beta
            )
            level = goal
        for i in active:
            for t in range(test.shape[1]):
                fits[m, t] += beta[i] * test[i, t]
    return fits


@kernel
def _stretch(
    Xt: np.ndarray,
    y: np.ndarray,
    level: float,
    goal: float,
    gradient: np.ndarray,
    active: np.ndarray,
    inverse: np.ndarray,
    signs: np.ndarray,
    beta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move `signs` and `beta` from the penalty `level` to `goal`.

    Returns the active columns there, the inverse of their Gram matrix, and the gradient.
    """
    p, n = Xt.shape
    near, after = np.zeros(p, np.bool_), gradient
    for i in active:
        near[i] = True
    cut, missed = goal - MARGIN * (level - goal), True
    while missed:
        for i in range(p):
            near[i] |= abs(after[i]) >= cut
        members = np.flatnonzero(near)
        own_Xt, own_active = np.empty((len(members), n)), np.empty(n + 1, np.int64)
        for a, i in enumerate(members):
            for r in range(n):
                own_Xt[a, r] = Xt[i, r]
        for a, i in enumerate(active):
            own_active[a] = np.searchsorted(members, i)
        own_signs, own_beta, own_inverse = signs[members], beta[members], inverse.copy()
        k = _follow(
            own_Xt, level, goal, gradient[members], own_active, own_inverse, own_signs, own_beta
        )
        after, missed = np.dot(Xt, y - np.dot(own_beta, own_Xt)), False
        for i in range(p):
            missed |= (abs(after[i]) > goal) & ~near[i]
    for a, i in enumerate(members):
        signs[i], beta[i] = own_signs[a], own_beta[a]
    return members[own_active[:k]], own_inverse, after


@kernel
def _follow(
    Xt: np.ndarray,
    level: float,
    goal: float,
    gradient: np.ndarray,
    active: np.ndarray,
    inverse: np.ndarray,
    signs: np.ndarray,
    beta: np.ndarray,
) -> int:
    """Least-angle steps among all of Xt's columns, in place. Returns how many end up active."""
    p, n = Xt.shape
    k, rows = int(np.count_nonzero(signs)), np.empty((n + 1, n))
    for a in range(k):
        for r in range(n):
            rows[a, r] = Xt[active[a], r]
    direction, slope = np.zeros(n + 1), np.zeros(p)
    spanned = np.zeros(p, np.bool_)  # by the active columns, so unable to enter
    changed = k > 0
    for _ in range(100 * n + p):
        if changed:
            _aim(k, active, inverse, signs, direction)
            np.dot(Xt, np.dot(direction[:k], rows[:k]), slope)
        j, step, changed = -1, level - goal, True
        for i in range(p):
            if signs[i] == 0 and not spanned[i]:
                for sign in (1.0, -1.0):
                    closing, gap = 1 - sign * slope[i], level - sign * gradient[i]
                    if closing > 1e-10 and gap + TIE * level < step * closing:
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
            break
        if signs[j] != 0:
            k, signs[j], beta[j] = k - 1, 0.0, 0.0
            _leave(j, k, active, rows, inverse)
            spanned[:] = False
        elif k < n and _enter(Xt[j], k, rows, inverse):
            active[k], signs[j], k = j, np.sign(gradient[j]), k + 1
        else:
            spanned[j], changed = True, False
    return k


@kernel
def _aim(
    k: int, active: np.ndarray, inverse: np.ndarray, signs: np.ndarray, direction: np.ndarray
) -> None:
    """How fast each active coefficient grows as the penalty falls."""
    direction[:] = 0.0
    for c in range(k):
        sign = signs[active[c]]
        for a in range(k):
            direction[a] += inverse[c, a] * sign


@kernel
def _enter(column: np.ndarray, k: int, rows: np.ndarray, inverse: np.ndarray) -> bool:
    """Border the inverse of the k active columns' Gram matrix, unless they span the new one."""
    inner, mix = np.dot(rows[:k], column), np.zeros(k + 1)
    for c in range(k):
        for a in range(k):
            mix[a] += inverse[c, a] * inner[c]
    length = np.dot(column, column)
    rest = length - np.dot(mix[:k], inner)
    if rest <= 1e-9 * length:
        return False
    mix[k] = -1.0
    for a in range(k + 1):
        inverse[a, k] = inverse[k, a] = 0.0
    for a in range(k + 1):
        share = mix[a] / rest
        for c in range(k + 1):
            inverse[a, c] += share * mix[c]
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
        share = gone[a] / gone[place]
        for c in range(last + 1):
            inverse[a, c] -= share * gone[c]
    for a in range(last + 1):
        inverse[place, a] = inverse[last, a]
    for a in range(last + 1):
        inverse[a, place] = inverse[a, last]
    for i in range(rows.shape[1]):
        rows[place, i] = rows[last, i]
    active[place] = active[last]
