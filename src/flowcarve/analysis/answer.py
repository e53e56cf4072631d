"""The fourth step: compute the p-values and intervals that a `Plan` describes.

The table has a row for each selected column, from the selective law on that column's line. Each
term then gets one test of all its columns. Any extras come last: the selective MLE, the global test
and the joint confidence set. An extra may fail without costing the table, and a note then says why.

A null law is a statistic's density at the null, which is kept for plots. A tie is a selection that
changes at the observed point itself, and so leaves no selective law. A note is a remark on the
whole result, and a warning belongs to one row of the table.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd

from flowcarve.analysis.findings import TERM_COLUMNS, Findings, table_of
from flowcarve.analysis.long_intervals import why_long
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Extra, Plan
from flowcarve.core.arrays import Floats, Ints, seed_for, stream
from flowcarve.core.errors import FlowcarveError, RareSelectionError, TieError
from flowcarve.core.progress import Progress, announce, progress_bar
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference import null_laws
from flowcarve.inference.joint import JointSet, joint_task
from flowcarve.inference.methods import Method
from flowcarve.inference.mle import simulated_mle
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import global_test, null_task
from flowcarve.inference.table import COLUMNS, COLUMNS_WITH_FLOW, row_of, table_of_rows, with_status
from flowcarve.models.base import Line
from flowcarve.models.protocols import Nulls
from flowcarve.selection.event import FIXED_CHOICE, IGNORES_Y

MLE_CALLS = 4  # the MLE's selector calls, in multiples of the recipe's Monte Carlo draws
SLOW_CHAINS = 0.5  # a correlation between their first and last draws above this is flagged
ROUGH_MLE = 0.25  # a numerical error above this share of the standard error is flagged
EXTRA_NAMES = {
    Extra.MLE: "selective MLE",
    Extra.GLOBAL_TEST: "global test",
    Extra.JOINT_SET: "joint set",
}
UNFIT = (
    "Check the {}: it takes the selected terms to fit the response, and they do not. Select more "
    "generously."
)


def answer(plan: Plan) -> Findings:
    """Return the table, the tests of the terms, and any extras."""
    if not plan.lines:
        return Findings(table_of([], COLUMNS), plan.details)
    if plan.options.progress:
        _announce_wait(plan)
    with progress_bar(plan.options.progress) as report:
        try:
            findings = _infer_columns(plan, report)
        except RareSelectionError as error:
            raise RareSelectionError(f"{error}{plan.advice_if_rare()}") from None
        findings = _add_warnings(findings, plan.warnings)
        findings = _test_terms(findings, plan, report)
        findings = _record_coarse_scan(findings, plan)
        if plan.task and plan.extras:
            findings = add_extras(findings, plan.task, plan.extras, plan.options, report)
    return _check_choice_can_change(findings, plan)


def _announce_wait(plan: Plan) -> None:
    """Say how long the work will take, if the selector is slow."""
    # `calls` gives a pair for a line: the selector calls made so far, and about those to come.
    calls = sum(plan.method.calls(line)[1] for line in plan.lines)
    # Each extra but the MLE trains a flow of its own.
    flows = plan.trains_flow + len(set(plan.extras) - {Extra.MLE})
    calls += flows * RECIPES["light"].total
    if plan.task and Extra.MLE in plan.extras:
        calls += plan.task.recipe.probes
    seconds_a_call = plan.method.event.selector.cost.seconds_a_call
    cores = joblib.effective_n_jobs(plan.options.jobs)
    announce(int(calls), seconds_a_call, cores, plan.method.advice)


# The table


def _infer_columns(plan: Plan, report: Progress) -> Findings:
    """Return findings whose table has a row for each of the plan's lines."""
    details = plan.details
    seed = plan.options.seed
    plan.method.check(plan.lines, seed)
    flow = None
    checks = None
    if plan.task and plan.trains_flow:
        flow, checks = refit_until_calibrated(plan.task, plan.task.fit(seed, report), seed, report)
        details = replace(details, training=flow.flow.history)
        details = details.with_sampler("flow", flow.samples.sampler)

    report("inference", 0)
    # Monte Carlo draws its pilot samples here, and so learns how many calls each line needs.
    method = plan.method.planned(plan.lines, seed, plan.threads, report)
    # The longest start first, so that no thread is left with one at the end.
    longest_first = sorted(plan.lines, key=lambda line: -method.calls(line)[1])
    shares = _shares_done(method, longest_first)
    report("inference", shares[0])
    infer_line = partial(
        row_of, method, level=plan.options.level, seed=seed, fit=flow, checks=checks
    )
    rows = {}
    laws = {}
    answers = in_threads(infer_line, longest_first, plan.threads)
    for line, (row, law) in zip(longest_first, answers, strict=True):
        rows[line] = row
        laws[line] = law
        report("inference", shares[len(rows)])

    columns = COLUMNS_WITH_FLOW if flow else COLUMNS
    table = table_of_rows([rows[line] for line in plan.lines], columns)
    details = details.with_notes(*why_long(plan, table, [laws[line] for line in plan.lines]))
    at_null = {
        line.name: null_laws.of_line(line, law) for line in plan.lines if (law := laws[line])
    }
    return Findings(table, replace(details, widened=details.hybrid), null_laws=at_null)


