"""One analysis of a user's data, through the same stages as the studies."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.coefficients import coefficient_table
from flowcarve.analysis.extras import noted, with_extras
from flowcarve.analysis.findings import Details, table_of
from flowcarve.analysis.inputs import cluster_labels
from flowcarve.analysis.meaning import Meaning
from flowcarve.analysis.options import Options
from flowcarve.analysis.progress import announce, progress_bar
from flowcarve.analysis.result import Result
from flowcarve.analysis.terms import with_terms
from flowcarve.core.arrays import Floats, Ints, stream
from flowcarve.data.inputs import Inputs
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Noise, NoiseOptions
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.coarse import MOST_CALLS
from flowcarve.inference.precision import Precision
from flowcarve.inference.table import COLUMNS
from flowcarve.sampling.problem import Problem
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.kept import kept_columns, with_kept
from flowcarve.selection.responsive import FIXED_CHOICE, IGNORES_Y, ever_changes

MOST_TERMS = 1_000
MOST_TERMS_IN_A_FLOW = 50
SCAN_CALLS = 600  # about what the exact direct method takes for one term
TWIN_CALLS = 15  # and what confirming a twin takes
PROBE_CALLS = 3_000  # and the fewest that probing does
LEFT_OUT = (
    "The selected terms alone do not fit the response, so the inference also conditions on the "
    "scores of {} of the columns that were left out. The coefficients are not adjusted for those."
)


@dataclass(frozen=True)
class Selected:
    """What the selection leaves to infer from. There is no `task` if nothing was selected."""

    details: Details
    task: Task | None
    owners: tuple[str, ...] = ()  # the term of each selected column
    warnings: dict[str, str] = field(default_factory=dict)  # for some of those columns


def analyse(procedure: Procedure, inputs: Inputs, options: Options) -> Result:
    # Small matrix products lose by threads; the cores go to whole lines or responses instead.
    with threadpool_limits(1), progress_bar(options.progress) as report:
        selected = select(procedure, inputs, options)
        details, task = selected.details, selected.task
        if task is None:
            return Result(table_of([], COLUMNS), details)
        selector, lines = task.problem.selector, task.problem.model.lines
        if options.progress:
            scanned = MOST_CALLS if task.problem.coarse else SCAN_CALLS
            scanned = TWIN_CALLS if task.problem.twin else scanned
            calls = len(lines) * (scanned if task.problem.exact else PROBE_CALLS)
            flows = (details.method == "flow") + options.joint + options.global_test
            calls += flows * RECIPES["light"].total + options.mle * task.recipe.probes
            announce(calls, selector.seconds_a_call(), joblib.effective_n_jobs(options.jobs))
        result = _flagged(coefficient_table(task, details, options, report), selected.warnings)
        result = with_terms(result, task, selected.owners, options, report)
        result = with_extras(_with_scan(result, task.problem), task, options, report)
        rng, choice = stream(options.seed, "responsive"), task.problem.choice
        if selector.has_changed or ever_changes(selector, choice, inputs.matrix, inputs.y, rng):
            return result
        left_some_out = not set(inputs.names) <= {line.name for line in lines}
        return _with_fixed_choice(result, doubtful=procedure._is_users and left_some_out)


def select(procedure: Procedure, inputs: Inputs, options: Options) -> Selected:
    if not procedure._is_users:
        inputs.encoded.clean()
    setting = Setting(
        inputs=inputs,
        family=options.family.for_response(inputs.response, options.intercept),
        intercept=options.intercept,
        jobs=options.jobs,
        is_kept=kept_columns(options.keep, inputs),
    )
    selector = procedure._bind(setting)
    if options.robust_option and selector.random:
        raise FlowcarveError(f"{options.robust_option} cannot be combined with random=True.")
    choice, noise, seen = _choose(selector, setting, options)
    details = _details(procedure, selector, setting, noise, options)
    details = details.with_notes(*selector.notes(choice), *noise.notes)
    if selector.largest_note and noise.source and options.sigma is None:
        details = details.with_notes(selector.largest_note)
    design = with_kept(selector.design(choice), setting)
    if not design.names:
        doubts = (f"Check the selection: {doubt}." for doubt in noise.doubts)
        return Selected(details.with_notes(*doubts), None)
    _check_terms(len(design.names), details, options)
    model = setting.family.model(
        design, inputs.y, intercept=options.intercept, noise=noise, randomize=options.randomize
    )
    model.allow_for(partial(_largest, selector, choice, setting), options.intercept)
    if model.left_out and model.left_out.matters and model.left_out.count:
        details = details.with_notes(LEFT_OUT.format(model.left_out.count))
    light = selector.costly or len(inputs.y) > 2_000
    recipe = RECIPES.get(options.recipe, RECIPES["light" if light else "default"])
    # A user's selector may not be safe in threads. It spreads its calls over processes.
    threads = 1 if procedure._is_users else joblib.effective_n_jobs(options.jobs)
    problem = Problem(model, selector, choice, seen)
    if problem.exact:
        coarse = selector.slow and options.tolerance >= Precision().tolerance
        problem = replace(problem, coarse=coarse, twin=_twin(selector, choice, seen))
    task = Task(problem, recipe, sampler=options.sampler, threads=threads)
    meaning = Meaning.of(design, setting)
    details = details.with_notes(*meaning.notes)
    return Selected(details, task, design.terms or design.names, meaning.warnings)


def _twin(selector: Selector, choice: Ints, y: Floats) -> Selector | None:
    twin = selector.twin()
    return twin if twin and (twin.choose(y, stream("twin")) == choice).all() else None


def _with_scan(result: Result, problem: Problem) -> Result:
    if problem.coarse and (problem.twin is None or problem.selector.differs_from_twin):
        return replace(result, details=replace(result.details, exact=False, coarse=True))
    return result


def _with_fixed_choice(result: Result, doubtful: bool) -> Result:
    """Keeping every column is no choice. A fixed part of them may have been chosen from y."""
    if doubtful:
        result = _flagged(result, dict.fromkeys(result.table.term, FIXED_CHOICE))
        result = replace(result, terms=result.terms.assign(status="check"))
    return noted(result, IGNORES_Y)


def _flagged(result: Result, warnings: dict[str, str]) -> Result:
    """With a further warning for each of these rows of the table."""
    table = result.table.copy()
    for row in table[table.term.isin(warnings)].itertuples():
        text = "; ".join(filter(None, [row.warning, warnings[row.term]]))
        table.loc[row.Index, ["status", "warning"]] = "check", text
    return replace(result, table=table)


def _choose(selector: Selector, setting: Setting, options: Options) -> tuple[Ints, Noise, Floats]:
    """The choice, the noise, and the response that the choice was made from."""
    rng, y, family = stream(options.seed, "selection"), setting.inputs.y, setting.family
    clusters = (
        None if options.clusters is None else cluster_labels(options.clusters, setting.inputs)
    )
    given = NoiseOptions(options.sigma, options.robust, clusters)
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    largest = partial(_largest, selector, choice, setting)
    noise = family.noise(y, largest, intercept=options.intercept, given=given)
    if options.randomize:
        y = family.randomised(y, noise, options.randomize, rng)
        choice = selector.choose(y, rng)
    return choice, noise, y


def _largest(selector: Selector, choice: Ints, setting: Setting) -> Floats:
    own = selector.largest(choice)
    return np.hstack([setting.kept, own]) if setting.is_kept.any() else own


def _details(
    procedure: Procedure, selector: Selector, setting: Setting, noise: Noise, options: Options
) -> Details:
    inputs = setting.inputs
    exact = options.family.exact and not options.randomize and not selector.random
    method = options.method
    if method == "auto":
        method = "direct" if exact else "probes"
    response = inputs.response
    beside = [part for part in (response.times, response.offset) if part is not None]
    values = np.column_stack([inputs.y, *beside, inputs.matrix])
    return Details(
        family=options.family.name,
        method=method,
        exact=exact,
        level=options.level,
        seed=options.seed,
        rows=len(inputs.y),
        columns=len(inputs.names),
        intercept=options.intercept,
        event=procedure._event(),
        sigma=noise.sigma,
        sigma_source="" if noise.sigma is None else noise.source,
        randomize=options.randomize,
        classes=response.class_names,
        notes=inputs.encoded.notes,
        kept=tuple(dict.fromkeys(setting.kept_columns.terms)),
        text_columns=(*inputs.coded_text, *inputs.encoded.text_columns.values()),
        robust=noise.robust,
        clustered=options.clusters is not None,
        dispersion=noise.dispersion,
        dispersion_source="" if noise.dispersion is None else noise.source,
        offset=response.offset_name,
        events=None if response.times is None else setting.family.observations(inputs.y),
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )


def _check_terms(count: int, details: Details, options: Options) -> None:
    most, where = MOST_TERMS, ""
    if details.method == "flow" or options.global_test or options.mle or options.joint:
        most, where = MOST_TERMS_IN_A_FLOW, " for a flow, a global test, a joint set or the MLE"
    if count > most:
        raise FlowcarveError(f"{count} terms were selected; the limit is {most}{where}.")
