"""The base class of the families whose built-in selectors come from a compiled likelihood.

A subclass supplies its likelihood, its fitted model, its number of events and each row's spread.
This class builds every loss and solver from those, and the sandwich: the estimate of the covariance
from the rows' scores, which does not rely on the likelihood's own variance.

The argument `largest` has the largest model's columns. The argument `fixed` has the columns that
are in every model, with any intercept first, and the argument `fitted` counts such columns.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Bools, Floats, Ints, less_mean, standardise, with_intercept
from flowcarve.data.design import Design
from flowcarve.models.base import Model
from flowcarve.models.conditional_monte_carlo import ConditionalMonteCarlo
from flowcarve.models.dispersion import basis_of
from flowcarve.models.estimate import EVENTS_A_COLUMN, FEWEST_EVENTS, infinite_part
from flowcarve.models.families.base import Family, Linearised, Noise
from flowcarve.models.randomisation import Spread
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM
from flowcarve.models.row_scores import RowScores
from flowcarve.models.sandwich import Covariance
from flowcarve.models.score_covariance import ScoreCovariance
from flowcarve.models.tilted_sandwich import TiltedSandwich
from flowcarve.solvers.base import (
    Estimator,
    LassoSolver,
    Loss,
    NestedTests,
    Penalty,
    Screener,
    Stepper,
)
from flowcarve.solvers.folds import Folds, StratifiedFolds
from flowcarve.solvers.kernels.steps import Search
from flowcarve.solvers.lasso_newton import NewtonSolver
from flowcarve.solvers.likelihood import (
    FEW_EVENTS,
    LikelihoodRatios,
    NestedLoss,
    Observed,
    ScoreTests,
    coefficients,
    finite_predictor,
    residuals,
)
from flowcarve.solvers.samples import Likelihood
from flowcarve.solvers.steps_newton import NewtonSteps

NOT_WHOLE = (
    "the weights are not whole numbers, yet each was taken as a number of rows: for sampling "
    "weights, leave out robust=False"
)
FEW_FOR_A_SANDWICH = (
    "the sandwich comes from a model that has only {:g} events for {} columns, so it "
    "is rough: use more rows or fewer predictors"
)


class LikelihoodFamily(Family):
    """A family that is defined by a likelihood in `solvers.samples`."""

    options: ClassVar[tuple[str, ...]] = ("robust", "clusters", "weights")

    @abstractmethod
    def likelihood(self, largest: Floats) -> Likelihood:
        """Return the likelihood that a selector fits.

        `largest` spans the selector's candidate models, and any intercept.
        """

    @abstractmethod
    def fitted(self, design: Design, noise: Noise, largest: Floats) -> ConditionalMonteCarlo:
        """Return the selected model, fitted as if its likelihood were right."""

    @abstractmethod
    def events(self) -> float:
        """Return the number of events, which the information grows with.

        Each row counts as many times as `copies` says.
        """

    @abstractmethod
    def own_spread(self, noise: Noise, largest: Floats) -> Floats:
        """Return roughly each row's standard deviation, if the likelihood is right."""

    def most_columns(self, fitted: int) -> float:
        """Return the most columns for a useful full model, by its rows and by its events.

        A row of several trials counts by its events, so such rows need only span the columns.
        """
        by_rows = super().room(fitted)
        if self.data.response.trials is not None:
            by_rows = len(self.data.y) - fitted
        return min(by_rows, self.events() / EVENTS_A_COLUMN - (fitted - self.intercept))

    def room(self, fitted: int) -> float:
        return min(super().room(fitted), self.events() / FEW_EVENTS - (fitted - self.intercept))

    def plain_likelihood(self) -> Likelihood:
        """Return a likelihood that needs no model to estimate a dispersion from."""
        return self.likelihood(np.empty((len(self.data.y), 0)))

    @cached_property
    def linearised(self) -> Linearised:
        """The least squares that stands in for the fit near the model with no terms.

        Its response is each row's residual at that model, over the root of the row's weight there.
        """
        likelihood = self.plain_likelihood()
        y = self.data.y
        constant = self._fitted(np.empty((len(y), 0)))
        eta = finite_predictor(likelihood, constant, y) if constant.size else np.zeros(len(y))
        scores = RowScores(Observed(likelihood, y), eta)
        whitening = scores.whitening(self.intercept)
        return Linearised(whitening, lambda Y: residuals(likelihood, Y, eta) / scores.roots)

    def at_limit(self, design: Design, is_needed: Bools) -> Design:
        """Return the design without the unneeded columns that have infinite estimates.

        Their part of the linear predictor is held fixed, as the design's `limit`.
        """
        observed = Observed(self.plain_likelihood(), self.data.y)
        spare = np.flatnonzero(~is_needed)
        Z = self._fitted(design.matrix[:, spare])
        is_infinite, limit = infinite_part(observed, Z)
        # The slice skips any intercept.
        lost = spare[is_infinite[Z.shape[1] - len(spare) :]]
        return replace(design.part(np.setdiff1d(np.arange(len(is_needed)), lost)), limit=limit)

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def own_noise(self, largest: Floats) -> Noise:
        """Return the noise when the likelihood is trusted, and no sandwich is used."""
        return Noise()

    @cached_property
    def weights(self) -> Floats:
        """The rows' weights times their trials, or an empty array if there are neither.

        That is how a `Likelihood` takes them. Weights for a sandwich have no units, so they are
        scaled to a mean of 1.
        """
        weights = self.data.weights
        trials = self.data.response.trials
        if weights is None:
            return np.empty(0) if trials is None else trials
        weights = weights / (np.average(weights, weights=trials) if self.is_sandwich else 1)
        return weights if trials is None else weights * trials

    @property
    def copies(self) -> Floats:
        """The number of independent rows that each row stands for."""
        weights = self.data.weights
        return np.ones(len(self.data.y)) if weights is None or self.is_sandwich else weights

    @property
    def unsimulated(self) -> str:
        causes = {
            "clusters": self.data.clusters is not None,
            "robust": self.robust,
            "weights": self.data.weights is not None,
            "late entry": self.data.response.entries is not None,
        }
        return next((name for name, is_given in causes.items() if is_given), "")

    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        fitted = self.fitted(design, noise, largest)
        # `unbent` turns off a correction that needs simulated responses, and `scanned` gives the
        # tilted model.
        if isinstance(noise.covariance, ScoreCovariance):
            return TiltedSandwich(fitted.unbent(), noise.covariance, noise.degrees_of_freedom)
        return fitted.unbent().scanned() if self.unsimulated else fitted

    def noise(self, largest: Floats) -> Noise:
        if self.is_sandwich:
            return self._sandwich(largest)
        noise = self.own_noise(largest)
        is_whole = (self.copies == self.copies.round()).all()
        return noise if is_whole else replace(noise, doubts=(NOT_WHOLE,))

    def spread(self, noise: Noise, largest: Floats) -> Spread:
        if noise.covariance:
            return noise.covariance.root()
        return sparse.diags_array(self.own_spread(noise, largest))

    def _sandwich(self, largest: Floats) -> Noise:
        """Return the noise with a sandwich, from the rows' scores in the largest model.

        With too few events or rows for that model, only its columns with clear effects are fitted.
        """
        whole = with_intercept(largest, self.intercept)
        events = self.events()
        basis = basis_of(whole)
        model = "the largest model"
        columns = basis.shape[1] - self.intercept
        residual_degrees = len(whole) - basis.shape[1]
        if events < FEWEST_EVENTS * columns or residual_degrees < FEWEST_DEGREES_OF_FREEDOM:
            largest = largest[:, self.clear_columns(largest)]
            whole = with_intercept(largest, self.intercept)
            columns = largest.shape[1]
            basis = basis_of(whole)
            model = f"the {columns} columns that a scaled lasso finds"
        likelihood = self.likelihood(whole)
        y = self.data.y
        if self.has_baseline:
            basis = basis_of(standardise(largest))
        scores = RowScores(Observed(likelihood, y), finite_predictor(likelihood, basis, y))
        fit = scores.linearised(standardise(largest, self.intercept), self.intercept)
        noise = self._with_sandwich(Noise(), fit, model)
        assert isinstance(noise.covariance, Covariance)
        is_plain = self.data.weights is None and self.data.clusters is None
        is_few = events < (EVENTS_A_COLUMN if is_plain else FEW_EVENTS) * columns
        doubts = [FEW_FOR_A_SANDWICH.format(events, columns)] if is_few else []
        return replace(
            noise,
            covariance=ScoreCovariance(scores, noise.covariance),
            doubts=(*noise.doubts, *doubts),
            dispersion=likelihood.dispersion or None,
            source=f"by maximum likelihood from {model}",
            adjusted_dispersion=likelihood.dispersion,
        )

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        likelihood = self.likelihood(with_intercept(np.hstack(designs), self.intercept))
        matrices = [self._fitted(Z) for Z in designs]
        losses = [NestedLoss(likelihood, Z, np.array([Z.shape[1]]), folds) for Z in matrices]
        return lambda Y: np.hstack([loss(Y) for loss in losses])

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        whole = self._fitted(Z)
        sizes = np.arange(whole.shape[1] - Z.shape[1], whole.shape[1] + 1)
        return NestedLoss(self.likelihood(with_intercept(Z, self.intercept)), whole, sizes, folds)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        fixed, Z = np.hsplit(np.sqrt(len(basis)) * basis, [int(self.intercept)])
        return LikelihoodRatios(self.likelihood(basis), self._needed(fixed), Z, alpha)

    def lasso(
        self, X: Floats, folds: Folds | StratifiedFolds | None, penalty: Penalty
    ) -> LassoSolver:
        X = penalty.penalised(X, self.intercept)
        fixed = with_intercept(penalty.kept, self.intercept)
        likelihood = self.likelihood(np.hstack([fixed, X]))
        weights = likelihood.weights
        if len(weights):
            likelihood = likelihood._replace(weights=weights / weights.mean())
        return NewtonSolver(
            Observed(likelihood, self.data.y), self._needed(fixed), X, folds, penalty
        )

    def stepper(self, X: Floats, fixed: Floats, search: Search) -> Stepper:
        return NewtonSteps(self.likelihood(np.hstack([fixed, X])), X, self._needed(fixed), search)

    def estimator(self, Z: Floats, largest: Floats) -> Estimator:
        likelihood = self.likelihood(with_intercept(largest, self.intercept))
        whole = self._fitted(Z)
        spreads = (less_mean(Z.T, self.intercept) ** 2).mean(axis=1) ** 0.5
        # The fit is on standardised columns, so its coefficients are scaled back.
        return lambda Y: coefficients(likelihood, whole, Y)[:, -Z.shape[1] :] / spreads

    def screener(self, X: Floats, fixed: Floats, starts: Ints, largest: Floats) -> Screener:
        likelihood = self.likelihood(np.hstack([fixed, largest]))
        scale = np.sqrt(len(X))
        return ScoreTests(likelihood, scale * self._needed(fixed), scale * X, starts)

    def _fitted(self, Z: Floats) -> Floats:
        """Return the columns that are fitted for Z: standardised, and after any intercept."""
        return self._needed(with_intercept(standardise(Z, self.intercept), self.intercept))

    def _needed(self, columns: Floats) -> Floats:
        """Return the columns, less the first (the intercept) if a baseline takes its place."""
        return columns[:, 1:] if self.has_baseline else columns
