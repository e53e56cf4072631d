"""The paper's own recipe beside the exact answer, on the data sets of three of its simulations.

Five claims of the paper say that its intervals are longer than ours turn out to be. This study asks
whether the flow's own error makes them so. Each replicate trains one flow by the paper's recipe,
and `readings.py` has the ways in which intervals are then read from it. The exact intervals come
from calling the selector, and use no flow.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.lasso import LassoStudy, Stages
from flowcarve.paper.studies.pcr import PCRStudy
from flowcarve.paper.studies.polynomial import PolynomialStudy
from flowcarve.paper.studies.readings import compared_intervals
from flowcarve.paper.studies.scoring import intervals
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.event import Event

# The middle scenario of each simulation, by the name of its study.
SCENARIOS = {"polynomial": "c=0.1", "lasso": "noise", "pcr": "rho=0.6"}


class AuthorsRecipe(Study):
    """Its scenarios are the three studies, and its replicates are their first that select."""

    cells = (("polynomial", 0.1), ("lasso", 0.0), ("lasso", 0.1), ("pcr", 0.0))

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.recipe = RECIPES["paper"]
        self.polynomial = PolynomialStudy(settings)
        self.pcr = PCRStudy(settings)
        self.studies = {
            "polynomial": self.polynomial,
            "lasso": LassoStudy(settings),
            "pcr": self.pcr,
        }
        self.selected: dict[tuple[str, float], list[Replicate]] = {cell: [] for cell in self.cells}

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Return the study's replicate that comes in this place among those that select.

        The lasso has two cells, which share its replicates between them.
        """
        if scenario == "lasso":
            if index % 2 != (nu2 > 0):
                return None
            index //= 2
        selected = self.selected[scenario, nu2]
        numbers = itertools.count(selected[-1].index + 1 if selected else 0)
        while len(selected) <= index:
            replicate = self.studies[scenario].replicate(SCENARIOS[scenario], nu2, next(numbers))
            if replicate:
                selected.append(replicate)
        return replace(selected[index], scenario=scenario)

    def problem(self, replicate: Replicate) -> Problem:
        """Return the model and the event that the replicate's own study trains its flow on."""
        if replicate.scenario == "lasso":
            return Stages(replicate).problem
        if replicate.scenario == "pcr":
            return self.pcr.problem(replicate)[0]
        event = Event(self.polynomial.selector, replicate.choice)
        return Problem(self.polynomial.model(replicate), event)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {replicate.key: Task(self.problem(replicate), self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        problem = self.problem(replicate)
        theta: Floats = np.zeros(problem.model.dimension)  # the lasso and PCR have no signal
        known = {}
        if replicate.scenario == "lasso":
            known = Stages(replicate).known(rng)
        elif replicate.scenario == "polynomial":
            model = self.polynomial.model(replicate)
            theta = linear.best_fit(model, replicate.mean)
            yield from intervals("splitting", linear.split(model, replicate.noise), theta)
        yield from intervals("naive", problem.model, theta)
        yield from compared_intervals(problem, fits, replicate.key, theta, known, rng)


STUDY = AuthorsRecipe
