"""Rows of per-replicate results. A method that fails gives a row that says so."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.diagnostics import diagnose
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.methods import Method, MonteCarlo, Scanning, can_scan
from flowcarve.inference.pullback import global_test
from flowcarve.inference.selection_probability import (
    FEWEST_HITS,
    DrawCounter,
    FlowEstimate,
    SelectionProbability,
    weigh,
)
from flowcarve.inference.table import answer
from flowcarve.models.base import Line, Model
from flowcarve.models.protocols import Null
from flowcarve.paper.studies.base import LEVEL, Fits, Row
from flowcarve.sampling.proposals import Problem

HITS_PER_PROBE = 1 / 20
MOST_ROUNDS = 6


@dataclass(frozen=True)
class Rounds(Method):
    """Rounds of `budget` calls until HITS_PER_PROBE of a round have hit, and not to a tolerance."""

    budget: int = 0

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        counter = DrawCounter(self.event, line)
        counts = counter.ask(self.budget, rng)
        for _ in range(MOST_ROUNDS - 1):
            if counts.hits_near_estimate >= max(HITS_PER_PROBE * self.budget, FEWEST_HITS):
                break
            counts += counter.ask(self.budget, rng)
        counter.check_hits(counts)
        return weigh(line, counts, rng, flow_estimate)


def method_for(problem: Problem, budget: int | None = None) -> Method:
    """A scan where it is exact. Without a `budget`, probes reach the default tolerance."""
    if can_scan(problem.model, problem.event):
        return Scanning(problem.event)
    return MonteCarlo(problem.event) if budget is None else Rounds(problem.event, budget=budget)


def guarded(methods: Sequence[str], kind: str, rows: Callable[[], Iterator[Row]]) -> list[Row]:
    """All of `rows`, or else one failure for each of `methods`."""
    try:
        return list(rows())
    except FlowcarveError as error:
        return [{"method": method, "kind": kind, "failure": str(error)} for method in methods]


def intervals(
    method: str, model: Model, theta: Floats, laws: Sequence[LineLaw] = (), **extra: object
) -> list[Row]:
    """One row for each coefficient of the true `theta`. Without `laws`, the naive inference."""

    def rows() -> Iterator[Row]:
        for line, law in zip(model.lines, laws or [UNSELECTED] * len(model.lines), strict=True):
            row = {"method": method, "kind": "interval", "term": line.name}
            values = {"estimate": line.estimate, "target": line.target.contrast @ theta}
            yield row | values | answer(law, line, LEVEL) | extra

    return guarded([method], "interval", rows)


def flow_laws(
    problem: Problem, fit: FittedFlow, rng: Rng
) -> tuple[list[LineLaw], list[LineLaw], bool]:
    """The corrected laws, the flow's own, and whether the diagnostics flag the flow."""
    method = method_for(problem, fit.recipe.probes)
    pairs = [method.corrected(line, fit, LEVEL, rng) for line in problem.model.lines]
    flagged = bool(diagnose(fit.flow, fit.train, fit.held_out, problem.model).problems())
    return [weight.law for weight, _ in pairs], [own for _, own in pairs], flagged


def flow_intervals(problem: Problem, fits: Fits, key: str, theta: Floats, rng: Rng) -> list[Row]:
    def rows() -> Iterator[Row]:
        corrected, own, flagged = flow_laws(problem, fits.fitted(key), rng)
        yield from intervals("flow", problem.model, theta, corrected, flagged=flagged)
        yield from intervals("flow_alone", problem.model, theta, own)

    return guarded(["flow", "flow_alone"], "interval", rows)


def verdict(method: str, kind: str, p_value: Callable[[], float]) -> Row:
    """`kind` is "null" or "alternative" for a global test, and "set" for a test of the target."""
    try:
        return {"method": method, "kind": kind, "p_value": p_value()}
    except FlowcarveError as error:
        return {"method": method, "kind": kind, "failure": str(error)}


def flow_tests(null: Null, fits: Fits, key: str, kind: str) -> Iterator[Row]:
    test = cache(lambda: global_test(fits.fitted(key), null))
    yield verdict("flow", kind, lambda: test().p_value)
    yield verdict("flow_chi2", kind, lambda: test().chi2_p_value)
