"""What a family of responses provides: how to read, model and describe one, and its losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, ClassVar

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
    """A family's part of the summary and of error messages."""

    response: str  # "a ... response"
    regression: str  # "... regression"
    held_fixed: str  # "conditioned on the selection, and ..."
    assumption: str  # "This assumes independent rows..."
    ratio: str = ""  # what exp(coefficient) is called, if it is reported
    level: str = "mean"  # and exp(linear predictor), or that itself if there are no ratios
    mean: str = "mean"  # and `Family.mean`


@dataclass(frozen=True)
class Noise:
    """The noise's standard deviation or dispersion, in a family that has one, and its source."""

    sigma: float | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    degrees_of_freedom: float = inf  # of its estimate
    residuals: Floats | None = None  # of the largest model, if the estimate is from those
    covariance: "Covariance | ScoreCovariance | None" = (
        None  # if the errors are not independent and alike
    )
    robust: str = ""  # how that was estimated, in words
    dispersion: float | None = None  # of counts
    adjusted_dispersion: float = 0.0
    largest: "LargestFit | None" = None  # which the dispersion is estimated from
    doubts: tuple[str, ...] = ()  # that flag every row


@dataclass(frozen=True)
class LinearPredictor:
    """At the features z, the linear predictor is `constant` + theta @ (1, z - `origin`).

    Without an intercept, theta has no entry for the 1. Any offset comes on top.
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

    `read` and `model` are enough for users' own selectors. Each built-in one needs a loss.
    Wherever it is an argument, `largest` has features that span every candidate model.

    An `obstacle` says what keeps a family from the sandwich that it has by default. Data that
    plainly contradict the model's variance are then refused.
    """

    data: Data
    intercept: bool = True
    sigma: float | None = None
    robust: bool = False
    randomize: float = 0.0
    obstacle: str = ""
    steers: bool = True  # see `Covariance`
    fits_each_term: bool = False  # in a model of its own, as every target but the selected one does

    words: ClassVar[Words]
    options: ClassVar[tuple[str, ...]] = ()  # of those that only some families take
    is_linear: ClassVar[bool] = False  # its lines are straight, so any selector can be scanned
    has_baseline: ClassVar[bool] = False  # which takes the place of an intercept, and must stay

    @staticmethod
    @abstractmethod
    def read(given: "GivenResponse", /) -> Response:
        """The user's y as numbers, or an error that says why it is not of this family."""

    @abstractmethod
    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        """The selected model, fitted to y."""

    @property
    def is_sandwich(self) -> bool:
        return bool(self.robust) or self.data.clusters is not None

    @property
    def prefers_sandwich(self) -> bool:
        """Whether the sandwich is the default for these data."""
        return "robust" in self.options and self.data.weights is not None

    def most_columns(self, fitted: int) -> float:
        """Return the most columns for a useful full model, beside `fitted` in every model."""
        return self.room(fitted)

    def room(self, fitted: int) -> float:
        """Return the most columns for a model that must estimate its own noise too."""
        return (len(self.data.y) - fitted) / ROWS_A_COLUMN

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.whitening, lambda Y: Y)

    def clear_columns(self, X: Floats) -> Ints:
        """Return the places of the columns of X that have clear effects, by a scaled lasso."""
        y = self.linearised.responses(self.data.y[None])[0]
        return scaled_lasso(X, y, self.linearised.whitening)

    def at_limit(self, design: Design, is_needed: Bools) -> Design:
        """Return the design without the unneeded columns that have infinite estimates.

        Their part of the fit becomes the design's `limit`.
        """
        return design

    @property
    def unsimulated(self) -> str:
        """What in these data leaves no way to simulate a response, if only a tilt is left."""
        return ""

    @cached_property
    def whitening(self) -> Whitening:
        return self.data.whitening(self.intercept)

    def check_predictors(self) -> None:
        """Raise if one of them can have no coefficient in any model."""
        if names := " and ".join(self.data.absorbed):
            refuse_spanned(self.data.X, self.whitening, f"The absorbed effects of {names}")

    def noise(self, largest: Floats) -> Noise:
        return Noise()

    def spread(self, noise: Noise, largest: Floats) -> Spread:
        """Columns whose outer products add up to about the covariance of y.

        They are orthogonal, unless the model has `draws_for`.
        """
        raise self._lacks("randomize")

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        """`model` is the fit of this design."""
        return LinearPredictor(model)

    def mean(self, eta: Floats) -> Floats:
        """On the response's scale."""
        return eta

    def observations(self) -> int:
        """The size of the sample, for BIC. It must be the same for every simulated response."""
        return len(self.data.y)

    def folds(self, count: int, shuffle: int | None) -> Folds:
        """A cluster's rows stay in one fold, so there are no more folds than clusters."""
        clusters = self.data.clusters
        if clusters is not None:
            count = min(count, int(clusters.max()) + 1)
        return Folds(count, shuffle, clusters)

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        """The cross-validated loss of an unpenalised fit to each design."""
        raise self._lacks("Cross-validation")

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        """The same for the first 0, 1, ... columns of Z."""
        return self.loss([Z[:, :k] for k in range(Z.shape[1] + 1)], folds)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        """Tests at level `alpha` of each orthonormal column, given those before it."""
        raise self._lacks("Sequential testing")

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        """Without `folds`, the solver is never asked to cross-validate."""
        raise self._lacks("The lasso")

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        """See `solvers.stepwise`."""
        raise self._lacks("Stepwise selection")

    def screener(self, X: Floats, fixed: Floats, starts: Ints, largest: Floats) -> Screener:
        """Term t has columns `starts[t]` to `starts[t + 1]` of X."""
        return FScreener(X, fixed, starts, self.whitening)

    def estimator(self, Z: Floats, largest: Floats) -> Estimator:
        """Of the coefficients of these columns, beside any intercept."""
        raise self._lacks("Choosing the largest estimate")

    def _with_sandwich(self, noise: Noise, residuals: Residuals, model: str) -> Noise:
        """Return the noise with a covariance from these residuals. `model` names their model."""
        if residuals.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            raise FlowcarveError(
                f"A sandwich needs {FEWEST_DEGREES_OF_FREEDOM} residual degrees of freedom, and {model} leaves "
                f"{residuals.degrees_of_freedom} of {len(residuals.y)} rows. Give fewer predictors."
            )
        steers = self.steers
        if (clusters := self.data.clusters) is None:
            covariance, degrees_of_freedom = (
                Covariance.of_rows(residuals),
                residuals.degrees_of_freedom,
            )
            words = "unequal variances (HC2)"
        else:
            # A row that is fitted exactly, as by an effect of its own, says nothing of the noise.
            count = len(np.unique(clusters[residuals.leverages < FITTED_EXACTLY]))
            if count < FEWEST_CLUSTERS:
                raise FlowcarveError(
                    f"There are {count} clusters that their own effects do not absorb; "
                    f"{FEWEST_CLUSTERS} are needed."
                )
            covariance, degrees_of_freedom = Covariance.of_clusters(residuals, clusters), count - 1
            words = f"{count:,} clusters (CR3)"
            # With fewer clusters than columns, it cannot say how the columns' scores vary together.
            # Added noise is drawn from it, though, and so needs a line that follows it.
            if count < residuals.basis.shape[1] and self.robust and not self.randomize:
                steers = False
        degrees = "Satterthwaite's" if self.robust else f"{degrees_of_freedom:,}"
        words += f", from the residuals of {model}, on {degrees} degrees of freedom"
        covariance = replace(covariance, satterthwaite=self.robust, steers=steers)
        return replace(
            noise, degrees_of_freedom=degrees_of_freedom, covariance=covariance, robust=words
        )

    def _contradiction(self, problem: str, remedy: str) -> str:
        """Refuse data that contradict the model's variance, unless the user chose that variance.

        If they did, return a warning for them.
        """
        if self.obstacle:
            stated = problem[0].upper() + problem[1:]
            raise FlowcarveError(
                CONTRADICTED.format(problem=stated, obstacle=self.obstacle, remedy=remedy)
            )
        return f"{problem}, so the intervals may be too short; the default analysis allows for that"

    def _lacks(self, what: str) -> FlowcarveError:
        return FlowcarveError(f"{what} is not available for a {self.words.response} response.")
