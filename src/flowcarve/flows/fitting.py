"""Fitting a flow from start to finish: sampling, training, and refitting with more samples.

A `Task` describes the flow that is wanted, and a `FittedFlow` holds it together with its draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from flowcarve.core.arrays import Floats, seed_for
from flowcarve.core.progress import Progress, silent
from flowcarve.flows.diagnostics import Diagnostics, diagnose
from flowcarve.flows.recipes import Recipe
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import AlongLines, AtNull, Problem, Proposal
from flowcarve.sampling.samples import Samples

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow


@dataclass(frozen=True)
class Task:
    """A flow to fit. It is conditional on theta, unless the proposal is `AtNull`.

    Attributes:
        problem: The model, and the selection event to condition on.
        recipe: How much to sample, and what to train.
        proposal: Where theta is drawn from.
        sampler: "rejection", "chains" or "auto".
        threads: The number of threads that run Markov chains.
    """

    problem: Problem
    recipe: Recipe
    proposal: Proposal = field(default_factory=AlongLines)
    sampler: str = "rejection"
    threads: int = 1

    def sample(self, seed: int, progress: Progress = silent) -> Samples:
        """Return draws from the selective law, for training and checking the flow."""
        return draw(
            self.problem, self.recipe, self.proposal, self.sampler, seed, progress, self.threads
        )

    def fit(self, seed: int, progress: Progress = silent) -> "FittedFlow":
        """Return the flow, trained on a fresh sample."""
        return fit_all([(self, seed)], progress)[0]

    def _training_recipe(self, samples: Samples) -> Recipe:
        """Return the recipe with which to train on these samples.

        Chains at a null give a few hundred draws, so they get a short schedule. A longer one would
        only overfit them.
        """
        if samples.sampler == "chains" and isinstance(self.proposal, AtNull):
            return replace(self.recipe, steps=80, check_every=10, batch=128)
        return self.recipe


@dataclass(frozen=True)
class FittedFlow:
    """A trained flow, with the samples and the recipe that it came from.

    Attributes:
        seconds: The time that it took to make.
        companions: More flows of the same task, each from its own samples. On a line their log
            densities are averaged with this flow's, which cuts the noise of training.
    """

    samples: Samples
    flow: "Flow"
    recipe: Recipe
    seconds: float = 0.0
    companions: tuple["Flow", ...] = ()

    @cached_property
    def train(self) -> Samples:
        """Return the draws that the flow was trained on."""
        return self.samples.split(self.recipe)[0]

    @cached_property
    def held_out(self) -> Samples:
        """Return the draws that served neither for training nor for validation."""
        return self.samples.split(self.recipe)[2]

    @cached_property
    def held_out_lengths(self) -> Floats:
        """Return the squared length of each held-out draw's image under the flow."""
        return self.flow.lengths(self.held_out.statistic, self.held_out.whitened_parameter)


def fit_all(seeded: Sequence[tuple[Task, int]], progress: Progress = silent) -> list[FittedFlow]:
    """Return the fitted flow of each pair of a task and its seed.

    Flows train faster together, and each comes out as it would alone.
    """
    drawn = [(task, task.sample(seed, progress), seed) for task, seed in seeded]
    progress("training", 0)
    from flowcarve.flows.training import TrainingSet, train  # torch is slow to import

    sets = [
        TrainingSet(samples, task._training_recipe(samples), seed) for task, samples, seed in drawn
    ]
    flows = train(sets)
    progress("training", 1)
    return [FittedFlow(s.samples, flow, s.recipe) for s, flow in zip(sets, flows, strict=True)]


def refit_until_calibrated(
    task: Task, fit: FittedFlow, seed: int, progress: Progress = silent
) -> tuple[FittedFlow, Diagnostics]:
    """Return a fit and its diagnostics, refitting with twice the samples while it nearly fails.

    The rule is fixed in advance and sees only held-out draws. Once the recipe's retries are spent,
    the last fit stands, good or bad.
    """
    while True:
        checks = diagnose(fit.flow, fit.train, fit.held_out, task.problem.model)
        if not (checks.near_failing and fit.recipe.retries):
            return fit, checks
        seed = seed_for(seed, "again")
        fit = replace(task, recipe=fit.recipe.doubled()).fit(seed, progress)
