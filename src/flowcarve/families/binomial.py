"""The binomial family: a response with two classes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.data.dataset import Design
from flowcarve.data.response import GivenResponse
from flowcarve.families.base import Family, Noise, Words
from flowcarve.kernels.likelihoods import LOGISTIC, Likelihood
from flowcarve.kernels.steps import Search
from flowcarve.models.logistic import Logistic
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Stepper
from flowcarve.solvers.folds import Folds, StratifiedFolds, check_class_sizes
from flowcarve.solvers.lasso_logistic import LogisticSolver
from flowcarve.solvers.lasso_newton import NewtonSolver
from flowcarve.solvers.likelihood import steady_predictor
from flowcarve.solvers.logistic_fit import Bernoulli
from flowcarve.solvers.logistic_loss import DevianceDrops, LogisticLoss
from flowcarve.solvers.stepwise import NewtonSteps


class BinomialFamily(Family):
    words = Words(
        response="binomial",
        regression="Logistic",
        held_fixed="the other terms' sufficient statistics",
        assumption=", a logistic model",
        ratio="odds ratio",
    )
    read = staticmethod(GivenResponse.as_two_classes)

    def model(self, design: Design, noise: Noise, largest: Floats) -> Logistic:
        return Logistic(design, self.data.y, self.intercept, largest)

    def spread(self, noise: Noise, largest: Floats) -> sparse.sparray:
        y, ones = self.data.y, np.ones((len(largest), 1))
        eta = steady_predictor(Bernoulli(y), ones, largest, min(y.sum(), len(y) - y.sum()))
        return sparse.diags_array(np.sqrt(special.expit(eta) * special.expit(-eta)))

    def check_folds(self, count: int) -> None:
        check_class_sizes(self.data.y, count, self.data.response.class_names)

    def loss(self, designs: Sequence[Floats], folds: Folds) -> Loss:
        splits = self._stratified(folds)
        each = [LogisticLoss(Z, np.array([Z.shape[1]]), splits, self.intercept) for Z in designs]
        return lambda Y: np.hstack([loss(Y) for loss in each])

    def nested_loss(self, Z: Floats, folds: Folds) -> Loss:
        """With scikit-learn's default ridge penalty, as in the paper's study of components."""
        splits = self._stratified(folds)
        return LogisticLoss(Z, np.arange(Z.shape[1] + 1), splits, self.intercept, C=1.0)

    def nested_tests(self, basis: Floats, alpha: float) -> NestedTests:
        return DevianceDrops(basis, self.intercept, alpha)

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        splits = self._stratified(folds) if folds else None
        if penalty.groups is None:
            return LogisticSolver(X, splits, self.intercept, penalty)
        likelihood = Likelihood(LOGISTIC, np.zeros(len(X)), 0.0)
        fixed, X = (
            with_intercept(penalty.kept, self.intercept),
            penalty.penalised(X, self.intercept),
        )
        return NewtonSolver(likelihood, fixed, X, splits, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: Search) -> Stepper:
        return NewtonSteps(Likelihood(LOGISTIC, np.zeros(len(X)), 0.0), X, fixed, search)

    def _stratified(self, folds: Folds) -> StratifiedFolds:
        return StratifiedFolds(len(self.data.y), folds.count, folds.shuffle, self.data.y)


FAMILY = BinomialFamily
