"""The one place that asks what a model offers, and picks how to infer from it."""

from dataclasses import dataclass, replace

import joblib

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, stream
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.adaptive import Precision
from flowcarve.inference.direct import has_tie
from flowcarve.inference.groups import RankTest, RayTest
from flowcarve.inference.methods import Method, Probing, Scanning
from flowcarve.models.base import Model
from flowcarve.models.protocols import Exact, Mover, Nulls, Simulator, Tiltable
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.base import Selector
from flowcarve.selection.event import Event

MAX_PROBES = 20  # by default, times the recipe's probes
MOST_ROWS_IN_FULL = 2_000  # with more, the recipe is the light one
MOST_QUICK_WORK = 1_000_000  # fits times rows times columns. With more, a tilted scan is coarse.
# What each of these options needs of the model.
NEEDS = {'method="flow"': Simulator, "mle": Simulator, "joint": Simulator, "global_test": Nulls}
SCANS = {'method="direct"', "scan"}


@dataclass(frozen=True)
class Approach:
    """`method` weighs a line, `test` tests several targets, and `task` samples whole responses."""

    model: Model
    method: Method
    test: RayTest | RankTest | None
    task: Task | None
    threads: int


def approach_for(model: Model, event: Event, seen: Floats, options: Options, scan: str) -> Approach:
    """`seen` is the response that the selector saw, and `scan` is from `scan_for`."""
    for option in options.given:
        if not isinstance(model, NEEDS.get(option, Model)):
            raise FlowcarveError(f"{option} is not available for this family.")
    selector, task = event.selector, None
    light = selector.costly or model.rows > MOST_ROWS_IN_FULL
    recipe = RECIPES.get(options.recipe, RECIPES["light" if light else "default"])
    precision = Precision(options.tolerance, options.max_probes or MAX_PROBES * recipe.probes)
    threads = joblib.effective_n_jobs(options.jobs) if selector.is_thread_safe else 1
    if isinstance(model, Simulator):
        sampler = options.sampler if isinstance(model, Mover) else "rejection"
        task = Task(Problem(model, event, seen), recipe, sampler=sampler, threads=threads)
    if scan and isinstance(model, Tiltable):
        tilted = model.tilted()
        # A discrete response can tie two terms. Probes allow for that, where a scan finds no room.
        if SCANS & set(options.given) or not has_tie(event, tilted.lines):
            model = tilted
    if scan and isinstance(model, Exact):
        scanning = Scanning(event, precision, scan == "coarse", _twin(event, seen))
        return Approach(model, scanning, RayTest(model, scanning), task, threads)
    test = None
    if isinstance(model, Nulls) and task:
        test = RankTest(model, task, precision, by_flow=options.method == "flow")
    return Approach(model, Probing(event, precision), test, task, threads)


def scan_for(family: Family, selector: Selector, options: Options) -> str:
    """It is "fine", "coarse", or "" for probes. A scan that cannot be made is refused."""
    if selector.random:
        options.check_against("random=True")
    if options.method == "probes" or options.randomize or selector.random:
        return ""
    is_slow = selector.slow
    if not family.is_linear:
        if options.method == "flow" or not selector.takes_tilts:
            other = 'method="flow"' if selector.takes_tilts else "your own selector"
            if asked := sorted(SCANS & set(options.given)):
                raise FlowcarveError(f"{asked[0]} goes with {other} for a Gaussian response only.")
            return ""
        is_slow = selector.fits * family.data.X.matrix.size > MOST_QUICK_WORK
    return options.scan.replace("auto", "coarse" if is_slow and not options.is_tight else "fine")


def _twin(event: Event, y: Floats) -> Event | None:
    twin = event.selector.twin()
    agrees = twin and (twin.choose(y, stream("twin")) == event.choice).all()
    return replace(event, selector=twin) if twin and agrees else None
