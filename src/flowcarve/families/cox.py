"""The Cox family: censored survival times with proportional hazards."""

from typing import TYPE_CHECKING

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design, factorise
from flowcarve.families.base import Noise, Words
from flowcarve.families.by_likelihood import LikelihoodFamily
from flowcarve.kernels.likelihoods import COX, Likelihood
from flowcarve.models.cox import Cox
from flowcarve.models.estimate import estimate

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse, Response


class CoxFamily(LikelihoodFamily):
    """A response is coded as in `kernels.risk_sets`."""

    name = "cox"
    words = Words(
        response="survival",
        regression="Cox",
        held_fixed="the other terms' estimates and the set of observed times",
        assumption=", proportional hazards, censoring that says nothing more of a row's risk",
        ratio="hazard ratio",
    )
    has_baseline = True

    def read(self, given: "GivenResponse") -> "Response":
        return given.as_survival()

    def observations(self, y: Floats) -> int:
        return int((y > 0).sum())

    def likelihood(self, largest: Floats) -> Likelihood:
        return Likelihood(COX, np.zeros(len(largest)), 0.0)

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Cox:
        fit = estimate(
            self.likelihood(design.matrix),
            design,
            y,
            events=self.observations(y),
            centre=True,
            intercept=False,
            why_infinite="some level has no events, or its values put the events in order",
        )
        return Cox(fit, np.sqrt(len(y)) * factorise(design, True)[0])


FAMILY = CoxFamily()
