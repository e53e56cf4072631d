"""The test of a null hypothesis by the pullback (the paper's section 3.1).

The pullback z is the statistic after a flow has mapped it to N(0, I). So at the true theta, |z|^2
is chi-squared if the flow is right. If k of B other draws have a larger |z|^2, then (1 + k) / (1 +
B) is a valid p-value whatever the flow.

A `Null` is the law of the response when some targets are all 0. Its scores are the statistics of
those targets, which are about N(0, I) before selection. Held-out draws are simulated under it, give
the observed selection, and take no part in training.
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

    Attributes:
        statistic: The squared length of the observed pullback.
        p_value: Its rank among held-out draws. This is valid whatever the flow's quality, and is at
            least 1 / (draws + 1).
        chi2_p_value: The paper's version, which refers the statistic to chi-squared.
        naive_p_value: The p-value that ignores the selection.
        draws: The number of held-out draws.
    """

    statistic: float
    p_value: float
    chi2_p_value: float
    naive_p_value: float
    draws: int


def null_task(task: Task, null: Null, seed: int) -> tuple[Task, int]:
    """Return the task that trains a flow at a null, and its seed.

    A rank is valid whatever the flow, so the flow trains little, except under the paper's recipe.
    """
    recipe = task.recipe
    if recipe != RECIPES["paper"]:
        # These settings say how the ranked draws are made, so they keep their values.
        kept = "held_out", "max_draws", "chain_steps", "spokes"
        recipe = replace(RECIPES["light"], **{name: getattr(recipe, name) for name in kept})
    return replace(task, recipe=recipe, proposal=AtNull(null)), seed_for(seed, "null")


def global_test(fit: FittedFlow, null: Null) -> GlobalTest:
    """Return the global test, from a flow that was trained at this null."""
    statistic, reference = pulled_lengths(fit, null)
    chi2 = float(special.chdtrc(len(null.observed), statistic))
    p_value = rank(statistic, reference)
    return GlobalTest(statistic, p_value, chi2, null.naive_p_value, len(reference))


def pulled_lengths(fit: FittedFlow, null: Null) -> tuple[float, Floats]:
    """Return the squared length of the observed pullback, and those of the held-out draws."""
    # A flow at a fixed null is conditional on no parameter, so that argument has no columns.
    observed = fit.flow.lengths(null.observed[None], np.empty((1, 0)))[0]
    return float(observed), fit.held_out_lengths


def plain_lengths(draws: Samples, null: Null) -> tuple[float, Floats]:
    """Return the squared length of the observed scores, and those of the draws, with no flow."""
    return float(null.observed @ null.observed), (draws.statistic**2).sum(axis=1)


def plain_rank(draws: Samples, null: Null) -> float:
    """Return the p-value that ranks the observed scores' length among those of the draws."""
    return rank(*plain_lengths(draws, null))


def rank(statistic: float, reference: Floats) -> float:
    """Return the p-value (1 + k) / (1 + B), if k of B reference values reach the statistic."""
    # Ties, as a discrete response has, and anything not finite count against rejecting.
    is_smaller = reference < statistic * (1 - 1e-4)
    return float((1 + (~is_smaller).sum()) / (1 + len(reference)))
