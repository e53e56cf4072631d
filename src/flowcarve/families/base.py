"""What a family of responses provides: how to read, model and describe one, and its losses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, ClassVar

from scipy import sparse

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.dataset import Data, Design, Response
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Model
from flowcarve.models.sandwich import Covariance
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Screener, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.least_squares import FScreener

if TYPE_CHECKING:  # they import pandas and numba, which some jobs do without
    from flowcarve.data.response import GivenResponse
    from flowcarve.kernels.steps import Search
    from flowcarve.models.dispersion import LargestFit


@dataclass(frozen=True)
class Words:
    """A family's part of the summary and of error messages."""

    response: str  # "a ... response"
    regression: str  # "... regression"
    held_fixed: str  # "conditioned on the selection, and ..."
    assumption: str  # "This assumes independent rows..."
    ratio: str = ""  # what exp(coefficient) is called, if it is reported


@dataclass(frozen=True)
class Noise:
    """The noise's standard deviation or dispersion, in a family that has one, and its source."""

    sigma: float | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    freedom: float = inf  # of its estimate
    residuals: Floats | None = None  # of the largest model, if the estimate is from those
    covariance: Covariance | None = None  # if the errors are not independent and alike
    robust: str = ""  # how that was estimated, in words
    dispersion: float | None = None  # of counts
    adjusted_dispersion: float = 0.0
    largest: "LargestFit | None" = None  # which the dispersion is estimated from
    doubts: tuple[str, ...] = ()  # that flag every row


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

    def noise(self, largest: Floats) -> Noise:
        return Noise()

    def spread(self, noise: Noise, largest: Floats) -> sparse.sparray:
        """Orthogonal columns whose outer products add up to about the covariance of y."""
        raise self._lacks("randomize")

    def observations(self) -> int:
        """The size of the sample, for BIC. It must be the same for every simulated response."""
        return len(self.data.y)

    def check_folds(self, count: int) -> None:  # noqa: B027
        """Raise if the response cannot be split into this many folds."""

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

    def screener(self, X: Floats, fixed: Floats, starts: Ints) -> Screener:
        """Term t has columns `starts[t]` to `starts[t + 1]` of X."""
        return FScreener(X, fixed, starts)

    def _lacks(self, what: str) -> FlowcarveError:
        return FlowcarveError(f"{what} is not available for a {self.words.response} response.")
