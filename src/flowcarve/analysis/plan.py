"""The third step of a regression: fit the models that are reported, and choose the method.

Each reported coefficient has a line: the responses that differ from the observed one only in that
coefficient's estimate. Inference needs the probability of the same selection at each point of it.
There are two methods to find that. A scan asks the selector about one response at each point, and
locates the boundaries. Monte Carlo simulates many responses, and counts the same selections.

This is the only place that chooses between them, or that asks what a model can do. Later code asks
the `Plan`.

`Targets` holds the reported columns, their fitted models and the event. The selected target has one
model, of the selected terms. Under the other targets, each term has a model of its own.
"""

from dataclasses import dataclass, field, replace
from enum import Enum

import joblib
import numpy as np

from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import Meaning, with_models
from flowcarve.analysis.options import Options
from flowcarve.analysis.select import Selection
from flowcarve.analysis.targets import Targets, hybrid_bounds, simultaneous_bounds, targets_of
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference.groups import RankTest, RayTest
from flowcarve.inference.methods import Bounds, Method, MonteCarlo, Scanning
from flowcarve.inference.monte_carlo import Precision
from flowcarve.inference.scan import has_tie
from flowcarve.models.base import Line, Model
from flowcarve.models.protocols import Exact, Nulls, Scannable, Simulator
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.base import Selector
from flowcarve.selection.event import Event

MOST_TERMS = 1_000  # the limit on the number of selected columns
MOST_TERMS_IN_A_FLOW = 50  # the same, for a flow or an extra
MOST_DRAWS = 20  # the default limit on one line's draws, in multiples of the recipe's `probes`
MOST_ROWS_IN_FULL = 2_000  # with more, the recipe is the light one
LEFT_OUT = (
    "The selected terms alone do not fit the response, so the inference also conditions on the "
    "scores of {} of the columns that were left out. The coefficients are not adjusted for those."
)


class Extra(Enum):
    """What can be inferred of all the selected coefficients at once, by the name of its option."""

    MLE = "mle"
    GLOBAL_TEST = "global_test"
    JOINT_SET = "joint"


@dataclass(frozen=True)
class Plan:
    """Everything that `answer` needs. If nothing was selected, it has no lines.

    Attributes:
        options: The user's options.
        details: The facts and the notes so far, with the name of the method.
        method: What finds the selection probability on each line.
        models: The fitted models. The selected target has just one.
        lines: The line of each row of the table.
        owners: The term of each row of the table.
        terms: The lines that are tested together, for each term.
        term_test: The test of a term that has several columns, if the model allows one.
        task: What simulates whole responses, for a flow or an extra, if the model allows that.
        trains_flow: Whether a flow gives a first estimate, which the method then corrects.
        extras: What else is to be inferred.
        threads: How many lines may be worked on at once.
        warnings: For some columns, why their coefficient has no plain meaning.
        selection: The selection of a regression. Other kinds of analysis have none.
        targets: What a regression's table reports, if anything was selected.
    """

    options: Options
    details: Details
    method: Method
    models: list[Model] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    owners: tuple[str, ...] = ()
    terms: dict[str, list[Line]] = field(default_factory=dict)
    term_test: RayTest | RankTest | None = None
    task: Task | None = None
    trains_flow: bool = False
    extras: tuple[Extra, ...] = ()
    threads: int = 1
    warnings: dict[str, str] = field(default_factory=dict)
    selection: Selection | None = None
    targets: Targets | None = None

    @property
    def model(self) -> Model:
        """The first of the models, which under the selected target is the only one."""
        return self.models[0]

    @property
    def is_scan(self) -> bool:
        """Whether the method is a scan, and not Monte Carlo."""
        return isinstance(self.method, Scanning)

    def for_method(self, model: Model) -> Model:
        """Return another fitted model in the form that the method takes."""
        return _scanned(model) if self.is_scan else model

    def advice_if_rare(self) -> str:
        """Return how to avoid Monte Carlo when the selection is too rare for it, if one can."""
        selector = self.method.event.selector
        if selector.random:
            return ""
        if selector.is_users_own and not self.options.kind.is_linear:
            return f" A built-in selector is never too rare: use {selector.cost.built_in_like}."
        return ' method="direct" is never too rare.'


