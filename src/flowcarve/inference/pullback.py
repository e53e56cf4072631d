"""Tests and joint confidence sets from the pullback (the paper's sections 3.1 and 3.2).

The pullback z of the statistic is N(0, I) at the true theta, so |z|^2 is chi-squared. If k of B
other draws have a larger |z|^2, then (1 + k) / (1 + B) is a p-value whatever the flow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.diagnostics import inside
from flowcarve.flows.fitting import Fit
from flowcarve.models.base import Model
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.proposals import At
from flowcarve.sampling.rejection import sample
from flowcarve.sampling.samples import Samples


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
    chi2 = float(special.chdtrc(len(scores), statistic))
    return GlobalTest(
        statistic, _rank(statistic, reference), chi2, model.naive_global_p(), len(reference)
    )


def plain_rank(null_draws: Samples, model: Model) -> float:
    """The global test with no flow: the rank of the whitened statistic's own length."""
    scores = model.null_scores()
    return _rank(float(scores @ scores), (null_draws.statistic**2).sum(axis=1))


def joint_p_values(fit: Fit, contexts: Floats) -> Floats:
    """The pullback's chi-squared test of each theta, given as a context.

    Those above alpha form the paper's joint confidence set. NaN marks a theta outside the flow's
    training data, about which the flow knows nothing.
    """
    z = fit.flow.pull(np.zeros_like(contexts), contexts)[0]
    p = special.chdtrc(z.shape[1], (z**2).sum(axis=1))
    return np.where(inside(fit.train.context, contexts), p, np.nan)


def joint_rank_p_value(
    problem: Problem, fit: Fit, context: Floats, rng: Rng, draws: int = 399
) -> float:
    """The same statistic, ranked among fresh draws at that theta: valid whatever the flow."""
    recipe = replace(fit.recipe, samples=draws, validation=0, held_out=0)
    fresh = sample(problem, recipe, At(context), rng).statistic
    u = np.vstack([np.zeros_like(context), fresh])
    lengths = (fit.flow.pull(u, np.tile(context, (len(u), 1)))[0] ** 2).sum(axis=1)
    return _rank(lengths[0], lengths[1:])


def _rank(statistic: float, reference: Floats) -> float:
    # Ties, as a discrete response has, and anything not finite count against rejecting.
    return float((1 + (~(reference < statistic * (1 - 1e-4))).sum()) / (1 + len(reference)))
