"""The base class of the Poisson and negative binomial families.

Both have a log link, and the variance mean + dispersion * mean^2. A Poisson's dispersion is 0.
"""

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
from flowcarve.solvers.likelihood import Observed, steady_predictor
from flowcarve.solvers.samples import COUNTS, Likelihood, weights_of


class CountFamily(LikelihoodFamily):
    """A log-linear family for counts, which may have an offset."""

    options = (*LikelihoodFamily.options, "offset")
    read = staticmethod(GivenResponse.as_counts)

    @cached_property
    def offset(self) -> Floats:
        """Each row's offset.

        With an intercept, it includes the log of the overall rate, so that fits start near that
        rate.
        """
        y = self.data.y
        given = self.data.offset
        offset = np.zeros(len(y)) if given is None else given.copy()
        if not self.intercept:
            return offset
        log_rate = np.log(y.sum()) - special.logsumexp(offset)
        return offset + log_rate

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        """Return the linear predictor, with the log rate that `offset` added as its constant."""
        given = 0.0 if self.data.offset is None else self.data.offset[0]
        return LinearPredictor(model, constant=float(self.offset[0] - given))

    def events(self) -> float:
        # `copies` is the number of rows that each row stands for.
        return float(self.copies @ self.data.y)

    def own_spread(self, noise: Noise, largest: Floats) -> Floats:
        """Return roughly each row's standard deviation, if the likelihood is right.

        This sets the size of a randomisation. To move a negative binomial row's score by a given
        amount, its count must change in proportion to 1 + dispersion * y. So its noise has that
        factor too.
        """
        y = self.data.y
        dispersion = noise.adjusted_dispersion
        ones = np.ones((len(largest), 1))
        events = min(self.events(), self.copies.sum())
        likelihood = self.counts(dispersion)
        # A ridge fit, which uses the largest model's columns only if there are enough events.
        eta = steady_predictor(Observed(likelihood, y), ones, largest, events)
        means = np.exp(self.offset + eta)
        score_variances = means / (1 + dispersion * means) / weights_of(likelihood)
        return (1 + dispersion * y) * np.sqrt(score_variances)

    def plain_likelihood(self) -> Likelihood:
        return self.counts(0.0)

    def counts(self, dispersion: float) -> Likelihood:
        """Return the likelihood of counts with this dispersion, which is Poisson at 0."""
        return Likelihood(COUNTS, self.offset, dispersion, self.weights)

    def fit(self, Z: Floats, intercept: bool) -> CountFit:
        """Return the fit of the counts to these columns, from which to estimate a dispersion."""
        return CountFit(self.data.y, self.counts(0.0), basis_of(with_intercept(Z, intercept)))
