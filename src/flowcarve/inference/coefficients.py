"""From a problem, with or without a flow, to each coefficient's law, p-value and interval.

With F(theta) = P(S < 0) under the selective law, the p-value is 2 min(F(0), 1 - F(0)), and the
interval is where F lies between (1 - level) / 2 and (1 + level) / 2 (the paper's section 3.3).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from flowcarve.core.arrays import Rng
from flowcarve.errors import FlowcarveError
from flowcarve.inference import probes
from flowcarve.inference.adaptive import Survey, precise_weight
from flowcarve.inference.coarse import coarse_weight
from flowcarve.inference.direct import exact_law
from flowcarve.inference.law import LineLaw, midpoints, through
from flowcarve.inference.precision import Precision
from flowcarve.inference.student import studentised
from flowcarve.inference.tilting import flow_weight
from flowcarve.inference.twins import confirmed_law
from flowcarve.inference.weights import Pilot, Weight
from flowcarve.models.base import Line
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.samples import Samples

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow


class Pivot(Protocol):
    """What an answer needs of a law. Shifts are in standard errors from the estimate."""

    def p_value(self, shift: float) -> float: ...

    def interval(self, level: float) -> tuple[float, float]: ...


@dataclass(frozen=True)
class Answer:
    p_value: float
    low: float
    high: float

    @classmethod
    def of(cls, law: Pivot, line: Line, level: float) -> "Answer":
        """The two-sided test of 0 and the interval, in the coefficient's own units."""
        if isinstance(law, LineLaw) and not np.isfinite(law.log_odds(0.0)):
            raise FlowcarveError(
                f"No response on one side of the estimate of {line.name} chose the same model, so "
                "its p-value cannot be estimated. Lower tolerance, or raise max_probes."
            )
        low, high = map(line.theta, law.interval(level))
        return cls(law.p_value(line.shift(0.0)), low, high)


def direct_weight(
    problem: Problem,
    line: Line,
    budget: int | Precision | Survey,
    level: float,
    rng: Rng,
    pilot: Pilot | None = None,
) -> Weight:
    """The weight from the selector: exact if it can be, or else from probes.

    `budget` is their number, the precision that they must reach, or the survey that planned them.
    """
    if problem.exact and (law := confirmed_law(problem, line, level, rng)):
        return Weight(law)
    if problem.exact and problem.coarse:
        return coarse_weight(problem, line, rng)
    if problem.exact:
        return Weight(exact_law(problem, line, level, rng))
    if isinstance(budget, Survey):
        return budget.weight(pilot)
    if isinstance(budget, Precision):
        return precise_weight(problem, line, budget, rng, pilot)
    return probes.probed_weight(problem, line, budget, rng, pilot)


def corrected_weight(
    problem: Problem,
    line: Line,
    flow: "Flow",
    train: Samples,
    budget: int | Precision | Survey,
    level: float,
    rng: Rng,
) -> tuple[Weight, LineLaw]:
    """The flow's weight after the probes have corrected it, and the flow's own law.

    Where each probe is certain (a Gaussian model given its residual, with no randomness), the
    correction is total, and the answer is the direct method's.
    """
    edges = probes.grid(problem, line)
    own, bulk = flow_weight(flow, train, problem.model, line, edges)
    alone = studentised(through(midpoints(edges), own), problem.model.freedom)
    return direct_weight(problem, line, budget, level, rng, Pilot(own, bulk)), alone
