"""Each row's part of a score, of which a sandwich is made.

Row i's part is the derivative of the score in the logarithm of that row's weight. It is the row's
residual times its feature. In a Cox model the feature is taken less its mean over each risk set,
which gives Lin and Wei's (1989) score residual. Either way it is linear in the feature: A z.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.likelihoods import (
    Likelihood,
    Sample,
    arranged,
    curved,
    evaluate,
    sample_of,
)
from flowcarve.solvers.kernels.risk_sets import mean_over_ties, sum_at_risk, sum_over_events

SCORES, TRANSPOSED, CURVED, DIAGONAL = range(4)


@kernel
def by_rows(
    likelihood: Likelihood, y: np.ndarray, eta: np.ndarray, Zt: np.ndarray, which: int
) -> np.ndarray:
    """For each row z of Zt: A z; A'z; minus the Hessian in eta times z; or its main part does."""
    sample = sample_of(likelihood, y, np.arange(len(y)))
    evaluate(sample, eta[sample.rows])
    own, found = arranged(Zt, sample), np.empty_like(Zt)
    products = curved(sample, own)
    for a in range(len(Zt)):
        product = products[a]
        if which == DIAGONAL:
            product = sample.weights * own[a]
        elif which != CURVED:
            product = _scores(sample, own[a], which == TRANSPOSED)
        for i, row in enumerate(sample.rows):
            found[a, row] = product[i]
    return found


@kernel
def _scores(sample: Sample, z: np.ndarray, transposed: bool) -> np.ndarray:
    sets, found, events = sample.sets, sample.residuals * z, len(sample.inverses)
    if not events:
        return found
    means, spread = np.empty(events), np.empty(len(z))
    sum_at_risk(sets, sample.risks * z, means, sample.running)
    means *= sample.inverses
    each = means * sample.hazards
    if transposed:
        each -= mean_over_ties(sets, sample.prior * z) * sample.inverses
    else:
        rows, in_rows = np.empty(events, np.int64), np.zeros(len(z))
        for e in range(events):
            is_tied = e > 0 and sets.without[e] == sets.without[e - 1]
            rows[e] = rows[e - 1] + 1 if is_tied else sets.without[e]
            in_rows[rows[e]] = means[e]
        for e, mean in enumerate(mean_over_ties(sets, in_rows)):
            found[rows[e]] -= sample.prior[rows[e]] * mean
    sum_over_events(sets, each, spread, sample.running)
    return found + sample.risks * spread
