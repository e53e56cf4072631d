"""`infer_simulated` against exact inference, in the accuracy benchmark's settings.

It gets each problem's simulator, estimates and selection, and nothing else.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flowcarve.analysis.simulated import answer_of, learn_lines
from flowcarve.core.arrays import Floats, Rng, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.experiment import Experiment, Ranges
from flowcarve.flows.fitting import Task
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.models.simulated import SimulatedModel
from flowcarve.paper.studies.accuracy import TERMS, Accuracy, Comparison
from flowcarve.paper.studies.base import LEVEL, Fits, Replicate, Row
from flowcarve.paper.studies.lasso import SamePenalty
from flowcarve.sampling.proposals import Problem

SIMULATIONS = 100_000
WHOLE = 30  # lasso data sets in which the whole event is learnt too
BOUND = 40.0  # standard errors on each side of the estimate


class Simulated(Accuracy):
    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """The accuracy benchmark's own data sets."""
        same = stream(self.seed, "accuracy", scenario, nu2, index)
        return super().draw(scenario, nu2, index, same)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        """In the lasso, "simulated" learns the choice of the penalty, as the paper's flow does.

        "simulated_whole" has to learn the lasso's polyhedron too.
        """
        problem, theta, known = self.case(replicate, rng)
        cases = {"simulated": (problem, known)}
        if isinstance(problem.event, SamePenalty) and replicate.index < WHOLE:
            whole = replace(problem, event=replace(problem.event, and_signs=True))
            cases["simulated_whole"] = whole, [UNSELECTED] * TERMS
        for method, (problem, known) in cases.items():
            try:
                exact = Comparison(replicate.scenario, problem, theta, known, rng)
            except FlowcarveError as error:
                yield {"method": "no_reference", "failure": str(error)}
                continue
            try:
                yield from _rows(method, exact, replicate.y + replicate.noise, rng)
            except FlowcarveError as error:
                yield {"method": method, "failure": str(error)}


def _rows(method: str, exact: Comparison, seen: Floats, rng: Rng) -> list[Row]:
    start, seed = time.perf_counter(), int(rng.integers(2**62))
    model = SimulatedModel(_experiment(exact.problem, seen), stream(seed, "estimate"))
    learnt = learn_lines(model, model.lines[:TERMS], SIMULATIONS, seed)
    flags = [
        bool(answer_of(each, model, model.experiment.ranges, LEVEL).warnings) for each in learnt
    ]
    cost: Row = {"samples": SIMULATIONS, "seconds": time.perf_counter() - start}
    laws = []
    for each, line, known in zip(learnt, exact.lines, exact.known, strict=False):
        ratio = each.line.error / line.error  # its standard error is estimated
        scaled = LineLaw(known.edges / ratio, known.log_weight, known.slope * ratio)
        law = each.laws(scaled)[0]
        laws.append(replace(law, shifts=line.shift(each.line.value(0)) + ratio * law.shifts))
    rows, rows_ok = list(exact.errors(method, laws, **cost)), []
    for row, flag, law in zip(rows, flags, laws, strict=True):
        row |= {"flagged": flag, "open": bool(np.isinf(law.interval(LEVEL)).any())}
        if not flag:
            rows_ok.append(row | {"method": f"{method}_ok"})
    return rows + rows_ok


def _experiment(problem: Problem, seen: Floats) -> Experiment:
    """A data set is the estimates, and then the response that the selector sees."""
    model, count = problem.model, problem.model.dimension

    def simulate(thetas: Floats, rng: Rng) -> Floats:
        Y, u = model.simulate(model.whitened_parameter(thetas), rng)
        return np.hstack([model.estimate + u @ model.inverse_root.T, Y])

    bounds = {line.name: (line.value(-BOUND), line.value(BOUND)) for line in model.lines}
    return Experiment(
        simulate,
        lambda data: data[:, :count],
        lambda data: problem.event.occurs(np.ascontiguousarray(data[:, count:]), stream("unused")),
        np.append(model.estimate, seen),
        Ranges.of(bounds),
        batched=True,
    )


STUDY = Simulated
