"""The rows of results that the studies give for each replicate.

A row is a dictionary that holds one method's interval or test. A method that fails gives a row with
a "failure" message, so that the summary can count it. A flow is scored twice: alone, and corrected
by calling the selector along each coefficient's line, on which only that estimate varies.
"""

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
from flowcarve.inference.table import Pivot, answer
from flowcarve.models.base import Line, Model
from flowcarve.models.protocols import Null
from flowcarve.paper.studies.base import LEVEL, Fits, Row
from flowcarve.sampling.proposals import Problem

HITS_PER_PROBE = 1 / 20  # the hits that `Rounds` needs, as a share of one round's draws
MOST_ROUNDS = 6


@dataclass(frozen=True)
class Rounds(Method):
    """A Monte Carlo method that stops at a number of hits, and not at a tolerance.

    A hit is a draw on which the selector repeats its choice. Draws are made in rounds of `budget`,
    until the hits near the estimate reach both FEWEST_HITS and HITS_PER_PROBE of a round, or for
    MOST_ROUNDS rounds.
    """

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
    """Return a scan of the line where that is exact, or else a Monte Carlo method.

    That method draws in rounds of `budget`, or to the default tolerance if there is no budget.
    """
    if can_scan(problem.model, problem.event):
        return Scanning(problem.event)
    return MonteCarlo(problem.event) if budget is None else Rounds(problem.event, budget=budget)


def guarded(methods: Sequence[str], kind: str, rows: Callable[[], Iterator[Row]]) -> list[Row]:
    """Return all the `rows`, or one row of failure for each of `methods` if they raise an error."""
    try:
        return list(rows())
    except FlowcarveError as error:
        return [{"method": method, "kind": kind, "failure": str(error)} for method in methods]


def intervals(
    method: str, model: Model, theta: Floats, laws: Sequence[Pivot] = (), **extra: object
) -> list[Row]:
    """Return a row for each coefficient, with its interval and its true value from `theta`.

    Without `laws`, the inference is naive. `extra` is added to every row.
    """

    def rows() -> Iterator[Row]:
        for line, law in zip(model.lines, laws or [UNSELECTED] * len(model.lines), strict=True):
            row = {"method": method, "kind": "interval", "term": line.name}
            values = {"estimate": line.estimate, "target": line.target.contrast @ theta}
            yield row | values | answer(law, line, LEVEL) | extra

    return guarded([method], "interval", rows)


def flow_laws(
    problem: Problem, fit: FittedFlow, rng: Rng
) -> tuple[list[LineLaw], list[LineLaw], bool]:
    """Return the corrected laws, the laws from the flow alone, and whether the flow is flagged."""
    method = method_for(problem, fit.recipe.probes)
    pairs = [method.corrected(line, fit, LEVEL, rng) for line in problem.model.lines]
    flagged = bool(diagnose(fit.flow, fit.train, fit.held_out, problem.model).problems())
    corrected = [probability.law for probability, _ in pairs]
    alone = [law for _, law in pairs]
    return corrected, alone, flagged


def flow_intervals(problem: Problem, fits: Fits, key: str, theta: Floats, rng: Rng) -> list[Row]:
    """Return the rows of intervals from the flow with this key, corrected and then alone."""

    def rows() -> Iterator[Row]:
        corrected, alone, flagged = flow_laws(problem, fits.fitted(key), rng)
        yield from intervals("flow", problem.model, theta, corrected, flagged=flagged)
        yield from intervals("flow_alone", problem.model, theta, alone)

    return guarded(["flow", "flow_alone"], "interval", rows)


def verdict(method: str, kind: str, p_value: Callable[[], float]) -> Row:
    """Return the row of one test, with its p-value or its failure.

    `kind` is "null" or "alternative" for a global test, by which of them is true. It is "set" for a
    test of the true theta, which says whether a joint confidence set covers it.
    """
    try:
        return {"method": method, "kind": kind, "p_value": p_value()}
    except FlowcarveError as error:
        return {"method": method, "kind": kind, "failure": str(error)}


def flow_tests(null: Null, fits: Fits, key: str, kind: str) -> Iterator[Row]:
    """Yield the rows of the flow's global test, with its own p-value and the chi-squared one."""
    test = cache(lambda: global_test(fits.fitted(key), null))
    yield verdict("flow", kind, lambda: test().p_value)
    yield verdict("flow_chi2", kind, lambda: test().chi2_p_value)
