"""The exact lasso with more columns than rows: least-angle steps on the active set alone.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1. As y and the penalty move along a straight
way, the solution moves in straight steps, and between two steps a column enters or leaves. So one
method follows a path of falling penalties, and also a line of responses (Garrigues and El Ghaoui,
2008). Along a line, each response costs little more than the columns that enter or leave there.

A way is followed in stretches, each among the few columns that are near entering at its start. If
another column breaks the optimality conditions at the end, the stretch is done again with it. So
the fit at the end of a stretch is exact. Within it, a column that was not near could enter and
leave again unseen, so stretches are kept too short for a gradient to move that far.

A column's gradient is its entry of X'(y - X beta). The k active columns are those in the model.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel

NEAR = 0.75  # a column is near entering if its gradient is over this share of the penalty
LONGEST = 0.7  # a stretch takes the penalty down to no less than this share
DRIFT = 0.22  # a stretch should change no gradient by more than this share of the penalty
TIE = 1e-11  # of two equal columns the first enters, whatever the rounding


class WideColumns(NamedTuple):
    """The columns of a problem, each in a row of these arrays."""

    train: np.ndarray
    rough: np.ndarray  # `train` in single precision, which serves to find the near columns
    test: np.ndarray  # the features of the rows to predict


class Fit(NamedTuple):
    """A solution. The first k entries of each array count, and there is room for n + 1."""

    active: np.ndarray  # the active columns, followed by a -1
    beta: np.ndarray  # their coefficients
    signs: np.ndarray  # the signs of those, even where one is about to leave 0
    inverse: np.ndarray  # the inverse of their Gram matrix


class Way(NamedTuple):
    """A straight way, from the time 0 to the time 1, and what to record on it."""

    y: np.ndarray
    y_change: np.ndarray
    penalty: float
    penalty_change: float
    times: np.ndarray  # the rising times of the records, of which the last is 1
    predictions: np.ndarray  # a row for each record, with an entry for each test row
    betas: np.ndarray  # a row for each record, with an entry for each column or with none


@kernel
def follow_line(
    columns: WideColumns,
    Y: np.ndarray,
    penalties: np.ndarray,
    places: np.ndarray,
    corners: np.ndarray,
    predictions: np.ndarray,
    betas: np.ndarray,
) -> None:
    """Fit each row of Y at its m falling `penalties`, and fill in `predictions` and `betas`.

    Those have the shapes (m, responses, test rows) and (m, responses, columns or 0). `corners` has
    the rising indices of some responses, with the first and the last. Between two corners, the
    responses and their penalties must be linear functions of the rising `places`.
    """
    p, n = columns.train.shape
    fit, moved, spare = _empty_fit(n), _empty_fit(n), _empty_fit(n)
    gradient = np.dot(columns.train, Y[0])
    level = 1e-300
    for j in range(p):
        level = max(level, abs(gradient[j]))
    shares = np.empty(p, np.float32)  # each gradient over the penalty
    for j in range(p):
        shares[j] = gradient[j] / level
    for m in range(penalties.shape[1]):
        # Above `level` nothing is selected, and the records stay at 0.
        records = np.ones(1), predictions[m, :1], betas[m, :1]
        if penalties[0, m] < level:
            way = Way(Y[0], np.zeros(n), level, penalties[0, m] - level, *records)
            _follow(columns, way, fit, spare, shares, 1e300)
            level = penalties[0, m]
        _copy(fit, moved)
        moved_shares = shares.copy()
        stride = 1e300
        for c in range(1, len(corners)):
            first, last = corners[c - 1], corners[c]
            length = places[last] - places[first]
            times = np.empty(last - first)
            for b in range(len(times)):
                times[b] = (places[first + 1 + b] - places[first]) / length
            y_change = np.empty(n)
            for i in range(n):
                y_change[i] = Y[last, i] - Y[first, i]
            change = penalties[last, m] - penalties[first, m]
            records = times, predictions[m, first + 1 : last + 1], betas[m, first + 1 : last + 1]
            way = Way(Y[first], y_change, penalties[first, m], change, *records)
            stride = length * _follow(columns, way, moved, spare, moved_shares, stride / length)


@internal
def _empty_fit(n: int) -> Fit:
    """Return the fit with no columns, for n rows."""
    active = np.empty(n + 1, np.int64)
    active[0] = -1
    return Fit(active, np.zeros(n + 1), np.zeros(n + 1), np.zeros((n + 1, n + 1)))


@internal
def _copy(fit: Fit, other: Fit) -> int:
    """Make `other` the same as `fit`, and return the number of active columns."""
    k = 0
    while fit.active[k] >= 0:
        k += 1
    for a in range(k + 1):
        other.active[a] = fit.active[a]
        other.beta[a] = fit.beta[a]
        other.signs[a] = fit.signs[a]
        for c in range(k):
            other.inverse[a, c] = fit.inverse[a, c]
    return k


@internal
def _follow(
    columns: WideColumns, way: Way, fit: Fit, spare: Fit, shares: np.ndarray, stride: float
) -> float:
    """Move `fit` and its `shares` to the end of the way, and make the way's records.

    `stride` is the time that the first stretch should take. Return the same for a further one.
    """
    p, n = columns.train.shape
    is_near = np.empty(p, np.bool_)
    members = np.empty(p, np.int64)
    residual = np.empty(n, np.float32)
    new_shares = np.empty(p, np.float32)
    now = 0.0
    while now < 1:
        penalty = way.penalty + now * way.penalty_change
        if stride > 1e200:
            # Nothing is known yet, so the stretch lets the residual change as much as y does.
            length = 1e-300
            for i in range(n):
                length += way.y_change[i] ** 2
            stride = penalty / np.sqrt(length * n)
        stride = min(stride, (1 - LONGEST) * penalty / max(-way.penalty_change, 1e-300))
        for j in range(p):
            is_near[j] = abs(shares[j]) > NEAR
        k = _copy(fit, spare)
        for a in range(k):
            is_near[fit.active[a]] = True
        while True:
            end = min(now + max(stride, 1e-9), 1.0)
            count = 0
            for j in range(p):  # an index that is not counted is overwritten by the next one
                members[count] = j
                count += is_near[j]
            _take_steps(columns, members[:count], way, now, end, fit, residual)
            np.dot(columns.rough, residual, new_shares)
            misses = 0
            drift = 1e-3
            for j in range(p):
                misses += (abs(new_shares[j]) > 0.9999) & ~is_near[j]
                drift = max(drift, abs(new_shares[j] - shares[j]))
            is_too_long = drift > 2 * DRIFT and len(way.times) > 1 and stride > 1e-9
            if is_too_long or not misses:
                stride = min((end - now) * DRIFT / drift, 3 * stride)
            if not (misses or is_too_long):
                break
            for j in range(p if not is_too_long else 0):
                is_near[j] |= abs(new_shares[j]) > NEAR
            _copy(spare, fit)
        for j in range(p):
            shares[j] = new_shares[j]
        now = end
    return stride


@internal
def _take_steps(
    columns: WideColumns,
    members: np.ndarray,
    way: Way,
    now: float,
    end: float,
    fit: Fit,
    residual: np.ndarray,
) -> None:
    """Take least-angle steps from the time `now` to `end`, among the columns `members`.

    The residual at the end, over the penalty there, is written to `residual`.
    """
    p, n = len(members), len(way.y)
    active, beta, signs, inverse = fit
    Xt = np.empty((p, n))
    rows = np.empty((n + 1, n))  # a copy of the active columns
    is_barred = np.empty(p, np.bool_)  # active, or in the span of the active columns
    for j in range(p):
        for i in range(n):
            Xt[j, i] = columns.train[members[j], i]
    k = 0
    while active[k] >= 0:
        for i in range(n):
            rows[k, i] = columns.train[active[k], i]
        k += 1
    rest = np.empty(n)  # the residual
    rest_change = np.empty(n)
    for i in range(n):
        rest_change[i] = way.y[i] + now * way.y_change[i]
    _subtract_fit(rest_change, k, rows, beta, rest)
    gradient = np.dot(Xt, rest)
    slope = np.empty(p)  # how fast each gradient changes
    direction = np.empty(n + 1)  # how fast each active coefficient does
    pulls = np.empty(n + 1)
    record = 0
    while way.times[record] <= now:
        record += 1
    has_left = changed = True
    for _ in range(100 * n + p):
        if has_left:
            _mark_active(members, active, is_barred)
        if changed:
            for a in range(k):
                pulls[a] = _inner(rows[a], way.y_change, n) - way.penalty_change * signs[a]
            for a in range(k):
                direction[a] = _inner(inverse[a], pulls, k)
            _subtract_fit(way.y_change, k, rows, direction, rest_change)
            np.dot(Xt, rest_change, slope)
        # Find the next column to enter or to leave, and how long that takes.
        entering = leaving = -1
        step = end - now
        for a in range(k):
            if signs[a] * direction[a] < 0 and -beta[a] / direction[a] < step:
                leaving, step = a, -beta[a] / direction[a]
        penalty = way.penalty + now * way.penalty_change
        for j in range(p):
            reached = gradient[j] + step * slope[j]
            bound = penalty * (1 + TIE) + step * way.penalty_change
            if (abs(reached) > bound) & ~is_barred[j]:
                sign = 1.0 if reached > 0 else -1.0
                closing = sign * slope[j] - way.penalty_change  # the rate at which its gap shrinks
                if closing > 1e-10 * penalty:
                    entering, step = j, max(penalty - sign * gradient[j], 0.0) / closing
        later = now + step if max(entering, leaving) >= 0 else end
        while record < len(way.times) and way.times[record] <= later:
            _record(columns.test, way, record, fit, direction, way.times[record] - now)
            record += 1
        now = later
        for a in range(k):
            beta[a] += step * direction[a]
        for i in range(n):
            rest[i] += step * rest_change[i]
        for j in range(p):
            gradient[j] += step * slope[j]
        changed = True
        has_left = False
        if entering >= 0:
            is_barred[entering] = True
            changed = k < n and _enter(Xt[entering], k, rows, inverse)
            if changed:
                active[k] = members[entering]
                beta[k] = 0.0
                signs[k] = np.sign(gradient[entering])
                k += 1
        elif leaving >= 0:
            k -= 1
            _leave(leaving, k, fit, rows)
            has_left = True
        else:
            break
        active[k] = -1
    for i in range(n):
        residual[i] = rest[i] / (way.penalty + end * way.penalty_change)


@internal
def _mark_active(members: np.ndarray, active: np.ndarray, marks: np.ndarray) -> None:
    """Mark just those of the rising `members` that are active."""
    for j in range(len(marks)):
        marks[j] = False
    a = 0
    while active[a] >= 0:
        place = 0
        size = len(members)
        while size > 1:  # a binary search
            half = size // 2
            place += half * (members[place + half] <= active[a])
            size -= half
        marks[place] = True
        a += 1


@internal
def _record(
    test: np.ndarray, way: Way, record: int, fit: Fit, direction: np.ndarray, step: float
) -> None:
    """Make the way's record, of the fit as it is after this `step` in the `direction`."""
    predictions = way.predictions[record]
    betas = way.betas[record]
    for t in range(len(predictions)):
        predictions[t] = 0.0
    for j in range(len(betas)):
        betas[j] = 0.0
    a = 0
    while fit.active[a] >= 0:
        j = fit.active[a]
        coefficient = fit.beta[a] + step * direction[a]
        for t in range(len(predictions)):
            predictions[t] += coefficient * test[j, t]
        if len(betas):
            betas[j] = coefficient
        a += 1


