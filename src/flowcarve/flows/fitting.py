"""A flow to be fitted, the fitted flow, and the rule for fitting it again with more samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from flowcarve.core.arrays import Floats, seed_for
from flowcarve.core.progress import Progress, silent
from flowcarve.flows.diagnostics import Diagnostics, diagnose
from flowcarve.flows.recipes import Recipe
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import Around, AtNull, Problem, Proposal
from flowcarve.sampling.samples import Samples

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow


@dataclass(frozen=True)
class Task:
    """A flow for `problem`: conditional on theta, unless the proposal is `AtNull`."""

    problem: Problem
    recipe: Recipe
    proposal: Proposal = field(default_factory=Around)
    sampler: str = "rejection"
    threads: int = 1

    def sample(self, seed: int, progress: Progress = silent) -> Samples:
        problem, recipe = self.problem, self.recipe
        return draw(problem, recipe, self.proposal, self.sampler, seed, progress, self.threads)

    def fit(self, seed: int, progress: Progress = silent) -> "FittedFlow":
        return fit_all([(self, seed)], progress)[0]

    def _training_recipe(self, samples: Samples) -> Recipe:
        """Chains at a null give a few hundred draws, which a longer schedule only overfits."""
        if samples.sampler == "chains" and isinstance(self.proposal, AtNull):
            return replace(self.recipe, steps=80, check_every=10, batch=128)
        return self.recipe


@dataclass(frozen=True)
class FittedFlow:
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
        return self.flow.lengths(self.held_out.statistic, self.held_out.whitened_parameter)


def fit_all(seeded: Sequence[tuple[Task, int]], progress: Progress = silent) -> list[FittedFlow]:
    """Each task's fit, with its seed. Flows train faster together, and each as it would alone."""
    drawn = [(task, task.sample(seed, progress), seed) for task, seed in seeded]
    progress("training", 0)
    from flowcarve.flows.training import TrainingSet, train  # torch is slow to import

    sets = [TrainingSet(each, task._training_recipe(each), seed) for task, each, seed in drawn]
    flows = train(sets)
    progress("training", 1)
    return [FittedFlow(s.samples, flow, s.recipe) for s, flow in zip(sets, flows, strict=True)]


def refit_until_calibrated(
    task: Task, fit: FittedFlow, seed: int, progress: Progress = silent
) -> tuple[FittedFlow, Diagnostics]:
    """Diagnose the flow; while it is near failing, start again with twice the samples.

    The rule is fixed in advance and sees only held-out draws. The last fit stands, good or bad.
    """
    while True:
        checks = diagnose(fit.flow, fit.train, fit.held_out, task.problem.model)
        if not (checks.near_failing and fit.recipe.retries):
            return fit, checks
        seed = seed_for(seed, "again")
        fit = replace(task, recipe=fit.recipe.doubled()).fit(seed, progress)
