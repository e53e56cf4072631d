"""The steps `select`, `plan` and `answer` for a model that can only be simulated.

The user gives a simulator with parameters theta, a statistic and a selection. Each reported
parameter has a line, along which its value varies. A shift is a place on that line, in standard
errors from the estimate. Simulations are made along the line, and flows learn from them the law of
the statistic given the selection. That law gives the p-value and the interval.

If several separate values of theta fit the observed statistic equally well, the range is split into
parts, one about each. Each part is learnt alone, and the answers are then joined.

An `Experiment` holds the user's functions and data, and its `Ranges` hold the parameters' names and
bounds. A line measures its parameter from the null value, so `line.shift(0.0)` is the null's shift.
An interval's end is open, and so infinite, if no value on that side is rejected.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain
from math import isfinite, nan
from typing import Any

import numpy as np
import pandas as pd

from flowcarve import __version__
from flowcarve.analysis.answer import add_extras
from flowcarve.analysis.findings import TERM_COLUMNS, Details, Findings
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Extra, extras_of
from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.number_text import interval_text
from flowcarve.core.progress import Progress, progress_bar, silent
from flowcarve.data.experiment import Experiment, Ranges
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.flows.selective import Member, learn
from flowcarve.inference.bias import corrected_shift
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.learnt import LearntLaw, check
from flowcarve.inference.table import COLUMNS_WITH_FLOW, ENDS, with_status
from flowcarve.models.base import Line
from flowcarve.models.local_fit import best_fits
from flowcarve.models.simulated import SimulatedModel
from flowcarve.sampling.along import LineDraws, along
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

HELD_OUT = 0.12  # the share of the draws that is kept from training, to check the flows
ROUGH = 0.06  # a p-value's error is flagged above this times sqrt(max(p, 0.05))
ADVICE = "raise simulations, or use a statistic that is nearer to normal"
SIDES = "below", "above"
OPEN = "The interval of {} is open {}: no value is rejected as far as {:.3g}, {}."
UPPER_BOUND = "The p-value of {} is an upper bound, since the simulations can show none smaller."
MOST_PARTS = 4  # the limit on parts of the range, each with a theta that fits equally well
TOO_MANY_FITS = (
    f"Over {MOST_PARTS} separate values of theta give a statistic like the observed one. Narrow "
    "the bounds, or add an entry to the statistic that tells those values apart."
)
PIECES = "The confidence set of {} has these pieces, and its interval spans them: {}."
NO_JOINT_SET = "There is no joint set, since several values of theta fit equally well."
NO_TEST = "There is no test of {}, since its null, {:g}, is outside its bounds. Give another null."


@dataclass(frozen=True)
class Learnt:
    """What was learnt of one parameter, and the draws that it was learnt from.

    Attributes:
        line: The parameter's line.
        members: Separate fits of the law of its statistic.
        draws: The simulations that they were trained on.
        checks: How well they do on the simulations that were held out.
    """

    line: Line
    members: list[Member]
    draws: LineDraws
    checks: Diagnostics

    def laws(self, known: LineLaw = UNSELECTED) -> tuple[LearntLaw, LearntLaw]:
        """Return the law given the selection, and the law before it.

        `known` is any factor of the selection probability that was not simulated.
        """
        return LearntLaw.both(self.members, self.draws, self.line.shift(0.0), known)


class Accepted(ColumnSelector):
    """The selector of a simulated model, whose response already says whether it was selected."""

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return Y.astype(int)


def learn_lines(
    model: SimulatedModel, lines: list[Line], count: int, seed: int, report: Progress = silent
) -> list[Learnt]:
    """Return what is learnt of each line, from `count` simulations along it."""
    # Each pair is a line's draws, in a random order, and the share of them that were accepted.
    drawn = [along(model, line, count, stream(seed, "line", line.name), report) for line in lines]
    # The draws before each cut are held out.
    cuts = [int(HELD_OUT * len(draws)) for draws, _ in drawn]
    trained = [draws.take(slice(cut, None)) for (draws, _), cut in zip(drawn, cuts, strict=True)]
    report("training", 0)
    learnt = []
    for j, members in enumerate(learn(trained, seed)):
        draws, rate = drawn[j]
        held_out = draws.take(slice(cuts[j]))
        checks = check(members, trained[j], held_out, rate)
        learnt.append(Learnt(lines[j], members, trained[j], checks))
    report("training", 1)
    return learnt


@dataclass(frozen=True)
class SimulationPlan:
    """What is to be learnt from the simulator. The method is always a flow.

    Attributes:
        models: One for each part of the range. If several thetas fit the observed statistic
            equally well, each has a part of its own, which is learnt alone.
        ranges: The parameters' whole range.
        nulls: The value that is tested, for each reported parameter.
        simulations: How many are made for each parameter in each part.
        extras: What else is to be inferred.
        options: The user's options.
    """

    models: list[SimulatedModel]
    ranges: Ranges
    nulls: dict[str, float]
    simulations: int
    extras: tuple[Extra, ...]
    options: Options


def select(experiment: Experiment) -> Experiment:
    """Return the experiment, once its selection has given one repeatable choice on the data."""
    experiment.check()
    return experiment


def plan(
    experiment: Experiment, nulls: dict[str, float], simulations: int, options: Options
) -> SimulationPlan:
    """Return a plan with a model about each theta that fits the observed statistic."""
    fits = best_fits(experiment, stream(options.seed, "fits"))
    parts = experiment.ranges.split(fits)
    if len(parts) > MOST_PARTS:
        raise FlowcarveError(TOO_MANY_FITS)
    models = [
        SimulatedModel(replace(experiment, ranges=part), stream(options.seed, "estimate"))
        for part in parts
    ]
    return SimulationPlan(
        models, experiment.ranges, nulls, simulations, extras_of(options), options
    )


def answer(plan: SimulationPlan) -> Findings:
    """Return a row for each reported parameter, and their joint set if that is asked for."""
    options = plan.options
    with progress_bar(options.progress) as report:
        by_part = []  # for each part of the range, the answer for each parameter
        for model in plan.models:
            targets = [replace(target, null=plan.nulls[target.name]) for target in model.targets]
            lines = [model.line(target) for target in targets]
            learnt = learn_lines(model, lines, plan.simulations, options.seed, report)
            by_part.append([answer_of(one, model, plan.ranges, options.level) for one in learnt])
        answers = [_join_parts(parts, plan.ranges) for parts in zip(*by_part, strict=True)]

        # The details and the statistics are those of the last part.
        details = _details(model, plan.nulls, plan.simulations, options)
        details = details.with_notes(*chain.from_iterable(joined.notes for joined in answers))
        details = replace(details, training=learnt[0].members[0].deciding.history)
        table = pd.DataFrame([joined.row for joined in answers], columns=COLUMNS_WITH_FLOW)
        terms = table.assign(df=1, statistic=[line.shift(0.0) ** 2 for line in lines])
        findings = Findings(table, details, terms=terms[TERM_COLUMNS])
        if len(lines) < 2 or not plan.extras:
            return findings
        if len(plan.models) > 1:
            return findings.with_notes(NO_JOINT_SET)
        # A response of this model is 1 if the simulation made the observed choice. So the event is
        # the choice [1], by a selector whose one column is a placeholder.
        is_accepted = Event(Accepted(np.ones((1, 1))), np.ones(1, dtype=int))
        problem = Problem(model, is_accepted)
        recipe = replace(RECIPES["default"], max_draws=4 * plan.simulations)
        return add_extras(findings, Task(problem, recipe), plan.extras, options, report)


@dataclass(frozen=True)
class Answer:
    """One parameter's row of the table, and what is to be said of it.

    Attributes:
        row: The row. It has no status until the parts of the range are joined.
        null: The value that is tested.
        warnings: The warnings that are yet to be put into the row.
        notes: Remarks for the details.
    """

    row: dict[str, Any]
    null: float
    warnings: list[str]
    notes: list[str]


def answer_of(learnt: Learnt, model: SimulatedModel, whole: Ranges, level: float) -> Answer:
    """Return the answer within the model's part of the `whole` range.

    An interval that reaches a cut between two parts ends there.
    """
    line = learnt.line
    law, naive_law = learnt.laws()
    # These three are shifts.
    null = line.shift(0.0)
    bounds = model.shifts(line)
    ends = law.interval(level)

    place = whole.names.index(line.name)
    part = model.experiment.ranges
    limits = part.low[place], part.high[place]
    # For each side, this says whether the part ends at a cut, and not at the parameter's bound.
    is_cut = limits[0] > whole.low[place], limits[1] < whole.high[place]

    def value(shift: float) -> float:
        """Return the parameter's value at this shift."""
        return line.value(shift) + line.target.null

    row: dict[str, Any] = dict.fromkeys(COLUMNS_WITH_FLOW, nan) | asdict(learnt.checks)
    row |= {"term": line.name, "probes": 0}
    row["estimate"] = value(naive_law.median())
    row["std_error"] = line.error
    corrected = row["estimate"] + line.error * corrected_shift(law.bias)
    row["corrected_estimate"] = float(np.clip(corrected, *limits))
    for prefix, interval in (("", ends), ("naive_", naive_law.interval(level))):
        for side, end, limit, cut in zip(("low", "high"), interval, limits, is_cut, strict=True):
            row[f"{prefix}ci_{side}"] = limit if cut and not isfinite(end) else value(end)
    row["ci_low_error"], row["ci_high_error"] = (line.error * law.end_error(end) for end in ends)

    notes = []
    edges = law.shifts[[0, -1]]  # the furthest shifts at which the law is trusted
    for side, name, edge, bound in zip(SIDES, ("ci_low", "ci_high"), edges, bounds, strict=True):
        if not isfinite(row[name]):
            at_bound = abs(edge - bound) < 0.01
            why = "its bound" if at_bound else "beyond which simulations cannot judge"
            notes.append(OPEN.format(line.name, side, value(edge), why))

    judged = list(filter(isfinite, ends))  # the shifts at which the numerical error matters
    if bounds[0] <= null <= bounds[1]:
        row["p_left"], row["p_right"] = law.sides(null)
        row["p_value"] = law.p_value(null)
        row["flow_p_value"] = row["p_value"]
        row |= {"p_error": law.p_error(null), "naive_p_value": naive_law.p_value(null)}
        if law.is_bound(null):
            notes.append(UPPER_BOUND.format(line.name))
        judged.append(null)
    warnings = learnt.checks.problems(ADVICE)
    if any(law.p_error(at) > ROUGH * max(law.p_value(at), 0.05) ** 0.5 for at in judged):
        warnings.append("the flow's numerical error is large: raise simulations")
    return Answer(row, line.target.null, warnings, notes)


