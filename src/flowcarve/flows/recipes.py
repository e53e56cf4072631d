"""Recipes for a flow: how much to sample, what to train, and for how long."""

from dataclasses import dataclass, replace

from flowcarve.core.file_format import stored
from flowcarve.sampling.samples import SamplingPlan


@stored("Recipe")
@dataclass(frozen=True)
class Recipe(SamplingPlan):
    """A sampling plan, with the settings of the flow and of the inference that follow it.

    Attributes:
        coupling: "spline", or "affine" (RealNVP). One dimension always uses a spline.
        layers: The number of coupling layers.
        hidden: The width of each network's hidden layer.
        bins: The number of pieces in each spline.
        reference: The law that the flow maps to. "preselection" is the statistic's normal law
            before selection. "normal" is N(0, I), after the statistic is standardised.
        steps: The number of training steps.
        batch: The number of draws in each step.
        learning_rate: Adam's learning rate at the start.
        anneal: Whether to use cosine decay with clipped gradients.
        check_every: The number of steps between validation checks.
        probes: A study's Monte Carlo draws on each line, each a call of the selector. Other budgets
            are multiples of it.
        retries: How often the sample may be doubled when the diagnostics are near failing.
    """

    # Architecture.
    coupling: str = "spline"
    layers: int = 2
    hidden: int = 32
    bins: int = 8
    reference: str = "preselection"
    # Training.
    steps: int = 900
    batch: int = 512
    learning_rate: float = 1e-2
    anneal: bool = True
    check_every: int = 50
    # Inference.
    probes: int = 10_000
    retries: int = 2

    @property
    def description(self) -> str:
        """The recipe's size in words, for a legend or a table."""
        return (
            f"{self.samples:,} training draws, {self.layers} {self.coupling} layers and "
            f"{self.steps:,} steps"
        )

    def doubled(self) -> "Recipe":
        """Return the recipe for a retry, with twice the samples and steps and one more layer."""
        twice = {name: 2 * getattr(self, name) for name in ("samples", "max_draws", "steps")}
        return replace(self, layers=self.layers + 1, retries=self.retries - 1, **twice)


RECIPES = {
    "default": Recipe(),
    "light": Recipe(
        samples=2_000,
        validation=400,
        held_out=600,
        max_draws=100_000,
        tries=1,
        spread=1.0,
        hidden=16,
        steps=300,
        batch=256,
        chain_steps=50,
        spokes=199,
        probes=2_500,
        retries=1,
    ),
    "study": Recipe(
        samples=1_500,
        validation=300,
        held_out=200,
        max_draws=150_000,
        tries=10,
        hidden=16,
        steps=300,
        batch=192,
        learning_rate=2e-2,
        probes=1_500,
        retries=0,
    ),
    "paper": Recipe(
        samples=2_000,
        validation=500,
        held_out=500,
        tries=100,
        spread=0.0,
        coupling="affine",
        layers=12,
        hidden=8,
        bins=20,
        reference="normal",
        steps=10_000,
        batch=2_000,
        learning_rate=1e-4,
        anneal=False,
        check_every=1_000,
        retries=0,
    ),
}
