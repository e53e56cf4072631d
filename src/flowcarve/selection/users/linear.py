"""A user's selector's own features at new rows, where they are linear in the coded X."""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design
from flowcarve.models.residuals import LEAST_FREEDOM

EXACT = 1e-6  # of a feature's spread


def linear_features(features: Design, old: Design, new: Design) -> dict[str, Floats]:
    """Such are indicators and principal components. Any other feature is left out."""
    own = [j for j, name in enumerate(features.names) if name not in old.names]
    varies = np.ptp(old.matrix, axis=0) > 0
    if not own or varies.sum() + LEAST_FREEDOM >= len(old.matrix):  # X would fit anything
        return {}
    X, F = old.matrix[:, varies], features.matrix[:, own]
    before, after = ((each - X.mean(axis=0)) / X.std(axis=0) for each in (X, new.matrix[:, varies]))
    weights, found = np.linalg.lstsq(before, F - F.mean(axis=0))[0], {}
    for j, f, w in zip(own, F.T, weights.T, strict=True):
        if np.abs(f - f.mean() - before @ w).max() <= EXACT * f.std():
            used = np.abs(w) > EXACT * f.std()
            found[features.names[j]] = f.mean() + after[:, used] @ w[used]
    return found
