"""The Gaussian family: a numeric response with normal errors.

With weights, each row's response comes already multiplied by sqrt(weight / mean weight). Its noise
is then alike in every row, and has the sigma of a row of average weight.

`whitening` weights the columns in the same way, and removes any absorbed effects and intercept.
With no weights or absorbed factors it is "plain": it does nothing, and any intercept is fitted.
The argument `largest` has the largest model's columns.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design, Response
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, LinearPredictor, Noise, Words
from flowcarve.models.gaussian import linear_model
from flowcarve.models.randomisation import Spread
from flowcarve.models.residuals import (
    FEWEST_DEGREES_OF_FREEDOM,
    Residuals,
    errors_are_too_small,
    variances_differ,
)
from flowcarve.models.sandwich import Covariance, Sandwich
from flowcarve.solvers.base import Estimator, LassoSolver, Loss, NestedTests, Penalty, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FTests, SquaredError

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse
    from flowcarve.solvers.kernels.steps import Search

# Rows times columns squared. Beyond this, the variances are not checked if sigma is given.
MOST_WORK_FOR_A_NOTE = 2e9
TWO_VALUES = 'The response has two values: family "binomial" probably suits it better.'
EXACT_FIT = "The predictors fit the response exactly, so sigma is 0. Is the response among them?"
FEW_EFFECTS = (
    "There are too few rows to fit every predictor, so sigma's estimate assumes that only a few "
    "have an effect. Effects too small to be found count as noise, and lengthen the intervals."
)
UNEQUAL = "the residuals have clearly unequal variances"
UNEQUAL_REMEDY = "Leave that out, or transform the response. robust=False overrides this check."


class GaussianFamily(Family):
    """Linear regression, fitted by least squares."""

    words = Words("Gaussian", "Linear", "the residual", " with normal errors of equal variance")
    options = ("sigma", "robust", "clusters", "weights", "absorb")
    is_linear = True

    @staticmethod
    def read(given: "GivenResponse") -> Response:
        return given.as_numbers()

    @property
    def prefers_sandwich(self) -> bool:
        return self.sigma is None

    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        assert noise.sigma is not None
        y = self.data.y
        intercept = self.intercept
        degrees_of_freedom = noise.degrees_of_freedom
        if not self.whitening.is_plain:
            design = replace(design, matrix=self.whitening.columns(design.matrix))
            intercept = False
        if isinstance(noise.covariance, Covariance):
            return Sandwich(design, y, noise.covariance, intercept, degrees_of_freedom)
        added_variance = self.randomize * noise.sigma**2
        return linear_model(
            design, y, noise.sigma, intercept, degrees_of_freedom, added_variance, noise.residuals
        )

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        """Return the linear predictor of this design.

        `model` has projected any intercept out, so it is fitted again with that as a column.
        """
        if not self.intercept:
            return LinearPredictor(model)
        origin = design.matrix.mean(axis=0)
        ones = Design(np.ones((len(design.matrix), 1)), ("the intercept",))
        whole = ones.beside(replace(design, matrix=design.matrix - origin))
        refitted = replace(self, intercept=False).model(whole, noise, largest)
        return LinearPredictor(refitted, origin)

    def noise(self, largest: Floats) -> Noise:
        """Return the noise, with sigma as given or from the largest model's residuals.

        With too few rows for that model, only its columns with clear effects are fitted.
        """
        y = self.data.y
        whitening = self.whitening
        weights = self.data.weights
        # Taking the weights out again leaves rounding errors, which would count as values.
        given = y if whitening.roots is None else (y / whitening.roots).round(12)
        notes = [TWO_VALUES] if len(np.unique(given)) == 2 else []
        sigma = self.sigma
        if sigma:
            sigma = sigma / (1 if weights is None else weights.mean() ** 0.5)
        if sigma and largest.size * largest.shape[1] > MOST_WORK_FOR_A_NOTE:
            return Noise(sigma, "given", tuple(notes))
        residuals = Residuals.of(largest, y, whitening)
        model = "the largest model"
        enough_rows = residuals.degrees_of_freedom >= FEWEST_DEGREES_OF_FREEDOM
        is_checked = enough_rows and not (notes or self.is_sandwich)
        # An `obstacle` is what ruled out the default sandwich. With one, `_contradiction` refuses
        # the data, where otherwise it returns a warning.
        if is_checked and self.obstacle:  # variances that do no harm are no reason to refuse
            is_checked = errors_are_too_small(residuals, largest)
        if is_checked and variances_differ(residuals, largest):
            notes.append(f"Check the variance: {self._contradiction(UNEQUAL, UNEQUAL_REMEDY)}.")
        if sigma:
            return Noise(sigma, "given", tuple(notes))
        if not enough_rows:
            clear = self.clear_columns(largest)
            residuals = Residuals.of(largest[:, clear], y, whitening)
            model = f"the {len(clear)} columns that a scaled lasso finds"
            notes.append(FEW_EFFECTS)
        if residuals.sigma <= 1e-12 * np.abs(y).max():
            raise FlowcarveError(EXACT_FIT)
        degrees_of_freedom = residuals.degrees_of_freedom
        noise = Noise(
            sigma=residuals.sigma,
            source=(
                f"estimated from the residuals of {model}, on {degrees_of_freedom} degrees of "
                "freedom"
            ),
            notes=tuple(notes),
            degrees_of_freedom=degrees_of_freedom,
            residuals=residuals.values if enough_rows else None,
        )
        return self._with_sandwich(noise, residuals, model) if self.is_sandwich else noise

    def spread(self, noise: Noise, largest: Floats) -> Spread:
        if noise.covariance:
            return noise.covariance.root()
        return noise.sigma * sparse.eye_array(len(largest))

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        return SquaredError(designs, folds, self.whitening)

    def estimator(self, Z: Floats, largest: Floats) -> Estimator:
        whitening = self.whitening
        Q, R = np.linalg.qr(whitening.centred(Z) if whitening.is_plain else whitening.columns(Z))
        weights = np.linalg.solve(R, Q.T).T
        return lambda Y: Y @ weights

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        return FTests(basis, self.whitening, alpha)

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        from flowcarve.solvers.lasso_squared import squared_solver  # numba is slow to import

        whitening = self.whitening
        if whitening.is_plain:
            return squared_solver(X, folds, self.intercept, penalty)
        kept = np.sqrt(len(X)) * whitening.basis(with_intercept(penalty.kept, self.intercept))
        penalty = replace(penalty, kept=kept, whitening=whitening)
        # Whitening has taken out any intercept, so the solver fits none.
        return squared_solver(whitening.columns(X), folds, False, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        from flowcarve.solvers.steps_squared import SquaredSteps  # numba is slow to import

        return SquaredSteps(X, fixed, search, self.whitening)


FAMILY = GaussianFamily
