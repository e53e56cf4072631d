"""What the Poisson and negative binomial families share."""

import copy
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.data.design import Design
from flowcarve.families.by_likelihood import LikelihoodFamily
from flowcarve.kernels.likelihoods import COUNTS, Likelihood
from flowcarve.models.dispersion import CountFit
from flowcarve.models.estimate import Estimate, estimate

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse, Response


class CountFamily(LikelihoodFamily):
    options = frozenset({"offset"})
    y: Floats
    offset: Floats

    def read(self, given: "GivenResponse") -> "Response":
        return given.as_counts()

    def for_response(self, response: "Response", intercept: bool) -> Self:
        """With an intercept, the offset takes in the overall rate, so that fits start near it."""
        own = copy.copy(self)
        own.y = response.values
        own.offset = np.zeros(len(own.y)) if response.offset is None else response.offset.copy()
        if intercept:
            own.offset += np.log(own.y.sum()) - special.logsumexp(own.offset)
        return own

    def fit(self, Z: Floats, intercept: bool) -> CountFit:
        return CountFit.of(with_intercept(Z, intercept), self.y, self.offset)

    def estimate(self, design: Design, intercept: bool, dispersion: float) -> Estimate:
        return estimate(
            Likelihood(COUNTS, self.offset, dispersion),
            design,
            self.y,
            events=self.y.sum(),
            centre=intercept,
            intercept=intercept,
            why_infinite="the counts are all 0 in some level, or on one side of a value",
        )
