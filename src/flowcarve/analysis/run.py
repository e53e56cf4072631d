"""One analysis of a user's data, through the same stages as the studies."""

from dataclasses import replace

import joblib
from threadpoolctl import threadpool_limits

from flowcarve.analysis.answer import coefficient_table, noted, with_extras, with_terms
from flowcarve.analysis.findings import table_of
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Plan
from flowcarve.analysis.select import select
from flowcarve.core.arrays import stream
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import announce, progress_bar
from flowcarve.data.dataset import Dataset
from flowcarve.flows.recipes import RECIPES
from flowcarve.hypotheses.tester import HypothesisTester
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import COLUMNS, with_status
from flowcarve.result.regression import Result
from flowcarve.selection.base import Procedure
from flowcarve.selection.event import FIXED_CHOICE, IGNORES_Y


def analyse(procedure: Procedure, dataset: Dataset, options: Options) -> Result:
    # Small matrix products lose by threads; the cores go to whole lines or responses instead.
    with threadpool_limits(1), progress_bar(options.progress) as report:
        report("selection", 0)
        selected = select(procedure, dataset, options)
        report("selection", 1)
        if not (how := selected.approach):
            return Result(
                table_of([], COLUMNS), selected.details, _tester=HypothesisTester(selected, options)
            )
        if options.progress:
            _announce(how, options)
        try:
            result = coefficient_table(how, selected.details, options, report)
        except RareSelectionError as error:
            raise RareSelectionError(f"{error}{_never_rare(how, options)}") from None
        result = _flagged(result, selected.warnings)
        result = with_terms(result, how, selected.design.terms, options.seed, report)
        # Only a coarse scan leaves an error. If a twin did all the scanning, none was needed.
        is_rough = result.table.probes.any() or result.terms.p_error.any()
        if is_rough and isinstance(how.method, Scanning):
            result = replace(result, details=replace(result.details, exact=False, coarse=True))
        if how.task:
            result = with_extras(result, how.task, options, report)
        if not selected.details.simultaneous and not selected.event.ever_changes(
            selected.setting.dataset.data, stream(options.seed, "responsive")
        ):
            result = noted(result, IGNORES_Y)
            # Keeping every column is no choice. A fixed part of them may have been chosen from y.
            if procedure._is_users and not set(dataset.data.X.names) <= set(selected.design.names):
                result = _flagged(result, fixed := dict.fromkeys(result.table.term, FIXED_CHOICE))
                result = replace(result, terms=result.terms.assign(status="check"))
                selected = replace(selected, warnings=selected.warnings | fixed)
        return replace(result, _tester=HypothesisTester(selected, options))


def _announce(how: Plan, options: Options) -> None:
    calls = sum(how.method.calls(line)[1] for line in how.lines)
    for wanted in (options.method == "flow", options.joint, options.global_test):
        if wanted:
            calls += RECIPES["light"].total
    if options.mle and how.task:
        calls += how.task.recipe.probes
    seconds_a_call = how.method.event.selector.cost.seconds_a_call
    announce(int(calls), seconds_a_call, joblib.effective_n_jobs(options.jobs), how.method.advice)


def _never_rare(how: Plan, options: Options) -> str:
    selector = how.method.event.selector
    if selector.random:
        return ""
    if not selector.is_users_own or options.kind.is_linear:
        return ' method="direct" is never too rare.'
    return f" A built-in selector is never too rare: use {selector.cost.built_in_like}."


def _flagged(result: Result, warnings: dict[str, str]) -> Result:
    """With a further warning for each of these rows of the table."""
    table = result.table.copy()
    for row in table[table.term.isin(warnings)].itertuples():
        new = with_status(row._asdict(), [row.warning, warnings[row.term]])
        table.loc[row.Index, ["status", "warning"]] = new["status"], new["warning"]
    return replace(result, table=table)
