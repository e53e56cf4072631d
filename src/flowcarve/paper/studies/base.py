"""What a study provides to the stages, which are the same for all of them."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import stored
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.flows.recipes import RECIPES

LEVEL = 0.95
ROWS = 100

Row = dict[str, Any]


@stored("Replicate")
@dataclass(frozen=True)
class Replicate:
    """One data set and its selection. `noise` is W; `mean` is the expectation of y."""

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
        return f"{self.scenario}/{self.nu2}/{self.index}"


@dataclass(frozen=True)
class Cells:
    """The scaled expression of two classes of cells. It is stored as a dictionary of its fields."""

    expression: Floats
    labels: Ints  # 0 or 1
    classes: tuple[str, str]
    raw_counts: bool
    unlabelled: int
    notes: Sequence[str] = ()
    source: str = ""
    is_papers: bool = False
    already_scaled: bool = False  # the values were used as they came


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """The config's keys of these names, and the cells for the one study that has real data."""

    seed: int
    recipe: str = "default"
    replicates: int = 1
    paper_replicates: int = 0
    authors_way: bool = False
    data: Cells | None = None


class Fits(dict[str, FittedFlow | str]):
    """Fitted flows by their task's key, or why there is none."""

    def fitted(self, key: str) -> FittedFlow:
        if isinstance(fit := self[key], str):
            raise FlowcarveError(fit)
        return fit


class Study(ABC):
    cells: tuple[tuple[str, float], ...]  # (scenario, nu2)

    def __init__(self, settings: StudySettings) -> None:
        self.settings, self.seed = settings, settings.seed
        # The studies train thousands of flows, so their default is a lighter recipe.
        self.recipe = RECIPES["study" if settings.recipe == "default" else settings.recipe]

    @abstractmethod
    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Simulate and select. None if nothing is selected."""

    @abstractmethod
    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        """The flows that it needs. A key seeds its flow; replicates with one key share it."""

    @abstractmethod
    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]: ...


def load_study(name: str, settings: StudySettings) -> Study:
    study: Study = importlib.import_module(f"flowcarve.paper.studies.{name}").STUDY(settings)
    return study


def correlated(rng: Rng, columns: int, rho: float) -> Floats:
    """Rows from N(0, Sigma) with Sigma_jk = rho^|j - k|."""
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return rng.standard_normal((ROWS, columns)) @ np.linalg.cholesky(rho**lags).T
