"""Lloyd's k-means from k-means++ starts, for a batch of matrices.

Each row of a matrix is a point. Z is one matrix transposed, of shape (columns, rows). `labels`
holds each point's cluster, and `nearest` its squared distance from that cluster's centre.
"""

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.solvers.kernels.lanes import inline, internal, kernel

MOST_ITERATIONS = 300


@kernel
def kmeans(Y: Floats, columns: int, draws: Floats) -> Ints:
    """Return each matrix's labels, (batch, rows), from the start with the least sum of squares.

    Each row of Y is a flattened matrix with this many `columns`. `draws` holds uniform numbers, of
    shape (starts, k). A start is one run of the algorithm, and uses one number for each of its k
    centres. scikit-learn takes the best of several draws for a centre, but those can tie.
    """
    rows = Y.shape[1] // columns
    k = draws.shape[1]
    best = np.zeros((len(Y), rows), np.int32)
    labels = np.zeros(rows, np.int32)
    centres = np.empty((k, columns))
    nearest = np.empty(rows)
    for b in range(len(Y)):
        Z = Y[b].reshape(rows, columns).T.copy()
        least = 1e300
        for start in range(len(draws)):
            _seed_centres(Z, draws[start], centres, labels, nearest)
            _run_lloyd(Z, centres, labels, nearest)
            total = np.sum(nearest)
            if total < least:
                least = total
                best[b] = labels
    return best


@inline
def _claim_rows(
    Z: Floats, centre: Floats, label: int, labels: Ints, nearest: Floats, distances: Floats
) -> None:
    """Give `label` to the rows that are nearer to `centre` than to any centre before it.

    `distances` is scratch space.
    """
    distances[:] = 0
    for j in range(len(Z)):
        column = Z[j]
        coordinate = centre[j]
        for i in range(len(distances)):
            distances[i] += (column[i] - coordinate) ** 2
    for i in range(len(distances)):
        labels[i] = label if distances[i] < nearest[i] else labels[i]
        nearest[i] = min(distances[i], nearest[i])


@internal
def _seed_centres(Z: Floats, draws: Floats, centres: Floats, labels: Ints, nearest: Floats) -> None:
    """Choose the starting centres by k-means++, and give each row to its nearest.

    The first centre is a row drawn uniformly. Each later one is drawn with probability proportional
    to the row's squared distance from the nearest centre so far.
    """
    rows = Z.shape[1]
    distances = np.empty(Z.shape[1])
    row = int(draws[0] * rows)
    nearest[:] = 1e300
    for c in range(len(centres)):
        if c:
            totals = np.cumsum(nearest)
            row = min(int(np.searchsorted(totals, draws[c] * totals[-1])), rows - 1)
        centres[c] = Z[:, row]
        _claim_rows(Z, centres[c], c, labels, nearest, distances)


@internal
def _run_lloyd(Z: Floats, centres: Floats, labels: Ints, nearest: Floats) -> None:
    """Move each centre to its rows' mean and reassign the rows, until no label changes.

    The clusters' sums are updated only for the rows that have moved.
    """
    sums = np.zeros(centres.shape)
    sizes = np.zeros(len(centres))
    # This is the cluster in whose sum each row is counted, or -1 if there is none yet.
    counted_labels = np.full(len(labels), -1, np.int32)
    distances = np.empty(len(labels))
    for _ in range(MOST_ITERATIONS):
        moved = False
        for i in range(len(labels)):
            new, old = labels[i], counted_labels[i]
            if new != old:
                moved = True
                counted_labels[i] = new
                sizes[new] += 1
                for j in range(len(Z)):
                    sums[new, j] += Z[j, i]
                if old >= 0:
                    sizes[old] -= 1
                    for j in range(len(Z)):
                        sums[old, j] -= Z[j, i]
        if not moved:
            return
        nearest[:] = 1e300
        for c in range(len(centres)):
            if sizes[c]:
                for j in range(len(Z)):
                    centres[c, j] = sums[c, j] / sizes[c]
            _claim_rows(Z, centres[c], c, labels, nearest, distances)
