"""How much to sample, what to train, and how long."""

from dataclasses import dataclass, replace

from flowcarve.core.file_format import stored
from flowcarve.sampling.samples import SamplingPlan


@stored("Recipe")
@dataclass(frozen=True)
class Recipe(SamplingPlan):
    """A plan for sampling, and what follows it."""

    # Architecture.
    coupling: str = "spline"  # or "affine" (RealNVP); one dimension always uses a spline
    layers: int = 2
    hidden: int = 32
    bins: int = 8
    reference: str = "preselection"  # or "normal": N(0, I), after standardising the statistic
    # Training.
    steps: int = 900
    batch: int = 512
    learning_rate: float = 1e-2
    anneal: bool = True  # cosine decay with clipped gradients
    check_every: int = 50
    # Inference.
    probes: int = 10_000  # a study's selector calls on each line; other budgets are multiples
    retries: int = 2  # doublings of the sample when the diagnostics are near failing

    def doubled(self) -> "Recipe":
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
