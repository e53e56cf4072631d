"""The study of Figure 5: the degree of a polynomial, chosen by ANOVA.

The true mean is c times the sum of the standardised third and fourth powers of x. The study scores
each method's intervals, and two joint confidence sets. Those sets rest on the pullback, which is
the statistic mapped by the flow to what should be a standard normal vector.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng, standardise
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.diagnostics import inside
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.inference.pullback import rank
from flowcarve.models.gaussian import Gaussian, linear_model
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import LEVEL, ROWS, Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.flow_mle import flow_mle
from flowcarve.paper.studies.scoring import flow_intervals, guarded, intervals, verdict
from flowcarve.sampling.proposals import Around, At, Problem
from flowcarve.sampling.rejection import sample
from flowcarve.selection.event import Event
from flowcarve.selection.polynomial import Degree

SIGNALS = {"c=0": 0.0, "c=0.1": 0.1, "c=0.2": 0.2}


def selector(x: Floats) -> Degree:
    """Return the selector of a degree up to 4, by tests at the 5% level."""
    return Degree(x, linear.family(x[:, None]), 4, 0.05, "x", np.empty((len(x), 0)))


def joint_chi2(fit: FittedFlow, whitened_parameter: Floats) -> float:
    """Return the p-value of one theta, by the pullback's squared length against chi-squared.

    The values of theta that are not rejected form the paper's joint confidence set.
    """
    if not inside(fit.train.whitened_parameter, whitened_parameter[None])[0]:
        raise FlowcarveError("The true theta is outside the flow's training data.")
    observed = 0 * whitened_parameter[None]  # the whitened statistic is 0 at the data
    length = fit.flow.lengths(observed, whitened_parameter[None])[0]
    return float(special.chdtrc(len(whitened_parameter), length))


def joint_rank(
    problem: Problem, fit: FittedFlow, whitened_parameter: Floats, rng: Rng, draws: int = 399
) -> float:
    """Return the p-value of one theta, by the rank of the pullback's length among fresh draws.

    The draws are made at that theta, so the test is valid however poor the flow is.
    """
    recipe = replace(fit.recipe, samples=draws, validation=0, held_out=0)
    observed = 0 * whitened_parameter  # the whitened statistic is 0 at the data
    fresh = sample(problem, recipe, At(whitened_parameter), rng).statistic
    u = np.vstack([observed, fresh])
    lengths = fit.flow.lengths(u, np.tile(whitened_parameter, (len(u), 1)))
    return rank(lengths[0], lengths[1:])


class PolynomialStudy(Study):
    """Inference on a polynomial's coefficients. Every replicate has the same x."""

    cells = tuple((scenario, nu2) for nu2 in linear.NOISE_LEVELS for scenario in SIGNALS)
    has_authors_data = True

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.selector = selector(self.stream_of_x("polynomial").standard_normal(ROWS))
        self.powers = standardise(self.selector.powers)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        mean = SIGNALS[scenario] * self.powers[:, 2:].sum(axis=1)
        y, noise = linear.respond(mean, nu2, rng)
        choice = self.selector.choose(y + noise, rng)
        if not choice[0]:
            return None
        return Replicate(scenario, nu2, index, self.powers[:, : choice[0]], y, noise, mean, choice)

    def model(self, replicate: Replicate) -> Gaussian:
        """Return the linear model of the selected, standardised powers, with sigma = 1."""
        design = replace(self.selector.design(replicate.choice), matrix=replicate.X)
        return linear_model(design, replicate.y, 1.0, nu2=replicate.nu2)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem = Problem(self.model(replicate), Event(self.selector, replicate.choice))
        # The joint sets and the MLE read the flow off the lines too, so theta is drawn all around.
        return {replicate.key: Task(problem, self.recipe, Around())}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        model = self.model(replicate)
        key = replicate.key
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
