"""Lloyd's k-means from k-means++ starts, for a batch of matrices."""

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.solvers.kernels.lanes import inline, internal, kernel

MOST_ITERATIONS = 300


@kernel
def kmeans(Y: Floats, columns: int, draws: Floats) -> Ints:
    """The labels of the best start. `draws` is (starts, k), and uniform.

    Each centre is drawn once. Taking the best of several draws, as scikit-learn does, can tie.
    """
    rows, k = Y.shape[1] // columns, draws.shape[1]
    best = np.zeros((len(Y), rows), np.int32)
    labels = np.zeros(rows, np.int32)
    centres, nearest = np.empty((k, columns)), np.empty(rows)
    for b in range(len(Y)):
        Z = Y[b].reshape(rows, columns).T.copy()
        least = 1e300
        for start in range(len(draws)):
            _seed(Z, draws[start], centres, labels, nearest)
            _lloyd(Z, centres, labels, nearest)
            total = np.sum(nearest)
            if total < least:
                least = total
                best[b] = labels
    return best


@inline
def _claim(
    Z: Floats, centre: Floats, label: int, labels: Ints, nearest: Floats, own: Floats
) -> None:
    """Give the centre the rows that are nearer to it than to any before."""
    own[:] = 0
    for j in range(len(Z)):
        column, at = Z[j], centre[j]
        for i in range(len(own)):
            own[i] += (column[i] - at) ** 2
    for i in range(len(own)):
        labels[i] = label if own[i] < nearest[i] else labels[i]
        nearest[i] = min(own[i], nearest[i])


@internal
def _seed(Z: Floats, draws: Floats, centres: Floats, labels: Ints, nearest: Floats) -> None:
    rows, own = Z.shape[1], np.empty(Z.shape[1])
    row = int(draws[0] * rows)
    nearest[:] = 1e300
    for c in range(len(centres)):
        if c:
            totals = np.cumsum(nearest)
            row = min(int(np.searchsorted(totals, draws[c] * totals[-1])), rows - 1)
        centres[c] = Z[:, row]
        _claim(Z, centres[c], c, labels, nearest, own)


@internal
def _lloyd(Z: Floats, centres: Floats, labels: Ints, nearest: Floats) -> None:
    sums, sizes = np.zeros(centres.shape), np.zeros(len(centres))
    counted, own = np.full(len(labels), -1, np.int32), np.empty(len(labels))
    for _ in range(MOST_ITERATIONS):
        moved = False
        for i in range(len(labels)):
            new, old = labels[i], counted[i]
            if new != old:
                moved, counted[i] = True, new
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
            _claim(Z, centres[c], c, labels, nearest, own)
