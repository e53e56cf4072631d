"""The calibration grid: how often the public `infer` covers its target, cell by cell.

A cell is a family, a selector, a signal and a shape of table. The target is the coefficient of the
selected terms that maximises the expected log-likelihood, for the X that was drawn.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flowcarve.analysis.extras import joint_task
from flowcarve.analysis.inputs import prepare
from flowcarve.analysis.options import Options, as_family, as_procedure
from flowcarve.analysis.run import select
from flowcarve.analysis.terms import group_test
from flowcarve.api import infer
from flowcarve.core.arrays import Bools, Floats, seed_for, standardise, stream
from flowcarve.core.lengths import tail
from flowcarve.core.progress import silent
from flowcarve.errors import FlowcarveError
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.joint import JointSet
from flowcarve.inference.precision import Precision
from flowcarve.inference.table import coefficient
from flowcarve.selection.custom import Custom
from flowcarve.selection.lasso import Lasso, LassoCV
from flowcarve.selection.screen import Screen
from flowcarve.selection.stepwise import Stepwise
from flowcarve.studies.coverage import LEVEL, ROW_COLUMNS
from flowcarve.studies.grid import Cell
from flowcarve.studies.scenarios import COARSE, FAMILIES, Truth, simulate
from flowcarve.studies.shapes import LEVELS

KEPT = 2  # by screening
MOST_ATTEMPTS = 200


def screen(X: Floats, Y: Floats) -> Bools:
    """For each row of Y, the KEPT columns that are most correlated with it."""
    scores = np.abs(Y @ standardise(X))
    return np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1) < KEPT


@dataclass(frozen=True)
class Selection:
    """`twin` makes the same choices faster. It serves the joint set, which needs many calls."""

    build: Callable[[], Any]
    options: dict[str, Any] = field(default_factory=dict)
    twin: Callable[[], Any] | None = None


SELECTORS = {
    "screen": Selection(lambda: Custom(screen, batch=True), twin=lambda: Screen(KEPT)),
    "score_test": Selection(lambda: Screen(KEPT)),
    "best": Selection(lambda: Screen(1)),
    "winner": Selection(lambda: Screen(1), {"intercept": False, **COARSE}),
    "randomised": Selection(
        lambda: Lasso(0.12, standardize=True), {"randomize": 0.1, "method": "direct"}
    ),
    "lasso": Selection(lambda: Lasso(0.06, standardize=True), {"recipe": "light"}),
    "lasso_cv": Selection(LassoCV),
    "stepwise": Selection(Stepwise),
    "five_steps": Selection(lambda: Stepwise(steps=5)),
    "pipeline": Selection(
        lambda: make_pipeline(StandardScaler(), SelectKBest(f_regression, k=1)),
        twin=lambda: Screen(1),
    ),
}


def replicate(cell: Cell, seed: int, index: int) -> Iterator[dict[str, Any]]:
    """Rows for one data set that gets an answer, and one for each that was refused before it.

    A data set that selects nothing has nothing to cover, and gives no row.
    """
    selection, family = SELECTORS[cell.selector], FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    for attempt in range(MOST_ATTEMPTS):
        labels = seed, "calibration", cell.name, index, attempt
        truth, y = simulate(cell, stream(*labels))
        X, which = truth.X, {"replicate": index, "attempt": attempt}
        options = {**family.options, **selection.options, **shape.options}
        options.update(seed=seed_for(*labels, "infer"), jobs=1)
        try:
            if shape.factor:
                table = _factor_test(X, y, selection.build(), cell.family, options)
            elif shape.one_term:
                table = _one_term(truth, y, selection.build(), cell.family, options)
            else:
                table = infer(X, y, selection.build(), cell.family, progress=False, **options).table
                table = _with_targets(table, truth, cell.family, options.get("keep"))
        except FlowcarveError as error:
            yield which | {"status": "refused", "warning": str(error)}
            continue
        if len(table):
            yield from table.assign(**which).reindex(columns=ROW_COLUMNS).to_dict("records")
            return


def _with_targets(
    table: pd.DataFrame, truth: Truth, family: str, keep: list[str] | None
) -> pd.DataFrame:
    """If terms are kept, only their rows are scored."""
    if table.empty:
        return table
    chosen = [int(term.removeprefix("x")) for term in table.term]
    if truth.shape.arms:  # with no intercept, an arm's coefficient is its own linear predictor
        return table.assign(target=truth.eta[truth.X[:, chosen].argmax(axis=0)])
    fit = FAMILIES[family].best_fit(truth, truth.X[:, chosen])
    table = table.assign(target=np.nan if fit is None else fit[-len(chosen) :])
    return table[table.term.isin(keep)] if keep else table


def _one_term(
    truth: Truth, y: Floats, selector: Any, family: str, options: dict[str, Any]
) -> pd.DataFrame:
    """One row of the table that `infer` would give, without the cost of the others."""
    given = Options(family=as_family(family), **options)
    if not (task := select(selector, prepare(truth.X, y, given.family), given).task):
        return pd.DataFrame()
    lines = task.problem.model.lines
    names = pd.DataFrame({"term": [line.name for line in lines]})
    line = lines[stream(given.seed, "term").integers(len(lines))]
    row = coefficient(task.problem, line, Precision(given.tolerance), LEVEL, given.seed)[0]
    return pd.DataFrame([row]).merge(_with_targets(names, truth, family, None))


def _factor_test(
    X: Floats, y: Floats, selector: Any, family: str, options: dict[str, Any]
) -> pd.DataFrame:
    """The factor's row of `terms`, if it is selected, without the cost of the table."""
    frame = pd.DataFrame(X).assign(factor=pd.Categorical(np.arange(len(y)) % LEVELS))
    given = Options(family=as_family(family), **options)
    selected = select(selector, prepare(frame, y, given.family), given)
    (own,) = np.nonzero([owner == "factor" for owner in selected.owners])
    if not selected.task or not len(own):
        return pd.DataFrame()
    test = group_test(selected.task, own, "factor", given, silent)[0]
    names = {"p_value": "term_p_value", "naive_p_value": "naive_term_p_value"}
    return pd.DataFrame([test]).rename(columns=names).assign(term="factor")


