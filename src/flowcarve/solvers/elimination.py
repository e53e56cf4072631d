"""Greedy searches among the columns of a least-squares fit.

`neighbours` searches forwards for columns that predict a tested term, and uses X alone. `survivors`
eliminates weak columns backwards, for many responses at once. With `target="adjusted"`, each term
is reported from a model that has both sets of columns: see docs/method.md.

A column's z is its coefficient divided by that coefficient's standard error.
"""

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats

SPANNED = 1e-8  # the squared length that is left of a unit column, if others span it


def neighbours(
    model: Floats, is_tested: Bools, X: Floats, rows: int, threshold: float, most: int
) -> list[int]:
    """Return up to `most` columns of X that predict the tested columns of `model`.

    Each step adds the column with the largest partial correlation r with a tested one, as long as
    r^2 times the rows that are left is over the `threshold`. All columns have length 1.

    `is_tested` marks the tested columns of `model`. The rows that are left are `rows`, less one for
    each column that the correlation adjusts for. The result holds indices into X.
    """
    chosen: list[int] = []
    squares = np.einsum("ij,ij->j", X, X)
    while len(chosen) < most and is_tested.any() and X.size:
        Z = np.hstack([model, X[:, chosen]])
        # Row j of the pseudo-inverse is what the other columns leave of column j, rescaled.
        tested = np.linalg.pinv(Z, 1e-9)[np.flatnonzero(is_tested)]
        # For each column x of X, `along` is its squared length in that direction, and `across` is
        # its squared length outside Z. Their sum is what Z without column j leaves of x.
        along = (tested @ X) ** 2 / np.maximum((tested**2).sum(axis=1, keepdims=True), SPANNED)
        across = squares - ((linalg.orth(Z, 1e-9).T @ X) ** 2).sum(axis=0)
        r_squared = np.where(across > SPANNED, along / (along + across + SPANNED), 0).max(axis=0)
        if (rows - Z.shape[1] + 1) * r_squared.max() <= threshold:
            break
        chosen.append(int(r_squared.argmax()))
    return chosen


def survivors(gram: Floats, scores: Floats, start: Bools, threshold: float, most: float) -> Bools:
    """Return the columns that each response has left after a backward elimination.

    A response begins with the columns in its row of `start`. It drops its weakest while that
    one's z^2 is under the `threshold`, or while it has over `most`. `scores` is X'y / sigma for
    each response, and `gram` is X'X. `start` may be a stack of such masks, and so is the result.
    """
    if not start.any():
        return start.copy()
    # These import numba.
    from flowcarve.solvers.kernels.elimination import SPARE_PLACES, Tableau, eliminate
    from flowcarve.solvers.kernels.lanes import aligned_zeros
    from flowcarve.solvers.kernels.packs import LANES

    left = start.reshape(-1, len(gram)).copy()
    places = -(-(np.count_nonzero(left, axis=1).max() + SPARE_PLACES) // LANES) * LANES
    tableau, factors = aligned_zeros(2, places, places)
    estimates, variances, weights, z_squared = aligned_zeros(4, places)
    work = Tableau(
        tableau,
        factors,
        estimates,
        variances,
        weights,
        z_squared,
        positions=np.arange(places, dtype=float),
        columns=np.empty(places + 1, np.int64),
        is_swept=np.empty(places, bool),
        is_shared=np.empty(len(gram), bool),
    )
    eliminate(gram, np.ascontiguousarray(scores), left, float(threshold), float(most), work)
    return left.reshape(start.shape)
