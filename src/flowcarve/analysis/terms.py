"""`result.terms`: one test for each term, of all its selected columns given the other terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.extras import noted, null_task
from flowcarve.analysis.findings import TERM_COLUMNS
from flowcarve.analysis.options import Options
from flowcarve.analysis.result import Result
from flowcarve.core import lengths
from flowcarve.core.arrays import Ints, seed_for, stream
from flowcarve.core.progress import Progress
from flowcarve.errors import FlowcarveError, TieError
from flowcarve.flows.fitting import Task
from flowcarve.inference import null_laws
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.precision import FINEST
from flowcarve.inference.pullback import global_test, plain_rank
from flowcarve.inference.rays import ray_test
from flowcarve.sampling.rejection import FEWEST

MOST_DRAWS = 100_000
Test = tuple[dict[str, Any], NullLaw]


def with_terms(
    result: Result, task: Task, owners: tuple[str, ...], options: Options, report: Progress
) -> Result:
    """`owners` names the term of each row of the table."""
    model, rows, laws = task.problem.model, [], dict(result._null_laws)
    for term in dict.fromkeys(owners):
        (own,) = np.nonzero([owner == term for owner in owners])
        row = {"term": term, "df": len(own)}
        if len(own) == 1:
            found = result.table.iloc[own[0]]
            if found.term in laws:  # it has none after a tie
                laws[term] = laws[found.term]
            row |= found[["p_value", "naive_p_value", "p_error", "status"]].to_dict()
            rows.append(row | {"statistic": model.classical(model.lines[own[0]]).shift(0.0) ** 2})
            continue
        try:
            test, laws[term] = group_test(task, own, term, options, report)
        except TieError as tie:
            result = noted(result, f"Check the term {term}: {tie}.")
            rows.append(row | {"p_value": 1.0, "p_error": 0.0, "status": "check"})
            continue
        except FlowcarveError as error:
            result = noted(result, f"There is no test of the term {term}. {error}")
            rows.append(row | {"status": "check"})
            continue
        rows.append(row | test)
    return replace(result, terms=pd.DataFrame(rows, columns=TERM_COLUMNS), _null_laws=laws)


def group_test(task: Task, own: Ints, term: str, options: Options, report: Progress) -> Test:
    """The test of a term whose columns are the rows `own` of the table."""
    model, seed = task.problem.model, seed_for(options.seed, own)
    lines = [model.lines[j] for j in own]
    columns = np.array([line.index for line in lines])
    if task.problem.exact:
        test, law = _by_ray(task, columns, term, seed)
    else:
        test, law = _by_rank(task, columns, options, seed, report)
    doubts = model.cautions() or any(model.line_cautions(line) for line in lines)
    return test | {"status": "check" if doubts else "ok"}, law


def _by_ray(task: Task, columns: Ints, term: str, seed: int) -> Test:
    ray = task.problem.model.ray(columns, term)
    pieces, p_value, error = ray_test(task.problem, ray, stream(seed))
    squared = float(ray.length()) ** 2
    test = {
        "statistic": squared / ray.size,
        "p_value": p_value,
        "naive_p_value": lengths.tail(squared, ray.size, ray.freedom),
        "p_error": error,
    }
    return test, null_laws.of_ray(ray, pieces)


def _by_rank(task: Task, columns: Ints, options: Options, seed: int, report: Progress) -> Test:
    """Rank the length of the term's scores among simulated selections.

    With method="flow" it is the length of their pullback, which has less power.
    """
    model = task.problem.model.group(columns)
    null, seed = null_task(replace(task, problem=replace(task.problem, model=model)), seed)
    if options.method == "flow":
        fit = null.fit(seed, report)
        drawn, p_value, count = (
            fit.samples,
            global_test(fit, model).p_value,
            len(fit.held_out_lengths),
        )
    else:
        wanted = int(np.clip(max(options.tolerance, FINEST) ** -2, FEWEST, MOST_DRAWS))
        plan = replace(null.recipe, samples=0, validation=0, held_out=wanted)
        drawn = replace(null, recipe=plan).sample(seed, report)
        p_value, count = plain_rank(drawn, model), len(drawn.statistic)
    scores = model.null_scores()
    test = {
        "statistic": scores @ scores / len(columns),
        "p_value": p_value,
        "naive_p_value": model.naive_global_p(),
        "p_error": np.sqrt(p_value * (1 - p_value) / count),
    }
    return test, null_laws.of_draws(drawn.statistic, scores, model.freedom)
