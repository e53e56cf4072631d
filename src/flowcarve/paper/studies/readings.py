"""The intervals that one flow gives when it is read in three ways, beside the exact ones.

- "authors": as the paper's authors read it, with the other coefficients at 0.
- "near": the same, but with the other coefficients at their estimates.
- "tilted": as flowcarve reads it. The flow is evaluated only inside its training data, and the law
  at any other value of the coefficient follows by an exponential tilt.

The "exact" intervals come from calling the selector along each coefficient's line.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from flowcarve.core.arrays import Floats, Rng
from flowcarve.inference.flow_probability import flow_law
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.table import Pivot
from flowcarve.models.base import Line
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.base import LEVEL, Fits, Row
from flowcarve.paper.studies.scoring import guarded, intervals, method_for
from flowcarve.sampling.proposals import Problem

EXACT_PROBES = 5_000  # Monte Carlo draws in each round on a line, where no scan is exact


def compared_intervals(
    problem: Problem, fits: Fits, key: str, theta: Floats, known: dict[str, list[LineLaw]], rng: Rng
) -> Iterator[Row]:
    """Yield the rows of the exact intervals, and of each reading of the flow with this key.

    `known` holds the lasso's fixed-penalty methods, each with its law for each coefficient. Each
    then gives rows of its own, and rows such as "exact sov" in which it is adjusted.
    """
    model = problem.model
    method = method_for(problem, EXACT_PROBES)
    exact = cache(lambda line: method.selection_probability(line, LEVEL, rng).law)
    readings: dict[str, Callable[[Line, LineLaw], Pivot]] = {
        "exact": lambda line, factor: exact(line).times(factor),
        "authors": lambda line, factor: AuthorsLaw(fits.fitted(key), line, factor),
        "near": lambda line, factor: AuthorsLaw(fits.fitted(key), line, factor, False),
        "tilted": lambda line, factor: flow_law(fits.fitted(key), line).times(factor),
    }

    def rows(reading: str, name: str, factors: Sequence[LineLaw]) -> Iterator[Row]:
        laws = list(map(readings[reading], model.lines, factors))
        yield from intervals(name, model, theta, laws)

    for name, laws in known.items():
        yield from intervals(name, model, theta, laws)
    for adjusted, factors in (known or {"": [UNSELECTED] * len(model.lines)}).items():
        for reading in readings:
            name = f"{reading} {adjusted}".strip()
            yield from guarded([name], "interval", partial(rows, reading, name, factors))
