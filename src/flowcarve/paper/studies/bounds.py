"""The two sides of the paper's bound on the error of a flow's test.

Let P be the selective law of an estimate on its line, and Q the flow's approximation of it. A test
that has level alpha under Q rejects with a probability of at most alpha + sqrt(KL / 2) under P,
where KL is the Kullback-Leibler divergence of P from Q (the paper's sections 3.1 and 3.3).
"""

import numpy as np
from scipy import special

from flowcarve.inference.law import LineLaw, cell_masses
from flowcarve.paper.studies.summary import ALPHA

# The laws are compared on these cells, in standard errors from the true coefficient.
CELLS = np.linspace(-9, 9, 1_801)


def divergence_and_excess(exact: LineLaw, learnt: LineLaw, shift: float) -> tuple[float, float]:
    """Return KL, and the true type I error of the learnt law's equal-tailed test less ALPHA.

    `shift` is the true coefficient, in standard errors from the estimate.
    """
    edges = np.concatenate([[-np.inf], shift + CELLS, [np.inf]])
    log_p, log_q = (special.log_softmax(cell_masses(law, edges, shift)) for law in (exact, learnt))
    p, q = np.exp(log_p), np.exp(log_q)
    has_mass = p > 0
    divergence = p[has_mass] @ (log_p[has_mass] - log_q[has_mass])
    # P's distribution function at Q's two quantiles.
    low, high = np.interp([ALPHA / 2, 1 - ALPHA / 2], q.cumsum(), p.cumsum())
    return float(divergence), float(low + 1 - high - ALPHA)
