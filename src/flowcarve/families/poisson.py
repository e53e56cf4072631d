"""The Poisson family: counts whose variance is their mean."""

from flowcarve.core.arrays import Floats
from flowcarve.data.dataset import Design
from flowcarve.families.base import Noise, Words
from flowcarve.families.counts import CountFamily
from flowcarve.kernels.likelihoods import Likelihood
from flowcarve.models.counts import LogLinear
from flowcarve.models.dispersion import CountFit

LEAST_FREEDOM = 10  # of the largest model; with fewer, the selected one's residuals are tested
MOST_WORK = 2e10  # rows times columns squared, beyond which they are too


def _doubts(fit: CountFit) -> tuple[str, ...]:
    if not fit.freedom or not fit.is_overdispersed():
        return ()
    return (
        f"the counts are overdispersed (Pearson dispersion {fit.pearson():.4g}), so a Poisson "
        'answer is too sure: use family="negative-binomial"',
    )


class PoissonFamily(CountFamily):
    words = Words(
        response="Poisson",
        regression="Poisson",
        held_fixed="the other terms' sufficient statistics",
        assumption=", a Poisson model",
        ratio="rate ratio",
    )

    def likelihood(self, largest: Floats) -> Likelihood:
        return self.counts(0.0)

    def noise(self, largest: Floats) -> Noise:
        if largest.size * min(largest.shape) > MOST_WORK:
            return Noise()
        if (fit := self.fit(largest, self.intercept)).freedom < LEAST_FREEDOM:
            return Noise()
        source = (
            "Pearson's, which Poisson counts keep near 1, from the largest model, on "
            f"{fit.freedom:,} degrees of freedom"
        )
        return Noise(dispersion=fit.pearson(), source=source, doubts=_doubts(fit))

    def model(self, design: Design, noise: Noise, largest: Floats) -> LogLinear:
        doubts = noise.doubts
        if noise.dispersion is None:
            doubts = _doubts(self.fit(design.matrix, self.intercept))
        return LogLinear(design, self.data.y, self.counts(0.0), self.intercept, largest, doubts)


FAMILY = PoissonFamily
