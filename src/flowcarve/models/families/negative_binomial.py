"""The negative binomial family: counts with the variance mean + dispersion * mean^2.

The dispersion is estimated once, from the largest model, and then held fixed, in the selector too.
The estimates and the naive columns use its maximum-likelihood estimate, as other programs do. That
is too small when there are few rows, so the selective law uses an estimate that is adjusted for the
degrees of freedom.
"""

from flowcarve.core.arrays import Floats
from flowcarve.data.design import Design
from flowcarve.models.counts import LogLinear
from flowcarve.models.dispersion import CountFit
from flowcarve.models.families.base import Noise, Words
from flowcarve.models.families.counts import CountFamily
from flowcarve.solvers.samples import Likelihood

FEWEST_DEGREES_OF_FREEDOM = 5  # with fewer in the largest model, only its clear effects are fitted
FEW_DEGREES_OF_FREEDOM = 20  # with fewer, the rows are flagged


class NegativeBinomialFamily(CountFamily):
    """Negative binomial regression, with a log link."""

    words = Words(
        response="negative binomial",
        regression="Negative binomial",
        held_fixed="the other terms' estimates",
        assumption=" and a negative binomial model",
        ratio="rate ratio",
        level="rate",
    )

    def likelihood(self, largest: Floats) -> Likelihood:
        """Return the likelihood that a selector fits, with the dispersion of the largest model.

        `largest` has that model's columns, and already includes any intercept.
        """
        return self.counts(self._largest_fit(largest, intercept=False).dispersion())

    def own_noise(self, largest: Floats) -> Noise:
        """Return both estimates of the dispersion, for use when there is no sandwich."""
        fit = self._largest_fit(largest, self.intercept)
        adjusted = fit.dispersion(adjusted=True)
        source = (
            "in variance = mean + dispersion * mean^2, by maximum likelihood from the largest "
            f"model; the selective columns use {adjusted:.4g}, which allows for its "
            f"{fit.degrees_of_freedom:,} degrees of freedom"
        )
        few = (
            f"the dispersion rests on {fit.degrees_of_freedom} degrees of freedom, so the "
            "intervals may be too short: use more rows or fewer predictors"
        )
        return Noise(
            dispersion=fit.dispersion(),
            adjusted_dispersion=adjusted,
            largest=fit.fitted(adjusted),
            source=source,
            doubts=(few,) if fit.degrees_of_freedom < FEW_DEGREES_OF_FREEDOM else (),
        )

    def fitted(self, design: Design, noise: Noise, largest: Floats) -> LogLinear:
        # `counts` returns the likelihood that has this dispersion.
        adjusted = self.counts(noise.adjusted_dispersion)
        usual = self.counts(noise.dispersion or 0.0)
        given = design, self.data.y, adjusted, self.intercept, largest, noise.doubts
        return LogLinear(*given, usual, noise.largest, self.events())

    def _largest_fit(self, largest: Floats, intercept: bool) -> CountFit:
        """Return the largest model's fit, or that of its clear effects if rows are too few."""
        fit = self.fit(largest, intercept)
        if fit.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            return self.fit(largest[:, self.clear_columns(largest)], self.intercept)
        return fit


FAMILY = NegativeBinomialFamily
