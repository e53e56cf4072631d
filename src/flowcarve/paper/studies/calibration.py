"""The calibration grid: how often the public `infer` covers its target, cell by cell.

A cell is one simulated setting: a family, a selector, a signal and a shape of table. A replicate is
one data set of a cell that gets an answer, and a shard is a batch of replicates. This module runs
them, and gives rows that `coverage` scores.

A row's target is the true value that its interval should cover. That is its coefficient in the best
fit of its own model to the true mean, for the X that was drawn. Column j of X is called "xj". A
line is the set of responses on which one coefficient is tested.

In a "split" variant the usual remedy is scored instead: half of the information selects, and the
other half tests. A `Truth` holds a data set's X, its true linear predictor `eta`, and its shape.
`Given` is a dict of options of `infer`.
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
from flowcarve.paper.studies import choices, full_fits, splitting
from flowcarve.paper.studies.choices import Given
from flowcarve.paper.studies.coverage import LEVEL, ROW_COLUMNS
from flowcarve.paper.studies.grid import VARIANTS, Cell
from flowcarve.paper.studies.scenarios import FAMILIES, Truth, simulate
from flowcarve.paper.studies.selections import SELECTORS
from flowcarve.paper.studies.shapes import LEVELS
from flowcarve.selection.names import as_procedure
from flowcarve.selection.screen import Screen

MOST_ATTEMPTS = 200  # data sets that one replicate may draw in search of an answer
MOST_TESTED = 2  # of the nulls in each data set, and of the real effects under the adjusted target


def replicate(cell: Cell, seed: int, index: int) -> Iterator[dict[str, Any]]:
    """Yield the rows of one data set that gets an answer, after a row for each that was refused.

    A data set that selects nothing has nothing to cover, and gives no row.
    """
    for attempt in range(MOST_ATTEMPTS):
        truth, y, options = _data_set(cell, seed, index, attempt)
        grid_selector = SELECTORS[cell.selector]
        identity = {"replicate": index, "attempt": attempt}
        # The variant "selected" runs the selector as it is written, which may be a user's function.
        # The others run a built-in one that makes the same choices, if there is one.
        selector = grid_selector.build() if cell.variant == "selected" else grid_selector.built_in()
        try:
            # `score` is the selector's own way to find its rows, such as those of a winner.
            if grid_selector.score:
                table = grid_selector.score(truth, y, selector, options)
            elif truth.shape.fit:
                table = full_fits.score(cell.variant, truth, y, selector, options)
            elif truth.shape.factor:
                table = _test_factor(truth, y, selector, options)
            elif truth.shape.one_term or cell.variant != "selected":
                table = _infer_one_term(cell, truth, y, selector, options)
            else:
                table = infer(truth.X, y, selector, progress=False, **options).table
                table = _with_targets(table, truth, options)
        except FlowcarveError as error:
            yield identity | {"status": "refused", "warning": str(error)}
            continue
        if len(table):
            yield from table.assign(**identity).reindex(columns=ROW_COLUMNS).to_dict("records")
            return


def _data_set(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Truth, Floats, Given]:
    """Return the truth, a response and the options of `infer`, for one attempt of a replicate."""
    labels = seed, "calibration", cell.setting, index, attempt
    truth, y = simulate(cell, stream(*labels))
    grid_selector = SELECTORS[cell.selector]
    options = {"family": cell.family, "method": cell.method, "seed": seed_for(*labels, "infer")}
    options |= grid_selector.options | truth.shape.options | VARIANTS[cell.variant] | {"jobs": 1}
    # A simulated 99 is no code for a missing value, and its data set must be scored.
    options["real_values"] = "all"
    if cell.method == "probes":
        options |= FAMILIES[cell.family].when_probed | grid_selector.when_probed
    if truth.shape.fit:  # these have only the full target, and are split by their rows
        options.pop("target", None)
    elif cell.variant.startswith("split") and cell.family == "gaussian":
        # Added noise of the same variance as y's own splits the information in half.
        options["randomize"] = 1.0
    if grid_selector.one_predictor:
        truth = replace(truth, X=truth.X[:, :1])
    return truth, y, options


def _make_plan(X: Any, y: Floats, selector: Any, given: Given) -> Plan:
    """Return the plan that `infer` would answer."""
    options = Options(**given)
    procedure = as_procedure(selector)
    refuse_conflicts(procedure, options)
    dataset = prepare(X, y, options)
    selection = select(dataset, procedure, options)
    return plan(selection, options)


def _with_targets(table: pd.DataFrame, truth: Truth, options: Given) -> pd.DataFrame:
    """Return the table with each row's target. If terms are kept, only their rows are returned."""
    if table.empty:
        return table
    chosen = [int(term.removeprefix("x")) for term in table.term]
    if truth.shape.arms:  # with no intercept, an arm's coefficient is its own linear predictor
        return table.assign(target=truth.eta[truth.X[:, chosen].argmax(axis=0)])
    table = table.assign(target=_targets(truth, truth.X[:, chosen], options))
    return table[table.term.isin(options.get("keep", table.term))]


