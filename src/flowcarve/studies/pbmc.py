"""Table 1: two classes of cells told apart by logistic regression on principal components."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from flowcarve.arrays import Rng
from flowcarve.errors import FlowcarveError
from flowcarve.fitting import Task, settle
from flowcarve.inference.authors import AuthorsLaw
from flowcarve.inference.coefficients import Answer
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import coefficient_row
from flowcarve.models.logistic import Logistic
from flowcarve.recipes import named
from flowcarve.sampling import Problem
from flowcarve.selection.folds import check_class_sizes
from flowcarve.selection.pcr import components, single_cell_pcr
from flowcarve.studies.base import LEVEL, Fits, Replicate, Row, Study

MOST_COMPONENTS = 8
FOLDS = 5


class PBMC(Study):
    """`settings["data"]` holds the scaled `expression`, the 0/1 `labels` and the `classes`."""

    cells = (("cells", 0.0),)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        data = self.settings["data"]
        X, y = data["expression"].astype(float), data["labels"].astype(float)
        check_class_sizes(y, FOLDS, data["classes"])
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
        problem, recipe = self.problem(replicate), named(self.settings["recipe"])
        tasks = {
            "flow": Task(problem, recipe),
            "null": Task(problem, replace(self.recipe, held_out=999), null=True),
        }
        return tasks | (
            {"authors": Task(problem, named("paper"))} if self.settings["authors_way"] else {}
        )

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        tasks, seed = self.tasks(replicate), int(rng.integers(2**62))
        problem = tasks["flow"].problem
        fit, checks = settle(tasks["flow"], fits["flow"], seed)
        try:
            overall = {
                f"global_{k}": v
                for k, v in asdict(global_test(fits["null"], problem.model)).items()
            }
        except FlowcarveError as error:
            overall = {"global_failure": str(error)}
        for line in problem.model.lines:
            row = coefficient_row(problem, line, fit.recipe.probes, LEVEL, seed, fit, checks)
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
