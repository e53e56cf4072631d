"""A flow to be fitted, the fitted flow, and the rule for fitting it again with more samples."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowcarve.arrays import Floats, seed_for, stream
from flowcarve.recipes import Recipe
from flowcarve.sampling import Problem, Progress, Samples, sample, silent

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow
    from flowcarve.inference.diagnostics import Diagnostics


@dataclass(frozen=True)
class Task:
    """A conditional flow for `problem`, or an unconditional one at the null."""

    problem: Problem
    recipe: Recipe
    null: bool = False
    centre: Floats | float = 0.0

    def sample(self, seed: int, progress: Progress = silent) -> Samples:
        rng = stream(seed, "sampling")
        return sample(
            self.problem, self.recipe, rng, null=self.null, centre=self.centre, progress=progress
        )

    def fit(self, seed: int, progress: Progress = silent) -> "Fit":
        samples = self.sample(seed, progress)
        progress("training", 0)
        from flowcarve.flows.training import Lesson, train

        flow = train([Lesson(samples, self.recipe, seed)])[0]
        progress("training", 1)
        return Fit(samples, flow, self.recipe)


@dataclass(frozen=True)
class Fit:
    samples: Samples
    flow: "Flow"
    recipe: Recipe
    seconds: float = 0.0

    @cached_property
    def train(self) -> Samples:
        return self.samples.split(self.recipe)[0]

    @cached_property
    def held_out(self) -> Samples:
        return self.samples.split(self.recipe)[2]

    @cached_property
    def held_out_lengths(self) -> Floats:
        """The squared length of each held-out draw's pullback."""
        z = self.flow.pull(self.held_out.statistic, self.held_out.context)[0]
        return np.asarray((z**2).sum(axis=1))


def settle(
    task: Task, fit: Fit, seed: int, progress: Progress = silent
) -> tuple[Fit, "Diagnostics"]:
    """Diagnose the flow; while it is near failing, start again with twice the samples.

    The rule is fixed in advance and sees only held-out draws. The last fit stands, good or bad.
    """
    from flowcarve.inference.diagnostics import diagnose

    while True:
        checks = diagnose(fit.flow, fit.train, fit.held_out, task.problem.model)
        if not (checks.near_failing and fit.recipe.retries):
            return fit, checks
        seed = seed_for(seed, "again")
        fit = replace(task, recipe=fit.recipe.doubled()).fit(seed, progress)
