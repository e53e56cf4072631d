"""Exact lasso fits of a wide X to a batch of responses, which are cheap if those lie along a line.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1. A response is fitted by moving on from the
one beside it, if that is near. Otherwise its fit starts from the empty model. Both ways give the
same solution, so no answer depends on the other responses, but for rounding.

This file lays out the arrays that `kernels.wide` works on.
"""

from itertools import pairwise

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.solvers.folds import estimable_directions
from flowcarve.solvers.kernels.active_set import ActiveSet, Motion
from flowcarve.solvers.kernels.lanes import aligned_zeros, padded
from flowcarve.solvers.kernels.near_columns import BLOCK, LARGEST_ENTRY, Near, Space, WideColumns
from flowcarve.solvers.kernels.wide import Fit, Records, Runs, Splits, Work, fit_runs

# A fit moves on from the last response if the distance to it, times the number of penalties, is at
# most this share of the response's length.
NEAR_RESPONSE = 0.5
NEAR_ON_A_LINE = 0.06  # it also does if the responses are in line, and this share apart
LEAST_PENALTY = 1e-13  # over the lengths of the response and of the longest column
STRAIGHT = 1e-7  # a change of direction that is no larger than this is rounding
NOTHING = Records(np.empty((0, 0, 0)), np.empty((0, 0, 0), np.int32), np.empty((0, 0, 0)))
TOO_SMALL = (
    "The lasso's penalty is too small to tell from 0, beside the size of the data. Use a larger "
    "one, or standardize=True if the columns differ greatly in size."
)
FAILED = (
    "The lasso could not be solved, since many columns of X are all but collinear. Drop or average "
    'some of them, or use an elastic net such as "lasso-cv(l1_ratio=0.9)".'
)