def _join_parts(answers: Sequence[Answer], ranges: Ranges) -> Answer:
    """Return one parameter's answer over all the parts of the range, with its status.

    The intervals span every part's. The test is that of the part that rejects the null least.
    """
    rows = pd.DataFrame([part.row for part in answers])
    least_rejecting = int(rows.p_value.fillna(-1).argmax())
    row = dict(answers[least_rejecting].row)
    null = answers[0].null
    warnings = [text for part in answers for text in part.warnings]
    notes = list(dict.fromkeys(text for part in answers for text in part.notes))
    if rows.p_value.isna().all():
        notes.append(NO_TEST.format(row["term"], null))
    row |= rows[["ci_low", "naive_ci_low"]].min().to_dict()
    row |= rows[["ci_high", "naive_ci_high", "naive_p_value"]].max().to_dict()
    if len(answers) > 1:
        pieces = rows.sort_values("estimate").itertuples()
        texts = (
            f"{interval_text(piece.ci_low, piece.ci_high)} about {piece.estimate:.4g}"
            for piece in pieces
        )
        notes.append(PIECES.format(row["term"], " and ".join(texts)))
        warnings.append("several values fit equally well, and the estimate is only one of them")
    # An open end reaches no further than its bound, so that is where its length is measured.
    place = ranges.names.index(row["term"])
    within = {end: np.clip(row[end], ranges.low[place], ranges.high[place]) for end in ENDS}
    judged = with_status(within, warnings)
    row |= {"status": judged["status"], "warning": judged["warning"]}
    return Answer(row, null, [], notes)


def _details(
    model: SimulatedModel, nulls: dict[str, float], count: int, options: Options
) -> Details:
    """Return the details of an analysis with `count` simulations for each parameter."""
    experiment = model.experiment
    ranges = experiment.ranges
    choice_on_one_line = " ".join(str(experiment.choice).split())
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
        event=f"the selection's returning {choice_on_one_line[:60]}",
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
    if model.gaps.any():  # some entry of the statistic is discrete, and was jittered
        return details.with_notes("The statistic takes few values, so these are mid-p-values.")
    return details
