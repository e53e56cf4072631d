"""A flow to be fitted, the fitted flow, and the rule for fitting it again with more samples."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowcarve.core.arrays import Floats, seed_for, stream
from flowcarve.core.progress import Progress, silent
from flowcarve.flows.diagnostics import Diagnostics, diagnose
from flowcarve.flows.recipes import Recipe
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.rejection import Around, Proposal, sample
from flowcarve.sampling.samples import Samples

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow


@dataclass(frozen=True)
class Task:
    """A flow for `problem`: conditional on theta, unless the proposal is `AtNull`."""

    problem: Problem
    recipe: Recipe
    proposal: Proposal = field(default_factory=Around)

    def sample(self, seed: int, progress: Progress = silent) -> Samples:
        rng = stream(seed, "sampling")
        return sample(self.problem, self.recipe, self.proposal, rng, progress)

    def fit(self, seed: int, progress: Progress = silent) -> "Fit":
        samples = self.sample(seed, progress)
        progress("training", 0)
        from flowcarve.flows.training import TrainingSet, train  # torch is slow to import

        flow = train([TrainingSet(samples, self.recipe, seed)])[0]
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


def refit_until_calibrated(
    task: Task, fit: Fit, seed: int, progress: Progress = silent
) -> tuple[Fit, Diagnostics]:
    """Diagnose the flow; while it is near failing, start again with twice the samples.

    The rule is fixed in advance and sees only held-out draws. The last fit stands, good or bad.
    """
    while True:
        checks = diagnose(fit.flow, fit.train, fit.held_out, task.problem.model)
        if not (checks.near_failing and fit.recipe.retries):
            return fit, checks
        seed = seed_for(seed, "again")
        fit = replace(task, recipe=fit.recipe.doubled()).fit(seed, progress)