def plan(selection: Selection, options: Options) -> Plan:
    """Return the models, their lines and the method for this selection."""
    if not selection.design.names:
        return _plan_for_nothing(selection, options)
    _check_size(len(selection.design.names), options)
    targets = targets_of(selection)
    selector = selection.event.selector
    _check_model_offers(targets.models[0], options)

    threads = threads_for(selector, options)
    recipe = _recipe(selector, targets.models[0], options)
    task = None
    if isinstance(targets.models[0], Simulator):
        problem = Problem(targets.models[0], targets.event, selection.response.y)
        task = Task(problem, recipe, sampler=options.sampler, threads=threads)

    models, method = _choose_method(selection, targets, recipe, options)
    trains_flow = options.method == "flow"
    term_test: RayTest | RankTest | None = None
    if isinstance(method, Scanning):
        term_test = RayTest(method)
        if method.surrogate:
            threads = threads_for(method.surrogate.selector, options)
    elif task and isinstance(models[0], Nulls):
        term_test = RankTest(method, task, by_flow=trains_flow)

    meaning = Meaning.of_targets(selection.details.target, targets, selection.setting)
    details = _record_method(selection.details, method, options)
    details = details.with_notes(*_notes_on_left_out(selection, targets, models[0], options))
    details = with_models(details, targets, selection.setting).with_notes(*meaning.notes)
    lines, terms = _lines(models, targets)
    imputations = selection.setting.dataset.imputations
    return Plan(
        options=options,
        details=details,
        method=method,
        models=models,
        lines=lines,
        owners=targets.design.terms,
        terms=terms,
        term_test=term_test,
        task=task,
        trains_flow=trains_flow,
        extras=extras_of(options),
        threads=threads,
        warnings=(imputations.warnings if imputations else {}) | meaning.warnings,
        selection=selection,
        targets=targets,
    )


def threads_for(selector: Selector, options: Options) -> int:
    """Return how many threads may call this selector at once."""
    return joblib.effective_n_jobs(options.jobs) if selector.cost.is_thread_safe else 1


def extras_of(options: Options) -> tuple[Extra, ...]:
    """Return the extras that the options ask for."""
    return tuple(extra for extra in Extra if getattr(options, extra.value))


def _plan_for_nothing(selection: Selection, options: Options) -> Plan:
    """Return a plan with no lines, for a selection that has no columns."""
    kind = Scanning if _may_scan(selection.event.selector, options) else MonteCarlo
    method = kind(selection.event)
    doubts = (f"Check the selection: {doubt}." for doubt in selection.noise.doubts)
    details = _record_method(selection.details, method, options).with_notes(*doubts)
    return Plan(options, details, method, selection=selection)


def _may_scan(selector: Selector, options: Options) -> bool:
    """Return whether the selector and the options allow a scan."""
    if options.method == "probes" or selector.random:
        return False
    # In the Gaussian family any selector can be scanned. Elsewhere a scan tilts the likelihood,
    # which only a built-in selector can see.
    if options.kind.is_linear:
        return not (options.method == "flow" and options.randomize)
    return options.method != "flow" and not selector.is_users_own


def _choose_method(
    selection: Selection, targets: Targets, recipe: Recipe, options: Options
) -> tuple[list[Model], Method]:
    """Return the method, and the models in the form that it takes. A scan is preferred."""
    event = targets.event
    precision = Precision(options.tolerance, options.max_probes or MOST_DRAWS * recipe.probes)
    bounds = _bounds(selection, targets)
    if _may_scan(event.selector, options):
        models = [_scanned(model) for model in targets.models]
        if isinstance(models[0], Exact) and not _ties_need_monte_carlo(models, targets, options):
            scan = Scanning(
                event,
                precision,
                coarse=options.scan == "coarse",
                surrogate=_surrogate_event(event, selection.response.y),
                randomisation=selection.response.randomisation,
                bounds=bounds,
            )
            return models, scan
    return targets.models, MonteCarlo(event, precision, bounds=bounds)


