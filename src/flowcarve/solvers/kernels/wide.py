"""The exact lasso path with more columns than rows: least-angle steps on the active set alone.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1. The path is followed in stretches, each
among the few columns that are near entering at its start. If another column breaks the optimality
conditions at the end, the stretch is done again with it.

Throughout, `level` is the current penalty and `gradient` is X'(y - X beta). The k `active` columns
are those in the model. `inverse` is the inverse of their Gram matrix, `rows` holds a copy of them,
and `signs` has their coefficients' signs, with 0 for every other column.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel

LONGEST = 0.7  # a stretch takes the penalty down to no less than this share
# In a stretch from the penalty `level` down to `goal`, a column is near entering if the size of its
# gradient is at least goal - MARGIN * (level - goal).
MARGIN = 0.4
TIE = 1e-11  # of two equal columns the first enters, whatever the rounding


@kernel
def path_fits(
    Xt: np.ndarray, y: np.ndarray, penalties: np.ndarray, test: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    """Return the predictions, (penalties, t), along the path of y on Xt, (p, n).

    The `penalties` fall, and `test`, (p, t), has the features of t test rows. `beta` must start at
    zero, and is left with the last penalty's coefficients.
    """
    p, n = Xt.shape
    fits = np.zeros((len(penalties), test.shape[1]))
    gradient = np.dot(Xt, y)
    signs = np.zeros(p)
    active = np.empty(0, np.int64)
    inverse = np.zeros((n + 1, n + 1))
    level = np.abs(gradient).max()
    for m, penalty in enumerate(penalties):
        while level > penalty:
            goal = max(penalty, LONGEST * level)
            active, inverse, gradient = _follow_stretch(
                Xt, y, level, goal, gradient, active, inverse, signs, beta
            )
            level = goal
        for i in active:
            for t in range(test.shape[1]):
                fits[m, t] += beta[i] * test[i, t]
    return fits


@internal
def _follow_stretch(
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

    Return the active columns there, the inverse of their Gram matrix, and the gradient.
    """
    p, n = Xt.shape
    near = np.zeros(p, np.bool_)
    new_gradient = gradient
    for i in active:
        near[i] = True
    cut = goal - MARGIN * (level - goal)
    missed = True
    while missed:
        for i in range(p):
            near[i] |= abs(new_gradient[i]) >= cut
        # The `near_` arrays cover only these columns, and `near_active` indexes among them.
        members = np.flatnonzero(near)
        near_Xt = np.empty((len(members), n))
        near_active = np.empty(n + 1, np.int64)
        for a, i in enumerate(members):
            for r in range(n):
                near_Xt[a, r] = Xt[i, r]
        for a, i in enumerate(active):
            near_active[a] = np.searchsorted(members, i)
        near_signs = signs[members]
        near_beta = beta[members]
        new_inverse = inverse.copy()
        k = _take_steps(
            near_Xt, level, goal, gradient[members], near_active, new_inverse, near_signs, near_beta
        )
        new_gradient = np.dot(Xt, y - np.dot(near_beta, near_Xt))
        missed = False
        for i in range(p):
            missed |= (abs(new_gradient[i]) > goal) & ~near[i]
    for a, i in enumerate(members):
        signs[i] = near_signs[a]
        beta[i] = near_beta[a]
    return members[near_active[:k]], new_inverse, new_gradient


@internal
def _take_steps(
    Xt: np.ndarray,
    level: float,
    goal: float,
    gradient: np.ndarray,
    active: np.ndarray,
    inverse: np.ndarray,
    signs: np.ndarray,
    beta: np.ndarray,
) -> int:
    """Take least-angle steps from `level` to `goal`, in place, among all the columns in Xt.

    Return the number of columns that end up active.
    """
    p, n = Xt.shape
    k = int(np.count_nonzero(signs))
    rows = np.empty((n + 1, n))
    for a in range(k):
        for r in range(n):
            rows[a, r] = Xt[active[a], r]
    direction = np.zeros(n + 1)
    slope = np.zeros(p)  # how fast each gradient falls as the penalty falls
    spanned = np.zeros(p, np.bool_)  # a column in the active ones' span cannot enter
    changed = k > 0  # whether `direction` and `slope` must be found again
    for _ in range(100 * n + p):
        if changed:
            _find_direction(k, active, inverse, signs, direction)
            np.dot(Xt, np.dot(direction[:k], rows[:k]), slope)
        # Find the next column j to enter or leave, and how far the penalty falls before it does.
        j = -1
        step = level - goal
        changed = True
        for i in range(p):
            if signs[i] == 0 and not spanned[i]:
                for sign in (1.0, -1.0):
                    # A column enters when its gradient reaches sign * level. `gap` is the distance
                    # to that, and `closing` is the rate at which it shrinks.
                    closing = 1 - sign * slope[i]
                    gap = level - sign * gradient[i]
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
            k = k - 1
            signs[j] = 0.0
            beta[j] = 0.0
            _leave(j, k, active, rows, inverse)
            spanned[:] = False
        elif k < n and _enter(Xt[j], k, rows, inverse):
            active[k] = j
            signs[j] = np.sign(gradient[j])
            k = k + 1
        else:
            spanned[j] = True
            changed = False
    return k


@internal
def _find_direction(
    k: int, active: np.ndarray, inverse: np.ndarray, signs: np.ndarray, direction: np.ndarray
) -> None:
    """Write to `direction` how fast each active coefficient grows as the penalty falls."""
    direction[:] = 0.0
    for c in range(k):
        sign = signs[active[c]]
        for a in range(k):
            direction[a] += inverse[c, a] * sign


@internal
def _enter(column: np.ndarray, k: int, rows: np.ndarray, inverse: np.ndarray) -> bool:
    """Extend `inverse` and `rows` by a new column, and return whether that was possible.

    It is not possible if the k active columns span the new one.
    """
    inner = np.dot(rows[:k], column)
    # `mix` is the column's regression on the active ones, and `rest` is its residual's squared
    # length. With -1 appended to `mix`, the inverse grows by mix mix' / rest.
    mix = np.zeros(k + 1)
    for c in range(k):
        for a in range(k):
            mix[a] += inverse[c, a] * inner[c]
    squared_length = np.dot(column, column)
    rest = squared_length - np.dot(mix[:k], inner)
    if rest <= 1e-9 * squared_length:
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


@internal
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
