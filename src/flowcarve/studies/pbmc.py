"""Table 1: two classes of cells told apart by logistic regression on principal components."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from flowcarve.core.arrays import (
    Floats,
    Rng,
)
from flowcarve.errors import FlowcarveError
from flowcarve.flows.fitting import Task, refit_until_calibrated
from flowcarve.flows.recipes import named
from flowcarve.inference.coefficients import Answer
from flowcarve.inference.precision import Precision
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import coefficient
from flowcarve.models.logistic import Logistic
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.proposals import AtNull
from flowcarve.selection.pcr import ComponentCount, components
from flowcarve.solvers.folds import StratifiedFolds, check_class_sizes
from flowcarve.solvers.logistic_loss import LogisticLoss
from flowcarve.studies.authors import AuthorsLaw
from flowcarve.studies.base import LEVEL, Fits, Replicate, Row, Study

MOST_COMPONENTS = 8
FOLDS = 5


def single_cell_pcr(scores: Floats, folds: int = 5) -> ComponentCount:
    """The paper's PBMC analysis: one or more fixed components, by accuracy, no intercept."""
    counts = np.arange(1, scores.shape[1] + 1)
    splits = StratifiedFolds(len(scores), folds, shuffle=10)
    loss = LogisticLoss(scores, counts, splits, intercept=False, C=10.0, accuracy=True)
    return ComponentCount(scores, counts.tolist(), loss)


class PBMC(Study):
    cells = (("cells", 0.0),)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        data = self.settings.data
        assert data
        X, y = data.expression.astype(float), data.labels.astype(float)
        check_class_sizes(y, FOLDS, data.classes)
        scores = np.sqrt(len(y)) * components(X, min(MOST_COMPONENTS, *X.shape))[0]
        choice = single_cell_pcr(scores, FOLDS).choose(y, rng)
        replicate = Replicate(scenario, nu2, index, scores, y, np.empty(0), np.empty(0), choice)
        self.problem(replicate).model.cautions()  # separation is found now, before any sampling
        return replicate

    def problem(self, replicate: Replicate) -> Problem:
        selector = single_cell_pcr(replicate.X, FOLDS)
        model = Logistic(selector.design(replicate.choice), replicate.y, intercept=False)
        return Problem(model, selector, replicate.choice)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem, recipe = self.problem(replicate), named(self.settings.recipe)
        tasks = {
            "flow": Task(problem, recipe),
            "null": Task(problem, replace(self.recipe, held_out=999), AtNull()),
        }
        return tasks | (
            {"authors": Task(problem, named("paper"))} if self.settings.authors_way else {}
        )

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        tasks, seed = self.tasks(replicate), int(rng.integers(2**62))
        problem = tasks["flow"].problem
        fit, checks = refit_until_calibrated(tasks["flow"], fits["flow"], seed)
        try:
            overall = {
                f"global_{k}": v
                for k, v in asdict(global_test(fits["null"], problem.model)).items()
            }
        except FlowcarveError as error:
            overall = {"global_failure": str(error)}
        for line in problem.model.lines:
            row = coefficient(problem, line, Precision(), LEVEL, seed, fit, checks)[0]
            if "authors" in tasks:
                theirs = Answer.of(
                    AuthorsLaw(fits["authors"].flow, problem.model, line), line, LEVEL
                )
                row |= {
                    "authors_p_value": theirs.p_value,
                    "authors_ci_low": theirs.low,
                    "authors_ci_high": theirs.high,
                }
            yield row | overall | {"training_samples": len(fit.train.statistic)}


STUDY = PBMC
