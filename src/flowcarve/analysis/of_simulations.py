"""One analysis of a model that can only be simulated: sample, train, and infer from the flow."""

import hashlib
from dataclasses import asdict, dataclass, replace
from itertools import chain
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.extras import with_extras
from flowcarve.analysis.findings import TERM_COLUMNS, Details
from flowcarve.analysis.options import Options
from flowcarve.analysis.progress import progress_bar
from flowcarve.analysis.result import Result
from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.progress import Progress, silent
from flowcarve.data.experiment import Experiment
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.flows.selective import Member, learn
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.learnt import LearntLaw, check
from flowcarve.inference.table import COLUMNS, status
from flowcarve.models.base import Line
from flowcarve.models.simulated import SimulatedModel
from flowcarve.sampling.along import LineDraws, along
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

HELD_OUT = 0.12  # share of the draws
ROUGH = 0.06  # a p-value's error is flagged above this times sqrt(max(p, 0.05))
ADVICE = "raise simulations, or use a statistic that is nearer to normal"
SIDES = "below", "above"
OPEN = "The interval of {} is open {}: no value is rejected as far as {:.3g}, {}."
UPPER_BOUND = "The p-value of {} is an upper bound, since the simulations can show none smaller."
NO_TEST = "There is no test of {}, since its null, {:g}, is outside its bounds. Give another null."


@dataclass(frozen=True)
class Learnt:
    """What was learnt of one parameter, and the draws that it was learnt from."""

    line: Line
    members: list[Member]
    draws: LineDraws
    checks: Diagnostics

    def laws(self, known: LineLaw = UNSELECTED) -> tuple[LearntLaw, LearntLaw]:
        """Given the selection, and before it."""
        return LearntLaw.both(self.members, self.draws, self.line.shift(0.0), known)


class Accepted(ColumnSelector):
    """A simulated model's response already says whether it was selected."""

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return Y.astype(int)


def learn_lines(
    model: SimulatedModel, lines: list[Line], count: int, seed: int, report: Progress = silent
) -> list[Learnt]:
    drawn = [along(model, line, count, stream(seed, "line", line.name), report) for line in lines]
    cuts = [int(HELD_OUT * len(draws)) for draws, _ in drawn]
    trained = [draws.take(slice(cut, None)) for (draws, _), cut in zip(drawn, cuts, strict=True)]
    report("training", 0)
    learnt = []
    for j, members in enumerate(learn(trained, seed)):
        draws, rate = drawn[j]
        checks = check(members, trained[j], draws.take(slice(cuts[j])), rate)
        learnt.append(Learnt(lines[j], members, trained[j], checks))
    report("training", 1)
    return learnt


def analyse_simulations(experiment: Experiment, null: Any, count: int, options: Options) -> Result:
    nulls, seed = experiment.ranges.nulls(null), options.seed
    experiment.check()
    with threadpool_limits(1), progress_bar(options.progress) as report:
        report("finding the estimate", 0)
        model = SimulatedModel(experiment, stream(seed, "estimate"))
        report("finding the estimate", 1)
        lines = [model.line(replace(each, null=nulls[each.name])) for each in model.targets]
        learnt = learn_lines(model, lines, count, seed, report)
        rows, notes = zip(
            *(row_and_notes(each, model, options.level) for each in learnt), strict=True
        )
        details = _details(model, nulls, count, options).with_notes(*chain(*notes))
        table = pd.DataFrame(rows, columns=COLUMNS)
        terms = table.assign(df=1, statistic=[line.shift(0.0) ** 2 for line in lines])
        details = replace(details, training=learnt[0].members[0].deciding.history)
        result = Result(table, details, terms=terms[TERM_COLUMNS])
        if len(lines) < 2:
            return result
        problem = Problem(model, Event(Accepted(np.ones((1, 1))), np.ones(1, dtype=int)))
        recipe = replace(RECIPES["default"], max_draws=4 * count)
        return with_extras(result, Task(problem, recipe), options, report)


def row_and_notes(
    learnt: Learnt, model: SimulatedModel, level: float
) -> tuple[dict[str, Any], list[str]]:
    line, (law, before) = learnt.line, learnt.laws()
    null, bounds, ends = line.shift(0.0), model.shifts(line), law.interval(level)

    def value(shift: float) -> float:
        return line.value(shift) + line.target.null

    row = dict.fromkeys(COLUMNS, nan) | asdict(learnt.checks) | {"term": line.name, "probes": 0}
    row["estimate"] = value(before.median())
    row["ci_low"], row["ci_high"] = map(value, ends)
    row["naive_ci_low"], row["naive_ci_high"] = map(value, before.interval(level))
    row["ci_low_error"], row["ci_high_error"] = (line.error * law.end_error(end) for end in ends)
    notes, judged = [], list(filter(isfinite, ends))
    for side, end, edge, bound in zip(SIDES, ends, law.shifts[[0, -1]], bounds, strict=True):
        if not isfinite(end):
            at_bound = abs(edge - bound) < 0.01
            why = "its bound" if at_bound else "beyond which simulations cannot judge"
            notes.append(OPEN.format(line.name, side, value(edge), why))
    if bounds[0] <= null <= bounds[1]:
        row["p_left"], row["p_right"] = law.sides(null)
        row["p_value"] = row["flow_p_value"] = law.p_value(null)
        row |= {"p_error": law.p_error(null), "naive_p_value": before.p_value(null)}
        notes += [UPPER_BOUND.format(line.name)] * law.is_bound(null)
        judged.append(null)
    else:
        notes.append(NO_TEST.format(line.name, line.target.null))
    warnings = learnt.checks.problems(ADVICE)
    if any(law.p_error(at) > ROUGH * max(law.p_value(at), 0.05) ** 0.5 for at in judged):
        warnings.append("the flow's numerical error is large: raise simulations")
    return row | status(warnings), notes


def _details(
    model: SimulatedModel, nulls: dict[str, float], count: int, options: Options
) -> Details:
    experiment, ranges = model.experiment, model.experiment.ranges
    details = Details(
        kind="simulated",
        family="gaussian",
        method="flow",
        exact=False,
        level=options.level,
        seed=options.seed,
        rows=count,
        columns=len(ranges.names),
        intercept=False,
        event=f"the selection's returning {' '.join(str(experiment.choice).split())[:60]}",
        sigma=None,
        sigma_source="",
        randomize=0.0,
        meaning="a parameter of the simulator",
        classes=(),
        notes=(),
        version=__version__,
        data_sha256=hashlib.sha256(experiment.observed.tobytes()).hexdigest(),
        samplers={"flow": "rejection"},
        owners=ranges.reported,
        nuisances=ranges.names[: ranges.nuisances],
        nulls=nulls,
    )
    if model.gaps.any():
        return details.with_notes("The statistic takes few values, so these are mid-p-values.")
    return details
