"""One analysis of a user's data, through the same stages as the studies."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.findings import Details
from flowcarve.analysis.options import Options
from flowcarve.analysis.progress import announce, progress_bar
from flowcarve.analysis.result import Result
from flowcarve.core.arrays import Ints, seed_for, stream
from flowcarve.core.progress import Progress
from flowcarve.data.inputs import Inputs
from flowcarve.errors import FlowcarveError, RareSelectionError
from flowcarve.families.base import Noise
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import Fit, Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference.mle import wald_rows
from flowcarve.inference.precision import Precision
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import COLUMNS, coefficient_row
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.proposals import AtNull
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.responsive import FIXED_CHOICE, IGNORES_Y, ever_changes

MOST_TERMS = 1_000
MOST_TERMS_IN_A_FLOW = 50
SCAN_CALLS = 600  # about what the exact direct method takes for one term


def analyse(procedure: Procedure, inputs: Inputs, options: Options) -> Result:
    if not procedure._is_users:
        inputs.encoded.clean()
    # Small matrix products lose by threads; the cores go to whole lines or responses instead.
    with threadpool_limits(1), progress_bar(options.progress) as report:
        setting = Setting(
            inputs=inputs, family=options.family, intercept=options.intercept, jobs=options.jobs
        )
        selector = procedure._bind(setting)
        choice, noise = _select(selector, inputs, options)
        details = _details(procedure, selector, inputs, noise, options)
        design = selector.design(choice)
        if not design.names:
            return Result(pd.DataFrame(columns=COLUMNS), details)
        _check_terms(len(design.names), details, options)
        model = options.family.model(
            design, inputs.y, intercept=options.intercept, noise=noise, randomize=options.randomize
        )
        problem = Problem(model, selector, choice)
        light = selector.costly or len(inputs.y) > 2_000
        recipe = RECIPES.get(options.recipe, RECIPES["light" if light else "default"])
        cores = joblib.effective_n_jobs(options.jobs)
        if options.progress:
            calls = len(design.names) * (SCAN_CALLS if details.exact else recipe.probes)
            if details.method == "flow":
                calls += recipe.total
            announce(calls, selector.seconds_a_call(), cores)
        # A user's selector may not be safe in threads. It spreads its calls over processes.
        threads = 1 if procedure._is_users else cores
        result = _infer(Task(problem, recipe), details, options, threads, report)
        rng = stream(options.seed, "responsive")
        if selector.has_changed or ever_changes(selector, choice, inputs.matrix, inputs.y, rng):
            return result
        left_some_out = not set(inputs.names) <= set(design.names)
        return _with_fixed_choice(result, doubtful=procedure._is_users and left_some_out)


def _with_fixed_choice(result: Result, doubtful: bool) -> Result:
    """Keeping every column is no choice. A fixed part of them may have been chosen from y."""
    table = result.table
    if doubtful:
        warning = [f"{text}; {FIXED_CHOICE}" if text else FIXED_CHOICE for text in table.warning]
        table = table.assign(status="check", warning=warning)
    return replace(result, table=table, details=result.details.with_notes(IGNORES_Y))


def _select(selector: Selector, inputs: Inputs, options: Options) -> tuple[Ints, Noise]:
    rng, y, family = stream(options.seed, "selection"), inputs.y, options.family
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    largest = partial(selector.largest, choice)
    noise = family.noise(y, largest, intercept=options.intercept, sigma=options.sigma)
    if options.randomize:
        choice = selector.choose(family.randomised(y, noise, options.randomize, rng), rng)
    return choice, noise


def _details(
    procedure: Procedure, selector: Selector, inputs: Inputs, noise: Noise, options: Options
) -> Details:
    exact = options.family.exact and not options.randomize and not selector.random
    method = options.method
    if method == "auto":
        method = "direct" if exact else "flow"
    values = np.column_stack([inputs.y, inputs.matrix])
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
        sigma_source=noise.source,
        randomize=options.randomize,
        classes=inputs.response.class_names,
        notes=(*inputs.encoded.notes, *selector.notes(), *noise.notes),
        text_columns=tuple(inputs.encoded.text_columns.values()),
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )


def _check_terms(count: int, details: Details, options: Options) -> None:
    most, where = MOST_TERMS, ""
    if details.method == "flow" or options.global_test or options.mle:
        most, where = MOST_TERMS_IN_A_FLOW, " wherever a flow is trained"
    if count > most:
        raise FlowcarveError(f"{count} terms were selected; the limit is {most}{where}.")


def _infer(
    task: Task, details: Details, options: Options, threads: int, report: Progress
) -> Result:
    problem, seed, notes = task.problem, options.seed, list(details.notes)

    def fitted() -> tuple[Fit, Diagnostics]:
        return refit_until_calibrated(task, task.fit(seed, report), seed, report)

    try:
        fit, checks = fitted() if details.method == "flow" else (None, None)
    except RareSelectionError:
        if options.method == "flow":
            raise
        # On a line the other statistics are held fixed, so the selection recurs far more often.
        fit, checks, details = None, None, replace(details, method="probes")
        notes.append("The selection was too rare to train a flow, so only the selector was used.")
    row = partial(
        coefficient_row,
        problem,
        precision=Precision(),
        level=options.level,
        seed=seed,
        fit=fit,
        checks=checks,
    )
    rows, lines, mle, test = [], problem.model.lines, None, None
    report("inference", 0)
    with ThreadPoolExecutor(threads) as pool:
        for found in pool.map(row, lines) if threads > 1 else map(row, lines):
            rows.append(found)
            report("inference", len(rows) / len(lines))
    # The two extras may fail without costing the table; the summary then says why.
    if options.mle:
        try:
            fit, checks = (fit, checks) if fit and checks else fitted()
            mle = pd.DataFrame(wald_rows(fit, problem.model, options.level, stream(seed, "mle")))
            notes += [f"The selective MLE is doubtful: {text}." for text in checks.problems()]
        except FlowcarveError as error:
            notes.append(f"There is no selective MLE. {error}")
    if options.global_test:
        try:
            null = Task(problem, _null_recipe(task.recipe), AtNull())
            test = global_test(null.fit(seed_for(seed, "null"), report), problem.model)
        except RareSelectionError:
            notes.append(
                "There is no global test: with every coefficient at 0, this selection is too "
                "rare to sample."
            )
    details = replace(details, notes=tuple(notes), training=fit.flow.history if fit else None)
    return Result(pd.DataFrame(rows, columns=COLUMNS), details, test, mle)


def _null_recipe(recipe: Recipe) -> Recipe:
    """Ranking makes the global test valid whatever the flow, so few draws go to training."""
    if recipe == RECIPES["paper"]:
        return recipe
    return replace(RECIPES["light"], held_out=recipe.held_out, max_draws=recipe.max_draws)
