"""The binomial family: a response with two classes, or numbers of successes and failures.

Without weights or trials, batched kernels make the selectors' fits, and the folds are stratified.
With them, the parent's general solvers are used. `self.weights` is the weights times the trials,
and is empty if there are neither. `copies` is the number of rows that each row stands for, and
`largest` has the largest model's columns.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, with_intercept
from flowcarve.data.design import Design
from flowcarve.data.response import GivenResponse
from flowcarve.models.base import Model
from flowcarve.models.dispersion import MOST_WORK, basis_of, trials_dispersion
from flowcarve.models.families.base import Family, Noise, Words
from flowcarve.models.families.by_likelihood import LikelihoodFamily
from flowcarve.models.logistic import Logistic
from flowcarve.models.trials import Trials
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Screener
from flowcarve.solvers.folds import Folds, StratifiedFolds, check_class_sizes
from flowcarve.solvers.lasso_logistic import LogisticSolver
from flowcarve.solvers.likelihood import Observed, steady_predictor
from flowcarve.solvers.logistic_loss import DevianceDrops, LogisticLoss
from flowcarve.solvers.samples import LOGISTIC, Likelihood, weights_of

# The logistic lasso has a solver of its own, which is several times as fast as the general one, but
# takes about ten seconds to compile. That does not pay for the default scan of so few values.
SMALL_TABLE = 10_000
OVERDISPERSED = "the successes are overdispersed (Pearson dispersion {:.4g})"
REMEDY = "Change that, or add the terms that the model lacks. robust=False overrides this check."


class BinomialFamily(LikelihoodFamily):
    """Logistic regression. With several trials in a row, y is the share of successes."""

    words = Words(
        response="binomial",
        regression="Logistic",
        held_fixed="the other terms' sufficient statistics",
        assumption=" and a logistic model",
        ratio="odds ratio",
        level="odds",
        mean="probability",
    )

    read = staticmethod(GivenResponse.as_two_classes)

    @property
    def prefers_sandwich(self) -> bool:
        return super().prefers_sandwich or self.data.response.trials is not None

    def likelihood(self, largest: Floats) -> Likelihood:
        # There is no offset and no dispersion.
        return Likelihood(LOGISTIC, np.zeros(len(self.data.y)), 0.0, self.weights)

    def events(self) -> float:
        """Return the number of successes or of failures, whichever is smaller."""
        trials = self.data.response.trials
        counts = self.copies if trials is None else self.copies * trials
        return float(np.round(min(counts @ self.data.y, counts @ (1 - self.data.y)), 6))

    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        if len(self.weights) or self.is_sandwich:
            return super().model(design, noise, largest)
        return Logistic(design, self.data.y, self.intercept, largest)

    def fitted(self, design: Design, noise: Noise, largest: Floats) -> Trials:
        observed = Observed(self.likelihood(largest), self.data.y)
        return Trials(design, observed, self.events(), self.intercept, largest, noise.doubts)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def own_noise(self, largest: Floats) -> Noise:
        """Return a noise that carries a warning if grouped trials are overdispersed."""
        trials = self.data.response.trials
        # The test is skipped if the largest model is too costly to fit.
        if trials is None or largest.size * min(largest.shape) > MOST_WORK:
            return Noise()
        basis = basis_of(with_intercept(largest, self.intercept))
        pearson, is_overdispersed = trials_dispersion(
            self.likelihood(largest), self.data.y, trials, basis
        )
        if not is_overdispersed:
            return Noise()
        # `_contradiction` raises an error instead, if a sandwich was ruled out and not declined.
        return Noise(doubts=(self._contradiction(OVERDISPERSED.format(pearson), REMEDY),))

    def own_spread(self, noise: Noise, largest: Floats) -> Floats:
        likelihood = self.likelihood(largest)
        ones = np.ones((len(largest), 1))
        # A ridge fit, which uses the columns only if there are enough events.
        eta = steady_predictor(Observed(likelihood, self.data.y), ones, largest, self.events())
        return np.sqrt(special.expit(eta) * special.expit(-eta) / weights_of(likelihood))

    def folds(self, count: int, shuffle: int | None) -> Folds:
        if self._is_stratified:
            check_class_sizes(self.data.y, count, self.data.response.class_names)
        return super().folds(count, shuffle)

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        if not self._is_stratified:
            return super().loss(designs, folds)
        splits = self._stratified(folds)
        losses = [LogisticLoss(Z, np.array([Z.shape[1]]), splits, self.intercept) for Z in designs]
        return lambda Y: np.hstack([loss(Y) for loss in losses])

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        """Return the cross-validated loss of a fit to the first 0, 1, ... columns of Z.

        With stratified folds, the fits have scikit-learn's ridge penalty, as in the paper's study.
        """
        if not self._is_stratified:
            return super().nested_loss(Z, folds)
        splits = self._stratified(folds)
        return LogisticLoss(Z, np.arange(Z.shape[1] + 1), splits, self.intercept, C=1.0)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        if len(self.weights):
            return super().nested_tests(basis, alpha)
        return DevianceDrops(basis, self.intercept, alpha)

    def lasso(
        self, X: Floats, folds: Folds | StratifiedFolds | None, penalty: Penalty
    ) -> LassoSolver:
        if len(self.weights) or (folds and not self._is_stratified):
            return super().lasso(X, folds, penalty)
        splits = self._stratified(folds) if folds else None
        if penalty.groups is None and self._own_solver_pays(X):
            return LogisticSolver(X, splits, self.intercept, penalty)
        return super().lasso(X, splits, penalty)

    def screener(self, X: Floats, fixed: Floats, starts: Ints, largest: Floats) -> Screener:
        if len(self.weights):
            return super().screener(X, fixed, starts, largest)
        # This passes over the parent's score tests, for the F tests of least squares.
        return Family.screener(self, X, fixed, starts, largest)

    def _own_solver_pays(self, X: Floats) -> bool:
        return self.many_calls or X.size > SMALL_TABLE

    @property
    def _is_stratified(self) -> bool:
        return not len(self.weights) and self.data.clusters is None

    def _stratified(self, folds: Folds | StratifiedFolds) -> StratifiedFolds:
        """Return folds of the same count and shuffle, stratified by class."""
        return StratifiedFolds(len(self.data.y), folds.count, folds.shuffle, self.data.y)


FAMILY = BinomialFamily
