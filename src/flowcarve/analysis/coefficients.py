"""`result.table`: a row for each selected column."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import Details
from flowcarve.analysis.methods import Approach
from flowcarve.analysis.options import Options
from flowcarve.analysis.result import Result
from flowcarve.core.progress import Progress
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import refit_until_calibrated
from flowcarve.inference import null_laws
from flowcarve.inference.table import COLUMNS, row_of


def coefficient_table(
    how: Approach, details: Details, options: Options, report: Progress
) -> Result:
    fit, checks, seed, lines = None, None, options.seed, how.model.lines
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
    return Result(table, details, _null_laws=pictures)
