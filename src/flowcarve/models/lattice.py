"""Spread a discrete statistic over the gaps between the values that it can take.

The sum of a discrete response, and its sum in each of a column's two groups, lie on a lattice. A
flow needs them spread between its points, and so does the smoothing of probes.

No step may depend on a column's origin. So a step in one of those sums takes the other columns'
statistics with it, by their regression on the sums, and a step in the total takes them all.
"""

import numpy as np
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats


def lattice_steps(Z: Floats, root: Floats) -> Floats:
    """Row j is the change in the whitened statistic for one step of column j's sum, or else 0.

    Z includes any intercept, and `root` is as in `Model`.
    """
    low, high = Z.min(axis=0), Z.max(axis=0)
    on_lattice = ((low == Z) | (high == Z)).all(axis=0)
    steps = np.zeros_like(root)
    if on_lattice.any():
        Q, R = np.linalg.qr(root[:, on_lattice])
        steps[on_lattice] = (high - low)[on_lattice, None] * solve_triangular(R, Q.T)
    for j in np.flatnonzero(low == high):
        steps[j] = high[j] * root[:, j] / (root[:, j] @ root[:, j])
    return steps
