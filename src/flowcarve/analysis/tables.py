"""A result's tables: a row for each selected column, and a test of each term given the others."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import TERM_COLUMNS, Details
from flowcarve.analysis.long_intervals import why_long
from flowcarve.analysis.methods import Approach
from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Ints, seed_for
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.core.progress import Progress
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import refit_until_calibrated
from flowcarve.inference import null_laws
from flowcarve.inference.groups import RayTest
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.table import COLUMNS, row_of
from flowcarve.result.regression import Result


def coefficient_table(
    how: Approach, details: Details, options: Options, report: Progress
) -> Result:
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
    if not (spent.any() or method.event.selector.batched) and len(lines) > 2:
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
    result: Result, how: Approach, owners: tuple[str, ...], seed: int, report: Progress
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
    how: Approach, own: Ints, term: str, seed: int, report: Progress
) -> tuple[dict[str, Any], NullLaw]:
    """The test of a term that has the rows `own` of the table."""
    if not how.test:
        raise FlowcarveError("This family has no test of several coefficients.")
    lines = how.terms[term]
    test, law = how.test(term, lines, seed_for(seed, own), report)
    is_doubtful = any(line.model.cautions(line) for line in lines)
    return {**test, "status": "check" if is_doubtful else "ok"}, law
