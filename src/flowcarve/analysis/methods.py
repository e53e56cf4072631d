"""The one place that asks what a model offers, and picks how to infer from it."""

from dataclasses import dataclass, replace

import joblib

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, stream
from flowcarve.errors import FlowcarveError
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.adaptive import Precision
from flowcarve.inference.groups import RankTest, RayTest
from flowcarve.inference.methods import Method, Probing, Scanning, can_scan
from flowcarve.models.base import Model
from flowcarve.models.protocols import Exact, Mover, Nulls, Simulator
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.event import Event

MAX_PROBES = 20  # by default, times the recipe's probes
MOST_ROWS_IN_FULL = 2_000  # with more, the recipe is the light one
# What each of these options needs of the model.
NEEDS = {'method="flow"': Simulator, "mle": Simulator, "joint": Simulator, "global_test": Nulls}


@dataclass(frozen=True)
class Approach:
    """`method` weighs a line, `test` tests several targets, and `task` samples whole responses."""

    model: Model
    method: Method
    test: RayTest | RankTest | None
    task: Task | None
    threads: int


def approach_for(model: Model, event: Event, seen: Floats, options: Options) -> Approach:
    """`seen` is the response that the selector saw."""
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
    if isinstance(model, Exact) and can_scan(model, event):
        is_slow = options.scan == "auto" and selector.slow and not options.is_tight
        coarse = options.scan == "coarse" or is_slow
        scanning = Scanning(event, precision, coarse, _twin(event, seen))
        return Approach(model, scanning, RayTest(model, scanning), task, threads)
    test = None
    if isinstance(model, Nulls) and task:
        test = RankTest(model, task, precision, by_flow=options.method == "flow")
    return Approach(model, Probing(event, precision), test, task, threads)


def _twin(event: Event, y: Floats) -> Event | None:
    twin = event.selector.twin()
    agrees = twin and (twin.choose(y, stream("twin")) == event.choice).all()
    return replace(event, selector=twin) if twin and agrees else None
