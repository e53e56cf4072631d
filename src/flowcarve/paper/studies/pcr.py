"""The study of Figure 8: logistic regression on principal components, counted by cross-validation.

The response is a fair coin, so every true coefficient is 0. The scenarios differ in the correlation
between neighbouring predictors. The components are found again on each fold's training rows, by the
Lanczos iteration.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng, standardise
from flowcarve.flows.fitting import Task
from flowcarve.models.logistic import Logistic
from flowcarve.models.protocols import Null
from flowcarve.paper.studies.base import (
    ROWS,
    Fits,
    Replicate,
    Row,
    Study,
    StudySettings,
    correlations,
)
from flowcarve.paper.studies.scoring import flow_intervals, flow_tests, intervals, verdict
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.selection.event import Event
from flowcarve.selection.pcr import ComponentCount, components
from flowcarve.solvers.folds import StratifiedFolds
from flowcarve.solvers.kernels.lanczos import fold_scores
from flowcarve.solvers.logistic_loss import LogisticLoss

COLUMNS = 50
CORRELATIONS = {"rho=0.3": 0.3, "rho=0.6": 0.6, "rho=0.9": 0.9}
LANCZOS_DEPTH = 20  # with 16, close eigenvalues change up to 2% of the choices


def lanczos_steps(eigenvalues: Floats, most: int) -> int:
    """Return enough Lanczos steps to find `most` components, given eigenvalues in falling order.

    Fewer are needed if those components stand clear of the later ones. The error falls as a
    Chebyshev polynomial grows, at a rate that this gap sets (Saad, 1980).
    """
    later = eigenvalues[min(2 * most, len(eigenvalues)) - 1]
    rate = np.arccosh(2 * eigenvalues[most - 1] / later - 1)
    return int(min(most + np.ceil(LANCZOS_DEPTH / max(rate, 1)), len(eigenvalues)))


class RefittedLoss(LogisticLoss):
    """The cross-validated log loss, with scaling and PCA refitted on each fold's training rows.

    Attributes:
        scores: The components of all the rows, as an array (rows, most).
        start: The unit vector from which the Lanczos iteration starts.
        gram: X'X, for the standardised X.
        steps: The number of Lanczos steps.
    """

    def __init__(self, X: Floats, most: int, folds: StratifiedFolds, C: float) -> None:
        X = standardise(X)
        loadings = components(X, most)[1]
        self.scores = X @ loadings
        super().__init__(self.scores, np.arange(most + 1), folds, True, C)
        self.X = np.ascontiguousarray(X, dtype=np.float32)
        self.start = (loadings.sum(axis=1) / np.sqrt(most)).astype(np.float32)
        gram = X.T @ X
        self.gram = gram.astype(np.float32)
        self.steps = lanczos_steps(np.linalg.eigvalsh(gram)[::-1], most)

    def features(self, shared: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Return, for each response, a column of ones and the components of its training rows."""
        refitted = np.empty((len(test), len(shared), *test.shape[1:]), np.float32)
        fold_scores(self.X, self.gram, test, self.start, self.steps, refitted)
        return refitted


def refitted_pcr(X: Floats, most: int = 4, folds: int = 5, C: float = 1.0) -> ComponentCount:
    """Return the selector of the paper's simulation: 0 to `most` components, by log loss."""
    loss = RefittedLoss(X, most, StratifiedFolds(len(X), folds), C)
    return ComponentCount(loss.scores, range(most + 1), loss)


class PCRStudy(Study):
    """Intervals and a global test after choosing the number of components, with no signal."""

    cells = tuple((scenario, 0.0) for scenario in CORRELATIONS)
    has_authors_data = True

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        if settings.recipe == "default":  # this selector is the slowest, so draw less
            fewer = replace(self.recipe, samples=1_000, validation=250, held_out=100, tries=2)
            self.recipe = replace(fewer, spread=1.0, steps=150, check_every=15, learning_rate=1e-2)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        covariance = correlations(COLUMNS, CORRELATIONS[scenario])
        X = rng.multivariate_normal(np.zeros(COLUMNS), covariance, size=ROWS)
        y = rng.binomial(1, 0.5, size=ROWS).astype(float)
        choice = refitted_pcr(X).choose(y, rng)
        if not choice[0]:
            return None
        return Replicate(scenario, nu2, index, X, y, np.empty(0), np.full(ROWS, 0.5), choice)

    def problem(self, replicate: Replicate) -> tuple[Problem, Null]:
        """Return the selected model with its event, and the null that every coefficient is 0."""
        selector = refitted_pcr(replicate.X)
        model = Logistic(selector.design(replicate.choice), replicate.y)
        return Problem(model, Event(selector, replicate.choice)), model.null(model.targets)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem, null = self.problem(replicate)
        at_null = self.recipe
        if self.settings.recipe == "default":
            at_null = replace(at_null, samples=200, validation=60, held_out=119, steps=30)
            at_null = replace(at_null, reference="normal")
        return {
            replicate.key: Task(problem, self.recipe),
            f"{replicate.key}/null": Task(problem, at_null, AtNull(null)),
        }

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        problem, null = self.problem(replicate)
        theta = np.zeros(problem.model.dimension)  # y is a fair coin, so every best fit is 0
        yield from intervals("naive", problem.model, theta)
        yield verdict("naive", "null", lambda: null.naive_p_value)
        yield from flow_intervals(problem, fits, replicate.key, theta, rng)
        yield from flow_tests(null, fits, f"{replicate.key}/null", "null")


STUDY = PCRStudy
