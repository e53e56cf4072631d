"""Tests and joint confidence sets from the pullback (the paper's sections 3.1 and 3.2)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flowcarve.arrays import Floats
from flowcarve.fitting import Fit
from flowcarve.inference.diagnostics import inside
from flowcarve.models.base import Model


@dataclass(frozen=True)
class GlobalTest:
    """The test that every selected coefficient is 0.

    `p_value` ranks the pullback's squared length among held-out draws: it is valid whatever the
    flow's quality, and at least 1 / (draws + 1). `chi2_p_value` is the paper's version.
    """

    statistic: float
    p_value: float
    chi2_p_value: float
    naive_p_value: float
    draws: int


def global_test(fit: Fit, model: Model) -> GlobalTest:
    """`fit` is an unconditional flow at the null."""
    scores, reference = model.null_scores(), fit.held_out_lengths
    statistic = float((fit.flow.pull(scores[None], np.empty((1, 0)))[0] ** 2).sum())
    # Ties, as a discrete response has, and anything not finite count against rejecting.
    rank = (1 + (~(reference < statistic * (1 - 1e-4))).sum()) / (1 + len(reference))
    chi2 = float(special.chdtrc(len(scores), statistic))
    return GlobalTest(statistic, float(rank), chi2, model.naive_global_p(), len(reference))


def joint_p_values(fit: Fit, contexts: Floats) -> Floats:
    """The pullback test of each theta, given as a context. Those above alpha form the joint set.

    NaN marks a theta outside the flow's training data, about which the flow knows nothing.
    """
    z = fit.flow.pull(np.zeros_like(contexts), contexts)[0]
    p = special.chdtrc(z.shape[1], (z**2).sum(axis=1))
    return np.where(inside(fit.train.context, contexts), p, np.nan)
