"""The calibration grid: how often the public `infer` covers its target, cell by cell.

A cell is a family, a selector, a signal and a shape of table. The target is the coefficient of the
selected terms that maximises the expected log-likelihood, for the X that was drawn.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from flowcarve.analysis.choosing import Selected, select
from flowcarve.analysis.inputs import prepare
from flowcarve.analysis.options import Options
from flowcarve.analysis.tables import group_test
from flowcarve.api import infer
from flowcarve.core.arrays import Floats, seed_for, stream
from flowcarve.core.lengths import tail
from flowcarve.core.progress import silent
from flowcarve.errors import FlowcarveError
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.adaptive import Precision
from flowcarve.inference.joint import JointSet, joint_task
from flowcarve.inference.table import row_of
from flowcarve.models.base import Line
from flowcarve.selection.names import as_procedure
from flowcarve.selection.screen import Screen
from flowcarve.studies import choices, splitting
from flowcarve.studies.choices import Given
from flowcarve.studies.coverage import LEVEL, ROW_COLUMNS
from flowcarve.studies.grid import Cell
from flowcarve.studies.scenarios import FAMILIES, Truth, simulate
from flowcarve.studies.selections import SELECTORS
from flowcarve.studies.shapes import LEVELS

MOST_ATTEMPTS = 200


def replicate(cell: Cell, seed: int, index: int) -> Iterator[dict[str, Any]]:
    """Rows for one data set that gets an answer, and one for each that was refused before it.

    A data set that selects nothing has nothing to cover, and gives no row.
    """
    for attempt in range(MOST_ATTEMPTS):
        truth, y, options = _data_set(cell, seed, index, attempt)
        selection, which = SELECTORS[cell.selector], {"replicate": index, "attempt": attempt}
        selector = selection.built_in() if cell.method == "direct" else selection.build()
        try:
            if selection.score:
                table = selection.score(truth, y, selector, options)
            elif truth.shape.factor:
                table = _factor_test(truth, y, selector, options)
            elif truth.shape.one_term or cell.remedy != "none":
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
    options |= FAMILIES[cell.family].options | selection.options | truth.shape.options | {"jobs": 1}
    remedies: dict[str, Given] = {
        "full": {"target": "full"},
        "marginal": {"target": "marginal"},
        "carving": {"randomize": truth.shape.noise},
        "hybrid": {"hybrid": True},
        "split": {"randomize": 1.0 * (cell.family == "gaussian")},
    }
    options |= remedies.get(cell.remedy, {})
    return replace(truth, X=truth.X[:, :1]) if selection.one_predictor else truth, y, options


def _selected(X: Any, y: Floats, selector: Any, given: Given) -> Selected:
    options = Options(**given)
    return select(as_procedure(selector), prepare(X, y, options), options)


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
    the real effects that were found.
    """
    in_halves, half = cell.remedy == "split" and not options["randomize"], len(y) // 2
    first, second = (slice(half), slice(half, None)) if in_halves else (slice(None),) * 2
    selected = _selected(truth.X[first], y[first], selector, options)
    if not (how := selected.approach):
        return pd.DataFrame()
    names, lines, seed = selected.design.names, how.lines, options["seed"]
    method = replace(how.method, precision=Precision(how.method.precision.tolerance))
    Z = selected.design.matrix
    if in_halves:
        Z = truth.X[:, [int(name.removeprefix("x")) for name in names]]
        lines = _unselected_lines(Z[second], y[second], options)

    @cache
    def row(j: int) -> dict[str, Any]:
        if cell.remedy != "split":
            return row_of(method, lines[j], LEVEL, seed)[0]
        found = splitting.by_rows(lines[j]) if in_halves else splitting.by_noise(method, lines[j])
        return found | {"term": names[j], "status": "ok"}

    kept = options.get("keep")
    j = names.index(kept[0]) if kept else int(stream(seed, "term").integers(len(lines)))
    tested = replace(truth, X=truth.X[second], eta=truth.eta[second])
    more = {"target": _target(tested, Z[second], names, j, options)}
    if cell.remedy in ("full", "marginal", "split"):
        line = _unselected_lines(Z, y, options)[j]
        more["usual_length"] = 2 * line.model.classical(line)[1] * special.ndtri((1 + LEVEL) / 2)
    if cell.signal == "clear":
        real = kept or [f"x{k}" for k in truth.shape.real_columns]
        p_values = [row(names.index(name))["p_value"] for name in real if name in names]
        more["found"] = sum(p < 1 - LEVEL for p in p_values) / len(real)
    return pd.DataFrame([row(j) | more])


def _target(truth: Truth, Z: Floats, names: tuple[str, ...], j: int, options: Given) -> float:
    """Of column j of the selected ones, Z."""
    if options.get("target") == "full":
        return float(_targets(truth, truth.X, options)[int(names[j].removeprefix("x"))])
    if options.get("target") == "marginal":  # only a kept term is scored, if there is one
        Z, j = Z[:, [j]], 0
    return float(_targets(truth, Z, options)[j])


def _unselected_lines(Z: Floats, y: Floats, options: Given) -> list[Line]:
    """Of the model with these columns, and no other."""
    plain = {name: options[name] for name in options.keys() - {"keep", "target", "randomize"}}
    how = _selected(Z, y, Screen(Z.shape[1]), plain).approach
    assert how
    return how.lines


def _factor_test(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """The factor's row of `terms`, if it is selected, without the cost of the table."""
    units = np.arange(len(y)) if truth.shape.groups is None else truth.shape.groups
    frame = pd.DataFrame(truth.X).assign(factor=pd.Categorical(units % LEVELS))
    selected = _selected(frame, y, selector, options)
    (own,) = np.nonzero([term == "factor" for term in selected.design.terms])
    if not selected.approach or not len(own):
        return pd.DataFrame()
    test = group_test(selected.approach, own, "factor", options["seed"], silent)[0]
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
    truth, y, options = _data_set(cell, seed, index, attempt)
    how = _selected(
        truth.X, y, SELECTORS[cell.selector].built_in(), options | {"recipe": "light"}
    ).approach
    assert how
    assert how.task
    return joint_task(how.task, LEVEL, options["seed"])
