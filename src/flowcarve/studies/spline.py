"""Figure 6: the number of knots, chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.families.gaussian import FAMILY as GAUSSIAN
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import named
from flowcarve.models.linear import Gaussian, split
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.proposals import AtNull
from flowcarve.selection.spline import KnotCount, natural_basis
from flowcarve.solvers.folds import Folds
from flowcarve.studies.base import (
    NOISE_LEVELS,
    ROWS,
    Fits,
    Replicate,
    Row,
    Study,
    StudySettings,
    respond,
)
from flowcarve.studies.scoring import flow_tests, plain_test, verdict

SIGNALS = {"c=0": 0.0, "c=0.1": 0.1, "c=0.2": 0.2, "c=0.3": 0.3}


class Spline(Study):
    """The null law depends on the knots and nu2 alone, so eight flows serve every replicate."""

    cells = tuple((scenario, nu2) for nu2 in NOISE_LEVELS for scenario in SIGNALS)

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.x = stream(self.seed, "spline", "x").random(ROWS)
        self.selector = KnotCount(self.x, family=GAUSSIAN, folds=Folds(10))
        basis = natural_basis(self.x, 3)
        self.curve = basis / basis.std(axis=0) @ np.array([1, 1, -1, 1])
        # Each flow serves many tests, whose errors do not average out: a real run needs many draws.
        if settings.recipe == "default" and settings.replicates >= 100:
            self.recipe = replace(named("default"), held_out=10_000)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        mean = SIGNALS[scenario] * self.curve
        y, noise = respond(mean, nu2, rng)
        return Replicate(
            scenario, nu2, index, np.empty(0), y, noise, mean, self.selector.choose(y + noise, rng)
        )

    def model(self, y: Floats, choice: Ints, nu2: float) -> Gaussian:
        return Gaussian(self.selector.design(choice), y, 1.0, nu2=nu2, given=np.empty((ROWS, 0)))

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        model = self.model(np.zeros(ROWS), replicate.choice, replicate.nu2)
        return {
            _key(replicate): Task(
                Problem(model, self.selector, replicate.choice), self.recipe, AtNull()
            )
        }

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        kind = "alternative" if SIGNALS[replicate.scenario] else "null"
        model = self.model(replicate.y, replicate.choice, replicate.nu2)
        yield verdict("naive", kind, model.f_test())
        if replicate.nu2:
            design = self.selector.design(replicate.choice)
            held = split(design, replicate.y, replicate.noise, 1.0, replicate.nu2, True)
            yield verdict("splitting", kind, held.f_test())
        yield from flow_tests(model, fits, _key(replicate), kind)
        yield from plain_test(model, fits, _key(replicate), kind)


def _key(replicate: Replicate) -> str:
    return f"{replicate.choice[0]} knots/{replicate.nu2}"


STUDY = Spline
