"""The calibration grid: how often the public `infer` covers its target, cell by cell.

A cell is a family, a selector, a signal and a shape of table. A row's target is its coefficient in
the best fit of its own model to the true mean, for the X that was drawn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.answer import group_test
from flowcarve.analysis.conflicts import refuse_conflicts
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Plan, plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import select
from flowcarve.api.functions import infer
from flowcarve.core.arrays import Floats, seed_for, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.lengths import tail
from flowcarve.core.progress import silent
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.joint import JointSet, joint_task
from flowcarve.inference.monte_carlo import Precision
from flowcarve.inference.table import row_of, with_status
from flowcarve.models.base import Line
from flowcarve.paper.studies import choices, splitting
from flowcarve.paper.studies.choices import Given
from flowcarve.paper.studies.coverage import LEVEL, ROW_COLUMNS
from flowcarve.paper.studies.grid import VARIANTS, Cell
from flowcarve.paper.studies.scenarios import FAMILIES, Truth, simulate
from flowcarve.paper.studies.selections import SELECTORS
from flowcarve.paper.studies.shapes import LEVELS
from flowcarve.selection.names import as_procedure
from flowcarve.selection.screen import Screen

MOST_ATTEMPTS = 200
MOST_TESTED = 2  # of the nulls in each data set


def replicate(cell: Cell, seed: int, index: int) -> Iterator[dict[str, Any]]:
    """Rows for one data set that gets an answer, and one for each that was refused before it.

    A data set that selects nothing has nothing to cover, and gives no row.
    """
    for attempt in range(MOST_ATTEMPTS):
        truth, y, options = _data_set(cell, seed, index, attempt)
        selection, which = SELECTORS[cell.selector], {"replicate": index, "attempt": attempt}
        selector = selection.build() if cell.variant == "selected" else selection.built_in()
        try:
            if selection.score:
                table = selection.score(truth, y, selector, options)
            elif truth.shape.factor:
                table = _factor_test(truth, y, selector, options)
            elif truth.shape.one_term or cell.variant != "selected":
                table = _one_term(cell, truth, y, selector, options)
            else:
                table = infer(truth.X, y, selector, progress=False, **options).table
                table = _with_targets(table, truth, options)
        except FlowcarveError as error:
            yield which | {"status": "refused", "warning": str(error)}
            continue
        if len(table):
            yield from table.assign(**which).reindex(columns=ROW_COLUMNS).to_dict("records")
            return


def _data_set(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Truth, Floats, Given]:
    """The truth, a response, and the options of `infer`."""
    labels = seed, "calibration", cell.setting, index, attempt
    truth, y = simulate(cell, stream(*labels))
    selection = SELECTORS[cell.selector]
    options = {"family": cell.family, "method": cell.method, "seed": seed_for(*labels, "infer")}
    options |= selection.options | truth.shape.options | VARIANTS[cell.variant] | {"jobs": 1}
    options["real_values"] = "all"  # a simulated 99 is no code, and its data set must be scored
    if cell.method == "probes":
        options |= FAMILIES[cell.family].when_probed | selection.when_probed
    if cell.variant.startswith("split") and cell.family == "gaussian":
        options["randomize"] = 1.0
    return replace(truth, X=truth.X[:, :1]) if selection.one_predictor else truth, y, options


def _planned(X: Any, y: Floats, selector: Any, given: Given) -> Plan:
    """Return the plan that `infer` would answer."""
    options = Options(**given)
    procedure = as_procedure(selector)
    refuse_conflicts(procedure, options)
    return plan(select(prepare(X, y, options), procedure, options), options)


def _with_targets(table: pd.DataFrame, truth: Truth, options: Given) -> pd.DataFrame:
    """If terms are kept, only their rows are scored."""
    if table.empty:
        return table
    chosen = [int(term.removeprefix("x")) for term in table.term]
    if truth.shape.arms:  # with no intercept, an arm's coefficient is its own linear predictor
        return table.assign(target=truth.eta[truth.X[:, chosen].argmax(axis=0)])
    table = table.assign(target=_targets(truth, truth.X[:, chosen], options))
    return table[table.term.isin(options.get("keep", table.term))]


def _targets(truth: Truth, Z: Floats, options: Given) -> Floats:
    return choices.best_fit(truth, Z, options)[-Z.shape[1] :]


def _one_term(cell: Cell, truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """One row of the table that `infer` would give, without the cost of the others.

    It is a kept term's, or else is drawn at random. With a clear signal it also has the share of
    the real effects that were found, and the tests of a few selected terms that have no effect.
    """
    is_split = cell.variant.startswith("split")
    in_halves, half = is_split and "randomize" not in options, len(y) // 2
    first, second = (slice(half), slice(half, None)) if in_halves else (slice(None),) * 2
    planned = _planned(truth.X[first], y[first], selector, options)
    if not planned.targets:
        return pd.DataFrame()
    names, lines, seed = planned.targets.design.names, planned.lines, options["seed"]
    method = replace(planned.method, precision=Precision(planned.method.precision.tolerance))
    if in_halves:
        Z = truth.X[:, [int(name.removeprefix("x")) for name in names]]
        lines = _unselected_lines(Z[second], y[second], options)

    @cache
    def row(j: int) -> dict[str, Any]:
        if not is_split:
            found = row_of(method, lines[j], LEVEL, seed)[0]
            return with_status(found, [found["warning"], planned.warnings.get(names[j], "")])
        found = splitting.by_rows(lines[j]) if in_halves else splitting.by_noise(method, lines[j])
        return found | {"term": names[j], "status": "ok"}

    kept = options.get("keep")
    j = names.index(kept[0]) if kept else int(stream(seed, "term").integers(len(lines)))
    if in_halves:
        tested = replace(truth, X=truth.X[second], eta=truth.eta[second])
        more = {"target": float(_targets(tested, Z[second], options)[j])}
    else:
        more = {"target": _target(truth, planned, names[j], options)}
    if is_split:
        more["usual_length"] = (row(j)["ci_high"] - row(j)["ci_low"]) / np.sqrt(2)
    if cell.signal == "clear":
        real = [f"x{k}" for k in truth.shape.real_columns]
        sought = kept or real
        if planned.details.target == "adjusted":  # its lines are dear, so only some are tested
            sought = list(stream(seed, "real").permutation(sought)[:MOST_TESTED])
        p_values = [row(names.index(name))["p_value"] for name in sought if name in names]
        more["found"] = sum(p < 1 - LEVEL for p in p_values) / len(sought)
        others = stream(seed, "nulls").permutation(len(names))
        nulls = [k for k in dict.fromkeys([j, *others]) if names[k] not in real][:MOST_TESTED]
        more["nulls"] = len(nulls)
        more["false"] = sum(row(k)["p_value"] < 1 - LEVEL for k in nulls)
    return pd.DataFrame([row(j) | more])


def _target(truth: Truth, planned: Plan, name: str, options: Given) -> float:
    """Return the target of a selected column. A confounded treatment's is its true effect."""
    if truth.shape.extra:
        return 0.0
    if truth.shape.arms:  # with no intercept, an arm's coefficient is its own linear predictor
        return float(truth.eta[truth.X[:, int(name.removeprefix("x"))].argmax()])
    assert planned.targets
    fit = next(f for f in planned.targets.fits if name in [each.name for each in f.model.targets])
    columns = fit.design.names if np.any(fit.limit) else fit.model.names
    Z = np.column_stack([fit.design.column(each) for each in columns])
    return float(_targets(truth, Z, options)[columns.index(name)])


