"""Each row's part of a score, from which a sandwich covariance is made.

Row i's part is the derivative of the score in the logarithm of that row's weight. It is the row's
residual times its feature. In a Cox model the feature is taken less its mean over each risk set,
which gives Lin and Wei's (1989) score residual. Either way the parts are linear in the feature z,
so they are A z for an n by n matrix A, which is never formed.

The score is the log-likelihood's gradient in the feature's coefficient. An event's risk set is the
rows that could have had it. A `Sample` is one response with its rows in the order `rows`, and
`evaluate` stores its derivatives at eta. `arranged` puts the features in that order.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel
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
    """Return the product of an n by n matrix with each row z of Zt, at the linear predictor eta.

    `which` picks the matrix: A for SCORES, A' for TRANSPOSED, minus the Hessian in eta for CURVED,
    and diag(`Sample.weights`) for DIAGONAL. The last two differ only in a Cox model.
    """
    sample = sample_of(likelihood, y, np.arange(len(y)))
    evaluate(sample, eta[sample.rows])
    sample_Zt = arranged(Zt, sample)
    results = np.empty_like(Zt)
    products = curved(sample, sample_Zt)
    for a in range(len(Zt)):
        product = products[a]
        if which == DIAGONAL:
            product = sample.weights * sample_Zt[a]
        elif which != CURVED:
            product = _score_residuals(sample, sample_Zt[a], which == TRANSPOSED)
        for i, row in enumerate(sample.rows):
            results[a, row] = product[i]
    return results


@internal
def _score_residuals(sample: Sample, z: np.ndarray, transposed: bool) -> np.ndarray:
    """Return A z, or A'z if `transposed`, for a sample that has been evaluated.

    In a Cox model, row i of A z has three parts. The first is its residual times z. If the row has
    an event, the second takes away its weight times the mean of z over that event's risk set. The
    third adds the row's risk times the sum of hazard * mean, over the events for which it was at
    risk.

    `prior` has the rows' weights, and `risks` has those times exp(eta). For each event, `inverses`
    is 1 over its risk set's total risk, and `hazards` is that times the event's weight.
    `sum_at_risk` and `sum_over_events` write to their third argument.
    """
    sets = sample.sets
    parts = sample.residuals * z
    events = len(sample.inverses)
    if not events:  # as in any model but Cox's
        return parts
    means = np.empty(events)
    row_sums = np.empty(len(z))
    sum_at_risk(sets, sample.risks * z, means, sample.running)
    means *= sample.inverses
    event_terms = means * sample.hazards
    if transposed:
        event_terms -= mean_over_ties(sets, sample.prior * z) * sample.inverses
    else:
        # Find each event's row. Tied events have consecutive rows, starting at `sets.without`.
        rows = np.empty(events, np.int64)
        in_rows = np.zeros(len(z))
        for e in range(events):
            is_tied = e > 0 and sets.without[e] == sets.without[e - 1]
            rows[e] = rows[e - 1] + 1 if is_tied else sets.without[e]
            in_rows[rows[e]] = means[e]
        for e, mean in enumerate(mean_over_ties(sets, in_rows)):
            parts[rows[e]] -= sample.prior[rows[e]] * mean
    sum_over_events(sets, event_terms, row_sums, sample.running)
    return parts + sample.risks * row_sums
