"""Backward elimination for many responses, of which neighbours start from similar columns.

An elimination needs the inverse Gram matrix of its starting columns. Neighbouring responses share a
tableau, which begins as the Gram matrix of all their starting columns. Sweeping some columns into
it leaves minus the inverse of their Gram matrix in their rows and columns. A column can be swept
out again. So each response pays only for the columns in which it differs.

A column's place is its position in the tableau. A vector has an entry for each place, in packs (see
`packs`). A column's z is its coefficient divided by that coefficient's standard error.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import inline, internal, kernel_in_place
from flowcarve.solvers.kernels.packs import (
    LANES,
    Pack,
    bits,
    in_parts,
    least,
    lowest_bit,
    pack,
    where,
)

RIDGE = 1e-7  # gives a z of 0 to a unit column that others span, so that it is dropped first
TIE_BREAK = 1e-6  # of two equal columns the later is dropped first, whatever the rounding
SPARE_PLACES = 6  # a tableau has at least this many more than its first response needs
MOST_SHARING = 32  # responses with one tableau, which limits how its rounding builds up


class Tableau(NamedTuple):
    """A tableau with its working space. A matrix has a row and a column for each place.

    Attributes:
        tableau: The matrix that is swept.
        factors: A vector for each column that has been dropped: see `_drop_weakest`.
        estimates, variances: Those of the coefficients of the columns that are left.
        weights: A little under 1 for each column that is left, and 0 for the others.
        z_squared: Each weight times the column's z^2.
        positions: 0, 1, 2 and so on.
        columns: The column at each place.
        is_swept: Whether each place is swept in.
        is_shared: Whether each column of X has a place.
    """

    tableau: np.ndarray
    factors: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    z_squared: np.ndarray
    positions: np.ndarray
    columns: np.ndarray
    is_swept: np.ndarray
    is_shared: np.ndarray


@kernel_in_place
def eliminate(
    gram: np.ndarray,
    scores: np.ndarray,
    left: np.ndarray,
    threshold: float,
    most: float,
    work: Tableau,
) -> None:
    """Turn each row of the mask `left` from the starting columns into those that survive.

    Row r has the scores `scores[r % len(scores)]`: see `solvers.elimination.survivors`.
    """
    tableau, columns = work.tableau, work.columns
    row = 0
    while row < len(left):
        stop, size = _share(left, row, work)
        for a in range(size):
            for b in range(size):
                tableau[a, b] = gram[columns[a], columns[b]]
            for b in range(size, tableau.shape[1]):
                tableau[a, b] = 0.0
            tableau[a, a] += RIDGE
            work.is_swept[a] = False
        for sharing in range(row, stop):
            is_in = left[sharing]
            for sign in (-1.0, 1.0):  # columns go out before others come in
                for a in range(size):
                    if work.is_swept[a] != is_in[columns[a]] and work.is_swept[a] == (sign < 0):
                        _sweep(a, sign, size, work)
            _drop_weakest(scores[sharing % len(scores)], is_in, size, threshold, most, work)
        row = stop


@internal
def _share(left: np.ndarray, first: int, work: Tableau) -> tuple[int, int]:
    """Give places to the columns of the `first` row and of some after it.

    Return the first row that does not share the tableau, and the number of places.
    """
    is_shared = work.is_shared
    for j in range(len(is_shared)):
        is_shared[j] = False
    room = len(is_shared)
    stop = first
    while stop < min(len(left), first + MOST_SHARING):
        size = own = 0
        for j in range(len(is_shared)):
            size += is_shared[j] | left[stop, j]
            own += left[stop, j]
        if size > room or (stop > first and not own):
            break
        for j in range(len(is_shared)):
            is_shared[j] |= left[stop, j]
        if stop == first:
            room = (size + SPARE_PLACES + LANES - 1) // LANES * LANES if size else 0
        stop += 1
    size = 0
    for j in range(len(is_shared)):  # a column that is not counted is overwritten
        work.columns[size] = j
        size += is_shared[j]
    return stop, size


@internal
def _sweep(place: int, sign: float, size: int, work: Tableau) -> None:
    """Sweep a place into the tableau if `sign` is 1, or out of it if that is -1."""
    tableau, rows = work.tableau, in_parts(work.tableau)
    reciprocal = 1 / tableau[place, place]
    for a in range(size):
        if a != place:
            share = tableau[place, a] * reciprocal
            for i in range((size + LANES - 1) // LANES):
                rows[a, i] -= share * rows[place, i]
            tableau[a, place] = sign * share
    for i in range((size + LANES - 1) // LANES):
        rows[place, i] *= sign * reciprocal
    tableau[place, place] = -reciprocal
    work.is_swept[place] = sign > 0


@internal
def _drop_weakest(
    scores: np.ndarray, is_in: np.ndarray, size: int, threshold: float, most: float, work: Tableau
) -> None:
    """Drop columns from the mask `is_in`, whose columns are those that are swept in.

    Dropping a column subtracts an outer product f f' from the inverse. The inverse is never
    updated: only each step's vector f is stored, in `factors`.
    """
    rows, factors = in_parts(work.tableau), in_parts(work.factors)
    estimates, variances = in_parts(work.estimates), in_parts(work.variances)
    weights, z_squared = in_parts(work.weights), in_parts(work.z_squared)
    width = (size + LANES - 1) // LANES
    for i in range(width):
        estimates[i] = variances[i] = weights[i] = pack(0.0)
    count = 0
    for a in range(size):
        if work.is_swept[a]:
            work.weights[a] = 1 - TIE_BREAK * count
            work.variances[a] = -work.tableau[a, a]
            count += 1
            score = scores[work.columns[a]]
            for i in range(width):
                estimates[i] -= score * rows[a, i]
    lowest = pack(1e300)
    for i in range(width):
        z_squared[i] = _z_squared(estimates[i], variances[i], weights[i])
        lowest = min(lowest, z_squared[i])
    for step in range(count):
        smallest = least(lowest)
        if smallest >= threshold and count - step <= most:
            break
        weakest = np.uintp(0)
        for i in range(width):
            found = bits(z_squared[i] == smallest)
            weakest = np.uintp(i * LANES + lowest_bit(found)) if found else weakest
        # f is the weakest column's row of the current inverse, over the root of its diagonal entry.
        scale = 1 / np.sqrt(max(work.variances[weakest], 1e-12))
        z = work.estimates[weakest] * scale
        lowest = pack(1e300)
        for i in range(width):
            factor = -rows[weakest, i]
            for earlier in range(step):
                factor -= work.factors[earlier, weakest] * factors[earlier, i]
            factor *= scale
            factors[step, i] = factor
            estimates[i] -= z * factor
            variances[i] -= factor * factor
            weights[i] *= in_parts(work.positions)[i] != weakest
            z_squared[i] = _z_squared(estimates[i], variances[i], weights[i])
            lowest = min(lowest, z_squared[i])
        is_in[work.columns[weakest]] = False


@inline
def _z_squared(estimates: Pack, variances: Pack, weights: Pack) -> Pack:
    """Return each weight times z^2, or a huge number where the weight is 0."""
    return where(weights, weights * estimates * estimates / max(variances, 1e-12), pack(1e300))
