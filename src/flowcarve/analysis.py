"""One analysis of a user's data, through the same stages as the studies."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.arrays import Ints, seed_for, stream
from flowcarve.data.inputs import Inputs
from flowcarve.errors import FlowcarveError, RareSelectionError
from flowcarve.fitting import Fit, Task, settle
from flowcarve.inference.diagnostics import Diagnostics
from flowcarve.inference.mle import wald_rows
from flowcarve.inference.pullback import global_test
from flowcarve.inference.table import COLUMNS, coefficient_row
from flowcarve.models.base import Model
from flowcarve.models.gaussian import Gaussian, residual_sigma
from flowcarve.models.logistic import Logistic
from flowcarve.procedures import Procedure, Setting, check_between, check_whole
from flowcarve.progress import announce, progress_bar
from flowcarve.recipes import RECIPES, Recipe
from flowcarve.result import Details, Result, with_notes
from flowcarve.sampling import Problem, Progress
from flowcarve.selection.base import Design, Selector
from flowcarve.selection.responsive import FIXED_CHOICE, IGNORES_Y, ever_changes

MOST_TERMS = 1_000
MOST_TERMS_IN_A_FLOW = 50
FEW_FREEDOMS = 30
SCAN_CALLS = 600  # about what the exact direct method takes for one term


@dataclass(frozen=True)
class Options:
    """The arguments of `infer`, checked."""

    family: str
    sigma: float | None
    intercept: bool
    level: float
    method: str
    seed: int
    randomize: float
    global_test: bool
    mle: bool
    recipe: str
    jobs: int
    progress: bool

    def __post_init__(self) -> None:
        choices = {
            "family": ("gaussian", "binomial"),
            "method": ("auto", "direct", "flow"),
            "recipe": ("auto", "default", "light", "paper"),
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in allowed:
                raise FlowcarveError(
                    f"Unknown {name} {value!r}. Choose one of: {', '.join(allowed)}."
                )
        check_between("level", self.level, 0, 1)
        check_whole("seed", self.seed, -(2**64), 2**64)
        check_whole("jobs", 1 if self.jobs == -1 else self.jobs, 1, 4_096)
        if self.sigma is not None:
            check_between("sigma", self.sigma, 0)
        if self.randomize != 0:
            check_between("randomize", self.randomize, 0)
        gaussian_only = {
            "sigma": self.sigma,
            "randomize": self.randomize,
            'method="direct"': self.method == "direct",
        }
        for name, used in gaussian_only.items():
            if used and self.family != "gaussian":
                raise FlowcarveError(f"{name} is for a Gaussian response only.")


def analyse(procedure: Procedure, inputs: Inputs, options: Options) -> Result:
    if not procedure._is_users:
        inputs.encoded.clean()
    # Small matrix products lose by threads; the cores go to whole lines or responses instead.
    with threadpool_limits(1), progress_bar(options.progress) as report:
        selector = procedure._bind(Setting(inputs, options.family, options.intercept, options.jobs))
        choice, details = _select(selector, procedure._event(), inputs, options)
        design = selector.design(choice)
        if not design.names:
            return Result(pd.DataFrame(columns=COLUMNS), details)
        problem = Problem(_model(design, inputs, details, options), selector, choice)
        light = selector.costly or len(inputs.y) > 2_000
        recipe = RECIPES.get(options.recipe, RECIPES["light" if light else "default"])
        cores = joblib.effective_n_jobs(options.jobs)
        if options.progress:
            calls = len(design.names) * (SCAN_CALLS if details.exact else recipe.probes)
            announce(
                calls + recipe.total * (details.method == "flow"), selector.seconds_a_call(), cores
            )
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
    return with_notes(replace(result, table=table), IGNORES_Y)


def _select(
    selector: Selector, event: str, inputs: Inputs, options: Options
) -> tuple[Ints, Details]:
    rng, y, notes = stream(options.seed, "selection"), inputs.y, []
    gaussian, sigma, source = options.family == "gaussian", options.sigma, "given"
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    if gaussian and sigma is None:
        sigma, freedom = residual_sigma(selector.largest(choice), y, options.intercept)
        source = (
            f"estimated from the residuals of the largest model, on {freedom} degrees of freedom"
        )
        if freedom < FEW_FREEDOMS:
            notes.append(
                f"sigma rests on only {freedom} degrees of freedom but is treated as known: the "
                "intervals are too short."
            )
    if gaussian and len(np.unique(y)) == 2:
        notes.append('The response has two values: family "binomial" probably suits it better.')
    if options.randomize and sigma:
        choice = selector.choose(
            y + sigma * np.sqrt(options.randomize) * rng.standard_normal(len(y)), rng
        )
    exact = gaussian and not options.randomize and not selector.random
    return choice, Details(
        family=options.family,
        method=options.method.replace("auto", "direct" if exact else "flow"),
        exact=exact,
        level=options.level,
        seed=options.seed,
        rows=len(y),
        columns=len(inputs.names),
        intercept=options.intercept,
        event=event,
        sigma=sigma,
        sigma_source=source if gaussian else "",
        randomize=options.randomize,
        classes=() if inputs.classes is None else tuple(map(str, inputs.classes)),
        notes=(*inputs.encoded.notes, *selector.notes(), *notes),
        text_columns=tuple(inputs.encoded.text_columns.values()),
        version=__version__,
        data_sha256=hashlib.sha256(np.column_stack([y, inputs.matrix]).ravel().data).hexdigest(),
    )


def _model(design: Design, inputs: Inputs, details: Details, options: Options) -> Model:
    flow = details.method == "flow" or options.global_test or options.mle
    if len(design.names) > (most := MOST_TERMS_IN_A_FLOW if flow else MOST_TERMS):
        where = " wherever a flow is trained" * flow
        raise FlowcarveError(
            f"{len(design.names)} terms were selected; the limit is {most}{where}."
        )
    if details.sigma is not None:
        nu2 = options.randomize * details.sigma**2
        return Gaussian(design, inputs.y, details.sigma, intercept=options.intercept, nu2=nu2)
    model = Logistic(design, inputs.y, intercept=options.intercept)
    model.cautions()  # finds near separation now, before any sampling
    return model


def _infer(
    task: Task, details: Details, options: Options, threads: int, report: Progress
) -> Result:
    problem, seed, notes = task.problem, options.seed, list(details.notes)

    def fitted() -> tuple[Fit, Diagnostics]:
        return settle(task, task.fit(seed, report), seed, report)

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
        probes=task.recipe.probes,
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
            null = Task(problem, _null_recipe(task.recipe), null=True)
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
