"""What the Poisson and negative binomial families share."""

from functools import cached_property

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.data.design import Design
from flowcarve.data.response import GivenResponse
from flowcarve.models.base import Model
from flowcarve.models.dispersion import CountFit, basis_of
from flowcarve.models.families.base import LinearPredictor, Noise
from flowcarve.models.families.by_likelihood import LikelihoodFamily
from flowcarve.solvers.kernels.likelihoods import COUNTS, Likelihood, weights_of
from flowcarve.solvers.likelihood import Observed, steady_predictor


class CountFamily(LikelihoodFamily):
    options = (*LikelihoodFamily.options, "offset")
    read = staticmethod(GivenResponse.as_counts)

    @cached_property
    def offset(self) -> Floats:
        """With an intercept, it takes in the overall rate, so that fits start near that."""
        y, given = self.data.y, self.data.offset
        offset = np.zeros(len(y)) if given is None else given.copy()
        return offset + (np.log(y.sum()) - special.logsumexp(offset)) if self.intercept else offset

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        given = 0.0 if self.data.offset is None else self.data.offset[0]
        return LinearPredictor(model, constant=float(self.offset[0] - given))

    def events(self) -> float:
        return float(self.copies @ self.data.y)

    def own_spread(self, noise: Noise, largest: Floats) -> Floats:
        """A negative binomial's tilts grow with the count, so its noise does too."""
        y, a, ones = self.data.y, noise.adjusted_dispersion, np.ones((len(largest), 1))
        events, likelihood = min(self.events(), self.copies.sum()), self.counts(a)
        means = np.exp(
            self.offset + steady_predictor(Observed(likelihood, y), ones, largest, events)
        )
        return (1 + a * y) * np.sqrt(means / (1 + a * means) / weights_of(likelihood))

    def plain_likelihood(self) -> Likelihood:
        return self.counts(0.0)

    def counts(self, dispersion: float) -> Likelihood:
        return Likelihood(COUNTS, self.offset, dispersion, self.weights)

    def fit(self, Z: Floats, intercept: bool) -> CountFit:
        return CountFit(self.data.y, self.counts(0.0), basis_of(with_intercept(Z, intercept)))