def _ties_need_monte_carlo(scanned: list[Model], targets: Targets, options: Options) -> bool:
    """Return whether two terms tie, and Monte Carlo may be used to allow for that.

    A discrete response can give two terms the same score. A scan then finds no room on the line.
    """
    may_simulate = isinstance(targets.models[0], Simulator) and not options.randomize
    if options.scanning_option or not (may_simulate and scanned[0].is_tilted):
        return False
    threads = threads_for(targets.event.selector, options)
    return has_tie(targets.event, _lines(scanned, targets)[0], threads)


def _scanned(model: Model) -> Model:
    """Return the same fit as a model with one response at each point of a line, if it has one."""
    return model.scanned() if isinstance(model, Scannable) else model


def _surrogate_event(event: Event, y: Floats) -> Event | None:
    """Return the same event by a quicker selector, if one makes the observed choice too."""
    surrogate = event.selector.surrogate()
    if surrogate and np.array_equal(surrogate.choose(y, stream("twin")), event.choice):
        return replace(event, selector=surrogate)
    return None


def _bounds(selection: Selection, targets: Targets) -> Bounds:
    """Return the bound that holds for all that could have been reported, by column and term.

    A choice by eye is a list of terms, which cannot be repeated, so it rests on a bound alone. The
    hybrid uses one to limit its intervals. Any other analysis has none.
    """
    if selection.event.selector.by_eye:
        return simultaneous_bounds(targets, selection.setting)
    if selection.details.hybrid:
        return hybrid_bounds(targets, selection.setting)
    return {}


def _recipe(selector: Selector, model: Model, options: Options) -> Recipe:
    """Return the recipe that was asked for, or else the light one if simulation is slow."""
    if options.recipe != "auto":
        return RECIPES[options.recipe]
    is_slow = selector.cost.is_slow or model.rows > MOST_ROWS_IN_FULL
    return RECIPES["light" if is_slow else "default"]


def _lines(models: list[Model], targets: Targets) -> tuple[list[Line], dict[str, list[Line]]]:
    """Return the line of each row of the table, and the lines of each term.

    A term's lines are those of all its tested columns, some of which may have no row.
    """
    by_name = {line.name: line for model in models for line in model.lines}
    terms: dict[str, list[Line]] = {}
    for name, term in zip(targets.tested.names, targets.tested.terms, strict=True):
        terms.setdefault(term, []).append(by_name[name])
    return [by_name[name] for name in targets.design.names], terms


def _record_method(details: Details, method: Method, options: Options) -> Details:
    """Return the details with the method's public name, and whether its answer is exact."""
    is_scan = isinstance(method, Scanning)
    name = options.method
    if name == "auto":
        name = "direct" if is_scan else "probes"
    is_straight = options.kind.is_linear or details.by_estimates
    return replace(details, method=name, exact=is_scan and is_straight)


def _notes_on_left_out(
    selection: Selection, targets: Targets, model: Model, options: Options
) -> list[str]:
    """Return a note if the inference conditions on columns that were not selected.

    A model's `left_out` holds the unselected columns without which it does not fit. Simulations
    hold their scores at the observed values.
    """
    if selection.details.target != "selected" or not selection.event.selector.predicts:
        return []
    # The global test simulates from the fitted model, even when the table comes from a scan.
    left_out = (targets.models[0] if options.global_test else model).left_out
    if left_out and left_out.matters and left_out.count:
        return [LEFT_OUT.format(left_out.count)]
    return []


def _check_size(count: int, options: Options) -> None:
    """Raise if `count` selected columns are too many."""
    most = MOST_TERMS
    where = ""
    if options.whole_model_option:
        most = MOST_TERMS_IN_A_FLOW
        where = " for a flow, a global test, a joint set or the MLE"
    if count > most:
        raise FlowcarveError(
            f"{count} terms were selected; the limit is {most}{where}. Use a selector that keeps "
            "fewer."
        )


def _check_model_offers(model: Model, options: Options) -> None:
    """Refuse an option that needs simulations which this model cannot make."""
    needs = {
        'method="flow"': options.method == "flow" and not isinstance(model, Simulator),
        "global_test": options.global_test and not isinstance(model, Nulls),
        "mle": options.mle and not isinstance(model, Simulator),
        "joint": options.joint and not isinstance(model, Simulator),
    }
    for name, is_lacking in needs.items():
        if is_lacking:
            raise FlowcarveError(f"{name} is not available for this family. Leave it out.")
