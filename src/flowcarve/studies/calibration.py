"""The calibration grid: how often the public `infer` covers its target, cell by cell.

A cell is a family, a selector, a signal and a shape of table. The target is the coefficient of the
best fit to the true mean with the selected terms, for the X that was drawn.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flowcarve.analysis.extras import joint_task
from flowcarve.analysis.inputs import prepare
from flowcarve.analysis.options import Options, as_family, as_procedure
from flowcarve.analysis.run import select
from flowcarve.api import infer
from flowcarve.core.arrays import (
    Bools,
    Floats,
    Rng,
    seed_for,
    standardise,
    stream,
    with_intercept,
)
from flowcarve.core.lengths import tail
from flowcarve.errors import FlowcarveError
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.joint import JointSet
from flowcarve.selection.custom import Custom
from flowcarve.selection.lasso import Lasso, LassoCV
from flowcarve.solvers.logistic_fit import maximise
from flowcarve.studies.coverage import LEVEL, ROW_COLUMNS
from flowcarve.studies.grid import Cell

COLUMNS = 6
KEPT = 2  # by screening
MODERATE = 2.0  # standard errors, where the selection is most in doubt
MOST_ATTEMPTS = 200


@dataclass(frozen=True)
class Shape:
    rows: int
    correlation: float = 0.0  # between neighbouring columns
    ones: float | None = None  # the share of ones, if the predictors are binary
    events: float = 0.5  # the share of ones in a binary response with no signal


@dataclass(frozen=True)
class Family:
    """How to simulate a family, and what its inference aims at. `eta` is the linear predictor."""

    shapes: dict[str, Shape]
    strong: float  # the largest coefficient of a strong signal, on a standardised predictor
    baseline: Callable[[Shape], float]
    noise: Callable[[Shape], float]  # a coefficient's standard error, times the root of the rows
    draw: Callable[[Floats, Rng], Floats]
    best_fit: Callable[[Floats, Floats], Floats | None]
    joint: bool = False  # the joint set is checked too


SHAPES = {
    "few_rows": Shape(40),
    "many_rows": Shape(500),
    "correlated": Shape(150, correlation=0.8),
    "binary": Shape(150, ones=0.4),
}
FAMILIES = {
    "gaussian": Family(
        shapes=SHAPES | {"rare_events": Shape(150, ones=0.05)},
        strong=5.0,
        baseline=lambda shape: 0.0,
        noise=lambda shape: 1.0,
        draw=lambda eta, rng: eta + rng.standard_normal(len(eta)),
        best_fit=lambda Z, eta: np.linalg.lstsq(Z, eta)[0],
        joint=True,
    ),
    "binomial": Family(
        shapes=SHAPES | {"rare_events": Shape(300, events=0.05)},
        strong=3.0,
        baseline=lambda shape: special.logit(shape.events),
        noise=lambda shape: (shape.events * (1 - shape.events)) ** -0.5,
        draw=lambda eta, rng: (rng.random(len(eta)) < special.expit(eta)).astype(float),
        best_fit=lambda Z, eta: maximise(
            Z, special.expit(eta), np.zeros(len(eta)), np.zeros(Z.shape[1])
        ),
    ),
}


def screen(X: Floats, Y: Floats, kept: int = KEPT) -> Bools:
    """For each row of Y, the `kept` columns that are most correlated with it."""
    scores = np.abs(Y @ standardise(X))
    return np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1) < kept


@dataclass(frozen=True)
class Selection:
    """`twin` makes the same choices faster. It serves the joint set, which needs many calls."""

    build: Callable[[], Any]
    options: dict[str, Any] = field(default_factory=dict)
    twin: Callable[[], Any] | None = None


SELECTORS = {
    "screen": Selection(lambda: Custom(screen, batch=True)),
    "randomised": Selection(
        lambda: Lasso(0.12, standardize=True), {"randomize": 0.1, "method": "direct"}
    ),
    "lasso": Selection(lambda: Lasso(0.06, standardize=True), {"recipe": "light"}),
    "lasso_cv": Selection(LassoCV),
    "pipeline": Selection(
        lambda: make_pipeline(StandardScaler(), SelectKBest(f_regression, k=1)),
        twin=lambda: Custom(partial(screen, kept=1), batch=True),
    ),
}


def simulate(cell: Cell, rng: Rng) -> tuple[Floats, Floats, Floats]:
    """X, y and the linear predictor. Two columns have an effect, one of half the size."""
    family = FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    lags = np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
    X = rng.standard_normal((shape.rows, COLUMNS))
    X = X @ np.linalg.cholesky(shape.correlation**lags).T
    if shape.ones:
        X = (special.ndtr(X) < shape.ones).astype(float)
    size = {
        "none": 0.0,
        "moderate": MODERATE * family.noise(shape) / np.sqrt(shape.rows),
        "strong": family.strong,
    }[cell.signal]
    eta = family.baseline(shape) + size * standardise(X[:, [0, 3]]) @ [1, -0.5]
    return X, family.draw(eta, rng), eta


def replicate(cell: Cell, seed: int, index: int) -> Iterator[dict[str, Any]]:
    """Rows for one data set that gets an answer, and one for each that was refused before it.

    A data set that selects nothing has nothing to cover, and gives no row.
    """
    selection = SELECTORS[cell.selector]
    for attempt in range(MOST_ATTEMPTS):
        labels = seed, "calibration", cell.name, index, attempt
        X, y, eta = simulate(cell, stream(*labels))
        which = {"replicate": index, "attempt": attempt}
        try:
            table = infer(
                X,
                y,
                selection.build(),
                cell.family,
                seed=seed_for(*labels, "infer"),
                jobs=1,
                progress=False,
                **selection.options,
            ).table
        except FlowcarveError as error:
            yield which | {"status": "refused", "warning": str(error)}
            continue
        if len(table):
            chosen = [int(term.removeprefix("x")) for term in table.term]
            fit = FAMILIES[cell.family].best_fit(with_intercept(X[:, chosen], True), eta)
            table = table.assign(target=np.nan if fit is None else fit[1:], **which)
            yield from table[ROW_COLUMNS].to_dict("records")
            return


def shard(cell: Cell, seed: int, indices: Sequence[int]) -> list[dict[str, Any]]:
    """The rows of these replicates. Each data set's rows also hold its joint set's verdict."""
    rows = [row for index in indices for row in replicate(cell, seed, index)]
    if not FAMILIES[cell.family].joint:
        return rows
    data_sets: dict[tuple[int, int], list[dict[str, Any]]] = {}
    for row in rows:
        if row["status"] != "refused":
            data_sets.setdefault((row["replicate"], row["attempt"]), []).append(row)
    tasks = [_joint_task(cell, seed, *which) for which in data_sets]
    for own, (task, _), fit in zip(data_sets.values(), tasks, fit_all(tasks), strict=True):
        joint = JointSet.of(fit, task.problem.model, LEVEL)
        point = joint.whiten(np.array([row["target"] for row in own]))
        for row in own:
            row["joint_p_value"] = joint.p_values(point[None])[0]
            row["naive_joint_p_value"] = tail(point @ point, len(point), joint.freedom)
            row["joint_flagged"] = float(joint.is_doubtful)
    return rows


def _joint_task(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Task, int]:
    """The flow that `infer(joint=True, recipe="light")` would train."""
    selection, labels = SELECTORS[cell.selector], (seed, "calibration", cell.name, index, attempt)
    X, y, _ = simulate(cell, stream(*labels))
    given: dict[str, Any] = {
        "family": as_family(cell.family),
        "seed": seed_for(*labels, "infer"),
        "jobs": 1,
    }
    options = replace(Options(**given, **selection.options), recipe="light")
    procedure = as_procedure((selection.twin or selection.build)())
    task = select(procedure, prepare(X, y, options.family), options).task
    assert task
    return joint_task(task, LEVEL, options.seed)
