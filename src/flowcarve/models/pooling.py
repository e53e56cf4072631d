"""Rubin's rules, which join the fits of several imputed data sets into one.

The estimate is the mean of the m fits' estimates. Its covariance is W + (1 + 1 / m) B, where W is
the mean of their covariances, and B is the covariance between their estimates (Rubin, 1987). A
contrast is a vector of weights, with one for each estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.models.full_fit import FullFit, inverse_root

LEAST_SHARE = 1e-4  # of the variance that is due to imputation, as in R's mice


def pooled(fits: Sequence[FullFit], typical: FullFit) -> FullFit:
    """Return the pooled fit, with Barnard and Rubin's (1999) degrees of freedom for each contrast.

    `typical` gives the degrees of freedom that complete data would have, and the warnings.
    """
    count = len(fits)
    estimates = np.array([fit.estimates for fit in fits])
    within = np.mean([fit.covariance for fit in fits], axis=0)
    inverse_root(within)  # it refuses a singular covariance, which B would hide
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates.T))

    def share(contrast: Floats) -> float:
        """Return the share of a contrast's variance that is due to the missing values."""
        return float(contrast @ between @ contrast / (contrast @ (within + between) @ contrast))

    def degrees_of_freedom(contrast: Floats) -> float:
        missing = max(share(contrast), LEAST_SHARE)
        complete = typical.degrees_of_freedom(contrast)
        observed = inf
        if complete < inf:
            observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
        return max(1 / (missing**2 / (count - 1) + 1 / observed), 1.0)

    def missing_information(contrast: Floats) -> float:
        missing = share(contrast)
        return missing + (1 - missing) * 2 / (degrees_of_freedom(contrast) + 3)

    return replace(
        typical,
        estimates=estimates.mean(axis=0),
        covariance=within + between,
        degrees_of_freedom=degrees_of_freedom,
        dispersion=float(np.mean([fit.dispersion for fit in fits])),
        is_sandwich=True,
        missing_information=missing_information,
    )
