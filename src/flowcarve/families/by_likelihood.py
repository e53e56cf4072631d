"""A family whose built-in selectors all come from one compiled likelihood."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from flowcarve.core.arrays import Floats, Ints, standardise, with_intercept
from flowcarve.families.base import Family
from flowcarve.kernels.likelihoods import Likelihood
from flowcarve.kernels.steps import Search
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Screener, Stepper
from flowcarve.solvers.folds import Folds
from flowcarve.solvers.lasso_newton import NewtonSolver
from flowcarve.solvers.likelihood import LikelihoodRatios, NestedLoss, ScoreTests
from flowcarve.solvers.stepwise import NewtonSteps


class LikelihoodFamily(Family):
    @abstractmethod
    def likelihood(self, largest: Floats) -> Likelihood:
        """What a selector fits. `largest` spans its candidate models, and any intercept."""

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        likelihood = self.likelihood(with_intercept(np.hstack(designs), self.intercept))
        whole = [self._fitted(Z) for Z in designs]
        each = [NestedLoss(likelihood, Z, np.array([Z.shape[1]]), folds) for Z in whole]
        return lambda Y: np.hstack([loss(Y) for loss in each])

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        whole = self._fitted(Z)
        sizes = np.arange(whole.shape[1] - Z.shape[1], whole.shape[1] + 1)
        return NestedLoss(self.likelihood(with_intercept(Z, self.intercept)), whole, sizes, folds)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        fixed, Z = np.hsplit(np.sqrt(len(basis)) * basis, [int(self.intercept)])
        return LikelihoodRatios(self.likelihood(basis), self._needed(fixed), Z, alpha)

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        X = penalty.penalised(X, self.intercept)
        fixed = with_intercept(penalty.kept, self.intercept)
        likelihood = self.likelihood(np.hstack([fixed, X]))
        return NewtonSolver(likelihood, self._needed(fixed), X, folds, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: Search) -> Stepper:
        return NewtonSteps(self.likelihood(np.hstack([fixed, X])), X, self._needed(fixed), search)

    def screener(self, X: Floats, fixed: Floats, starts: Ints) -> Screener:
        likelihood, scale = self.likelihood(np.hstack([fixed, X])), np.sqrt(len(X))
        return ScoreTests(likelihood, scale * self._needed(fixed), scale * X, starts)

    def _fitted(self, Z: Floats) -> Floats:
        return self._needed(with_intercept(standardise(Z, self.intercept), self.intercept))

    def _needed(self, columns: Floats) -> Floats:
        """Without the first, which is the intercept, if a baseline takes its place."""
        return columns[:, 1:] if self.has_baseline else columns
