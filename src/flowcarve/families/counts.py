"""What the Poisson and negative binomial families share."""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.data.response import GivenResponse
from flowcarve.families.base import Noise
from flowcarve.families.by_likelihood import LikelihoodFamily
from flowcarve.kernels.likelihoods import COUNTS, Likelihood
from flowcarve.models.dispersion import CountFit
from flowcarve.solvers.likelihood import Observed, steady_predictor


class CountFamily(LikelihoodFamily):
    options = ("offset",)
    read = staticmethod(GivenResponse.as_counts)

    @cached_property
    def offset(self) -> Floats:
        """With an intercept, it takes in the overall rate, so that fits start near that."""
        y, given = self.data.y, self.data.offset
        offset = np.zeros(len(y)) if given is None else given.copy()
        return offset + (np.log(y.sum()) - special.logsumexp(offset)) if self.intercept else offset

    def spread(self, noise: Noise, largest: Floats) -> sparse.sparray:
        """A negative binomial's tilts grow with the count, so its noise does too."""
        y, a, ones = self.data.y, noise.adjusted_dispersion, np.ones((len(largest), 1))
        events = min(y.sum(), len(y))
        eta = steady_predictor(Observed(self.counts(a), y), ones, largest, events)
        means = np.exp(self.offset + eta)
        return sparse.diags_array((1 + a * y) * np.sqrt(means / (1 + a * means)))

    def counts(self, dispersion: float) -> Likelihood:
        return Likelihood(COUNTS, self.offset, dispersion)

    def fit(self, Z: Floats, intercept: bool) -> CountFit:
        return CountFit.of(with_intercept(Z, intercept), self.data.y, self.offset)
