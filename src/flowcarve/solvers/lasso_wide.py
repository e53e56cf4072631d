"""Exact lasso fits of a wide X to a batch of responses, which are cheap if those lie along a line.

The objective is |y - X beta|^2 / 2 + penalty * |beta|_1. A response is fitted by moving on from the
one before it, if that is near. Otherwise its fit starts from the empty model. Both ways give the
same solution, so no answer depends on the other responses, but for rounding.
"""

from itertools import pairwise

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.solvers.kernels.wide import WideColumns, follow_line

# A fit moves on from the last response if the distance to it, times the number of penalties, is at
# most this share of the response's length.
NEAR_RESPONSE = 0.5
STRAIGHT = 1e-7  # a change of direction that is no larger than this is rounding


def columns_of(train: Floats, test: Floats) -> WideColumns:
    """Return the training rows and the test rows of X, in the form that the kernel takes."""
    Xt = train.T.copy()
    return WideColumns(Xt, Xt.astype(np.float32), test.T.copy())


def wide_fits(
    columns: WideColumns, Y: Floats, penalties: Floats, with_betas: bool = False
) -> tuple[Floats, Floats]:
    """Return the test rows' predictions, and the coefficients if they are wanted.

    `penalties` has m falling ones for each row of Y. The results have the shapes (batch, m, test
    rows) and (batch, m, columns or 0).
    """
    Y, penalties = Y.copy(), penalties.copy()  # the kernel needs them contiguous
    count = penalties.shape[1]
    distances = np.linalg.norm(np.diff(Y, axis=0), axis=1)
    is_near = (distances > 0) & (count * distances < NEAR_RESPONSE * np.linalg.norm(Y[1:], axis=1))
    is_near &= (penalties[:-1, -1] > 0) & (penalties[1:, -1] > 0)
    predictions, betas = [], []
    for first, stop in pairwise([0, *np.flatnonzero(~is_near) + 1, len(Y)]):
        run = Y[first:stop], penalties[first:stop]
        steps = distances[first : stop - 1]
        predictions.append(np.zeros((count, stop - first, columns.test.shape[1])))
        betas.append(np.zeros((count, stop - first, len(columns.train) if with_betas else 0)))
        if penalties[first, -1] > 0:  # relative penalties are 0 for a response of zeros
            places = np.append(0, np.cumsum(steps))
            follow_line(columns, *run, places, _corners(*run, steps), predictions[-1], betas[-1])
    return np.hstack(predictions).swapaxes(0, 1), np.hstack(betas).swapaxes(0, 1)


def _corners(Y: Floats, penalties: Floats, steps: Floats) -> Ints:
    """Return the indices of the two ends, and of the responses at which the way turns."""
    is_corner = np.ones(len(Y), dtype=bool)
    if len(Y) > 2:
        relative = penalties * (np.linalg.norm(Y[0]) / penalties[0])  # on the scale of Y
        directions = np.diff(np.hstack([Y, relative]), axis=0) / steps[:, None]
        is_corner[1:-1] = np.abs(np.diff(directions, axis=0)).max(axis=1) > STRAIGHT
    return np.flatnonzero(is_corner)
