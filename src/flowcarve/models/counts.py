"""A log-linear model of counts, which are Poisson or negative binomial.

A count is Poisson, with its mean times a gamma variable of mean 1 and variance `dispersion`. The
linear predictor eta is the log of the mean, less any offset.
"""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, Rng, with_intercept
from flowcarve.data.design import Design
from flowcarve.models.base import Line
from flowcarve.models.conditional_monte_carlo import ConditionalMonteCarlo, Respond
from flowcarve.models.dispersion import LargestFit
from flowcarve.models.estimate import Estimate, estimate
from flowcarve.models.profiled import lattice_steps
from flowcarve.models.tilted import Tilted
from flowcarve.solvers.kernels.draws import poisson_quantiles
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import Likelihood, weights_of

WHY_INFINITE = "the counts are all 0 in some level, or on one side of a value"
LARGEST_LOG_MEAN = 33.0  # a count stays a whole number in double precision


class LogLinear(ConditionalMonteCarlo):
    """The fit of a Poisson or negative binomial regression.

    The arguments `usual` and `largest` are given if the dispersion is estimated. `usual` is the
    likelihood for the naive answers, and `largest` is the fit that the estimate came from.
    `candidates` span every model that could have been selected, and `doubts` are warnings for every
    row of the results. `events` is the total count, which by default is the sum of y.
    """

    def __init__(
        self,
        design: Design,
        y: Floats,
        likelihood: Likelihood,
        intercept: bool = True,
        candidates: Floats | None = None,
        doubts: tuple[str, ...] = (),
        usual: Likelihood | None = None,
        largest: LargestFit | None = None,
        events: float | None = None,
    ) -> None:
        total = y.sum() if events is None else events

        def fitted(assumed: Likelihood) -> Estimate:
            observed = Observed(assumed, y)
            # The columns are centred just if there is an intercept.
            return estimate(observed, design, total, intercept, intercept, WHY_INFINITE)

        self.dispersion = likelihood.dispersion
        self.largest = largest
        self.is_curved = self.dispersion > 0
        super().__init__(likelihood, fitted(likelihood), candidates, doubts)
        self.usual = fitted(usual) if usual else self.fit
        self.usual_gradients = self._usual_gradients((usual or likelihood).dispersion)
        # The mean change in a row's residual for one more count.
        worth = np.mean(1 / (1 + self.dispersion * self._means(self.eta)))
        # The steps between the values that the statistic can take, over which it is jittered.
        self.lattice = worth * lattice_steps(with_intercept(design.matrix, intercept), self.root)

    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        """Return the function that turns linear predictors into `count` responses.

        Each count is a Poisson quantile. Its level and its gamma variable are drawn once, here, and
        the rows take them in this `order`.
        """
        normals = rng.standard_normal((count, self.rows))[:, order]
        uniforms = special.ndtr(normals)
        factors = self._factors(np.ones(normals.shape), rng)[:, order]

        def respond(eta: Floats, rows: Ints) -> Floats:
            means = self._means(eta) * factors[rows]
            return poisson_quantiles(normals[rows], uniforms[rows], means)

        return respond

    def draw(self, eta: Floats, rng: Rng) -> Floats:
        return rng.poisson(self._means(eta) * self._factors(np.ones(eta.shape), rng)).astype(float)

    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Return counts that keep a random share of Y, with the rest drawn afresh (Joe, 1996)."""
        shares = np.broadcast_to(np.sqrt(1 - sizes**2).clip(1e-9, 1 - 1e-9)[:, None], Y.shape)
        fresh = rng.poisson(self._means(eta) * self._factors(1 - shares, rng))
        if self.dispersion:
            shares = rng.beta(shares / self.dispersion, (1 - shares) / self.dispersion)
        return np.asarray(rng.binomial(Y.astype(np.int64), shares) + fresh, dtype=float)

    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        weights = self._means(eta + gap) / (1 + self.dispersion * self._means(eta))
        return (Z.T * weights) @ Z

    def classical(self, line: Line) -> tuple[float, float]:
        contrast = line.target.contrast
        error = np.linalg.norm(contrast @ self.usual_gradients)
        return float(contrast @ self.usual.theta) - line.target.null, float(error)

    def scanned(self) -> Tilted:
        """Return the tilted model of this fit, with its variance inflated if need be.

        An effect that is left out adds to the variance of a negative binomial's scores.
        """
        if not self.largest:
            return super().scanned()
        dispersion = self.dispersion
        means = self._means(self.eta)
        largest_means = self.largest.means
        counted = (self.features**2).sum(axis=1) > 1e-20  # with no intercept, some rows say nothing
        prior = weights_of(self.likelihood)
        weights = counted * prior * (1 + dispersion * largest_means) / (1 + dispersion * means) ** 2
        # The largest model's columns beyond this model's. They raise the ratio below by chance
        # alone.
        extra_columns = prior.sum() - self.dimension - self.largest.degrees_of_freedom
        by_chance = dispersion * extra_columns / prior.sum()
        inflation = (weights @ largest_means) / (weights @ means) - max(by_chance, 0)
        return Tilted(self, max(float(inflation), 1.0), self.largest.degrees_of_freedom)

    def tilts(self, changes: Floats) -> Floats:
        """Return what to add to y, so that it has the same residuals after each change to `eta`.

        At the mean m, a row's residual is (y - m) / (1 + dispersion * m).
        """
        before = self._means(self.eta)
        after = self._means(self.eta + changes)
        return (after - before) * (1 + self.dispersion * self.y) / (1 + self.dispersion * before)

    def _usual_gradients(self, dispersion: float) -> Floats:
        """Return G, such that G G' is the covariance of the naive estimates.

        It comes from the expected information, as in R's glm.nb and statsmodels' GLM.
        """
        fit = self.usual
        means = self._means(fit.eta)
        weights = weights_of(self.likelihood) * means / (1 + dispersion * means)
        half = np.linalg.cholesky((fit.features.T * weights) @ fit.features).T
        return np.linalg.solve(fit.root, np.linalg.inv(half))

    def _means(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(self.likelihood.offset + eta, LARGEST_LOG_MEAN))

    def _factors(self, shares: Floats, rng: Rng) -> Floats:
        """Return draws of these shares of the gamma variable, or the shares if it is constant."""
        if not self.dispersion:
            return shares
        return rng.gamma(shares / self.dispersion, self.dispersion)
