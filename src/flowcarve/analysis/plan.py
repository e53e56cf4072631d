"""Choose how to infer. This is the one place that asks which protocols a model offers."""

from dataclasses import dataclass, replace

import joblib
import numpy as np

from flowcarve.analysis.options import WHOLE_MODEL, Options
from flowcarve.analysis.targets import Targets
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.groups import RankTest, RayTest
from flowcarve.inference.methods import Bounds, Method, MonteCarlo, Scanning
from flowcarve.inference.monte_carlo import Precision
from flowcarve.inference.scan import has_tie
from flowcarve.models.base import Line, Model
from flowcarve.models.families.base import Family
from flowcarve.models.protocols import Exact, Nulls, Scannable, Simulator
from flowcarve.models.randomisation import Randomisation
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.base import Selector
from flowcarve.selection.event import Event

MAX_PROBES = 20  # by default, times the recipe's probes
MOST_ROWS_IN_FULL = 2_000  # with more, the recipe is the light one
MOST_TILTED_NOISE = 10.0
# What each of these options needs of the model.
NEEDS = {'method="flow"': Simulator, "mle": Simulator, "joint": Simulator, "global_test": Nulls}
SCANS = {'method="direct"', "scan"}


@dataclass(frozen=True)
class RandomisedResponse:
    """The response that the selector saw, and any noise that is in it."""

    y: Floats
    randomisation: Randomisation | None = None


@dataclass(frozen=True)
class Plan:
    """`method` gives each of the `lines` its row. Each of the `terms` has lines that `test` tests.

    `task` draws whole responses. The selected target has just one of the `models`.
    """

    models: list[Model]
    lines: list[Line]
    terms: dict[str, list[Line]]
    method: Method
    test: RayTest | RankTest | None
    task: Task | None
    threads: int

    @property
    def model(self) -> Model:
        return self.models[0]


def approach_for(
    asked: Targets, seen: RandomisedResponse, options: Options, scan: str, bounds: Bounds
) -> Plan:
    """`scan` is from `scan_for`."""
    models, event, model = asked.models, asked.event, asked.models[0]
    for option in options.given:
        if not isinstance(model, NEEDS.get(option, Model)):
            raise FlowcarveError(f"{option} is not available for this family.")
    selector, task = event.selector, None
    threads = joblib.effective_n_jobs(options.jobs) if selector.cost.is_thread_safe else 1
    costly = selector.cost.is_slow or model.rows > MOST_ROWS_IN_FULL
    recipe = RECIPES[options.recipe.replace("auto", "light" if costly else "default")]
    precision = Precision(options.tolerance, options.max_probes or MAX_PROBES * recipe.probes)
    if isinstance(model, Simulator):
        task = Task(Problem(model, event, seen.y), recipe, sampler=options.sampler, threads=threads)
    if scan:
        exact: list[Model] = [m.scanned() if isinstance(m, Scannable) else m for m in models]
        # A discrete response can tie two terms. Probes allow for that, where a scan finds no room.
        may_probe = task and exact[0].is_tilted and not {*SCANS, "randomize"} & set(options.given)
        models = models if may_probe and has_tie(event, _lines(exact, asked)[0]) else exact
    method: Method = MonteCarlo(event, precision, bounds=bounds)
    test: RayTest | RankTest | None = None
    if scan and isinstance(models[0], Exact):
        surrogate, coarse = _surrogate(event, seen.y), scan == "coarse"
        method = Scanning(event, precision, coarse, surrogate, seen.randomisation, bounds=bounds)
        test = RayTest(method)
    elif isinstance(model, Nulls) and task:
        test = RankTest(method, task, by_flow=options.method == "flow")
    return Plan(models, *_lines(models, asked), method, test, task, threads)


def scan_for(family: Family, selector: Selector, options: Options) -> str:
    """It is "fine", "coarse", or "" for probes. A scan that cannot be made is refused."""
    if selector.random:
        options.check_against("random=True")
    if options.randomize > MOST_TILTED_NOISE and not family.is_linear:
        other = f"a value over {MOST_TILTED_NOISE:g}"
        raise FlowcarveError(f"randomize goes with {other} for a Gaussian response only.")
    if not family.is_linear and (
        cause := family.unsimulated or (options.randomize and "randomize")
    ):
        _check_only_tilts(cause, selector, options)
    if options.method == "probes" or selector.random:
        return ""
    if options.method == "flow" and options.randomize:
        if "scan" in options.given:
            raise FlowcarveError('scan cannot be combined with both randomize and method="flow".')
        return ""
    if not family.is_linear and (options.method == "flow" or selector.is_users_own):
        other = 'method="flow"' if not selector.is_users_own else "your own selector"
        if asked := sorted(SCANS & set(options.given)):
            raise FlowcarveError(f"{asked[0]} goes with {other} for a Gaussian response only.")
        return ""
    return options.scan.replace("auto", "fine")


def _check_only_tilts(cause: str, selector: Selector, options: Options) -> None:
    """`cause` leaves no way to simulate a response, so only a built-in selector's scan will do."""
    others = [name for name in ('method="probes"', *WHOLE_MODEL) if name in options.given]
    if selector.is_users_own:
        others.append("your own selector")
    if others and cause == "late entry":
        raise FlowcarveError(f"{cause} cannot be combined with {others[0]}.")
    if others:
        raise FlowcarveError(f"{cause} goes with {others[0]} for a Gaussian response only.")


def _lines(models: list[Model], asked: Targets) -> tuple[list[Line], dict[str, list[Line]]]:
    """Those of the table's rows, and those of each term."""
    named, tested = {line.name: line for model in models for line in model.lines}, asked.tested
    terms: dict[str, list[Line]] = {}
    for name, term in zip(tested.names, tested.terms, strict=True):
        terms.setdefault(term, []).append(named[name])
    return [named[name] for name in asked.design.names], terms


def _surrogate(event: Event, y: Floats) -> Event | None:
    surrogate = event.selector.surrogate()
    agrees = surrogate and np.array_equal(surrogate.choose(y, stream("twin")), event.choice)
    return replace(event, selector=surrogate) if surrogate and agrees else None