def columns_of(X: Floats) -> WideColumns:
    """Return the columns of X in the form that the kernel takes."""
    X = np.pad(X, [(0, len(X) % 2), (0, -X.shape[1] % BLOCK)])
    lengths = np.linalg.norm(X, axis=0)
    scale = 2.0 ** np.frexp(lengths.max())[1]
    directions = X / np.where(lengths > 0, lengths, 1)
    units = np.maximum(np.abs(directions).max(axis=0), 1e-30) / 127
    rounded = np.rint(directions / units)
    rounding = float(np.linalg.norm(directions - rounded * units, axis=0).max())
    rounding += 2 * len(X) ** 0.5 / LARGEST_ENTRY  # for that of u, and for single precision
    pairs = rounded.T.astype(np.int8, order="C").view(np.int16)
    return WideColumns(
        exact=padded(X.T / scale),
        short=padded(directions.T.astype(np.float32)),
        rounded=padded(pairs.reshape(-1, BLOCK, len(X) // 2).swapaxes(1, 2)),
        units=padded(units.astype(np.float32)),
        limits=padded(1 / np.maximum(lengths / scale, 1e-30).astype(np.float32)),
        rounding=rounding,
        scale=float(scale),
    )


def splits_of(fixed: Floats, tests: list[Ints], weights: Floats) -> Splits:
    """Return the splits that have these test rows. `fixed` spans the unpenalised columns.

    Each split's penalties are multiplied by its entry of `weights`.
    """
    is_train = np.ones((len(tests), len(fixed)))
    bases = np.zeros((len(tests), *fixed.T.shape))
    for split, test in enumerate(tests):
        is_train[split, test] = 0
        values, vectors = estimable_directions((fixed.T * is_train[split]) @ fixed)
        bases[split, : len(values)] = (fixed @ vectors / np.sqrt(values)).T
    return Splits(padded(is_train), padded(bases), np.asarray(weights, dtype=float))


def largest_scores(columns: WideColumns, Y: Floats) -> Floats:
    """Return each response's largest |x'y| among the columns. It is quick if they are in line.

    On the segment between the first response and the last, |x'y| is at most its larger value at the
    two ends. That rules out most columns.
    """
    Xt = columns.exact[:, : Y.shape[1]]
    ends = np.abs([Xt @ Y[0], Xt @ Y[-1]])
    lowest = np.abs(Y @ Xt[ends.argmax(axis=1)].T).max(axis=1).min()  # no answer is below this
    chord = Y[-1] - Y[0]
    shares = ((Y - Y[0]) @ chord / max(chord @ chord, 1e-300)).clip(0, 1)
    off_segment = np.linalg.norm(Y - Y[0] - np.outer(shares, chord), axis=1).max()
    highest = ends.max(axis=0) + off_segment / columns.limits
    return np.asarray(np.abs(Y @ Xt[1.001 * highest >= lowest].T).max(axis=1) * columns.scale)


def held_out_errors(
    columns: WideColumns, splits: Splits, Y: Floats, penalties: Floats, is_wanted: Bools
) -> Floats:
    """Return the sums of squared errors on the test rows, with shape (splits, batch, m).

    `penalties` has m falling ones for each row of Y. An error is NaN unless it `is_wanted`.
    """
    errors = np.full((len(splits.weights), *penalties.shape), np.nan)
    _fit(columns, splits, _runs(Y, penalties, is_wanted), NOTHING._replace(errors=errors))
    return errors


def supports(
    columns: WideColumns, split: Splits, Y: Floats, penalties: Floats, is_wanted: Bools
) -> Ints:
    """Return the columns in each wanted fit to one split, with shape (batch, m, rows).

    An entry that is not used is -1.
    """
    active = np.full((*penalties.shape, Y.shape[1]), -1, np.int32)
    _fit(columns, split, _runs(Y, penalties, is_wanted), NOTHING._replace(indices=active))
    return active


def coefficients(columns: WideColumns, split: Splits, Y: Floats, penalties: Floats) -> Floats:
    """Return the coefficients of one split's fits, with shape (batch, m, padded columns)."""
    active = np.full((*penalties.shape, Y.shape[1]), -1, np.int32)
    records = NOTHING._replace(indices=active, betas=np.zeros(active.shape))
    _fit(columns, split, _runs(Y, penalties, np.ones(penalties.shape, dtype=bool)), records)
    betas = np.zeros((*penalties.shape, len(columns.exact) + 1))  # the last takes unused entries
    np.put_along_axis(betas, active, records.betas / columns.scale, axis=2)
    return betas[..., :-1]


def _runs(Y: Floats, penalties: Floats, is_wanted: Bools) -> Runs:
    """Return the responses in runs, each of which lies close together and wants some fit."""
    count = penalties.shape[1]
    # Relative penalties are 0 for a response of zeros, which any penalty leaves with no columns.
    penalties = np.where(penalties > 0, penalties, 1.0)
    distances = np.linalg.norm(np.diff(Y, axis=0), axis=1)
    lengths = np.linalg.norm(Y[1:], axis=1)
    turns = _turns(Y, distances)
    is_in_line = ~(turns[1:] & turns[:-1])
    is_near = distances < lengths * np.maximum(NEAR_RESPONSE / count, NEAR_ON_A_LINE * is_in_line)
    is_near &= distances > 0
    # A depth is the number of penalties down to the last wanted one.
    depths = (is_wanted * np.arange(1, count + 1)).max(axis=1)
    is_near &= (depths[1:] > 0) & (depths[:-1] > 0)
    ends = pairwise([0, *np.flatnonzero(~is_near) + 1, len(Y)])
    runs = [(a, a + depths[a:b].argmax(), b - 1) for a, b in ends if depths[a]]
    relative = penalties * (np.linalg.norm(Y[0]) / penalties[0])  # on the scale of Y
    return Runs(
        Y=padded(Y),
        penalties=np.ascontiguousarray(penalties),
        is_wanted=np.ascontiguousarray(is_wanted),
        runs=np.array(runs, dtype=np.int64).reshape(-1, 3),
        places=np.append(0, np.cumsum(distances * is_near)),
        is_corner=turns | _turns(relative, distances),
    )


def _turns(points: Floats, distances: Floats) -> Bools:
    """Return a mask of the two end points, and of those at which the way through them turns."""
    turns = np.ones(len(points), dtype=bool)
    directions = np.diff(points, axis=0) / np.maximum(distances, 1e-300)[:, None]
    turns[1:-1] = np.abs(np.diff(directions, axis=0)).max(axis=1, initial=0) > STRAIGHT
    return turns


def _fit(columns: WideColumns, splits: Splits, runs: Runs, records: Records) -> None:
    """Fill in the records, with new working space so that threads do not share any."""
    count, length = columns.exact.shape
    most_active = 2 * columns.rounded.shape[1]

    def empty_fit() -> Fit:
        near = Near(
            size=np.empty(1, np.int64),
            columns=np.empty(count, np.uint32),
            slacks=np.empty(count, np.float32),
            centre=np.zeros(length),
            radii=np.empty(2),
        )
        columns, duals = aligned_zeros(2, most_active, length)
        size, indices = np.empty(1, np.int64), np.empty(most_active, np.int64)
        signs, beta = np.zeros((2, length))
        return Fit(ActiveSet(size, indices, signs, beta, columns, duals), near)

    entries = np.empty(length, np.int16)
    space = Space(
        entries=entries,
        pairs=entries.view(np.int32),
        slacks=np.empty(BLOCK, np.float32),
        short_u=aligned_zeros(length, dtype=np.float32),
        suspects=np.zeros(count + 4, np.uint32),
    )
    work = Work(
        motion=Motion(*aligned_zeros(len(Motion._fields), length)),
        space=space,
        is_active=np.zeros(count + 1, bool),
        barred=np.zeros(count, np.int64),
        departures=np.zeros(1, np.int64),
    )
    splits = splits._replace(weights=splits.weights / columns.scale)
    smallest = runs.penalties[:, -1] * splits.weights.min()
    if (smallest < LEAST_PENALTY * np.linalg.norm(runs.Y, axis=1))[runs.is_wanted[:, -1]].any():
        raise FlowcarveError(TOO_SMALL)
    if not fit_runs(columns, splits, runs, (empty_fit(), empty_fit()), work, records):
        raise FlowcarveError(FAILED)
