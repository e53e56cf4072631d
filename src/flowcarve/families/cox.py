"""The Cox family: censored survival times with proportional hazards."""

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, centred
from flowcarve.data.dataset import Design
from flowcarve.data.response import GivenResponse
from flowcarve.families.base import Noise, Words
from flowcarve.families.by_likelihood import LikelihoodFamily
from flowcarve.kernels.likelihoods import COX, TILT_UNIT, Likelihood
from flowcarve.models.cox import Cox
from flowcarve.solvers.likelihood import Observed, residuals, steady_predictor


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

    def spread(self, noise: Noise, largest: Floats) -> sparse.sparray:
        """A row's variance is its expected number of events."""
        y, likelihood = self.data.y, self.likelihood(largest)
        observed, events = Observed(likelihood, y), self.observations()
        eta = steady_predictor(observed, largest[:, :0], centred(largest), events)
        expected = (y > 0) - residuals(likelihood, y[None], eta)[0]
        return sparse.diags_array(TILT_UNIT * np.sqrt(expected.clip(0)))

    def likelihood(self, largest: Floats) -> Likelihood:
        return Likelihood(COX, np.zeros(len(largest)), 0.0)

    def model(self, design: Design, noise: Noise, largest: Floats) -> Cox:
        return Cox(design, self.data.y, largest)


FAMILY = CoxFamily
