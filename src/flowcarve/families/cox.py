"""The Cox family: censored survival times with proportional hazards."""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.data.dataset import Design
from flowcarve.data.response import GivenResponse
from flowcarve.families.base import Noise, Words
from flowcarve.families.by_likelihood import LikelihoodFamily
from flowcarve.kernels.likelihoods import COX, Likelihood
from flowcarve.models.cox import Cox


class CoxFamily(LikelihoodFamily):
    """A response is coded as in `kernels.risk_sets`."""

    words = Words(
        response="survival",
        regression="Cox",
        held_fixed="the other terms' estimates and the set of observed times",
        assumption=", proportional hazards, censoring that says nothing more of a row's risk",
        ratio="hazard ratio",
    )
    has_baseline = True
    read = staticmethod(GivenResponse.as_survival)

    def observations(self) -> int:
        return int((self.data.y > 0).sum())

    def likelihood(self, largest: Floats) -> Likelihood:
        return Likelihood(COX, np.zeros(len(largest)), 0.0)

    def model(self, design: Design, noise: Noise, largest: Floats) -> Cox:
        return Cox(design, self.data.y, largest)


FAMILY = CoxFamily
