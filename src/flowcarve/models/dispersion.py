"""How far counts vary about their fitted means.

The negative binomial's variance is m + dispersion * m^2, so a dispersion of 0 is Poisson's.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise
from flowcarve.kernels.likelihoods import COUNTS, Likelihood
from flowcarve.solvers.likelihood import Observed, best_predictor
from flowcarve.solvers.newton import maximise

LEVEL = 0.01  # of the test for overdispersion
HARMLESS = 1.1  # a variance this many times Poisson's leaves 95% intervals covering 94%
NEGLIGIBLE = 1e-3  # times Poisson's variance: an excess that counts as none
MOST_DISPERSION = 1e3


@dataclass(frozen=True)
class LargestFit:
    means: Floats
    freedom: int


@dataclass(frozen=True)
class CountFit:
    """Counts, and an orthonormal basis of a model for them, with any intercept."""

    y: Floats
    offset: Floats
    basis: Floats

    @classmethod
    def of(cls, Z: Floats, y: Floats, offset: Floats) -> "CountFit":
        constant = np.ptp(Z, axis=0) == 0
        if Z[0, constant].any():
            Z = np.column_stack([np.ones(len(Z)), standardise(Z)])
        left, values, _ = np.linalg.svd(standardise(Z, centre=False), full_matrices=False)
        return cls(y, offset, left[:, values > 1e-11 * values.max(initial=0)])

    @property
    def freedom(self) -> int:
        return len(self.y) - self.basis.shape[1]

    def fitted(self, dispersion: float) -> LargestFit:
        return LargestFit(self._fit(dispersion)[0], self.freedom)

    def pearson(self) -> float:
        """The Poisson fit's Pearson statistic, over its degrees of freedom."""
        means = self._fit(0.0)[0]
        return float(((self.y - means) ** 2 / means).sum() / self.freedom)

    def is_overdispersed(self) -> bool:
        """By Dean and Lawless's (1989) adjusted test, with and without more weight on large means.

        Pearson's statistic is far from chi-squared if some means are small.
        """
        means, leverages = self._fit(0.0)
        excess = (self.y - means) ** 2 - self.y + leverages * means
        for weights in (np.ones(len(means)), 1 / (1 + means)):
            expected = weights @ (means * (1 - leverages))
            ratio = 1 + weights @ excess / expected
            variance = float((weights * means) ** 2 @ (1 - leverages) ** 2)
            freedom = min(float(expected) ** 2 / variance, self.freedom)
            if ratio > HARMLESS and special.chdtrc(freedom, freedom * ratio) < LEVEL / 2:
                return True
        return False

    def dispersion(self, adjusted: bool = False) -> float:
        """By maximum likelihood, which is too small when there are many columns.

        `adjusted` allows for them, as Cox and Reid (1987) do.
        """
        y = self.y

        @cache
        def slope(log_dispersion: float) -> float:
            """Of the profile log-likelihood, in 1 / dispersion."""
            size = np.exp(-log_dispersion)
            means, leverages = self._fit(1 / size)
            each = special.digamma(y + size) - special.digamma(size) - np.log1p(means / size)
            each += (means - y) / (size + means)
            if adjusted:
                each -= leverages * means / (2 * size * (size + means))
            return float(each.sum())

        least, most = np.log(NEGLIGIBLE * y.sum() / (y @ y)), np.log(MOST_DISPERSION)
        # The likelihood can have a second, lower peak at 0, so the search comes from above.
        for low in np.arange(most - 2, least - 2, -2).clip(least):
            if slope(low) < 0:
                return float(np.exp(optimize.brentq(slope, low, most) if slope(most) > 0 else most))
            most = low
        return 0.0

    def _fit(self, dispersion: float) -> tuple[Floats, Floats]:
        """The means and the leverages."""
        likelihood, Z = Likelihood(COUNTS, self.offset, float(dispersion)), self.basis
        Z = np.sqrt(len(Z)) * Z
        eta = best_predictor(likelihood, Z, self.y[None])[0]
        # The ridge is only there to stop an infinite estimate, as a level with no counts has.
        rest = maximise(Observed(likelihood, self.y), Z, eta, ridge=1e-3)
        means = np.exp(self.offset + eta + (0 if rest is None else Z @ rest)).clip(1e-100)
        spread = np.sqrt(means / (1 + dispersion * means))
        return means, (np.linalg.qr(spread[:, None] * Z)[0] ** 2).sum(axis=1)
