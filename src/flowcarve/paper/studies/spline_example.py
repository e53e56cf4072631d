"""The study of Figure 1: the null law of a spline's coefficients, given that 5 knots were chosen.

It gives fresh draws from that law, and their pullbacks. A pullback is a draw mapped by the flow to
what should be a standard normal vector.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Rng
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.paper.studies.base import LEVEL, ROWS, Fits, Replicate, Row
from flowcarve.paper.studies.spline import SplineStudy
from flowcarve.sampling.rejection import sample

FRESH = Recipe(samples=20_000, validation=0, held_out=0)  # the draws that the figure shows


class SplineExample(SplineStudy):
    """One flow, trained under the null with no randomisation."""

    cells = (("c=0", 0.0),)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Return a replicate that only fixes the choice of 5 knots, since no data are needed."""
        zero = np.zeros(ROWS)
        return Replicate(scenario, nu2, index, np.empty(0), zero, zero, zero, np.array([5]))

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        recipe = RECIPES[self.settings.recipe]
        if recipe.coupling == "spline":
            recipe = replace(recipe, samples=40_000, validation=4_000, held_out=0, layers=4)
        return {"flow": self.null_task(replicate, recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        """Yield one row: the draws before and after the pullback, and their rejection rates."""
        task = self.tasks(replicate)["flow"]
        fresh = sample(task.problem, FRESH, task.proposal, rng)
        pulled = fits.fitted("flow").flow.pull(fresh.statistic, fresh.whitened_parameter)[0]
        directions = np.stack([line.direction for line in task.problem.model.lines])
        cut = special.chdtri(len(directions), 1 - LEVEL)
        yield {
            "before": fresh.statistic @ directions.T,
            "after": pulled,
            "flow_recipe": task.recipe.description,
            "naive_rejection_rate": float(((fresh.statistic**2).sum(axis=1) > cut).mean()),
            "rejection_rate": float(((pulled**2).sum(axis=1) > cut).mean()),
        }


STUDY = SplineExample
