"""The negative binomial family: counts with the variance m + dispersion * m^2.

The dispersion is estimated once, from the largest model, and then held fixed, in the selector too.
The estimates and the naive columns use its maximum-likelihood estimate, as other programs do. That
is too small when there are few rows, so the selective law uses the adjusted one.
"""

from collections.abc import Callable

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Noise, NoiseOptions, Words
from flowcarve.families.counts import CountFamily
from flowcarve.kernels.likelihoods import COUNTS, Likelihood
from flowcarve.models.counts import Counts
from flowcarve.models.dispersion import CountFit

LEAST_FREEDOM = 5
FEW_FREEDOM = 20  # with fewer, the rows are flagged


def _with_enough_rows(fit: CountFit) -> CountFit:
    if fit.freedom < LEAST_FREEDOM:
        raise FlowcarveError(
            "The negative binomial's dispersion is estimated from the largest model, which leaves "
            f"{fit.freedom} degrees of freedom of {len(fit.y)} rows; {LEAST_FREEDOM} are needed. "
            "Give fewer predictors."
        )
    return fit


class NegativeBinomialFamily(CountFamily):
    name = "negative-binomial"
    words = Words(
        response="negative binomial",
        regression="Negative binomial",
        held_fixed="the other terms' estimates",
        assumption=", a negative binomial model",
        ratio="rate ratio",
    )

    def likelihood(self, largest: Floats) -> Likelihood:
        fit = _with_enough_rows(self.fit(largest, intercept=False))
        return Likelihood(COUNTS, self.offset, fit.dispersion())

    def noise(
        self, y: Floats, largest: Callable[[], Floats], *, intercept: bool, given: NoiseOptions
    ) -> Noise:
        fit = _with_enough_rows(self.fit(largest(), intercept))
        adjusted = fit.dispersion(adjusted=True)
        source = (
            "in variance = mean + dispersion * mean^2, by maximum likelihood from the largest "
            f"model; the selective columns use {adjusted:.4g}, which allows for its "
            f"{fit.freedom:,} degrees of freedom"
        )
        few = (
            f"the dispersion rests on {fit.freedom} degrees of freedom, so the intervals may be "
            "too short: use more rows or fewer predictors"
        )
        return Noise(
            dispersion=fit.dispersion(),
            adjusted_dispersion=adjusted,
            source=source,
            doubts=(few,) if fit.freedom < FEW_FREEDOM else (),
        )

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Counts:
        assert noise.dispersion is not None
        classical = self.estimate(design, intercept, noise.dispersion)
        adjusted = self.estimate(design, intercept, noise.adjusted_dispersion)
        return Counts(adjusted, design, list(noise.doubts), classical)


FAMILY = NegativeBinomialFamily()