def _shares_done(method: Method, lines: list[Line]) -> Floats:
    """Return the share of the selector's calls that is made before any line, and after each."""
    spent, to_go = np.array([method.calls(line) for line in lines], dtype=float).T
    if not (spent.any() or method.event.selector.cost.is_batched) and len(lines) > 2:
        to_go[0] = 0  # the first line also starts the workers, so its time would mislead
    return np.asarray(np.cumsum([spent.sum(), *to_go]) / (spent.sum() + to_go.sum()))


def _add_warnings(findings: Findings, warnings: dict[str, str]) -> Findings:
    """Return the findings with a further warning for each of these columns."""
    table = findings.table.copy()
    for row in table[table.term.isin(warnings)].itertuples():
        flagged = with_status(row._asdict(), [row.warning, warnings[row.term]])
        table.loc[row.Index, ["status", "warning"]] = flagged["status"], flagged["warning"]
    return replace(findings, table=table, column_warnings=findings.column_warnings | warnings)


def _record_coarse_scan(findings: Findings, plan: Plan) -> Findings:
    """Mark a scan as inexact if it left a numerical error, as only a coarse one does.

    That is known only now, since a surrogate selector may have done all the scanning finely.
    """
    has_errors = findings.table.probes.any() or findings.terms.p_error.any()
    if not (plan.is_scan and has_errors):
        return findings
    return replace(findings, details=replace(findings.details, exact=False, coarse=True))


def _check_choice_can_change(findings: Findings, plan: Plan) -> Findings:
    """Add a note if no response changes a regression's selection."""
    selection = plan.selection
    if selection is None:
        return findings
    # A built-in selector can have just one choice only if it builds its own columns. Under any
    # other target it chooses among the candidates, though a shuffle of y may not show that.
    if not selection.is_users_own and findings.details.target != "selected":
        return findings
    data = selection.setting.dataset.data
    if selection.event.ever_changes(data, stream(plan.options.seed, "responsive")):
        return findings
    findings = findings.with_notes(IGNORES_Y)
    # To keep every column is no choice. A fixed part of them may have been chosen from y.
    keeps_every_column = set(data.X.names) <= {line.name for line in plan.lines}
    if keeps_every_column or not selection.is_users_own:
        return findings
    findings = _add_warnings(findings, dict.fromkeys(findings.table.term, FIXED_CHOICE))
    return replace(findings, terms=findings.terms.assign(status="check"))


# The tests of the terms


def _test_terms(findings: Findings, plan: Plan, report: Progress) -> Findings:
    """Return the findings with one test of all the columns of each term."""
    # `owners` has the term of each row of the table.
    terms = list(dict.fromkeys(plan.owners))
    threads = plan.threads if plan.is_scan else 1  # a test by rank spreads its own draws
    tests = in_threads(partial(_test_term, findings, plan, report), terms, threads)
    rows, laws, notes = zip(*tests, strict=True)
    at_null = {term: law for term, law in zip(terms, laws, strict=True) if law}
    return replace(
        findings.with_notes(*filter(None, notes)),
        terms=pd.DataFrame(list(rows), columns=TERM_COLUMNS),
        null_laws=findings.null_laws | at_null,
    )


def _test_term(
    findings: Findings, plan: Plan, report: Progress, term: str
) -> tuple[dict[str, Any], NullLaw | None, str]:
    """Return a term's row of the tests, its null law if it has one, and any note."""
    table_rows = np.flatnonzero([owner == term for owner in plan.owners])
    lines = plan.terms[term]
    name_and_size = {"term": term, "df": len(lines)}
    if len(lines) == 1:  # the column's own test is the term's
        column = findings.table.iloc[table_rows[0]]
        estimate, error = lines[0].model.classical(lines[0])
        row = column.to_dict() | {"statistic": (estimate / error) ** 2} | name_and_size
        return row, findings.null_laws.get(column.term), ""  # it has no law after a tie
    try:
        row, law = group_test(plan, table_rows, term, plan.options.seed, report)
    except TieError as tie:
        row = {"p_value": 1.0, "p_error": 0.0, "status": "check"}
        return row | name_and_size, None, f"Check the term {term}: {tie}."
    except FlowcarveError as error:
        note = f"There is no test of the term {term}. {error}"
        return {"status": "check"} | name_and_size, None, note
    return row | name_and_size, law, ""


