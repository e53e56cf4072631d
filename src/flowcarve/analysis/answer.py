"""A result's tables: a row for each selected column, and a test of each term given the others.

What is inferred of all the terms at once: the MLE, the global test and the joint set.

Each may fail without costing the table. A note then says why.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import TERM_COLUMNS, Details
from flowcarve.analysis.long_intervals import why_long
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Plan
from flowcarve.core.arrays import Ints, seed_for, stream
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.core.progress import Progress
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference import null_laws
from flowcarve.inference.groups import RayTest
from flowcarve.inference.joint import JointSet, joint_task
from flowcarve.inference.mle import simulated_mle
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import global_test, null_task
from flowcarve.inference.table import COLUMNS, row_of
from flowcarve.models.protocols import Nulls
from flowcarve.result.joint import Joint
from flowcarve.result.regression import Result


def coefficient_table(how: Plan, details: Details, options: Options, report: Progress) -> Result:
    fit, checks, seed, lines = None, None, options.seed, how.lines
    how.method.check(lines, seed)
    if how.task and options.method == "flow":
        fit, checks = refit_until_calibrated(how.task, how.task.fit(seed, report), seed, report)
        details = replace(details, training=fit.flow.history)
        details = details.with_sampler("flow", fit.samples.sampler)
    report("inference", 0)
    method = how.method.planned(lines, seed, how.threads, report)
    # The longest start first, so that no thread is left with one at the end.
    order = sorted(lines, key=lambda line: -method.calls(line)[1])
    spent, to_go = np.array([method.calls(line) for line in order], dtype=float).T
    if not (spent.any() or method.event.selector.cost.is_batched) and len(lines) > 2:
        to_go[0] = 0  # the first line also starts the workers, so the clock starts again after it
    done = np.cumsum([spent.sum(), *to_go]) / (spent.sum() + to_go.sum())
    report("inference", done[0])
    work = partial(row_of, method, level=options.level, seed=seed, fit=fit, checks=checks)
    rows, laws = {}, {}
    for line, (row, law) in zip(order, in_threads(work, order, how.threads), strict=True):
        rows[line], laws[line] = row, law
        report("inference", done[len(rows)])
    pictures = {line.name: null_laws.of_line(line, law) for line in lines if (law := laws[line])}
    table = pd.DataFrame([rows[line] for line in lines], columns=COLUMNS)
    details = details.with_notes(*why_long(how, table, [laws[line] for line in lines]))
    details = replace(details, widened=details.hybrid)
    return Result(table, details, _null_laws=pictures)


def with_terms(
    result: Result, how: Plan, owners: tuple[str, ...], seed: int, report: Progress
) -> Result:
    """`owners` names the term of each row of the table."""

    def tested(term: str) -> tuple[dict[str, Any], NullLaw | None, str]:
        """Its row, its law and any note."""
        (own,) = np.nonzero([owner == term for owner in owners])
        named = {"term": term, "df": len(how.terms[term])}
        if named["df"] == 1:
            found = result.table.iloc[own[0]]
            (line,) = how.terms[term]
            estimate, error = line.model.classical(line)
            row = found.to_dict() | {"statistic": (estimate / error) ** 2} | named
            return row, result._null_laws.get(found.term), ""  # it has no law after a tie
        try:
            row, law = group_test(how, own, term, seed, report)
        except TieError as tie:
            row = {"p_value": 1.0, "p_error": 0.0, "status": "check"}
            return row | named, None, f"Check the term {term}: {tie}."
        except FlowcarveError as error:
            return (
                {"status": "check"} | named,
                None,
                f"There is no test of the term {term}. {error}",
            )
        return row | named, law, ""

    threads = how.threads if isinstance(how.test, RayTest) else 1  # a rank spreads its own draws
    rows, laws, notes = zip(*in_threads(tested, dict.fromkeys(owners), threads), strict=True)
    return replace(
        result,
        details=result.details.with_notes(*filter(None, notes)),
        terms=pd.DataFrame(list(rows), columns=TERM_COLUMNS),
        _null_laws=result._null_laws
        | {r["term"]: law for r, law in zip(rows, laws, strict=True) if law},
    )


def group_test(
    how: Plan, own: Ints, term: str, seed: int, report: Progress
) -> tuple[dict[str, Any], NullLaw]:
    """The test of a term that has the rows `own` of the table."""
    if not how.test:
        raise FlowcarveError("This family has no test of several coefficients.")
    lines = how.terms[term]
    test, law = how.test(term, lines, seed_for(seed, own), report)
    is_doubtful = any(line.model.cautions(line) for line in lines)
    return {**test, "status": "check" if is_doubtful else "ok"}, law


MLE_CALLS = 4  # times the recipe's probes
SLOW_CHAINS = 0.5  # a correlation between their first and last draws above this is flagged
ROUGH_MLE = 0.25  # a numerical error above this share of the standard error is flagged
UNFIT = (
    "Check the {}: it takes the selected terms to fit the response, and they do not. Select more "
    "generously."
)


def with_extras(result: Result, task: Task, options: Options, report: Progress) -> Result:
    extras = [
        (options.mle, "selective MLE", _with_mle),
        (options.global_test, "global test", _with_global_test),
        (options.joint, "joint set", _with_joint),
    ]
    for wanted, name, add in extras:
        try:
            result = add(result, task, options, report) if wanted else result
        except FlowcarveError as error:
            result = noted(result, f"There is no {name}. {error}")
    if (left_out := task.problem.model.left_out) and left_out.matters:
        for name, found in (("selective MLE", result.mle), ("joint set", result.joint)):
            result = result if found is None else noted(result, UNFIT.format(name))
    return result


def _with_mle(result: Result, task: Task, options: Options, report: Progress) -> Result:
    report("MLE", 0)
    calls, rng = MLE_CALLS * task.recipe.probes, stream(options.seed, "mle")
    mle = simulated_mle(task.problem, calls, task.sampler, rng, task.threads)
    report("MLE", 1)
    table = pd.DataFrame(mle.columns(task.problem.model, options.level))
    result = replace(result, mle=table, details=result.details.with_sampler("mle", mle.sampler))
    if mle.memory > SLOW_CHAINS:
        text = (
            "Check the selective MLE: the chains mix slowly in this selection's region, so it may "
            "be off by far more than its numerical error."
        )
        return noted(result, text + _more_draws(task.recipe))
    if (rough := table.numerical_error > ROUGH_MLE * table.std_error).any():
        text = f"The selective MLE of {', '.join(table.term[rough])} has a large numerical error."
        return noted(result, text + _more_draws(task.recipe))
    return result


def _with_global_test(result: Result, task: Task, options: Options, report: Progress) -> Result:
    model = task.problem.model
    assert isinstance(model, Nulls)
    null = model.null(model.targets)
    at_null, seed = null_task(task, null, options.seed)
    fit = at_null.fit(seed, report)
    details = result.details.with_sampler("global_test", fit.samples.sampler)
    return replace(result, global_test=global_test(fit, null), details=details)


def _with_joint(result: Result, task: Task, options: Options, report: Progress) -> Result:
    around, seed = joint_task(task, options.level, options.seed)
    fit = around.fit(seed, report)
    found = JointSet.of(around, fit, options.level, seed)
    details = result.details.with_sampler("joint", found.sampler)
    details = replace(details, training=details.training or fit.flow.history)
    result = replace(result, joint=Joint(found), details=details)
    if (widening := found.widening) and widening.factors.max() > 1:
        text = (
            f"Towards 0 the joint set is widened by up to {widening.factors.max() ** 0.5 - 1:.0%}, "
            f"since its flow alone covered as little as {widening.coverages.min():.0%} there."
        )
        result = noted(result, text)
    if found.is_doubtful:
        text = (
            f"Check the joint set: it covers only {found.held_out_coverage:.0%} of held-out "
            "draws, so it may be too small."
        )
        return noted(result, text + _more_draws(task.recipe))
    return result


def noted(result: Result, note: str) -> Result:
    return replace(result, details=result.details.with_notes(note))


def _more_draws(recipe: Recipe) -> str:
    if recipe.samples < RECIPES["default"].samples:
        return ' recipe="default" draws more.'
    return " A selector that keeps fewer terms would help."
