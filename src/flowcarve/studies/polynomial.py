"""Figure 5: the degree of a polynomial, chosen by ANOVA."""

from collections.abc import Iterator

import numpy as np

from flowcarve.core.arrays import Rng, standardise, stream
from flowcarve.data.design import Design
from flowcarve.errors import FlowcarveError
from flowcarve.families.gaussian import FAMILY as GAUSSIAN
from flowcarve.flows.fitting import Task
from flowcarve.inference.flow_mle import flow_mle
from flowcarve.inference.mle import wald_rows
from flowcarve.inference.pullback import joint_p_values, joint_rank_p_value
from flowcarve.models.linear import Gaussian, split
from flowcarve.sampling.problem import Problem
from flowcarve.selection.polynomial import Degree
from flowcarve.studies.base import (
    LEVEL,
    NOISE_LEVELS,
    ROWS,
    Fits,
    Replicate,
    Row,
    Study,
    StudySettings,
    respond,
)
from flowcarve.studies.scoring import flow_intervals, guarded, intervals, verdict

SIGNALS = {"c=0": 0.0, "c=0.1": 0.1, "c=0.2": 0.2}


class Polynomial(Study):
    cells = tuple((scenario, nu2) for nu2 in NOISE_LEVELS for scenario in SIGNALS)

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.selector = Degree(
            stream(self.seed, "polynomial", "x").standard_normal(ROWS), family=GAUSSIAN
        )
        self.powers = standardise(self.selector.powers)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        mean = SIGNALS[scenario] * self.powers[:, 2:].sum(axis=1)
        y, noise = respond(mean, nu2, rng)
        choice = self.selector.choose(y + noise, rng)
        if not choice[0]:
            return None
        return Replicate(scenario, nu2, index, self.powers[:, : choice[0]], y, noise, mean, choice)

    def design(self, replicate: Replicate) -> Design:
        return Design(replicate.X, self.selector.design(replicate.choice).names)

    def model(self, replicate: Replicate) -> Gaussian:
        return Gaussian(self.design(replicate), replicate.y, 1.0, nu2=replicate.nu2)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem = Problem(self.model(replicate), self.selector, replicate.choice)
        return {replicate.key: Task(problem, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        model, key = self.model(replicate), replicate.key
        target = model.target(replicate.mean)
        yield from intervals("naive", model, target)
        if replicate.nu2:
            held = split(
                self.design(replicate), replicate.y, replicate.noise, 1.0, replicate.nu2, True
            )
            yield from intervals("splitting", held, target)
        problem = Problem(model, self.selector, replicate.choice)
        yield from flow_intervals(problem, fits, key, target, rng)

        def wald() -> Iterator[Row]:
            mle = flow_mle(fits[key].flow, fits[key].train, model, rng, draws=4_000)
            rows = wald_rows(mle, model, LEVEL)
            for row, truth in zip(rows, target, strict=True):
                yield row | {"method": "mle", "kind": "interval", "target": truth}

        def joint() -> Iterator[Row]:
            yield verdict(
                "joint", "set", joint_rank_p_value(problem, fits[key], model.context(target), rng)
            )

        def joint_chi2() -> Iterator[Row]:
            if np.isnan(p := joint_p_values(fits[key], model.context(target[None]))[0]):
                raise FlowcarveError("The true theta is outside the flow's training data.")
            yield verdict("joint_chi2", "set", p)

        yield from guarded(["mle"], "interval", wald)
        yield from guarded(["joint"], "set", joint)
        yield from guarded(["joint_chi2"], "set", joint_chi2)


STUDY = Polynomial