def group_test(
    plan: Plan, table_rows: Ints, term: str, seed: int, report: Progress
) -> tuple[dict[str, Any], NullLaw]:
    """Return the test of a term of several columns, and its null law.

    The term's `table_rows` go into the seed, so that each term has its own random draws.
    """
    if not plan.term_test:
        raise FlowcarveError("This family has no test of several coefficients.")
    lines = plan.terms[term]
    test, law = plan.term_test(term, lines, seed_for(seed, table_rows), report)
    is_doubtful = any(line.model.cautions(line) for line in lines)
    return {**test, "status": "check" if is_doubtful else "ok"}, law


# The extras


def add_extras(
    findings: Findings, task: Task, extras: tuple[Extra, ...], options: Options, report: Progress
) -> Findings:
    """Return the findings with each of these extras, or with a note on why it failed."""
    adders = {
        Extra.MLE: _add_mle,
        Extra.GLOBAL_TEST: _add_global_test,
        Extra.JOINT_SET: _add_joint_set,
    }
    for extra in extras:
        try:
            findings = adders[extra](findings, task, options, report)
        except FlowcarveError as error:
            findings = findings.with_notes(f"There is no {EXTRA_NAMES[extra]}. {error}")
    # These are unselected columns without which the selected model does not fit the response.
    left_out = task.problem.model.left_out
    if left_out and left_out.matters:
        if findings.mle is not None:
            findings = findings.with_notes(UNFIT.format(EXTRA_NAMES[Extra.MLE]))
        if findings.joint is not None:
            findings = findings.with_notes(UNFIT.format(EXTRA_NAMES[Extra.JOINT_SET]))
    return findings


def _add_mle(findings: Findings, task: Task, options: Options, report: Progress) -> Findings:
    report("MLE", 0)
    calls = MLE_CALLS * task.recipe.probes
    rng = stream(options.seed, "mle")
    mle = simulated_mle(task.problem, calls, task.sampler, rng, task.threads)
    report("MLE", 1)
    table = pd.DataFrame(mle.columns(task.problem.model, options.level))
    details = findings.details.with_sampler("mle", mle.sampler)
    findings = replace(findings, mle=table, details=details)
    if mle.memory > SLOW_CHAINS:
        return findings.with_notes(
            "Check the selective MLE: the chains mix slowly in this selection's region, so it may "
            f"be off by far more than its numerical error. {_advice_on_draws(task.recipe)}"
        )
    is_rough = table.numerical_error > ROUGH_MLE * table.std_error
    if is_rough.any():
        return findings.with_notes(
            f"The selective MLE of {', '.join(table.term[is_rough])} has a large numerical error. "
            f"{_advice_on_draws(task.recipe)}"
        )
    return findings


def _add_global_test(
    findings: Findings, task: Task, options: Options, report: Progress
) -> Findings:
    model = task.problem.model
    assert isinstance(model, Nulls)
    null = model.null(model.targets)
    task_at_null, seed = null_task(task, null, options.seed)
    flow = task_at_null.fit(seed, report)
    details = findings.details.with_sampler("global_test", flow.samples.sampler)
    return replace(findings, global_test=global_test(flow, null), details=details)


def _add_joint_set(findings: Findings, task: Task, options: Options, report: Progress) -> Findings:
    task_near_estimate, seed = joint_task(task, options.level, options.seed)
    flow = task_near_estimate.fit(seed, report)
    joint = JointSet.of(task_near_estimate, flow, options.level, seed)
    details = findings.details.with_sampler("joint", joint.sampler)
    details = replace(details, training=details.training or flow.flow.history)
    findings = replace(findings, joint=joint, details=details)
    widening = joint.widening
    # The factors divide squared lengths, so the set widens by their square roots.
    if widening and widening.factors.max() > 1:
        findings = findings.with_notes(
            f"Towards 0 the joint set is widened by up to {widening.factors.max() ** 0.5 - 1:.0%}, "
            f"since its flow alone covered as little as {widening.coverages.min():.0%} there."
        )
    if joint.is_doubtful:
        findings = findings.with_notes(
            f"Check the joint set: it covers only {joint.held_out_coverage:.0%} of held-out "
            f"draws, so it may be too small. {_advice_on_draws(task.recipe)}"
        )
    return findings


def _advice_on_draws(recipe: Recipe) -> str:
    if recipe.samples < RECIPES["default"].samples:
        return 'recipe="default" draws more.'
    return "A selector that keeps fewer terms would help."
