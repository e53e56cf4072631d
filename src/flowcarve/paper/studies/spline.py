"""The study of Figure 6: the number of a spline's knots, chosen by cross-validation.

The true mean is c times a fixed natural spline. Each method tests the global null that the mean is
constant, so c = 0 measures the type I error and the other scenarios measure the power. The methods
are the usual F-test; the same on the part of y that a randomised selector did not see; the flow's
test; and the rank of the statistic's own length among null draws, which needs no flow.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference.pullback import plain_rank
from flowcarve.models.gaussian import Gaussian
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import ROWS, Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.scoring import flow_tests, verdict
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.selection.event import Event
from flowcarve.selection.spline import KnotCount, natural_basis
from flowcarve.solvers.folds import Folds

SIGNALS = {"c=0": 0.0, "c=0.1": 0.1, "c=0.2": 0.2, "c=0.3": 0.3}


def selector(x: Floats) -> KnotCount:
    """Return the selector of 2 to 5 knots, by ten-fold cross-validation."""
    nothing = np.empty((len(x), 0))
    return KnotCount(x, linear.family(x[:, None]), (2, 3, 4, 5), Folds(10), "x", nothing)


class SplineStudy(Study):
    """Global tests after choosing the knots. Every replicate has the same x.

    The null law depends on the knots and nu2 alone, so eight flows serve every replicate.
    """

    cells = tuple((scenario, nu2) for nu2 in linear.NOISE_LEVELS for scenario in SIGNALS)
    has_authors_data = True

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.x = self.stream_of_x("spline").random(ROWS)
        self.selector = selector(self.x)
        basis = natural_basis(self.x, 3)
        self.curve = basis / basis.std(axis=0) @ np.array([1, 1, -1, 1])
        # Each flow serves many tests, whose errors do not average out: a real run needs many draws.
        if settings.recipe == "default" and settings.replicates >= 100:
            self.recipe = replace(RECIPES["default"], held_out=10_000)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        mean = SIGNALS[scenario] * self.curve
        y, noise = linear.respond(mean, nu2, rng)
        choice = self.selector.choose(y + noise, rng)
        return Replicate(scenario, nu2, index, np.empty(0), y, noise, mean, choice)

    def model(self, replicate: Replicate, y: Floats) -> Gaussian:
        """Return the model of y on the chosen basis. Its simulations redraw the whole residual."""
        design = self.selector.design(replicate.choice)
        no_columns = np.empty((ROWS, 0))  # so no score of the residual is held fixed
        return linear.GivenScores(
            design, y, no_columns, noise=np.zeros(ROWS), nu2=replicate.nu2, intercept=True
        )

    def null_task(self, replicate: Replicate, recipe: Recipe) -> Task:
        """Return the task of learning the statistic's null law, given the replicate's knots."""
        model = self.model(replicate, np.zeros(ROWS))
        problem = Problem(model, Event(self.selector, replicate.choice))
        return Task(problem, recipe, AtNull(model.null(model.targets)))

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {_key(replicate): self.null_task(replicate, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        kind = "alternative" if SIGNALS[replicate.scenario] else "null"
        model = self.model(replicate, replicate.y)
        key = _key(replicate)
        null = model.null(model.targets)
        yield verdict("naive", kind, lambda: linear.f_test(model))
        if replicate.nu2:
            unseen = linear.split(model, replicate.noise)
            yield verdict("splitting", kind, lambda: linear.f_test(unseen))
        yield from flow_tests(null, fits, key, kind)
        yield verdict("plain_rank", kind, lambda: plain_rank(fits.fitted(key).held_out, null))


def _key(replicate: Replicate) -> str:
    """Return the key of the flow that serves every replicate with these knots and this nu2."""
    return f"{replicate.choice[0]} knots/{replicate.nu2}"


STUDY = SplineStudy
