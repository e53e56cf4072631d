"""What a family of responses provides: how to read, model and describe one, and its losses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, ClassVar

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.whitening import Whitening
from flowcarve.data.dataset import Data, Design, Response, refuse_spanned
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Model
from flowcarve.models.randomisation import Spread
from flowcarve.models.residuals import LEAST_FREEDOM, Residuals
from flowcarve.models.sandwich import Covariance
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
    from flowcarve.kernels.steps import Search
    from flowcarve.models.dispersion import LargestFit
    from flowcarve.models.score_covariance import ScoreCovariance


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
    freedom: float = inf  # of its estimate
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
class Family(ABC):
    """A family with its data, and with the arguments of `infer` that say how to model them.

    `read` and `model` are enough for users' own selectors. Each built-in one needs a loss.
    Wherever it is an argument, `largest` has features that span every candidate model.
    """

    data: Data
    intercept: bool = True
    sigma: float | None = None
    robust: bool = False
    randomize: float = 0.0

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
        """Raises if the data cannot be split into this many."""
        clusters = self.data.clusters
        if clusters is not None and count > clusters.max() + 1:
            raise FlowcarveError(
                f"A cluster's rows stay in one fold, so {clusters.max() + 1} clusters are too few "
                f"for {count} folds. Set folds."
            )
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

    def _with_sandwich(self, noise: Noise, residuals: Residuals, columns: int) -> Noise:
        """From the `residuals` of the largest model, which has this many `columns`."""
        if residuals.freedom < LEAST_FREEDOM:
            raise FlowcarveError(
                f"robust and clusters need the largest model's residuals, and {columns} predictors "
                f"and {len(residuals.y)} rows leave {residuals.freedom} degrees of freedom."
            )
        if (clusters := self.data.clusters) is None:
            covariance, freedom = Covariance.of_rows(residuals), residuals.freedom
            words = "unequal variances (HC2)"
        else:
            covariance, freedom = Covariance.of_clusters(residuals, clusters), int(clusters.max())
            words = f"{freedom + 1:,} clusters (CR3)"
        words += f", from the residuals of the largest model, on {freedom:,} degrees of freedom"
        return replace(noise, freedom=freedom, covariance=covariance, robust=words)

    def _lacks(self, what: str) -> FlowcarveError:
        return FlowcarveError(f"{what} is not available for a {self.words.response} response.")
