"""Figure 8: logistic regression on principal components, counted by cross-validation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.arrays import Rng
from flowcarve.fitting import Task
from flowcarve.models.logistic import Logistic
from flowcarve.sampling import Problem
from flowcarve.selection.pcr import refitted_pcr
from flowcarve.studies.base import ROWS, Fits, Replicate, Row, Study, correlated
from flowcarve.studies.scoring import flow_intervals, flow_tests, intervals, verdict

CORRELATIONS = {"rho=0.3": 0.3, "rho=0.6": 0.6, "rho=0.9": 0.9}


class PCR(Study):
    cells = tuple((scenario, 0.0) for scenario in CORRELATIONS)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        X, y = correlated(rng, 50, CORRELATIONS[scenario]), rng.integers(2, size=ROWS).astype(float)
        choice = refitted_pcr(X).choose(y, rng)
        return (
            Replicate(scenario, nu2, index, X, y, np.empty(0), np.full(ROWS, 0.5), choice)
            if choice[0]
            else None
        )

    def problem(self, replicate: Replicate) -> Problem:
        selector = refitted_pcr(replicate.X)
        return Problem(
            Logistic(selector.design(replicate.choice), replicate.y), selector, replicate.choice
        )

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem, recipe, null = self.problem(replicate), self.recipe, self.recipe
        if self.settings["recipe"] == "default":  # this selector is the dearest, so draw less
            recipe = replace(
                recipe,
                samples=1_000,
                validation=250,
                held_out=100,
                tries=2,
                spread=1.0,
                steps=150,
                check_every=15,
                learning_rate=1e-2,
            )
            null = replace(
                recipe, samples=200, validation=60, held_out=119, steps=30, reference="normal"
            )
        return {
            replicate.key: Task(problem, recipe),
            f"{replicate.key}/null": Task(problem, null, null=True),
        }

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        problem = self.problem(replicate)
        target = np.zeros(problem.model.dimension)  # y is a fair coin, so every best fit is 0
        yield from intervals("naive", problem.model, target)
        yield verdict("naive", "null", problem.model.naive_global_p())
        yield from flow_intervals(problem, fits, replicate.key, target, rng)
        yield from flow_tests(problem.model, fits, f"{replicate.key}/null", "null")


STUDY = PCR