def _unselected_lines(Z: Floats, y: Floats, options: Given) -> list[Line]:
    """Of the model with these columns, and no other."""
    return _planned(Z, y, Screen(Z.shape[1]), options).lines


def _factor_test(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """The factor's row of `terms`, if it is selected, without the cost of the table."""
    units = np.arange(len(y)) if truth.shape.groups is None else truth.shape.groups
    frame = pd.DataFrame(truth.X).assign(factor=pd.Categorical(units % LEVELS))
    planned = _planned(frame, y, selector, options)
    (own,) = np.nonzero([term == "factor" for term in planned.owners])
    if not len(own):
        return pd.DataFrame()
    test = group_test(planned, own, "factor", options["seed"], silent)[0]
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
            row["naive_joint_p_value"] = tail(point @ point, len(point), joint.degrees_of_freedom)
            row["joint_flagged"] = float(joint.is_doubtful)
    return rows


def _joint_task(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Task, int]:
    """The flow that `infer(joint=True, recipe="light")` would train."""
    truth, y, options = _data_set(cell, seed, index, attempt)
    selector = SELECTORS[cell.selector].built_in()
    task = _planned(truth.X, y, selector, options | {"recipe": "light"}).task
    assert task
    return joint_task(task, LEVEL, options["seed"])
