"""What a family of responses provides: how to read, model and describe one, and its losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Self

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Model
from flowcarve.models.sandwich import Covariance
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Screener, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.screening import FScreener

if TYPE_CHECKING:  # they import pandas and numba, which some jobs do without
    from flowcarve.data.response import GivenResponse, Response
    from flowcarve.kernels.steps import Search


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
    doubts: tuple[str, ...] = ()  # that flag every row


@dataclass(frozen=True)
class NoiseOptions:
    """The user's `sigma`, `robust` and `clusters`, the last as labels from 0."""

    sigma: float | None = None
    robust: bool = False
    clusters: Ints | None = None


class Family(ABC):
    """`read` and `model` are enough for users' own selectors. Each built-in one needs a loss."""

    name: str
    words: Words
    # The arguments of `infer` that only some families take:
    # "sigma", "randomize", "direct", "offset" and "robust", which covers clusters too.
    options: frozenset[str] = frozenset()
    exact = False  # given what is held fixed, a point on a line determines the whole response
    has_baseline = False  # which takes the place of an intercept, and cannot be left out

    @abstractmethod
    def read(self, given: "GivenResponse") -> "Response":
        """The user's y as numbers, or an error that says why it is not of this family."""

    @abstractmethod
    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Model:
        """The selected model, fitted to y."""

    def for_response(self, response: "Response", intercept: bool) -> Self:
        """The family that selects and models: it may hold the response's offset."""
        return self

    def observations(self, y: Floats) -> int:
        """The size of the sample, for BIC. It must be the same for every simulated response."""
        return len(y)

    def noise(
        self, y: Floats, largest: Callable[[], Floats], *, intercept: bool, given: NoiseOptions
    ) -> Noise:
        """`largest` gives features that span every candidate model."""
        return Noise()

    def randomised(self, y: Floats, noise: Noise, randomize: float, rng: Rng) -> Floats:
        """What the selector sees in place of y."""
        raise self._lacks("Randomisation")

    def check_folds(self, response: "Response", count: int) -> None:  # noqa: B027
        """Raise if the response cannot be split into this many folds."""

    def loss(self, designs: Sequence[Floats], folds: Folds, intercept: bool) -> Loss:
        """The cross-validated loss of an unpenalised fit to each design."""
        raise self._lacks("Cross-validation")

    def nested_loss(self, Z: Floats, folds: Folds, intercept: bool) -> Loss:
        """The same for the first 0, 1, ... columns of Z."""
        return self.loss([Z[:, :k] for k in range(Z.shape[1] + 1)], folds, intercept)

    def nested_tests(self, basis: Floats, intercept: bool, alpha: float) -> NestedTests:
        """Tests at level `alpha` of each orthonormal column, given those before it."""
        raise self._lacks("Sequential testing")

    def lasso(
        self, X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty
    ) -> LassoSolver:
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
