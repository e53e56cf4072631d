"""How far counts, or numbers of successes, vary about their fitted means.

The negative binomial's variance is m + dispersion * m^2, so a dispersion of 0 is Poisson's. A row
with a weight counts as that many rows.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise
from flowcarve.solvers.kernels.likelihoods import Likelihood, weights_of
from flowcarve.solvers.likelihood import finite_predictor

LEVEL = 0.01  # of the test for overdispersion
HARMLESS = 1.1  # a variance this many times Poisson's leaves 95% intervals covering 94%
NEGLIGIBLE = 1e-3  # times Poisson's variance: an excess that counts as none
MOST_DISPERSION = 1e3
MOST_WORK = 2e10  # rows times columns squared, beyond which the largest model is not tested


@dataclass(frozen=True)
class LargestFit:
    means: Floats
    degrees_of_freedom: int


def basis_of(Z: Floats) -> Floats:
    """Orthogonal columns of mean square 1 that span those of Z."""
    constant = np.ptp(Z, axis=0) == 0
    if Z[0, constant].any():
        Z = np.column_stack([np.ones(len(Z)), standardise(Z)])
    left, values, _ = np.linalg.svd(standardise(Z, centre=False), full_matrices=False)
    return np.sqrt(len(Z)) * left[:, values > 1e-11 * values.max(initial=0)]


def _leverages(Z: Floats, variances: Floats) -> Floats:
    return (np.linalg.qr(np.sqrt(variances)[:, None] * Z)[0] ** 2).sum(axis=1)


def _is_excessive(
    excess: Floats, variances: Floats, free: Floats, spreads: Floats, degrees_of_freedom: float
) -> bool:
    """By Dean and Lawless's (1989) adjusted test, with and without more weight on large variances.

    Each row's squared residual is `excess` over its expected value, `variances` * `free`, and the
    variance of that is 2 `spreads`. Pearson's statistic is far from chi-squared if some are small.
    """
    for weights in (np.ones(len(excess)), 1 / (1 + variances)):
        expected = weights @ (variances * free)
        ratio = 1 + weights @ excess / expected
        own = min(float(expected) ** 2 / float(weights**2 @ spreads), degrees_of_freedom)
        if ratio > HARMLESS and special.chdtrc(own, own * ratio) < LEVEL / 2:
            return True
    return False


def trials_dispersion(
    likelihood: Likelihood, y: Floats, trials: Floats, basis: Floats
) -> tuple[float, bool]:
    """Pearson's dispersion of the successes, and whether it is clearly over 1."""
    chances = special.expit(finite_predictor(likelihood, basis, y)).clip(1e-12, 1 - 1e-12)
    copies, variances = weights_of(likelihood) / trials, trials * chances * (1 - chances)
    gaps, free = trials * (y - chances), copies - _leverages(basis, copies * variances)
    degrees_of_freedom, several = float(free.sum()), trials > 1  # one trial says nothing of it
    if degrees_of_freedom < 1 or free[several].sum() < 1:
        return 1.0, False
    excess = copies * (gaps**2 - (1 - 2 * chances) * gaps) - free * variances
    spreads = (variances * free) ** 2 / copies * (1 - 1 / trials)
    pearson = float(copies @ (gaps**2 / variances)) / degrees_of_freedom
    return pearson, _is_excessive(
        excess * several, variances, free * several, spreads, degrees_of_freedom
    )


@dataclass(frozen=True)
class CountFit:
    """Counts, their Poisson likelihood, and the `basis_of` a model, with any intercept."""

    y: Floats
    poisson: Likelihood
    basis: Floats

    @property
    def weights(self) -> Floats:
        return weights_of(self.poisson)

    @property
    def degrees_of_freedom(self) -> int:
        return round(self.weights.sum()) - self.basis.shape[1]

    def fitted(self, dispersion: float) -> LargestFit:
        return LargestFit(self._fit(dispersion)[0], self.degrees_of_freedom)

    def pearson(self) -> float:
        """The Poisson fit's Pearson statistic, over its degrees of freedom."""
        means = self._fit(0.0)[0]
        return float(self.weights @ ((self.y - means) ** 2 / means) / self.degrees_of_freedom)

    def is_overdispersed(self) -> bool:
        means, leverages = self._fit(0.0)
        copies, free = self.weights, self.weights - leverages
        excess = copies * ((self.y - means) ** 2 - self.y) + leverages * means
        return _is_excessive(
            excess, means, free, (means * free) ** 2 / copies, self.degrees_of_freedom
        )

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
            each = self.weights * (each + (means - y) / (size + means))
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
        likelihood = self.poisson._replace(dispersion=float(dispersion))
        eta = finite_predictor(likelihood, self.basis, self.y)
        means = np.exp(likelihood.offset + eta).clip(1e-100)
        return means, _leverages(self.basis, self.weights * means / (1 + dispersion * means))
