"""The study of Figure 4: the two factors of the lasso's selective density, for one coefficient.

One factor is the estimate's density given the cross-validated penalty, which is learnt. The other
is the probability of the lasso's signs at that penalty, which is computed by separation of
variables (SOV).
"""

import itertools
from collections.abc import Iterator

import numpy as np

from flowcarve.core.arrays import Rng
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.law import LineLaw
from flowcarve.paper.studies.base import LEVEL, Fits, Replicate, Row
from flowcarve.paper.studies.lasso import LassoStudy, Stages
from flowcarve.paper.studies.scoring import method_for

PROBES = 50_000  # Monte Carlo draws in each round, for the probability of the same penalty


def _tests_disagree(stages: Stages, rng: Rng) -> bool:
    """Return whether SOV rejects for the first term, and does not once it is adjusted."""
    line = stages.model.lines[0]
    null = line.shift(0.0)
    unadjusted = stages.pivots.sov(line, rng)
    if unadjusted.p_value(null) >= 1 - LEVEL:
        return False
    tuning = method_for(stages.problem, PROBES).selection_probability(line, LEVEL, rng).law
    return tuning.times(unadjusted).p_value(null) >= 1 - LEVEL


class LassoExample(LassoStudy):
    """One data set of pure noise, on which ignoring the choice of the penalty misleads.

    It is the first in which, for the first selected term, unadjusted SOV rejects the true null and
    adjusted SOV does not. So it is picked to show that, and says nothing of how often it happens.
    """

    cells = (("noise", 0.1),)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        study = LassoStudy(self.settings)
        for number in itertools.count():
            replicate = study.replicate(scenario, nu2, number)
            if replicate and _tests_disagree(Stages(replicate), rng):
                break
        return replicate

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {"flow": Task(Stages(replicate).problem, RECIPES[self.settings.recipe])}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        """Yield one row, with the figure's curves on the grid `t` and the two p-values."""
        stages = Stages(replicate)
        fit = fits.fitted("flow")
        line = stages.model.lines[0]
        null = line.shift(0.0)
        chance = stages.pivots.sov(line, rng)
        method = method_for(stages.problem, PROBES)
        learnt = method.corrected(line, fit, LEVEL, rng)[0].law
        s = np.arange(np.floor(min(null, 0)) - 4, max(null, 0) + 4, 0.05) + 0.025

        def density(law: LineLaw | None) -> np.ndarray:
            """Return the estimate's null density, given this law's selection if there is one."""
            height = np.exp(-((s - null) ** 2) / 2 + (law.at(s) if law else 0))
            return height / np.trapezoid(height, s * line.error)

        yield {
            "term": line.name,
            "flow_recipe": fit.recipe.description,
            "estimate": line.estimate,
            "t": line.estimate + s * line.error,
            "before": density(None),
            "given_penalty": density(learnt),
            "chance": np.exp(chance.at(s)),
            "unadjusted": density(chance),
            "adjusted": density(learnt.times(chance)),
            "unadjusted_p_value": chance.p_value(null),
            "adjusted_p_value": learnt.times(chance).p_value(null),
        }


STUDY = LassoExample