def shard(cell: Cell, seed: int, indices: Sequence[int]) -> list[dict[str, Any]]:
    """The rows of these replicates. Each data set's rows also hold its joint set's verdict."""
    rows = [row for index in indices for row in replicate(cell, seed, index)]
    if not cell.joint:
        return rows
    data_sets: dict[tuple[int, int], list[dict[str, Any]]] = {}
    for row in rows:
        if row["status"] != "refused":
            data_sets.setdefault((row["replicate"], row["attempt"]), []).append(row)
    tasks = [_joint_task(cell, seed, *which) for which in data_sets]
    for own, (task, own_seed), fit in zip(data_sets.values(), tasks, fit_all(tasks), strict=True):
        joint = JointSet.of(task, fit, LEVEL, own_seed)
        point = joint.whiten(np.array([row["target"] for row in own]))
        for row in own:
            row["joint_p_value"] = joint.p_values(point[None])[0]
            row["naive_joint_p_value"] = tail(point @ point, len(point), joint.freedom)
            row["joint_flagged"] = float(joint.is_doubtful)
    return rows


def _joint_task(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Task, int]:
    """The flow that `infer(joint=True, recipe="light")` would train."""
    selection, labels = SELECTORS[cell.selector], (seed, "calibration", cell.name, index, attempt)
    truth, y = simulate(cell, stream(*labels))
    given: dict[str, Any] = {
        "family": as_family(cell.family),
        "seed": seed_for(*labels, "infer"),
        "jobs": 1,
    }
    options = replace(Options(**given, **selection.options), recipe="light")
    procedure = as_procedure((selection.twin or selection.build)())
    task = select(procedure, prepare(truth.X, y, options.family), options).task
    assert task
    return joint_task(task, LEVEL, options.seed)
