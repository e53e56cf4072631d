"""`result.table`: a row for each selected column."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import Details
from flowcarve.analysis.options import Options
from flowcarve.analysis.result import Result
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.progress import SURVEY, Progress
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import Task, refit_until_calibrated
from flowcarve.inference import null_laws
from flowcarve.inference.adaptive import Survey
from flowcarve.inference.precision import Precision
from flowcarve.inference.table import COLUMNS, coefficient, survey_of
from flowcarve.inference.trial import check_not_too_rare

MAX_PROBES = 20  # by default, times the recipe's probes


def coefficient_table(task: Task, details: Details, options: Options, report: Progress) -> Result:
    fit, checks, seed = None, None, options.seed
    precision = Precision(options.tolerance, options.max_probes or MAX_PROBES * task.recipe.probes)
    problem, lines = task.problem, task.problem.model.lines
    if not problem.exact:
        check_not_too_rare(problem, precision.max_probes, stream(seed, "trial"))
    if details.method == "flow":
        fit, checks = refit_until_calibrated(task, task.fit(seed, report), seed, report)
        details = replace(details, training=fit.flow.history)
        details = details.with_sampler("flow", fit.samples.sampler)
    report("inference", 0)
    surveys = _surveys(task, precision, seed, report)
    # The longest start first, so that no thread is left with one at the end.
    order = sorted(range(len(lines)), key=lambda j: -surveys[j].wanted.count if surveys else j)
    done = _shares_done([surveys[j] for j in order if surveys], len(lines))
    if surveys:
        report("inference", done[0])
    elif not problem.selector.batched and len(lines) > 2:
        # The first term also starts the workers, so the time to go is judged without it.
        done = np.append(0, np.linspace(0, 1, len(lines)))
    answers = in_threads(
        lambda j: coefficient(
            problem, lines[j], precision, options.level, seed, fit, checks, surveys.get(j)
        ),
        order,
        task.threads,
    )
    found = {}
    for j, answer in zip(order, answers, strict=True):
        found[j] = answer
        report("inference", done[len(found)])
    rows = [found[j][0] for j in range(len(lines))]
    laws = {
        line.name: null_laws.of_line(problem.model, line, law)
        for j, line in enumerate(lines)
        if (law := found[j][1])
    }
    return Result(pd.DataFrame(rows, columns=COLUMNS), details, _null_laws=laws)


def _surveys(task: Task, precision: Precision, seed: int, report: Progress) -> dict[int, Survey]:
    """All come first, since one term can need ten times the probes of another."""
    lines = () if task.problem.exact else task.problem.model.lines
    survey = partial(survey_of, task.problem, precision=precision, seed=seed)
    surveys = {}
    if lines:
        report(SURVEY, 0)
    for j, found in enumerate(in_threads(survey, lines, task.threads)):
        surveys[j] = found
        report(SURVEY, len(surveys) / len(lines))
    return surveys


def _shares_done(surveys: list[Survey], count: int) -> Floats:
    """Of the selector's calls: after the surveys, and then after each row."""
    later = [survey.wanted.count for survey in surveys] or [1] * count
    calls = np.cumsum([sum(survey.spent for survey in surveys), *later])
    return np.asarray(calls / calls[-1])
