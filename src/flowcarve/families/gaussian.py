"""The Gaussian family: a numeric response with normal errors."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from flowcarve import solvers
from flowcarve.core.arrays import (
    Floats,
    Rng,
    less_mean,
    standardise,
)
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family, Noise, Words
from flowcarve.families.linear import Gaussian
from flowcarve.families.model import Design
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FTests, SquaredError

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse, Response

FEW_FREEDOMS = 30


def residual_sigma(Z: Floats, y: Floats, intercept: bool) -> tuple[float, int]:
    """The residual standard deviation of y on Z, and its degrees of freedom."""
    size = float(np.abs(y).max())
    Z, y = standardise(Z, intercept), less_mean(y, intercept)
    beta, _, rank, _ = np.linalg.lstsq(Z, y, rcond=1e-11)
    freedom = len(y) - int(rank) - intercept
    if freedom < 5:
        raise FlowcarveError(
            f"sigma cannot be estimated: {Z.shape[1]} predictors and {len(y)} rows leave {freedom} "
            "residual degrees of freedom. Give sigma, from outside these data."
        )
    sigma = float(np.linalg.norm(y - Z @ beta) / np.sqrt(freedom))
    if sigma <= 1e-12 * size:
        raise FlowcarveError(
            "The predictors fit the response exactly, so sigma is 0. Is the response among them?"
        )
    return sigma, freedom


class GaussianFamily(Family):
    name = "gaussian"
    words = Words(
        response="Gaussian",
        regression="Linear",
        held_fixed="the residual",
        assumption=" with normal errors of equal variance",
    )
    options = frozenset({"sigma", "randomize", "direct"})
    exact = True

    def read(self, given: "GivenResponse") -> "Response":
        return given.as_numbers()

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Gaussian:
        assert noise.sigma is not None
        nu2 = randomize * noise.sigma**2
        return Gaussian(design, y, noise.sigma, intercept=intercept, nu2=nu2)

    def noise(
        self, y: Floats, largest: Callable[[], Floats], *, intercept: bool, sigma: float | None
    ) -> Noise:
        source, notes = "given", []
        if sigma is None:
            sigma, freedom = residual_sigma(largest(), y, intercept)
            source = (
                f"estimated from the residuals of the largest model, on {freedom} degrees of "
                "freedom"
            )
            if freedom < FEW_FREEDOMS:
                notes.append(
                    f"sigma rests on only {freedom} degrees of freedom but is treated as known: "
                    "the intervals are too short."
                )
        if len(np.unique(y)) == 2:
            notes.append('The response has two values: family "binomial" probably suits it better.')
        return Noise(sigma, source, tuple(notes))

    def randomised(self, y: Floats, noise: Noise, randomize: float, rng: Rng) -> Floats:
        assert noise.sigma is not None
        return np.asarray(y + noise.sigma * np.sqrt(randomize) * rng.standard_normal(len(y)))

    def loss(self, designs: Sequence[Floats], folds: Folds, intercept: bool) -> Loss:
        return SquaredError(designs, folds, intercept)

    def nested_tests(self, basis: Floats, intercept: bool, alpha: float) -> NestedTests:
        return FTests(basis, intercept, alpha)

    def lasso(self, X: Floats, folds: Folds | None, intercept: bool) -> LassoSolver:
        return solvers.squared_solver(X, folds, intercept)


FAMILY = GaussianFamily()
