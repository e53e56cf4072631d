"""The study of Table 1: two classes of cells told apart by logistic regression.

The data are real gene expression from peripheral blood mononuclear cells (PBMC). The predictors are
its leading principal components, called scores here, and cross-validation chooses how many. The
study gives a row for each chosen component, and a global test that all coefficients are 0.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.fitting import Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import answer, row_of
from flowcarve.models.logistic import Logistic
from flowcarve.models.protocols import Null
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.base import LEVEL, Fits, Replicate, Row, Study
from flowcarve.paper.studies.scoring import method_for
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.selection.event import Event
from flowcarve.selection.pcr import ComponentCount, components
from flowcarve.solvers.folds import StratifiedFolds, check_class_sizes
from flowcarve.solvers.logistic_loss import LogisticLoss

MOST_COMPONENTS = 8
FOLDS = 5
# The keys of the flows that are averaged. One flow's p-value varies too much with its seed.
FLOWS = "flow", "flow 2", "flow 3", "flow 4", "flow 5"


def single_cell_pcr(scores: Floats, folds: int = 5) -> ComponentCount:
    """Return the selector of the paper's PBMC analysis.

    It keeps one or more leading columns of `scores`, by the cross-validated accuracy of a logistic
    fit with no intercept. The components are fixed, and are not refitted in each fold.
    """
    counts = np.arange(1, scores.shape[1] + 1)
    # The seed of the shuffle and the inverse ridge penalty, C, are those of the paper's authors.
    splits = StratifiedFolds(len(scores), folds, shuffle=10)
    loss = LogisticLoss(scores, counts, splits, intercept=False, C=10.0, accuracy=True)
    return ComponentCount(scores, counts.tolist(), loss)


class PBMC(Study):
    """The single-cell study, whose one replicate is the real data in the settings."""

    cells = (("cells", 0.0),)  # one scenario, named after the data, with no randomisation

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        data = self.settings.data
        assert data
        X = data.expression.astype(float)
        y = data.labels.astype(float)
        check_class_sizes(y, FOLDS, data.classes)
        scores = np.sqrt(len(y)) * components(X, min(MOST_COMPONENTS, *X.shape))[0]
        choice = single_cell_pcr(scores, FOLDS).choose(y, rng)
        unknown = np.empty(0)  # real data have no true mean, and get no randomisation
        replicate = Replicate(
            scenario, nu2, index, scores, y, noise=unknown, mean=unknown, choice=choice
        )
        model = self.problem(replicate)[0].model
        model.cautions(model.lines[0])  # separation is found here, before any sampling
        return replicate

    def problem(self, replicate: Replicate) -> tuple[Problem, Null]:
        """Return the selected model with its event, and the null that every coefficient is 0."""
        selector = single_cell_pcr(replicate.X, FOLDS)
        model = Logistic(selector.design(replicate.choice), replicate.y, intercept=False)
        return Problem(model, Event(selector, replicate.choice)), model.null(model.targets)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        """Return five flows for the intervals, and one at the null for the global test.

        That test ranks the observed statistic among 999 held-out draws. With `authors_way`, one
        more flow is trained by the paper's recipe, to be read as its authors read it.
        """
        problem, null = self.problem(replicate)
        tasks = dict.fromkeys(FLOWS, Task(problem, RECIPES[self.settings.recipe]))
        tasks["null"] = Task(problem, replace(self.recipe, held_out=999), AtNull(null))
        if self.settings.authors_way:
            tasks["authors"] = Task(problem, RECIPES["paper"])
        return tasks

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        problem, null = self.problem(replicate)
        seed = int(rng.integers(2**62))
        fit = fits.fitted("flow")
        fit, checks = refit_until_calibrated(Task(problem, fit.recipe), fit, seed)
        if fit is not fits["flow"]:
            fits["flow, trained again"] = fit
        fit = replace(fit, companions=tuple(fits.fitted(key).flow for key in FLOWS[1:]))
        try:
            test = asdict(global_test(fits.fitted("null"), null))
        except FlowcarveError as error:
            test = {"failure": str(error)}
        overall = {f"global_{name}": value for name, value in test.items()}
        for line in problem.model.lines:
            row = row_of(method_for(problem), line, LEVEL, seed, fit, checks)[0]
            if self.settings.authors_way:
                row |= answer(AuthorsLaw(fits.fitted("authors"), line), line, LEVEL, "authors_")
            training = {"training_samples": len(fit.train.statistic)}
            yield row | overall | training | {"flow_recipe": fit.recipe.description}


STUDY = PBMC
