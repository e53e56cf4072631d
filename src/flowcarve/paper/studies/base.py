"""What a study provides to the workflow's stages, which are the same for every study.

A study has cells, each of which is a scenario and a variance nu2 of the randomisation. In each cell
it draws replicates, names the flows that they need, and then uses the trained flows to give rows of
results. The randomisation W ~ N(0, nu2 I) is added to y before the selector sees it.

With the seed 0, the paper's four simulations draw the very data sets that its authors drew. That
rests on the order in which each `draw` takes its random numbers. Any other seed gives fresh data.
"""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import stored
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.flows.recipes import RECIPES

LEVEL = 0.95  # of every confidence interval
ROWS = 100  # in a simulated data set
AUTHORS_SEED = 0  # the config's seed that stands for the authors' own data sets
AUTHORS_X_SEED = 2025  # NumPy's seed of the one x that their polynomials and splines share

Row = dict[str, Any]


@stored("Replicate")
@dataclass(frozen=True)
class Replicate:
    """One data set, and what was selected from it.

    Attributes:
        nu2: The variance of the randomisation.
        index: The replicate's number within its cell.
        X: The predictors. It is empty if the study does not need them stored.
        noise: The randomisation W.
        mean: The expectation of y.
        choice: What the selector chose, coded as integers.
    """

    scenario: str
    nu2: float
    index: int
    X: Floats
    y: Floats
    noise: Floats
    mean: Floats
    choice: Ints

    @property
    def key(self) -> str:
        """The name that identifies this replicate within its study."""
        return f"{self.scenario}/{self.nu2}/{self.index}"


@dataclass(frozen=True)
class Cells:
    """The scaled expression of two classes of cells. It is stored as a dictionary of its fields.

    Attributes:
        expression: An array (cells, genes).
        labels: Each cell's class, 0 or 1.
        classes: The names of the two classes.
        raw_counts: Whether the input held raw counts.
        unlabelled: The number of cells that were left out for having no label.
        notes: Remarks on the preprocessing, for the user.
        source: Where the data came from.
        is_papers: Whether these are the data that the paper analyses.
        already_scaled: Whether the values were used as they came.
    """

    expression: Floats
    labels: Ints
    classes: tuple[str, str]
    raw_counts: bool
    unlabelled: int
    notes: Sequence[str] = ()
    source: str = ""
    is_papers: bool = False
    already_scaled: bool = False


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """A study's settings. All but `data` are the config's keys of the same names.

    Attributes:
        recipe: The name of the recipe by which flows are trained.
        replicates: The number of data sets in each cell.
        paper_replicates: How many of them also train the paper's recipe, in the accuracy benchmark.
        authors_way: Whether the PBMC study adds the paper's own recipe and evaluation.
        data: The single-cell data, for the one study that has real data.
    """

    seed: int
    recipe: str = "default"
    replicates: int = 1
    paper_replicates: int = 0
    authors_way: bool = False
    data: Cells | None = None


class Fits(dict[str, FittedFlow | str]):
    """For each task's key, the fitted flow, or a message that says why there is none."""

    def fitted(self, key: str) -> FittedFlow:
        """Return the flow with this key, or raise its message as a `FlowcarveError`."""
        fit = self[key]
        if isinstance(fit, str):
            raise FlowcarveError(fit)
        return fit


class Study(ABC):
    """An experiment in three stages: draw the data, train the flows, and infer."""

    cells: tuple[tuple[str, float], ...]  # (scenario, nu2)
    has_authors_data = False  # whether AUTHORS_SEED gives the authors' own data sets

    def __init__(self, settings: StudySettings) -> None:
        self.settings = settings
        self.seed = settings.seed
        # The studies train thousands of flows, so their default is a lighter recipe.
        self.recipe = RECIPES["study" if settings.recipe == "default" else settings.recipe]

    @property
    def name(self) -> str:
        """The name of the study's module, by which the config knows it."""
        return type(self).__module__.rpartition(".")[2]

    def replicate(self, scenario: str, nu2: float, index: int) -> Replicate | None:
        """Return this replicate of a cell, or None if nothing is selected in it."""
        if self.has_authors_data and self.seed == AUTHORS_SEED:
            rng = np.random.default_rng(index)  # so every cell has the same random numbers
        else:
            rng = stream(self.seed, self.name, scenario, nu2, index)
        return self.draw(scenario, nu2, index, rng)

    def stream_of_x(self, name: str) -> Rng:
        """Return the random stream of a predictor that every replicate of study `name` shares."""
        if self.seed == AUTHORS_SEED:
            return np.random.default_rng(AUTHORS_X_SEED)
        return stream(self.seed, name, "x")

    @abstractmethod
    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Return a simulated data set with its selection, or None if nothing is selected."""

    @abstractmethod
    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        """Return the tasks of the flows that this replicate needs, by key.

        A key seeds its flow, and replicates that give the same key share that flow.
        """

    @abstractmethod
    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        """Yield the replicate's rows of results, given the flows that `tasks` asked for.

        A flow that is trained here may be added to `fits`, which gives it a run in MLflow.
        """


def load_study(name: str, settings: StudySettings) -> Study:
    """Return the study that the module of this name defines as `STUDY`."""
    study: Study = importlib.import_module(f"flowcarve.paper.studies.{name}").STUDY(settings)
    return study


def correlations(columns: int, rho: float) -> Floats:
    """Return the matrix Sigma_jk = rho^|j - k|."""
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return rho**lags


def correlated(rng: Rng, columns: int, rho: float) -> Floats:
    """Return ROWS independent normal rows, with these `correlations` between their columns."""
    return rng.standard_normal((ROWS, columns)) @ np.linalg.cholesky(correlations(columns, rho)).T