@internal
def _inner(left: np.ndarray, right: np.ndarray, size: int) -> float:
    """Return the inner product of the first `size` entries."""
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@internal
def _subtract_fit(
    y: np.ndarray, k: int, rows: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """Write to `out` what is left of y, after the first k `rows` with the coefficients `beta`."""
    np.dot(beta[:k], rows[:k], out)
    for i in range(len(y)):
        out[i] = y[i] - (out[i] if k else 0.0)


@internal
def _enter(column: np.ndarray, k: int, rows: np.ndarray, inverse: np.ndarray) -> bool:
    """Extend `inverse` and `rows` by a new column, and return whether that was possible.

    It is not possible if the k active columns span the new one.
    """
    n = len(column)
    inner = np.empty(k)
    for a in range(k):
        inner[a] = _inner(rows[a], column, n)
    # `mix` is the column's regression on the active ones, and `rest` is its residual's squared
    # length. With -1 appended to `mix`, the inverse grows by mix mix' / rest.
    mix = np.empty(k + 1)
    for a in range(k):
        mix[a] = _inner(inverse[a], inner, k)
    squared_length = _inner(column, column, n)
    rest = squared_length - _inner(mix, inner, k)
    if rest <= 1e-9 * squared_length:
        return False
    mix[k] = -1.0
    for a in range(k + 1):
        inverse[a, k] = inverse[k, a] = 0.0
    for a in range(k + 1):
        share = mix[a] / rest
        for c in range(k + 1):
            inverse[a, c] += share * mix[c]
    for i in range(n):
        rows[k, i] = column[i]
    return True


@internal
def _leave(place: int, last: int, fit: Fit, rows: np.ndarray) -> None:
    """Take the active column at this `place` out of the fit, and move the `last` one there."""
    active, beta, signs, inverse = fit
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
    beta[place] = beta[last]
    signs[place] = signs[last]
