"""The binomial family: a response with two classes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from flowcarve import solvers
from flowcarve.core.arrays import (
    Floats,
)
from flowcarve.data.design import Design
from flowcarve.families.base import Family, Noise, Words
from flowcarve.models.logistic import Logistic
from flowcarve.solvers.base import LassoSolver, Loss, NestedTests, Penalty, Stepper
from flowcarve.solvers.folds import Folds, StratifiedFolds, check_class_sizes

if TYPE_CHECKING:
    from flowcarve.data.response import GivenResponse, Response
    from flowcarve.kernels.steps import Search


class BinomialFamily(Family):
    name = "binomial"
    words = Words(
        response="binomial",
        regression="Logistic",
        held_fixed="the other terms' sufficient statistics",
        assumption=", a logistic model",
        ratio="odds ratio",
    )

    def read(self, given: "GivenResponse") -> "Response":
        return given.as_two_classes()

    def model(
        self, design: Design, y: Floats, *, intercept: bool, noise: Noise, randomize: float
    ) -> Logistic:
        model = Logistic(design, y, intercept=intercept)
        model.cautions()  # finds near separation now, before any sampling
        return model

    def check_folds(self, response: "Response", count: int) -> None:
        check_class_sizes(response.values, count, response.class_names)

    def loss(self, designs: Sequence[Floats], folds: Folds, intercept: bool) -> Loss:
        splits = StratifiedFolds(len(designs[0]), folds.count, folds.shuffle)
        each = [solvers.LogisticLoss(Z, np.array([Z.shape[1]]), splits, intercept) for Z in designs]
        return lambda Y: np.hstack([loss(Y) for loss in each])

    def nested_loss(self, Z: Floats, folds: Folds, intercept: bool) -> Loss:
        """With scikit-learn's default ridge penalty, as in the paper's study of components."""
        splits = StratifiedFolds(len(Z), folds.count, folds.shuffle)
        return solvers.LogisticLoss(Z, np.arange(Z.shape[1] + 1), splits, intercept, C=1.0)

    def nested_tests(self, basis: Floats, intercept: bool, alpha: float) -> NestedTests:
        return solvers.DevianceDrops(basis, intercept, alpha)

    def lasso(
        self, X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty
    ) -> LassoSolver:
        return solvers.LogisticSolver(X, folds, intercept, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        return solvers.LogisticSteps(X, fixed, search)


FAMILY = BinomialFamily()
