"""How much a sandwich's estimate of a covariance matrix varies (Pustejovsky and Tipton, 2018).

With few clusters for its q columns, a Wald statistic Q is far larger than chi-squared. Take the
estimate to be Wishart, with the degrees of freedom m that match its total variance when the errors
are independent and alike. Then Q (m - q + 1) / (m q) is F(q, m - q + 1), as Hotelling's T^2 is.

Cluster g adds (P_g' e)(P_g' e)' to the estimate. With M_gh = P_g' P_h, scaled so that the M_gg add
up to I, the total variance is the sum over g and h of tr(M_gh M_gh) + tr(M_gh)^2.
"""

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints

MOST_WORK = 2e9  # beyond this, the clusters are so many that the terms with g != h are negligible
MOST_VALUES = 2_000_000  # held at once


def wishart_freedom(weights: Floats, basis: Floats, labels: Ints, known: Floats) -> float:
    """Cluster g's part of the q estimates is taken to be `weights`[g]' residuals[g].

    `basis` spans the model that left the residuals, and `known` (q, q) is a part of the covariance
    that is not estimated from them.
    """
    q, count = weights.shape[1], int(labels.max()) + 1
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))

    def sums(clusters: slice, left: Floats, right: Floats) -> Floats:
        """left' right within each of these clusters."""
        own = members[clusters]
        rows = own.indices
        return np.stack([own[:, rows] @ (left[rows] * v[:, None]) for v in right[rows].T], axis=2)

    def own_parts(clusters: slice, weights: Floats) -> Floats:
        fitted = sums(clusters, basis, weights)
        return sums(clusters, weights, weights) - fitted.transpose(0, 2, 1) @ fitted

    whitener: Floats
    if count == len(labels):  # each M_gg is a row's own outer product
        own = weights * np.sqrt((1 - (basis**2).sum(axis=1, keepdims=True)).clip(0))
        whitener = np.linalg.inv(np.linalg.cholesky(known + own.T @ own)).T
        variance = 2 * (((own @ whitener) ** 2).sum(axis=1) ** 2).sum()
    else:
        size = max(MOST_VALUES // (q * max(q, basis.shape[1])), 1)
        batches = [slice(first, first + size) for first in range(0, count, size)]
        mean = known + sum(own_parts(batch, weights).sum(axis=0) for batch in batches)
        whitener = np.linalg.inv(np.linalg.cholesky(mean)).T
        variance = sum(_variance(whitener.T @ own_parts(b, weights) @ whitener) for b in batches)
    if (count * q) ** 2 * (basis.shape[1] + 20) <= MOST_WORK:
        fitted = sums(slice(None), basis, weights @ whitener)
        variance += 2 * sum(_variance(fitted[g].T @ fitted[:g]) for g in range(count))
    return float(q * (q + 1) / max(variance, 1e-12))


def _variance(M: Floats) -> float:
    return float((M * M.transpose(0, 2, 1)).sum() + (np.trace(M, axis1=1, axis2=2) ** 2).sum())
