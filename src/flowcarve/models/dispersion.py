"""How far counts, or numbers of successes, vary about their fitted means.

The negative binomial's variance is m + dispersion * m^2, where m is the mean, so a dispersion of 0
is Poisson's. A row with a weight counts as that many rows. The dispersion is judged in the largest
model, which spans every model that could be selected.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from flowcarve.core.arrays import Floats, standardise
from flowcarve.solvers.likelihood import finite_predictor
from flowcarve.solvers.samples import Likelihood, weights_of

LEVEL = 0.01  # of the test for overdispersion
HARMLESS = 1.1  # a variance this many times Poisson's leaves 95% intervals covering 94%
NEGLIGIBLE = 1e-3  # times Poisson's variance: an excess that counts as none
MOST_DISPERSION = 1e3  # the upper end of the search for an estimate
MOST_WORK = 2e10  # rows times columns squared, beyond which the largest model is not tested


@dataclass(frozen=True)
class LargestFit:
    """The fitted means of the largest model, and its residual degrees of freedom."""

    means: Floats
    degrees_of_freedom: int


def basis_of(Z: Floats) -> Floats:
    """Return orthogonal columns of mean square 1 that span those of Z."""
    constant = np.ptp(Z, axis=0) == 0
    if Z[0, constant].any():
        Z = np.column_stack([np.ones(len(Z)), standardise(Z)])
    left, values, _ = np.linalg.svd(standardise(Z, centre=False), full_matrices=False)
    return np.sqrt(len(Z)) * left[:, values > 1e-11 * values.max(initial=0)]


def _leverages(Z: Floats, variances: Floats) -> Floats:
    """Return the leverages of a least squares on Z that has the `variances` as its weights."""
    return (np.linalg.qr(np.sqrt(variances)[:, None] * Z)[0] ** 2).sum(axis=1)


def _is_excessive(
    excess: Floats, variances: Floats, free: Floats, spreads: Floats, degrees_of_freedom: float
) -> bool:
    """Return whether the residuals are clearly and materially larger than the model allows.

    This is Dean and Lawless's (1989) adjusted test, with and without more weight on large
    variances, each at half of `LEVEL`. Pearson's statistic would be far from chi-squared if some
    variances are small.

    Each array has an entry for each row. `variances` are the model's own, and `free` is the row's
    degrees of freedom: its weight less its leverage. A squared residual has the expected value
    `variances * free`, and `excess` is the amount by which it is above that. The excess has the
    variance `2 * spreads`.
    """
    for weights in (np.ones(len(excess)), 1 / (1 + variances)):
        expected = weights @ (variances * free)
        ratio = 1 + weights @ excess / expected
        matched_degrees = float(expected) ** 2 / float(weights**2 @ spreads)
        degrees = min(matched_degrees, degrees_of_freedom)
        if ratio > HARMLESS and special.chdtrc(degrees, degrees * ratio) < LEVEL / 2:
            return True
    return False


def trials_dispersion(
    likelihood: Likelihood, y: Floats, trials: Floats, basis: Floats
) -> tuple[float, bool]:
    """Return Pearson's dispersion of the successes, and whether it is clearly over 1.

    y is each row's share of successes, and `basis` spans the largest model.
    """
    chances = special.expit(finite_predictor(likelihood, basis, y)).clip(1e-12, 1 - 1e-12)
    # The likelihood's weights are the trials, times the number of rows that each row counts as.
    copies = weights_of(likelihood) / trials
    variances = trials * chances * (1 - chances)
    residuals = trials * (y - chances)
    free = copies - _leverages(basis, copies * variances)  # each row's degrees of freedom
    degrees_of_freedom = float(free.sum())
    several = trials > 1  # one trial says nothing of the dispersion
    if degrees_of_freedom < 1 or free[several].sum() < 1:
        return 1.0, False
    excess = copies * (residuals**2 - (1 - 2 * chances) * residuals) - free * variances
    spreads = (variances * free) ** 2 / copies * (1 - 1 / trials)
    pearson = float(copies @ (residuals**2 / variances)) / degrees_of_freedom
    is_excessive = _is_excessive(
        excess * several, variances, free * several, spreads, degrees_of_freedom
    )
    return pearson, is_excessive


@dataclass(frozen=True)
class CountFit:
    """A log-linear model of counts, from which their dispersion is estimated and tested.

    Attributes:
        y: The counts.
        poisson: Their Poisson likelihood.
        basis: The result of `basis_of` for the model's columns, with any intercept.
    """

    y: Floats
    poisson: Likelihood
    basis: Floats

    @property
    def weights(self) -> Floats:
        """The number of rows that each row counts as."""
        return weights_of(self.poisson)

    @property
    def degrees_of_freedom(self) -> int:
        """The residual degrees of freedom."""
        return round(self.weights.sum()) - self.basis.shape[1]

    def fitted(self, dispersion: float) -> LargestFit:
        """Return the fit that assumes this dispersion."""
        return LargestFit(self._fit(dispersion)[0], self.degrees_of_freedom)

    def pearson(self) -> float:
        """Return the Poisson fit's Pearson statistic, over its degrees of freedom."""
        means = self._fit(0.0)[0]
        return float(self.weights @ ((self.y - means) ** 2 / means) / self.degrees_of_freedom)

    def is_overdispersed(self) -> bool:
        """Return whether the counts clearly vary more than Poisson counts would."""
        means, leverages = self._fit(0.0)
        copies = self.weights
        free = self.weights - leverages
        excess = copies * ((self.y - means) ** 2 - self.y) + leverages * means
        spreads = (means * free) ** 2 / copies
        return _is_excessive(excess, means, free, spreads, self.degrees_of_freedom)

    def dispersion(self, adjusted: bool = False) -> float:
        """Return the maximum-likelihood estimate of the dispersion.

        It is too small when there are many columns. `adjusted` allows for them, as Cox and Reid
        (1987) do.
        """
        y = self.y

        @cache
        def slope(log_dispersion: float) -> float:
            """Return the derivative of the profile log-likelihood in 1 / dispersion."""
            size = np.exp(-log_dispersion)
            means, leverages = self._fit(1 / size)
            terms = special.digamma(y + size) - special.digamma(size) - np.log1p(means / size)
            terms = self.weights * (terms + (means - y) / (size + means))
            if adjusted:
                terms -= leverages * means / (2 * size * (size + means))
            return float(terms.sum())

        # The search is over the log of the dispersion.
        least = np.log(NEGLIGIBLE * y.sum() / (y @ y))
        most = np.log(MOST_DISPERSION)
        # The likelihood can have a second, lower peak at 0, so the search comes from above.
        for low in np.arange(most - 2, least - 2, -2).clip(least):
            if slope(low) < 0:
                peak = optimize.brentq(slope, low, most) if slope(most) > 0 else most
                return float(np.exp(peak))
            most = low
        return 0.0

    def _fit(self, dispersion: float) -> tuple[Floats, Floats]:
        """Return the fitted means and the leverages at this dispersion."""
        likelihood = self.poisson._replace(dispersion=float(dispersion))
        eta = finite_predictor(likelihood, self.basis, self.y)
        means = np.exp(likelihood.offset + eta).clip(1e-100)
        return means, _leverages(self.basis, self.weights * means / (1 + dispersion * means))
