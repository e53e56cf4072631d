"""Rejection sampling (the paper's sections 4.2 and 4.3).

Draw theta, simulate a response at it, and keep the statistic if the response selects the observed
model. Given theta, a kept statistic has exactly the selective law.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.progress import Progress, silent
from flowcarve.errors import RareSelectionError
from flowcarve.families.model import Model
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.samples import Plan, Samples

FEWEST = 200  # accepted draws below which no flow is trained


class Proposal(ABC):
    """Where theta comes from. It is given as a context: see `families.model`."""

    @abstractmethod
    def contexts(self, model: Model, count: int, plan: Plan, rng: Rng) -> Floats: ...

    def tries(self, plan: Plan) -> int:
        """Responses drawn for each theta, until one is accepted."""
        return 1

    def simulate(self, model: Model, contexts: Floats, rng: Rng) -> tuple[Floats, Floats]:
        return model.simulate(contexts, rng)


@dataclass(frozen=True)
class AtNull(Proposal):
    """Every coefficient is 0. The contexts have no columns."""

    def contexts(self, model: Model, count: int, plan: Plan, rng: Rng) -> Floats:
        return np.empty((count, 0))

    def simulate(self, model: Model, contexts: Floats, rng: Rng) -> tuple[Floats, Floats]:
        return model.simulate_null(len(contexts), rng)


@dataclass(frozen=True)
class At(Proposal):
    """One fixed theta."""

    context: Floats

    def contexts(self, model: Model, count: int, plan: Plan, rng: Rng) -> Floats:
        return np.tile(self.context, (count, 1))


@dataclass(frozen=True)
class Around(Proposal):
    """N(centre, the estimate's covariance), plus `plan.spread` errors along a random line."""

    centre: Floats | float = 0.0  # the estimate

    def contexts(self, model: Model, count: int, plan: Plan, rng: Rng) -> Floats:
        directions = np.stack([line.direction for line in model.lines])
        along = directions[rng.integers(len(directions), size=count)]
        near = rng.standard_normal(along.shape)
        return self.centre + (near + plan.spread * rng.standard_normal((count, 1)) * along)

    def tries(self, plan: Plan) -> int:
        return plan.tries


def sample(
    problem: Problem, plan: Plan, proposal: Proposal, rng: Rng, progress: Progress = silent
) -> Samples:
    """Draw `plan.total` samples, or as many as `plan.max_draws` selector calls yield."""
    model, wanted = problem.model, plan.total
    largest_batch = min(problem.batch, 2_048 if problem.selector.batched else 512)
    statistics, contexts = [], []
    draws = proposed = accepted = 0
    while accepted < wanted and draws < plan.max_draws:
        needed = (wanted - accepted) * (proposed + 1) / (accepted + 1)
        count = int(min(needed // 64 * 64 + 64, largest_batch))
        pending = proposal.contexts(model, count, plan, rng)
        proposed += count
        for _ in range(proposal.tries(plan)):
            Y, u = proposal.simulate(model, pending, rng)
            kept = problem.accepts(Y, rng)
            statistics.append(u[kept])
            contexts.append(pending[kept])
            draws, accepted, pending = draws + len(Y), accepted + int(kept.sum()), pending[~kept]
            if not len(pending):
                break
        # Stop once even a generous bound on the rate cannot reach the fewest useful draws.
        if (accepted + 3 * np.sqrt(accepted) + 5) / draws * plan.max_draws < FEWEST:
            break
        progress("sampling", min(1, max(accepted / wanted, draws / plan.max_draws)))
    if accepted < min(FEWEST, wanted):
        raise RareSelectionError(
            f"The selection is too rare to sample: {accepted} of {draws:,} simulated responses "
            f"chose the same model, and {FEWEST} are needed within {plan.max_draws:,}. Select "
            "fewer terms or by a coarser rule; for a Gaussian response, the direct method needs "
            "no sampling."
        )
    order = rng.permutation(accepted)[:wanted]  # later tries of a theta differ from first ones
    u, c = (np.concatenate(parts)[order].astype(np.float32) for parts in (statistics, contexts))
    return Samples(u, c, draws, accepted)
