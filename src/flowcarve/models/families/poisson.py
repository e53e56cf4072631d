"""The Poisson family: counts whose variance is their mean."""

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design
from flowcarve.models.counts import LogLinear
from flowcarve.models.dispersion import MOST_WORK, CountFit
from flowcarve.models.families.base import Noise, Words
from flowcarve.models.families.counts import CountFamily
from flowcarve.solvers.samples import Likelihood

# With fewer than this in the largest model, the selected model's residuals are tested instead.
FEWEST_DEGREES_OF_FREEDOM = 10
OVERDISPERSED = "the counts are overdispersed (Pearson dispersion {:.4g})"
REMEDY = 'Use family="negative-binomial". robust=False overrides this check.'


class PoissonFamily(CountFamily):
    """Poisson regression, with a log link. It uses a sandwich by default.

    `largest` has the largest model's columns. From the parent, `counts` returns the likelihood that
    has a given dispersion, which is 0 for Poisson counts, and `fit` fits the counts to some
    columns.
    """

    words = Words(
        response="Poisson",
        regression="Poisson",
        held_fixed="the other terms' sufficient statistics",
        assumption=" and a Poisson model",
        ratio="rate ratio",
        level="rate",
    )

    @property
    def prefers_sandwich(self) -> bool:
        return True

    def likelihood(self, largest: Floats) -> Likelihood:
        return self.counts(0.0)

    def own_noise(self, largest: Floats) -> Noise:
        """Return the largest model's Pearson dispersion, with a warning if it is too high.

        The noise is empty if that model is too costly to fit, or leaves too few degrees of freedom.
        """
        if largest.size * min(largest.shape) > MOST_WORK:
            return Noise()
        fit = self.fit(largest, self.intercept)
        if fit.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            return Noise()
        source = (
            "Pearson's, which Poisson counts keep near 1, from the largest model, on "
            f"{fit.degrees_of_freedom:,} degrees of freedom"
        )
        return Noise(dispersion=fit.pearson(), source=source, doubts=self._doubts(fit))

    def fitted(self, design: Design, noise: Noise, largest: Floats) -> LogLinear:
        doubts = noise.doubts
        if noise.dispersion is None and not (doubts or self.is_sandwich):
            doubts = self._doubts(self.fit(design.matrix, self.intercept))
        y = self.data.y
        poisson = self.counts(0.0)
        return LogLinear(design, y, poisson, self.intercept, largest, doubts, events=self.events())

    def _doubts(self, fit: CountFit) -> tuple[str, ...]:
        """Return a warning if this fit's counts are overdispersed, and otherwise none.

        If a sandwich was ruled out, and not declined by the user, overdispersion raises an error.
        """
        if fit.degrees_of_freedom < 1 or not fit.is_overdispersed():
            return ()
        return (self._contradiction(OVERDISPERSED.format(fit.pearson()), REMEDY),)


FAMILY = PoissonFamily
