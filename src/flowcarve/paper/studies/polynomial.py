"""Figure 5: the degree of a polynomial, chosen by ANOVA."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng, standardise, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.diagnostics import inside
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.inference.pullback import rank
from flowcarve.models.gaussian import Gaussian, linear_model
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import LEVEL, ROWS, Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.flow_mle import flow_mle
from flowcarve.paper.studies.scoring import flow_intervals, guarded, intervals, verdict
from flowcarve.sampling.proposals import At, Problem
from flowcarve.sampling.rejection import sample
from flowcarve.selection.event import Event
from flowcarve.selection.polynomial import Degree

SIGNALS = {"c=0": 0.0, "c=0.1": 0.1, "c=0.2": 0.2}


def selector(x: Floats) -> Degree:
    return Degree(x, linear.family(x[:, None]), 4, 0.05, "x", np.empty((len(x), 0)))


def joint_chi2(fit: FittedFlow, whitened_parameter: Floats) -> float:
    """The pullback's test of one theta. Those that pass form the paper's joint confidence set."""
    if not inside(fit.train.whitened_parameter, whitened_parameter[None])[0]:
        raise FlowcarveError("The true theta is outside the flow's training data.")
    length = fit.flow.lengths(0 * whitened_parameter[None], whitened_parameter[None])[0]
    return float(special.chdtrc(len(whitened_parameter), length))


def joint_rank(
    problem: Problem, fit: FittedFlow, whitened_parameter: Floats, rng: Rng, draws: int = 399
) -> float:
    """The same statistic, ranked among fresh draws at that theta: valid whatever the flow."""
    plan = replace(fit.recipe, samples=draws, validation=0, held_out=0)
    u = np.vstack(
        [0 * whitened_parameter, sample(problem, plan, At(whitened_parameter), rng).statistic]
    )
    lengths = fit.flow.lengths(u, np.tile(whitened_parameter, (len(u), 1)))
    return rank(lengths[0], lengths[1:])


class PolynomialStudy(Study):
    cells = tuple((scenario, nu2) for nu2 in linear.NOISE_LEVELS for scenario in SIGNALS)

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.selector = selector(stream(self.seed, "polynomial", "x").standard_normal(ROWS))
        self.powers = standardise(self.selector.powers)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        mean = SIGNALS[scenario] * self.powers[:, 2:].sum(axis=1)
        y, noise = linear.respond(mean, nu2, rng)
        if not (choice := self.selector.choose(y + noise, rng))[0]:
            return None
        return Replicate(scenario, nu2, index, self.powers[:, : choice[0]], y, noise, mean, choice)

    def model(self, replicate: Replicate) -> Gaussian:
        design = replace(self.selector.design(replicate.choice), matrix=replicate.X)
        return linear_model(design, replicate.y, 1.0, nu2=replicate.nu2)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem = Problem(self.model(replicate), Event(self.selector, replicate.choice))
        return {replicate.key: Task(problem, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        model, key = self.model(replicate), replicate.key
        theta = linear.best_fit(model, replicate.mean)
        problem = Problem(model, Event(self.selector, replicate.choice))
        whitened_parameter = model.whitened_parameter(theta)
        yield from intervals("naive", model, theta)
        if replicate.nu2:
            yield from intervals("splitting", linear.split(model, replicate.noise), theta)
        yield from flow_intervals(problem, fits, key, theta, rng)

        def wald() -> Iterator[Row]:
            fit = fits.fitted(key)
            columns = flow_mle(fit, model, rng, draws=4_000).columns(model, LEVEL)
            for j, truth in enumerate(theta):
                row = {name: values[j] for name, values in columns.items()}
                yield row | {"method": "mle", "kind": "interval", "target": truth}

        yield from guarded(["mle"], "interval", wald)
        yield verdict(
            "joint", "set", lambda: joint_rank(problem, fits.fitted(key), whitened_parameter, rng)
        )
        yield verdict("joint_chi2", "set", lambda: joint_chi2(fits.fitted(key), whitened_parameter))


STUDY = PolynomialStudy
