"""The Gaussian family: a numeric response with normal errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flowcarve import solvers
from flowcarve.core.arrays import (
    Floats,
    Ints,
    Rng,
)
from flowcarve.data.design import Design, factorise
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family, Noise, NoiseOptions, Words
from flowcarve.models.linear import Gaussian
from flowcarve.models.residuals import LEAST_FREEDOM, Residuals, scaled_lasso, variances_differ
from flowcarve.models.sandwich import Covariance, Sandwich
from flowcarve.models.sphere import OnSphere
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FTests, SquaredError

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse, Response
    from flowcarve.kernels.steps import Search

MOST_WORK_FOR_A_NOTE = 2e9  # rows times columns squared
TWO_VALUES = 'The response has two values: family "binomial" probably suits it better.'
FEW_EFFECTS = (
    "There are too few rows to fit every predictor, so sigma's estimate assumes that only a few "
    "have an effect. Effects too small to be found count as noise, and lengthen the intervals."
)
UNEQUAL = (
    "The residuals have clearly unequal variances, so these intervals may be too short. "
    "robust=True (--robust) allows for that."
)


def _robust(noise: Noise, residuals: Residuals, clusters: Ints | None) -> Noise:
    if clusters is None:
        covariance, freedom, words = (
            Covariance.of_rows(residuals),
            residuals.freedom,
            "unequal variances (HC2)",
        )
    else:
        covariance, freedom = Covariance.of_clusters(residuals, clusters), int(clusters.max())
        words = f"{freedom + 1:,} clusters (CR3)"
    words += f", from the residuals of the largest model, on {freedom:,} degrees of freedom"
    return replace(noise, freedom=freedom, covariance=covariance, robust=words)


def _is_inside(design: Design, noise: Noise, intercept: bool) -> bool:
    """Whether the model that left the residuals has the selected one in it."""
    assert noise.residuals is not None
    overlaps = noise.residuals @ factorise(design, intercept)[0]
    return bool(np.linalg.norm(overlaps) < 1e-4 * np.linalg.norm(noise.residuals))


class GaussianFamily(Family):
    name = "gaussian"
    words = Words(
        response="Gaussian",
        regression="Linear",
        held_fixed="the residual",
        assumption=" with normal errors of equal variance",
    )
    options = frozenset({"sigma", "randomize", "direct", "robust"})
    exact = True

    def read(self, given: "GivenResponse") -> "Response":
        return given.as_numbers()

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Gaussian:
        assert noise.sigma is not None
        if noise.covariance:
            return Sandwich(design, y, noise.covariance, intercept=intercept, freedom=noise.freedom)
        if noise.residuals is not None and not randomize and _is_inside(design, noise, intercept):
            return OnSphere(design, y, noise.residuals, intercept=intercept, freedom=noise.freedom)
        nu2 = randomize * noise.sigma**2
        return Gaussian(design, y, noise.sigma, intercept=intercept, nu2=nu2, freedom=noise.freedom)

    def noise(
        self, y: Floats, largest: Callable[[], Floats], *, intercept: bool, given: NoiseOptions
    ) -> Noise:
        Z, notes = largest(), [TWO_VALUES] if len(np.unique(y)) == 2 else []
        if given.sigma is not None and Z.size * Z.shape[1] > MOST_WORK_FOR_A_NOTE:
            return Noise(given.sigma, "given", tuple(notes))
        residuals, source = Residuals.of(Z, y, intercept), "the residuals of the largest model"
        enough_rows = residuals.freedom >= LEAST_FREEDOM
        robust = given.robust or given.clusters is not None
        if robust and not enough_rows:
            raise FlowcarveError(
                f"robust and clusters need the largest model's residuals, and {Z.shape[1]} "
                f"predictors and {len(y)} rows leave {residuals.freedom} degrees of freedom."
            )
        if enough_rows and not (notes or robust) and variances_differ(residuals, Z):
            notes.append(UNEQUAL)
        if given.sigma is not None:
            return Noise(given.sigma, "given", tuple(notes))
        if not enough_rows:
            clear = scaled_lasso(Z, y, intercept)
            residuals = Residuals.of(Z[:, clear], y, intercept)
            source = f"the residuals of the {len(clear)} columns that a scaled lasso finds"
            notes.append(FEW_EFFECTS)
        if residuals.sigma <= 1e-12 * np.abs(y).max():
            raise FlowcarveError(
                "The predictors fit the response exactly, so sigma is 0. Is the response among "
                "them?"
            )
        source = f"estimated from {source}, on {residuals.freedom} degrees of freedom"
        noise = Noise(residuals.sigma, source, tuple(notes), residuals.freedom)
        if enough_rows:
            noise = replace(noise, residuals=residuals.values)
        return _robust(noise, residuals, given.clusters) if robust else noise

    def randomised(self, y: Floats, noise: Noise, randomize: float, rng: Rng) -> Floats:
        assert noise.sigma is not None
        return np.asarray(y + noise.sigma * np.sqrt(randomize) * rng.standard_normal(len(y)))

    def loss(self, designs: Sequence[Floats], folds: Folds, intercept: bool) -> Loss:
        return SquaredError(designs, folds, intercept)

    def nested_tests(self, basis: Floats, intercept: bool, alpha: float) -> NestedTests:
        return FTests(basis, intercept, alpha)

    def lasso(
        self, X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty
    ) -> LassoSolver:
        return solvers.squared_solver(X, folds, intercept, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        return solvers.SquaredSteps(X, fixed, search)


FAMILY = GaussianFamily()
