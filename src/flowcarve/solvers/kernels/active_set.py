"""The columns that are in a lasso's model, with a pseudo-inverse that is updated as they change.

The k active columns are those in the model. The unpenalised columns come first among them, and have
the sign 0. The duals are the rows of their pseudo-inverse, so the inner products of a vector with
the duals are its regression coefficients on the active columns. A column that enters or leaves
changes each dual by a multiple of one vector.

A vector has an entry for every row of the data, in packs (see `packs`). Inner products are over the
training rows only, so on the test rows a residual is the error of prediction. A column's gradient
is its inner product with the residual.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import inline, internal
from flowcarve.solvers.kernels.packs import LANES, Packs, in_parts, total

# These are shares of a column's squared length that the active columns leave.
SPANNED = 1e-9  # with less, it cannot enter
DELICATE = 1e-3  # with less, an update loses several digits


class ActiveSet(NamedTuple):
    """The active columns. The first k entries or rows of each array but `size` count.

    Attributes:
        size: Its one entry is k.
        indices: The index of each column, or -1 for an unpenalised one.
        signs: Each one's gradient over the penalty, which the steps hold fixed. It is the sign
            of the coefficient, but for rounding, and for a column that entered late because the
            others all but spanned it.
        beta: Their coefficients.
        columns: A copy of each.
        duals: The dual of each.
    """

    size: np.ndarray
    indices: np.ndarray
    signs: np.ndarray
    beta: np.ndarray
    columns: np.ndarray
    duals: np.ndarray


class Motion(NamedTuple):
    """How a fit changes as the response and the penalty move in a straight line.

    Attributes:
        beta_change: The rate of change of each active coefficient.
        residual, residual_change: The residual, and its rate of change.
        mix: Working space for the regression coefficients of one column on the active ones.
        vector, masked: Working space for any vector, and for one that is 0 on the test rows.
    """

    beta_change: np.ndarray
    residual: np.ndarray
    residual_change: np.ndarray
    mix: np.ndarray
    vector: np.ndarray
    masked: np.ndarray


@internal
def copy_set(active: ActiveSet, other: ActiveSet) -> None:
    """Make `other` the same as `active`."""
    other.size[0] = active.size[0]
    for a in range(active.size[0]):
        other.indices[a] = active.indices[a]
        other.signs[a] = active.signs[a]
        other.beta[a] = active.beta[a]
        for i in range(active.columns.shape[1] // LANES):
            in_parts(other.columns)[a, i] = in_parts(active.columns)[a, i]
            in_parts(other.duals)[a, i] = in_parts(active.duals)[a, i]


@internal
def solve(
    y: Packs, penalty: float, beta: np.ndarray, is_train: Packs, active: ActiveSet, motion: Motion
) -> None:
    """Write to `beta` the active columns' coefficients, and replace y by its residual.

    Both are linear in y and the penalty. So given how fast those change, it finds how fast they do.
    """
    columns, duals = in_parts(active.columns), in_parts(active.duals)
    shrunk = in_parts(motion.masked)
    mask(y, is_train, shrunk)
    for a in range(active.size[0]):
        add(duals[a], -penalty * active.signs[a], shrunk)
    mask(shrunk, is_train, shrunk)
    for a in range(active.size[0]):
        beta[a] = inner(duals[a], shrunk)
        add(columns[a], -beta[a], y)


@internal
def drift(penalty: float, is_train: Packs, active: ActiveSet, motion: Motion) -> float:
    """Return the largest share by which rounding has taken an active gradient from the penalty."""
    masked = in_parts(motion.masked)
    mask(in_parts(motion.residual), is_train, masked)
    largest = 0.0
    for a in range(active.size[0]):
        sign = active.signs[a]
        gradient = inner(in_parts(active.columns)[a], masked)
        largest = max(largest, abs(sign * (gradient - sign * penalty)))
    return largest / penalty


@internal
def refresh(penalty: float, is_train: Packs, active: ActiveSet, motion: Motion) -> float:
    """Compute the duals afresh, and return the largest error of an active gradient, as a share.

    The `signs` take up that error. To remove it could need a great change in the coefficients.
    """
    count = active.size[0]
    active.size[0] = 0
    largest = 0.0
    for a in range(count):
        column, masked = in_parts(active.columns)[a], in_parts(motion.masked)
        mask(column, is_train, masked)
        sign = inner(masked, in_parts(motion.residual)) / penalty if active.signs[a] else 0.0
        largest = max(largest, abs(sign - np.sign(active.signs[a])))
        append(column, active.indices[a], sign, 0.0, is_train, active, motion)
    return largest if active.size[0] == count else 1.0


@internal
def append(
    column: Packs,
    index: int,
    sign: float,
    least: float,
    is_train: Packs,
    active: ActiveSet,
    motion: Motion,
) -> float:
    """Append a column to the active ones, and return the squared length of its residual on them.

    That residual is left in `motion.vector`, and the regression's coefficients in `motion.mix`. If
    the active ones leave at most the share `least` of it, it is not appended, and the result is 0.
    """
    k = active.size[0]
    columns, duals = in_parts(active.columns), in_parts(active.duals)
    rest, masked = in_parts(motion.vector), in_parts(motion.masked)
    whole = inner(column, column)
    left = whole
    for i in range(len(rest)):
        rest[i] = column[i]
    mask(rest, is_train, masked)
    for is_second in range(2):  # a second regression removes the rounding error of the first
        for a in range(k):
            coefficient = inner(duals[a], masked)
            motion.mix[a] = motion.mix[a] + coefficient if is_second else coefficient
            add(columns[a], -coefficient, rest)
        mask(rest, is_train, masked)
        left = inner(masked, masked)
        if left > DELICATE * whole:
            break
    if left <= least * whole or k == len(columns):
        return 0.0
    for i in range(len(rest)):
        columns[k, i] = column[i]
        duals[k, i] = rest[i] * (1 / left)
    for a in range(k):
        add(duals[k], -motion.mix[a], duals[a])
    active.indices[k] = index
    active.signs[k] = sign
    active.size[0] = k + 1
    return left


@inline
def enter(
    column: Packs,
    index: int,
    sign: float,
    penalty_change: float,
    is_train: Packs,
    active: ActiveSet,
    motion: Motion,
) -> float:
    """Let a column enter the moving fit. Return the share of its squared length that is new.

    That is 0 if the active columns span it, and it then stays out.
    """
    k = active.size[0]
    left = append(column, index, sign, SPANNED, is_train, active, motion)
    if not left:
        return 0.0
    change, masked = in_parts(motion.residual_change), in_parts(motion.masked)
    mask(column, is_train, masked)
    # At this speed, the column's gradient keeps pace with the penalty.
    speed = (inner(masked, change) - sign * penalty_change) / left
    for a in range(k):
        motion.beta_change[a] -= speed * motion.mix[a]
    add(in_parts(motion.vector), -speed, change)
    active.beta[k] = 0.0
    motion.beta_change[k] = speed
    return left / inner(column, column)


@inline
def leave(place: int, is_train: Packs, active: ActiveSet, motion: Motion) -> float:
    """Take the column at this `place` out of the moving fit, and move the last one there.

    Return the share of its squared length that the other columns leave.
    """
    last = active.size[0] - 1
    columns, duals = in_parts(active.columns), in_parts(active.duals)
    gone, masked = in_parts(motion.vector), in_parts(motion.masked)
    whole = inner(columns[place], columns[place])
    speed = motion.beta_change[place]
    for i in range(len(gone)):
        gone[i] = duals[place, i]
        duals[place, i] = duals[last, i]
        columns[place, i] = columns[last, i]
    active.indices[place] = active.indices[last]
    active.signs[place] = active.signs[last]
    active.beta[place] = active.beta[last]
    motion.beta_change[place] = motion.beta_change[last]
    active.size[0] = last
    mask(gone, is_train, masked)
    left = 1 / inner(masked, masked)
    for a in range(last):
        share = left * inner(duals[a], masked)
        add(gone, -share, duals[a])
        motion.beta_change[a] -= share * speed
    add(gone, left * speed, in_parts(motion.residual_change))
    return left / whole


@inline
def inner(left: Packs, right: Packs) -> float:
    """Return the inner product of two vectors."""
    products = left[0] * right[0]
    for i in range(np.uintp(1), np.uintp(len(left))):
        products += left[i] * right[i]
    return float(total(products))


@inline
def add(vector: Packs, factor: float, out: Packs) -> None:
    """Add a multiple of a vector to `out`."""
    for i in range(len(out)):
        out[i] += factor * vector[i]


@inline
def mask(vector: Packs, is_train: Packs, out: Packs) -> None:
    """Write the vector to `out`, with 0 on the test rows."""
    for i in range(len(out)):
        out[i] = is_train[i] * vector[i]
