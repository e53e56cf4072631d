"""The exact lasso with more columns than rows: least-angle steps on the active set alone.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1, summed over the training rows. As y and
the penalty move along a straight way, the solution moves in straight steps, and between two steps a
column enters or leaves. So one method follows a path of falling penalties, and also a line of
responses (Garrigues and El Ghaoui, 2008). Along a line, each response costs little more than the
columns that enter or leave there.

A column enters when its gradient reaches the penalty. The gradient is linear during a step, so it
is enough to check it at the step's end. `near_columns` says which columns need that check. The
words and the layout of vectors are those of `active_set`.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels import active_set
from flowcarve.solvers.kernels.active_set import DELICATE, ActiveSet, Motion, add, inner, mask
from flowcarve.solvers.kernels.lanes import inline, internal, kernel_in_place
from flowcarve.solvers.kernels.near_columns import (
    Near,
    Space,
    WideColumns,
    clear_suspects,
    copy_near,
    distance,
    list_suspects,
    screen,
)
from flowcarve.solvers.kernels.packs import LANES, Packs, bits, in_parts, lowest_bit, pack, total

TIE = 1e-9  # a gradient may pass the penalty by this share, so of equal columns the first enters
ROUNDING = 1e-9  # a coefficient counts as 0 if it changes its gradient by under this share
CHECK_EVERY = 16  # steps, after which the drift is measured
SLIGHT_DRIFT = 1e-10  # with more, the duals are computed afresh
WORST_DRIFT = 1e-2  # if a gradient is wrong by more than this share in all, the fit fails
FIRST_RADIUS = 0.3  # of a screening, over the length of the longest column


class Splits(NamedTuple):
    """Some divisions of the rows into training rows and test rows. The first axis runs over them.

    Attributes:
        is_train: A vector that is 1 on the training rows, and 0 on the others.
        fixed: A basis of the unpenalised columns on the training rows, and perhaps some of zeros.
        weights: The factor by which the penalties are multiplied.
    """

    is_train: np.ndarray
    fixed: np.ndarray
    weights: np.ndarray


class Runs(NamedTuple):
    """The responses and the penalties to fit, in runs of responses that lie close together.

    Attributes:
        Y: The responses.
        penalties: The m falling penalties of each response.
        is_wanted: Which of those to record a fit for.
        runs: For each run, the indices of its first response, of its middle one, and of its last.
            The middle one wants the run's smallest wanted penalty.
        places: A position for each response, which rises along a run.
        is_corner: Where a run turns. Between corners, the responses and their penalties are linear
            functions of their places.
    """

    Y: np.ndarray
    penalties: np.ndarray
    is_wanted: np.ndarray
    runs: np.ndarray
    places: np.ndarray
    is_corner: np.ndarray


class Records(NamedTuple):
    """What is recorded of the wanted fits. An empty array is not filled in.

    Attributes:
        errors: The sum of squared errors on the test rows, with shape (splits, responses, m).
        indices: The penalised columns in the model, with shape (responses, m, n).
        betas: Their coefficients, with the same shape.
    """

    errors: np.ndarray
    indices: np.ndarray
    betas: np.ndarray


class Fit(NamedTuple):
    """What a fit keeps from one way to the next: its columns, and those that could enter."""

    active: ActiveSet
    near: Near


class Work(NamedTuple):
    """The working space of one way.

    Attributes:
        motion: The fit as it moves.
        space: For `near_columns`.
        is_active: A mask of the active columns, with a last entry for the unpenalised ones.
        barred: For each column, the last value of `departures` at which the active ones spanned it.
        departures: Its one entry rises whenever the span of the active columns may have shrunk.
    """

    motion: Motion
    space: Space
    is_active: np.ndarray
    barred: np.ndarray
    departures: np.ndarray


class Way(NamedTuple):
    """A straight way, from the time 0 to the time 1.

    It starts at the response with the index `start`, and at `penalty`. It ends at the response
    `end`, and at that one's m-th penalty.
    """

    split: int
    start: int
    end: int
    penalty: float
    m: int


@kernel_in_place
def fit_runs(
    columns: WideColumns,
    splits: Splits,
    runs: Runs,
    fits: tuple[Fit, Fit],
    work: Work,
    out: Records,
) -> bool:
    """Record every wanted fit of each split, and return whether that succeeded.

    One fit goes down the penalties of a run's middle response. At each of them, a copy of it moves
    along the run to both sides, as far as that penalty is wanted.
    """
    descending, moving = fits
    for split in range(len(splits.weights)):
        for run in range(len(runs.runs)):
            middle = runs.runs[run, 1]
            penalty = _start(columns, splits, split, in_parts(runs.Y)[middle], descending, work)
            for m in range(runs.penalties.shape[1]):
                first, last = runs.runs[run, 0], runs.runs[run, 2]
                while first < middle and not runs.is_wanted[first, m]:
                    first += 1
                while last > middle and not runs.is_wanted[last, m]:
                    last -= 1
                if first == last and not runs.is_wanted[middle, m]:
                    continue
                way = Way(split, middle, middle, penalty, m)
                if not _follow(columns, splits, runs, way, descending, work, out):
                    return False
                penalty = splits.weights[split] * runs.penalties[middle, m]
                for goal in (first, last):
                    way = Way(split, middle, goal, penalty, m)
                    if goal != middle:
                        active_set.copy_set(descending.active, moving.active)
                        copy_near(descending.near, moving.near)
                        if not _follow_corners(columns, splits, runs, way, moving, work, out):
                            return False
    return True


@internal
def _start(
    columns: WideColumns, splits: Splits, split: int, y: Packs, fit: Fit, work: Work
) -> float:
    """Leave only the unpenalised columns in `fit`, and return a penalty that admits no other."""
    fixed, is_train = in_parts(splits.fixed)[split], in_parts(splits.is_train)[split]
    fit.active.size[0] = 0
    for a in range(len(fixed)):
        active_set.append(fixed[a], int(np.intp(-1)), 0.0, 0.0, is_train, fit.active, work.motion)
    residual = in_parts(work.motion.residual)
    mask(y, is_train, residual)
    active_set.solve(residual, 0.0, fit.active.beta, is_train, fit.active, work.motion)
    least_limit = 1e30
    for limit in columns.limits:
        least_limit = min(least_limit, limit)
    fit.near.size[0] = 0
    fit.near.radii[0] = 0.0
    fit.near.radii[1] = FIRST_RADIUS * least_limit
    # No gradient is over the length of y, times that of the longest column.
    return float(1.01 * np.sqrt(inner(y, y)) / least_limit + 1e-300)


@inline
def _follow_corners(
    columns: WideColumns, splits: Splits, runs: Runs, way: Way, fit: Fit, work: Work, out: Records
) -> bool:
    """Do as `_follow` does, for a way at one penalty that may turn at corners."""
    towards = 1 if way.end > way.start else -1
    start = way.start
    while start != way.end:
        end = start + towards
        while end != way.end and not runs.is_corner[end]:
            end += towards
        penalty = splits.weights[way.split] * runs.penalties[start, way.m]
        straight = Way(way.split, start, end, penalty, way.m)
        if not _follow(columns, splits, runs, straight, fit, work, out):
            return False
        start = end
    return True


@internal
def _follow(
    columns: WideColumns, splits: Splits, runs: Runs, way: Way, fit: Fit, work: Work, out: Records
) -> bool:
    """Move `fit` to the end of the way, and record the wanted fits on it after its start.

    Return False if rounding spoils the fit, or if the steps go round in a circle.
    """
    active, motion = fit.active, work.motion
    is_train = in_parts(splits.is_train)[way.split]
    penalty_change = splits.weights[way.split] * runs.penalties[way.end, way.m] - way.penalty
    towards = 1 if way.end > way.start else -1
    response = way.start + towards if way.end != way.start else way.end  # the next to record
    now = 0.0
    is_delicate = False  # the last update may have lost several digits
    _place(runs, way, now, penalty_change, is_train, active, work)
    for count in range(1_000 * len(active.beta)):
        penalty = way.penalty + now * penalty_change
        is_due = is_delicate or count % CHECK_EVERY == 0
        if is_due and active_set.drift(penalty, is_train, active, motion) > SLIGHT_DRIFT:
            if active_set.refresh(penalty, is_train, active, motion) > WORST_DRIFT:
                return False
            _place(runs, way, now, penalty_change, is_train, active, work)
        leaving, step = _first_to_leave(1 - now, active, motion)
        entering, sign, step = _first_to_enter(
            columns, is_train, penalty, penalty_change, step, fit, work
        )
        is_last = max(entering, leaving) < 0
        while (way.end - response) * towards >= 0:
            time = _time_of(response, runs.places, way)
            if time > now + step and not is_last:
                break
            if runs.is_wanted[response, way.m]:
                least = ROUNDING * penalty
                _record(columns, way, response, time - now, least, is_train, active, motion, out)
            response += towards
        now += step
        add(in_parts(motion.beta_change), step, in_parts(active.beta))
        add(in_parts(motion.residual_change), step, in_parts(motion.residual))
        if is_last:
            for a in range(active.size[0]):
                work.is_active[active.indices[a]] = False
            return True
        if entering < 0:
            work.is_active[active.indices[leaving]] = False
            work.departures[0] += 1
            share = active_set.leave(leaving, is_train, active, motion)
        else:
            new = in_parts(columns.exact)[entering]
            share = active_set.enter(new, entering, sign, penalty_change, is_train, active, motion)
            work.is_active[entering] = share > 0
            work.barred[entering] = 0 if share else work.departures[0]
        is_delicate = share < DELICATE
    return False


@internal
def _place(
    runs: Runs,
    way: Way,
    now: float,
    penalty_change: float,
    is_train: Packs,
    active: ActiveSet,
    work: Work,
) -> None:
    """Fill in `work` for the fit of the active columns, at the time `now` of the way."""
    motion = work.motion
    Y, y, y_change = in_parts(runs.Y), in_parts(motion.residual), in_parts(motion.residual_change)
    for i in range(len(y)):
        y_change[i] = Y[way.end, i] - Y[way.start, i]
        y[i] = Y[way.start, i] + now * y_change[i]
    active_set.solve(y_change, penalty_change, motion.beta_change, is_train, active, motion)
    work.departures[0] += 1
    for a in range(active.size[0]):
        work.is_active[active.indices[a]] = True
        add(in_parts(active.columns)[a], -active.beta[a], y)


@inline
def _time_of(response: int, places: np.ndarray, way: Way) -> float:
    """Return the time at which the way reaches the response with this index."""
    if response == way.end:
        return 1.0
    return float((places[response] - places[way.start]) / (places[way.end] - places[way.start]))


@inline
def _first_to_leave(step: float, active: ActiveSet, motion: Motion) -> tuple[int, float]:
    """Return the place of the first column to leave within this `step`, or -1, with its step."""
    signs = in_parts(active.signs)
    beta, change = in_parts(active.beta), in_parts(motion.beta_change)
    leaving = -1
    for i in range((active.size[0] + LANES - 1) // LANES):
        is_shrinking = signs[i] * change[i] < 0
        crossing = bits(is_shrinking * (signs[i] * (beta[i] + step * change[i]) < 0))
        while crossing:
            a = i * LANES + lowest_bit(crossing)
            crossing &= crossing - np.uint64(1)
            if a < active.size[0] and -active.beta[a] / motion.beta_change[a] < step:
                leaving = a
                step = -active.beta[a] / motion.beta_change[a]
    return leaving, max(step, 0.0)


@inline
def _first_to_enter(
    columns: WideColumns,
    is_train: Packs,
    penalty: float,
    penalty_change: float,
    step: float,
    fit: Fit,
    work: Work,
) -> tuple[int, float, float]:
    """Return the first column to enter within this `step`, or -1, with its sign and its step.

    The near columns are checked first. If the step then still ends too far from their centre, its
    end becomes the centre of a new screening.
    """
    exact = in_parts(columns.exact)
    u, change = in_parts(work.motion.vector), in_parts(work.motion.masked)
    mask(in_parts(work.motion.residual_change), is_train, change)
    entering = -1
    sign = 0.0
    _set_u(penalty + step * penalty_change, step, is_train, work.motion)
    for is_second in range(2):
        moved = distance(fit.near, u)
        if is_second:
            if moved < fit.near.radii[0]:
                break
            screen(columns, u, fit.active.size[0], fit.near, work.space)
            moved = 0.0
        count = list_suspects(fit.near, moved, work.is_active, work.space.suspects)
        for place in range(clear_suspects(columns, u, count, work.space)):
            j = work.space.suspects[place]
            share = inner(exact[j], u)  # its gradient over the penalty, at the step's end
            if abs(share) <= 1 + TIE or work.barred[j] == work.departures[0]:
                continue
            last_penalty = penalty + step * penalty_change
            first_gradient = share * last_penalty - step * inner(exact[j], change)
            gap = penalty - np.sign(share) * first_gradient
            # A column that was barred may be past the penalty. It enters if it goes further.
            bound = 1 - min(gap, 0.0) / penalty
            if abs(share) > bound + TIE:
                entering = int(np.intp(j))
                sign = np.sign(share) * bound
                gap = max(gap, 0.0)
                step *= gap / (gap + (abs(share) - bound) * last_penalty)
                _set_u(penalty + step * penalty_change, step, is_train, work.motion)
    return entering, sign, step


@inline
def _set_u(penalty: float, step: float, is_train: Packs, motion: Motion) -> None:
    """Write to `motion.vector` the training rows' residual after this step, over the `penalty`."""
    residual, change = in_parts(motion.residual), in_parts(motion.residual_change)
    for i in range(len(residual)):
        in_parts(motion.vector)[i] = is_train[i] * (residual[i] + step * change[i]) * (1 / penalty)


@inline
def _record(
    columns: WideColumns,
    way: Way,
    response: int,
    step: float,
    least: float,
    is_train: Packs,
    active: ActiveSet,
    motion: Motion,
    out: Records,
) -> None:
    """Record for this response the fit as it is after a further `step`.

    A coefficient is left out unless it changes its own gradient by more than `least`.
    """
    if len(out.errors):
        squares = pack(0.0)
        for i in range(len(is_train)):
            error = in_parts(motion.residual)[i] + step * in_parts(motion.residual_change)[i]
            squares += (1 - is_train[i]) * error * error
        out.errors[way.split, response, way.m] = total(squares)
    for a in range(active.size[0] if len(out.indices) else 0):
        j = active.indices[a]
        beta = active.beta[a] + step * motion.beta_change[a]
        if j >= 0 and abs(beta) > least * float(columns.limits[j]) ** 2:
            out.indices[response, way.m, a] = j
            if len(out.betas):
                out.betas[response, way.m, a] = beta
