"""The Gaussian family: a numeric response with normal errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats
from flowcarve.data.dataset import Design, Response
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family, Noise, Words
from flowcarve.models.base import Model
from flowcarve.models.gaussian import linear_model
from flowcarve.models.residuals import LEAST_FREEDOM, Residuals, scaled_lasso, variances_differ
from flowcarve.models.sandwich import Covariance, Sandwich
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FTests, SquaredError

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse
    from flowcarve.kernels.steps import Search

MOST_WORK_FOR_A_NOTE = 2e9  # rows times columns squared
TWO_VALUES = 'The response has two values: family "binomial" probably suits it better.'
EXACT_FIT = "The predictors fit the response exactly, so sigma is 0. Is the response among them?"
FEW_EFFECTS = (
    "There are too few rows to fit every predictor, so sigma's estimate assumes that only a few "
    "have an effect. Effects too small to be found count as noise, and lengthen the intervals."
)
UNEQUAL = (
    "The residuals have clearly unequal variances, so these intervals may be too short. "
    "robust=True (--robust) allows for that."
)


class GaussianFamily(Family):
    words = Words("Gaussian", "Linear", "the residual", " with normal errors of equal variance")
    options = ("sigma", "robust", "clusters")
    is_linear = True

    @staticmethod
    def read(given: "GivenResponse") -> Response:
        return given.as_numbers()

    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        assert noise.sigma is not None
        y, intercept, freedom = self.data.y, self.intercept, noise.freedom
        if noise.covariance:
            return Sandwich(design, y, noise.covariance, intercept, freedom)
        nu2 = self.randomize * noise.sigma**2
        return linear_model(design, y, noise.sigma, intercept, freedom, nu2, noise.residuals)

    def noise(self, largest: Floats) -> Noise:
        y, robust = self.data.y, self.robust or self.data.clusters is not None
        notes = [TWO_VALUES] if len(np.unique(y)) == 2 else []
        if self.sigma is not None and largest.size * largest.shape[1] > MOST_WORK_FOR_A_NOTE:
            return Noise(self.sigma, "given", tuple(notes))
        residuals, source = Residuals.of(largest, y, self.intercept), "the largest model"
        enough_rows = residuals.freedom >= LEAST_FREEDOM
        if robust and not enough_rows:
            raise FlowcarveError(
                f"robust and clusters need the largest model's residuals, and {largest.shape[1]} "
                f"predictors and {len(y)} rows leave {residuals.freedom} degrees of freedom."
            )
        if enough_rows and not (notes or robust) and variances_differ(residuals, largest):
            notes.append(UNEQUAL)
        if self.sigma is not None:
            return Noise(self.sigma, "given", tuple(notes))
        if not enough_rows:
            clear = scaled_lasso(largest, y, self.intercept)
            residuals = Residuals.of(largest[:, clear], y, self.intercept)
            source = f"the {len(clear)} columns that a scaled lasso finds"
            notes.append(FEW_EFFECTS)
        if residuals.sigma <= 1e-12 * np.abs(y).max():
            raise FlowcarveError(EXACT_FIT)
        freedom, values = residuals.freedom, residuals.values if enough_rows else None
        source = f"estimated from the residuals of {source}, on {freedom} degrees of freedom"
        noise = Noise(residuals.sigma, source, tuple(notes), freedom, values)
        return self._with_sandwich(noise, residuals) if robust else noise

    def spread(self, noise: Noise, largest: Floats) -> sparse.sparray:
        if noise.covariance:
            return noise.covariance.root()
        return noise.sigma * sparse.eye_array(len(largest))

    def _with_sandwich(self, noise: Noise, residuals: Residuals) -> Noise:
        if (clusters := self.data.clusters) is None:
            covariance, freedom = Covariance.of_rows(residuals), residuals.freedom
            words = "unequal variances (HC2)"
        else:
            covariance, freedom = Covariance.of_clusters(residuals, clusters), int(clusters.max())
            words = f"{freedom + 1:,} clusters (CR3)"
        words += f", from the residuals of the largest model, on {freedom:,} degrees of freedom"
        return replace(noise, freedom=freedom, covariance=covariance, robust=words)

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        return SquaredError(designs, folds, self.intercept)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        return FTests(basis, self.intercept, alpha)

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        from flowcarve.solvers.lasso_squared import squared_solver  # numba is slow to import

        return squared_solver(X, folds, self.intercept, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        from flowcarve.solvers.stepwise import SquaredSteps  # numba is slow to import

        return SquaredSteps(X, fixed, search)


FAMILY = GaussianFamily