def _targets(truth: Truth, Z: Floats, options: Given) -> Floats:
    """Return the target of each column of Z in the model of those columns, but no intercept's."""
    # Any intercept comes first in the fit.
    return choices.best_fit(truth, Z, options)[-Z.shape[1] :]


def _infer_one_term(
    cell: Cell, truth: Truth, y: Floats, selector: Any, options: Given
) -> pd.DataFrame:
    """Return one row of the table that `infer` would give, without the cost of the others.

    It is a kept term's row, or else one drawn at random. With a "clear" signal it has three more
    values. `found` is the share of the real effects that were selected and significant. `nulls`
    counts the selected terms with no effect that were tested, and `false` those that were rejected.

    In a "split" variant the row has a Wald interval from the half of the information that the
    selector did not see. The split is by added noise if `randomize` is set, and otherwise by rows.
    """
    is_split = cell.variant.startswith("split")
    splits_rows = is_split and "randomize" not in options
    half = len(y) // 2
    selecting_rows = slice(half) if splits_rows else slice(None)
    testing_rows = slice(half, None) if splits_rows else slice(None)
    analysis_plan = _make_plan(truth.X[selecting_rows], y[selecting_rows], selector, options)
    if not analysis_plan.targets:
        return pd.DataFrame()
    # The plan's `targets` describe the coefficients that are reported, and not their true values.
    # These are the names of the selected columns, one for each line.
    names = analysis_plan.targets.design.names
    lines = analysis_plan.lines
    seed = options["seed"]
    # Keep the tolerance, but take the default limit on the Monte Carlo draws.
    precision = Precision(analysis_plan.method.precision.tolerance)
    method = replace(analysis_plan.method, precision=precision)
    if splits_rows:
        Z = truth.X[:, [int(name.removeprefix("x")) for name in names]]
        lines = _lines_without_selection(Z[testing_rows], y[testing_rows], options)

    @cache
    def row(j: int) -> dict[str, Any]:
        """Return the row of the j-th selected column."""
        if not is_split:
            selective = row_of(method, lines[j], LEVEL, seed)[0]
            warnings = [selective["warning"], analysis_plan.warnings.get(names[j], "")]
            return with_status(selective, warnings)
        wald = splitting.by_rows(lines[j]) if splits_rows else splitting.by_noise(method, lines[j])
        return wald | {"term": names[j], "status": "ok"}

    kept = options.get("keep")
    scored = names.index(kept[0]) if kept else int(stream(seed, "term").integers(len(lines)))
    if splits_rows:
        tested = replace(truth, X=truth.X[testing_rows], eta=truth.eta[testing_rows])
        target = float(_targets(tested, Z[testing_rows], options)[scored])
    else:
        target = _target(truth, analysis_plan, names[scored], options)
    scores = {"target": target}
    if is_split:  # an interval from all the information would be shorter by sqrt(2)
        scores["usual_length"] = (row(scored)["ci_high"] - row(scored)["ci_low"]) / np.sqrt(2)

    if cell.signal == "clear":
        real = [f"x{k}" for k in truth.shape.real_columns]
        sought = kept or real
        # This is the option `target`. The lines of "adjusted" are costly, so test only some.
        if analysis_plan.details.target == "adjusted":
            sought = list(stream(seed, "real").permutation(sought)[:MOST_TESTED])
        p_values = [row(names.index(name))["p_value"] for name in sought if name in names]
        scores["found"] = sum(p < 1 - LEVEL for p in p_values) / len(sought)

        # The scored column comes first, since its row is needed anyway.
        shuffled = stream(seed, "nulls").permutation(len(names))
        order = dict.fromkeys([scored, *shuffled])
        nulls = [k for k in order if names[k] not in real][:MOST_TESTED]
        scores["nulls"] = len(nulls)
        scores["false"] = sum(row(k)["p_value"] < 1 - LEVEL for k in nulls)
    return pd.DataFrame([row(scored) | scores])


