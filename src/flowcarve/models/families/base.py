"""The base class of the response families, and the values that its methods return.

A family says how to read a response, estimate its noise, fit the selected model and describe the
result. It also supplies the losses and solvers that the built-in selectors use.

The largest model is the one that spans every candidate model, and the argument `largest` always
holds its features. A sandwich is an estimate of the covariance from residuals, which does not rely
on the model's own variance.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import Whitening
from flowcarve.data.design import Data, Design, Response, refuse_spanned
from flowcarve.models.base import Model
from flowcarve.models.randomisation import Spread
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM, Residuals, scaled_lasso
from flowcarve.models.sandwich import FITTED_EXACTLY, Covariance
from flowcarve.solvers.base import (
    Estimator,
    LassoSolver,
    Loss,
    NestedTests,
    Penalty,
    Screener,
    Stepper,
)
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FScreener

if TYPE_CHECKING:  # they import pandas and numba, which some jobs do without
    from flowcarve.data.response import GivenResponse
    from flowcarve.models.dispersion import LargestFit
    from flowcarve.models.score_covariance import ScoreCovariance
    from flowcarve.solvers.kernels.steps import Search


FEWEST_CLUSTERS = FEWEST_DEGREES_OF_FREEDOM + 1
ROWS_A_COLUMN = 2  # the fewest in a useful model
CONTRADICTED = (
    "{problem}, so the model's own standard errors would be wrong. A sandwich allows for that, but "
    "cannot be used {obstacle}. {remedy}"
)


@dataclass(frozen=True)
class Words:
    """A family's part of the summary and of error messages.

    Attributes:
        response: The words that complete "a ... response".
        regression: The words that complete "... regression".
        held_fixed: The words that complete "conditioned on the selection, and ...".
        assumption: The words that complete "This assumes independent rows...".
        ratio: What exp(coefficient) is called, if it is reported.
        level: What exp(linear predictor) is called, or the linear predictor itself if there are no
            ratios.
        mean: What the result of `Family.mean` is called.
    """

    response: str
    regression: str
    held_fixed: str
    assumption: str
    ratio: str = ""
    level: str = "mean"
    mean: str = "mean"


@dataclass(frozen=True)
class Noise:
    """The noise's standard deviation or dispersion, in a family that has one, and its source.

    Attributes:
        sigma: The standard deviation of a Gaussian response's errors.
        source: Where sigma or the dispersion came from, in words.
        notes: Remarks for the user.
        degrees_of_freedom: Those of the noise's estimate.
        residuals: The largest model's residuals, if the estimate is from those.
        covariance: The sandwich, if the errors are not taken to be independent and alike.
        robust: How the sandwich was estimated, in words.
        dispersion: The dispersion of counts.
        adjusted_dispersion: The negative binomial dispersion that the selective law uses.
        largest: The fit that the dispersion is estimated from.
        doubts: Warnings that flag every row of the result.
    """

    sigma: float | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    degrees_of_freedom: float = inf
    residuals: Floats | None = None
    covariance: "Covariance | ScoreCovariance | None" = None
    robust: str = ""
    dispersion: float | None = None
    adjusted_dispersion: float = 0.0
    largest: "LargestFit | None" = None
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class LinearPredictor:
    """A model's linear predictor at new features.

    At the features z, it is `constant` + theta @ (1, z - `origin`), where theta holds the
    coefficients of `model`. Without an intercept, theta has no entry for the 1. Any offset comes on
    top.
    """

    model: Model
    origin: Floats | float = 0.0
    constant: float = 0.0


@dataclass(frozen=True)
class Linearised:
    """A least squares problem that stands in for the family's fit, near the model with no terms.

    `responses` turns a batch of the family's responses into those of this problem.
    """

    whitening: Whitening
    responses: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Family(ABC):
    """A family with its data, and with the arguments of `infer` that say how to model them.

    `read` and `model` are enough for users' own selectors. Each built-in one needs a loss. Wherever
    it is an argument, `largest` has features that span every candidate model.

    Attributes:
        data: The response, the predictors, and all else that has one entry a row.
        intercept: Whether every model has an intercept.
        sigma: The errors' standard deviation, if the user gave it.
        robust: Whether to use a sandwich, even without clusters. It also gives each estimate
            Satterthwaite's degrees of freedom. If it is false, clusters still get a sandwich, on
            one degree of freedom fewer than their number.
        randomize: The variance of the noise added before selection, relative to the response's.
        obstacle: What keeps the family from the sandwich that it has by default, in words, or "" if
            nothing does. With one, data that plainly contradict the model's variance are refused.
        steers: Whether a sandwich sets the direction in which y moves along a line. If not, it
            gives only the standard errors.
        fits_each_term: Whether each term is fitted in a model of its own, as it is unless the
            option `target` names the selected model.
        many_calls: Whether the options need the whole selection to be made many thousands of
            times, as simulations and the selected target do.
        words: The family's part of the summary and of error messages.
        options: The options that it takes, among those that only some families take.
        is_linear: Whether its lines are straight, so that any selector can be scanned.
        has_baseline: Whether a baseline hazard, which must stay, takes the place of an intercept.
        is_quadratic: Whether it works from the full model's estimates alone: see `quadratic`.
    """

    data: Data
    intercept: bool = True
    sigma: float | None = None
    robust: bool = False
    randomize: float = 0.0
    obstacle: str = ""
    steers: bool = True
    fits_each_term: bool = False
    many_calls: bool = False

    words: ClassVar[Words]
    options: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = False
    has_baseline: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def read(given: "GivenResponse", /) -> Response:
        """Return the user's y as numbers, or raise an error that says why it is unsuitable."""

    @abstractmethod
    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        """Return the selected model, fitted to y."""

    @property
    def observed(self) -> Floats:
        """The observed response, in the form that the family's solvers take."""
        return self.data.y

    @property
    def facts(self) -> dict[str, Any]:
        """Values for further fields of the result's `details`."""
        return {}

    @property
    def is_sandwich(self) -> bool:
        """Whether the standard errors come from a sandwich."""
        return bool(self.robust) or self.data.clusters is not None

    @property
    def prefers_sandwich(self) -> bool:
        """Whether the sandwich is the default for these data."""
        return "robust" in self.options and self.data.weights is not None

    def most_columns(self, fitted: int) -> float:
        """Return the most columns for a useful full model, beside the `fitted` in every model.

        `fitted` counts those degrees of freedom, with any intercept and absorbed effects.
        """
        return self.room(fitted)

    def room(self, fitted: int) -> float:
        """Return the most columns for a model that must estimate its own noise too."""
        return (len(self.data.y) - fitted) / ROWS_A_COLUMN

    @cached_property
    def linearised(self) -> Linearised:
        """The least squares problem that stands in for this family's fit."""
        return Linearised(self.whitening, lambda Y: Y)

    def clear_columns(self, X: Floats) -> Ints:
        """Return the places of the columns of X that have clear effects, by a scaled lasso."""
        y = self.linearised.responses(self.data.y[None])[0]
        return scaled_lasso(X, y, self.linearised.whitening)

    def at_limit(self, design: Design, is_needed: Bools) -> Design:
        """Return the design without the unneeded columns that have infinite estimates.

        Their part of the fit becomes the design's `limit`, a fixed part of the linear predictor.
        `is_needed` marks the columns that must stay.
        """
        return design

    @property
    def unsimulated(self) -> str:
        """The feature of these data that rules out simulating a response, or "" if none does.

        With such a feature, a line can only be scanned, by tilting the likelihood: see
        `models.tilted`.
        """
        return ""

    @cached_property
    def whitening(self) -> Whitening:
        """The transformation that takes weights and absorbed effects out of a least squares."""
        return self.data.whitening(self.intercept)

    def check_predictors(self) -> None:
        """Raise if some predictor can have no coefficient in any model."""
        names = " and ".join(self.data.absorbed)
        if names:
            refuse_spanned(self.data.X, self.whitening, f"The absorbed effects of {names}")

    def noise(self, largest: Floats) -> Noise:
        """Return the noise, as the user gave it or as the largest model estimates it."""
        return Noise()

    def spread(self, noise: Noise, largest: Floats) -> Spread:
        """Return columns whose outer products add up to about the covariance of y.

        A randomisation is these columns times normal draws. They are orthogonal, unless the model
        has `draws_for`, which finds the draws that move y along a line.
        """
        raise self._lacks("randomize")

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        """Return the linear predictor of `model`, which is the fit of this design."""
        return LinearPredictor(model)

    def mean(self, eta: Floats) -> Floats:
        """Return the mean of the response at the linear predictor `eta`."""
        return eta

    def observations(self) -> int:
        """Return the sample size for BIC. It must be the same for every simulated response."""
        return len(self.data.y)

    def folds(self, count: int, shuffle: int | None) -> Folds:
        """Return the folds for cross-validation.

        `shuffle` is the seed that shuffles the rows, or None to keep them in order. A cluster's
        rows stay in one fold, so there are no more folds than clusters.
        """
        clusters = self.data.clusters
        if clusters is not None:
            count = min(count, int(clusters.max()) + 1)
        return Folds(count, shuffle, clusters)

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        """Return the cross-validated loss of an unpenalised fit to each design."""
        raise self._lacks("Cross-validation")

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        """Return the cross-validated loss of a fit to the first 0, 1, ... columns of Z."""
        return self.loss([Z[:, :k] for k in range(Z.shape[1] + 1)], folds)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        """Return tests at level `alpha` of each orthonormal column, given those before it."""
        raise self._lacks("Sequential testing")

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        """Return a lasso solver for X. Without `folds`, it is never asked to cross-validate."""
        raise self._lacks("The lasso")

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        """Return a stepwise search of X, beside the `fixed` columns: see `solvers.base.Stepper`."""
        raise self._lacks("Stepwise selection")

    def screener(self, X: Floats, fixed: Floats, starts: Ints, largest: Floats) -> Screener:
        """Return the screener that tests each term on its own, beside the `fixed` columns.

        Term t has the columns `starts[t]` to `starts[t + 1]` of X.
        """
        return FScreener(X, fixed, starts, self.whitening)

    def estimator(self, Z: Floats, largest: Floats) -> Estimator:
        """Return the estimator of these columns' coefficients, beside any intercept."""
        raise self._lacks("Choosing the largest estimate")

    def _with_sandwich(self, noise: Noise, residuals: Residuals, model: str) -> Noise:
        """Return the noise with a covariance from these residuals. `model` names their model."""
        if residuals.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            raise FlowcarveError(
                f"A sandwich needs {FEWEST_DEGREES_OF_FREEDOM} residual degrees of freedom, and "
                f"{model} leaves {residuals.degrees_of_freedom} of {len(residuals.y)} rows. "
                "Give fewer predictors."
            )
        steers = self.steers
        clusters = self.data.clusters
        if clusters is None:
            covariance = Covariance.of_rows(residuals)
            degrees_of_freedom = residuals.degrees_of_freedom
            words = "unequal variances (HC2)"
        else:
            # A row that is fitted exactly, as by an effect of its own, says nothing of the noise.
            count = len(np.unique(clusters[residuals.leverages < FITTED_EXACTLY]))
            if count < FEWEST_CLUSTERS:
                raise FlowcarveError(
                    f"There are {count} clusters that their own effects do not absorb; "
                    f"{FEWEST_CLUSTERS} are needed."
                )
            covariance = Covariance.of_clusters(residuals, clusters)
            degrees_of_freedom = count - 1
            words = f"{count:,} clusters (CR3)"
            # With fewer clusters than columns, the sandwich cannot say how the columns' scores vary
            # together. But added noise is drawn from it, and so needs a line that follows it.
            if count < residuals.basis.shape[1] and self.robust and not self.randomize:
                steers = False
        degrees = "Satterthwaite's" if self.robust else f"{degrees_of_freedom:,}"
        words += f", from the residuals of {model}, on {degrees} degrees of freedom"
        covariance = replace(covariance, satterthwaite=self.robust, steers=steers)
        return replace(
            noise, degrees_of_freedom=degrees_of_freedom, covariance=covariance, robust=words
        )

    def _contradiction(self, problem: str, remedy: str) -> str:
        """Return a warning that the data contradict the model's variance, or refuse them.

        The warning is for a user who chose that variance. If an `obstacle` forced it, this raises.
        """
        if self.obstacle:
            stated = problem[0].upper() + problem[1:]
            raise FlowcarveError(
                CONTRADICTED.format(problem=stated, obstacle=self.obstacle, remedy=remedy)
            )
        return f"{problem}, so the intervals may be too short; the default analysis allows for that"

    def _lacks(self, what: str) -> FlowcarveError:
        """Return the error that says that `what` is not available for this family."""
        return FlowcarveError(f"{what} is not available for a {self.words.response} response.")
