"""The benchmark of `infer_simulated` against exact inference, on the accuracy benchmark's problems.

The method gets each problem's simulator, estimates and selection, and nothing else. It learns the
law of each estimate given the selection, and is scored as in `accuracy`.

Some of the selection probability may be known in closed form, as that of the lasso's signs at a
given penalty is. `known` holds that factor for each coefficient, and the learnt law is multiplied
by it. UNSELECTED is the factor 1. Only the first TERMS coefficients are scored. A `Comparison`
holds their exact laws, and measures a method's errors against them.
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

SIMULATIONS = 100_000  # for each data set
WHOLE = 30  # lasso data sets in which the whole event is learnt too
BOUND = 40.0  # a parameter's range, in standard errors on each side of its estimate


class Simulated(Accuracy):
    """The benchmark of `infer_simulated`. It trains its flows in `infer`, so it has no tasks."""

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Return the data set that the accuracy benchmark draws for this replicate."""
        accuracy_rng = stream(self.seed, "accuracy", scenario, nu2, index)
        return super().draw(scenario, nu2, index, accuracy_rng)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        """Yield the errors of the learnt laws.

        For the lasso, the method "simulated" learns only the choice of the penalty, as the paper's
        flow does. The method "simulated_whole" has to learn the choice of the signs too.
        """
        problem, theta, known = self.case(replicate, rng)  # theta holds the true coefficients
        cases = {"simulated": (problem, known)}
        # Only the lasso's problems have this event, that cross-validation takes the same penalty.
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
                yield from _learn_and_score(method, exact, replicate.y + replicate.noise, rng)
            except FlowcarveError as error:
                yield {"method": method, "failure": str(error)}


def _learn_and_score(method: str, exact: Comparison, randomised: Floats, rng: Rng) -> list[Row]:
    """Return the learnt laws' rows of errors. `randomised` is the response that the selector saw.

    A row that is not flagged is repeated, with "_ok" added to the name of its method.
    """
    start = time.perf_counter()
    seed = int(rng.integers(2**62))
    model = SimulatedModel(_experiment(exact.problem, randomised), stream(seed, "estimate"))
    learnt_lines = learn_lines(model, model.lines[:TERMS], SIMULATIONS, seed)
    flags = [
        bool(answer_of(learnt, model, model.experiment.ranges, LEVEL).warnings)
        for learnt in learnt_lines
    ]
    cost: Row = {"samples": SIMULATIONS, "seconds": time.perf_counter() - start}
    laws = []
    for learnt, line, known in zip(learnt_lines, exact.lines, exact.known, strict=False):
        # The learnt line's standard error is estimated. So the known selection probability is put
        # into its units, and the law is then put back into those of the exact line. A shift is a
        # value of the true coefficient, in standard errors from a line's own estimate.
        ratio = learnt.line.error / line.error
        scaled = LineLaw(known.edges / ratio, known.log_weight, known.slope * ratio)
        law = learnt.laws(scaled)[0]  # the law given the selection, and not the one before it
        laws.append(replace(law, shifts=line.shift(learnt.line.value(0)) + ratio * law.shifts))
    rows = list(exact.errors(method, laws, **cost))
    rows_ok = []
    for row, flag, law in zip(rows, flags, laws, strict=True):
        # An interval is open if it has an infinite end.
        row |= {"flagged": flag, "open": bool(np.isinf(law.interval(LEVEL)).any())}
        if not flag:
            rows_ok.append(row | {"method": f"{method}_ok"})
    return rows + rows_ok


def _experiment(problem: Problem, randomised: Floats) -> Experiment:
    """Return the problem as an `Experiment`, the form that `infer_simulated` works with.

    Each data set is one vector: the estimates, and then the response that the selector sees.
    """
    model = problem.model
    count = model.dimension

    def simulate(thetas: Floats, rng: Rng) -> Floats:
        # Y has the responses that the selector sees. `inverse_root` undoes the whitening of u.
        Y, u = model.simulate(model.whitened_parameter(thetas), rng)
        return np.hstack([model.estimate + u @ model.inverse_root.T, Y])

    bounds = {line.name: (line.value(-BOUND), line.value(BOUND)) for line in model.lines}
    # The arguments are the simulator, the statistic, the selection and the observed data.
    return Experiment(
        simulate,
        lambda data: data[:, :count],
        lambda data: problem.event.occurs(np.ascontiguousarray(data[:, count:]), stream("unused")),
        np.append(model.estimate, randomised),
        Ranges.of(bounds),
        batched=True,
    )


STUDY = Simulated