def _target(truth: Truth, analysis_plan: Plan, name: str, options: Given) -> float:
    """Return the target of a selected column, in the model that the plan fitted for it."""
    # Only the shape "confounded" has `extra`. It is run with no signal, so that effect is 0.
    if truth.shape.extra:  # a confounded treatment's target is its true effect
        return 0.0
    if truth.shape.arms:  # with no intercept, an arm's coefficient is its own linear predictor
        return float(truth.eta[truth.X[:, int(name.removeprefix("x"))].argmax()])
    assert analysis_plan.targets
    fit = next(
        candidate
        for candidate in analysis_plan.targets.fits
        if name in [target.name for target in candidate.model.targets]
    )
    # A column with an infinite estimate is left out of `fit.model`, and a fixed part of the linear
    # predictor, `fit.limit`, takes its place. The target is that of the fit with all the columns.
    columns = fit.design.names if np.any(fit.limit) else fit.model.names
    Z = np.column_stack([fit.design.column(column) for column in columns])
    return float(_targets(truth, Z, options)[columns.index(name)])


def _lines_without_selection(Z: Floats, y: Floats, options: Given) -> list[Line]:
    """Return the lines of the model that has all the columns of Z, and no other."""
    # Screening for as many columns as there are selects them all.
    return _make_plan(Z, y, Screen(Z.shape[1]), options).lines


def _test_factor(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Add a factor with no effect to X, and return the one-row table of its test as a whole.

    This is its row of `Result.terms`, found without the cost of each coefficient's interval. There
    is no row if the factor is not selected.
    """
    # The levels go to the rows in turn, or to whole groups if the shape has groups.
    units = np.arange(len(y)) if truth.shape.groups is None else truth.shape.groups
    frame = pd.DataFrame(truth.X).assign(factor=pd.Categorical(units % LEVELS))
    analysis_plan = _make_plan(frame, y, selector, options)
    # `owners` has the term of each row of the plan's table.
    (factor_rows,) = np.nonzero([term == "factor" for term in analysis_plan.owners])
    if not len(factor_rows):
        return pd.DataFrame()
    test = group_test(analysis_plan, factor_rows, "factor", options["seed"], silent)[0]
    new_names = {"p_value": "term_p_value", "naive_p_value": "naive_term_p_value"}
    return pd.DataFrame([test]).rename(columns=new_names).assign(term="factor")


def shard(cell: Cell, seed: int, indices: Sequence[int]) -> list[dict[str, Any]]:
    """Return the rows of these replicates.

    If the cell checks the joint confidence set, each data set's rows also hold the joint p-value of
    its targets, selective and naive, and whether the set was flagged.
    """
    rows = [row for index in indices for row in replicate(cell, seed, index)]
    if not cell.joint:
        return rows
    # The rows of each data set that got an answer, by its replicate and its attempt.
    data_sets: dict[tuple[int, int], list[dict[str, Any]]] = {}
    for row in rows:
        if row["status"] != "refused":
            data_sets.setdefault((row["replicate"], row["attempt"]), []).append(row)
    tasks = [_joint_task(cell, seed, index, attempt) for index, attempt in data_sets]
    fits = fit_all(tasks)
    for data_set_rows, (task, task_seed), fit in zip(data_sets.values(), tasks, fits, strict=True):
        joint = JointSet.of(task, fit, LEVEL, task_seed)
        # The set covers the true values if their p-value is above 1 - LEVEL. The naive p-value is
        # the chi-squared or F tail at their squared whitened distance from the estimate.
        point = joint.whiten(np.array([row["target"] for row in data_set_rows]))
        for row in data_set_rows:
            row["joint_p_value"] = joint.p_values(point[None])[0]
            row["naive_joint_p_value"] = tail(point @ point, len(point), joint.degrees_of_freedom)
            row["joint_flagged"] = float(joint.is_doubtful)
    return rows


def _joint_task(cell: Cell, seed: int, index: int, attempt: int) -> tuple[Task, int]:
    """Return the task and the seed of the flow that `infer(joint=True, recipe="light")` trains."""
    truth, y, options = _data_set(cell, seed, index, attempt)
    selector = SELECTORS[cell.selector].built_in()
    task = _make_plan(truth.X, y, selector, options | {"recipe": "light"}).task
    assert task
    return joint_task(task, LEVEL, options["seed"])
