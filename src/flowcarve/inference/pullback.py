"""The test of a null by the pullback (the paper's section 3.1).

The pullback z of the statistic is N(0, I) at the true theta, so |z|^2 is chi-squared. If k of B
other draws have a larger |z|^2, then (1 + k) / (1 + B) is a p-value whatever the flow.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, seed_for
from flowcarve.core.file_format import stored
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.models.protocols import Null
from flowcarve.sampling.proposals import AtNull
from flowcarve.sampling.samples import Samples


@stored("GlobalTest")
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


def null_task(task: Task, null: Null, seed: int) -> tuple[Task, int]:
    """The flow at a null, and its seed. A rank is valid whatever the flow, so it trains little."""
    recipe = task.recipe
    if recipe != RECIPES["paper"]:
        kept = "held_out", "max_draws", "chain_steps", "spokes"
        recipe = replace(RECIPES["light"], **{name: getattr(recipe, name) for name in kept})
    return replace(task, recipe=recipe, proposal=AtNull(null)), seed_for(seed, "null")


def global_test(fit: FittedFlow, null: Null) -> GlobalTest:
    statistic, reference = pulled_lengths(fit, null)
    chi2, p_value = float(special.chdtrc(len(null.observed), statistic)), rank(statistic, reference)
    return GlobalTest(statistic, p_value, chi2, null.naive_p_value, len(reference))


def pulled_lengths(fit: FittedFlow, null: Null) -> tuple[float, Floats]:
    """The squared length of the observed pullback, and those of the held-out draws."""
    return float(fit.flow.lengths(null.observed[None], np.empty((1, 0)))[0]), fit.held_out_lengths


def plain_lengths(draws: Samples, null: Null) -> tuple[float, Floats]:
    """The same with no flow: of the scores themselves."""
    return float(null.observed @ null.observed), (draws.statistic**2).sum(axis=1)


def plain_rank(draws: Samples, null: Null) -> float:
    return rank(*plain_lengths(draws, null))


def rank(statistic: float, reference: Floats) -> float:
    # Ties, as a discrete response has, and anything not finite count against rejecting.
    return float((1 + (~(reference < statistic * (1 - 1e-4))).sum()) / (1 + len(reference)))
