"""The Poisson family: counts whose variance is their mean."""

from collections.abc import Callable

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design
from flowcarve.families.base import Noise, NoiseOptions, Words
from flowcarve.families.counts import CountFamily
from flowcarve.kernels.likelihoods import COUNTS, Likelihood
from flowcarve.models.counts import Counts
from flowcarve.models.dispersion import CountFit

LEAST_FREEDOM = 10  # of the largest model; with fewer, the selected one's residuals are tested
MOST_WORK = 2e10  # rows times columns squared, beyond which they are too


def _doubts(fit: CountFit) -> list[str]:
    if not fit.freedom or not fit.is_overdispersed():
        return []
    return [
        f"the counts are overdispersed (Pearson dispersion {fit.pearson():.4g}), so a Poisson "
        'answer is too sure: use family="negative-binomial"'
    ]


class PoissonFamily(CountFamily):
    name = "poisson"
    words = Words(
        response="Poisson",
        regression="Poisson",
        held_fixed="the other terms' sufficient statistics",
        assumption=", a Poisson model",
        ratio="rate ratio",
    )

    def likelihood(self, largest: Floats) -> Likelihood:
        return Likelihood(COUNTS, self.offset, 0.0)

    def noise(
        self, y: Floats, largest: Callable[[], Floats], *, intercept: bool, given: NoiseOptions
    ) -> Noise:
        Z = largest()
        if (
            Z.size * min(Z.shape) > MOST_WORK
            or (fit := self.fit(Z, intercept)).freedom < LEAST_FREEDOM
        ):
            return Noise()
        source = (
            "Pearson's, which Poisson counts keep near 1, from the largest model, on "
            f"{fit.freedom:,} degrees of freedom"
        )
        return Noise(dispersion=fit.pearson(), source=source, doubts=tuple(_doubts(fit)))

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Counts:
        fit, doubts = self.estimate(design, intercept, 0.0), list(noise.doubts)
        if noise.dispersion is None:
            doubts = _doubts(self.fit(design.matrix, intercept))
        return Counts(fit, design, doubts)


FAMILY = PoissonFamily()
