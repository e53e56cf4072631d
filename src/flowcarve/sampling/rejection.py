"""Rejection sampling (the paper's sections 4.2 and 4.3).

Draw theta, simulate a response at it, and keep the statistic if the response selects the observed
model. Given theta, a kept statistic has exactly the selective law.
"""

import numpy as np

from flowcarve.core.arrays import Rng, batches
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import Progress, silent
from flowcarve.sampling.proposals import Problem, Proposal
from flowcarve.sampling.samples import Samples, SamplingPlan

FEWEST = 200  # accepted draws below which no flow is trained
TRIAL_THETAS = 256


def is_cheap(
    problem: Problem, plan: SamplingPlan, proposal: Proposal, least_rate: float, rng: Rng
) -> bool:
    """Whether a trial accepts `least_rate` of its draws, and keeps enough of its thetas."""
    model, count = problem.model, max(TRIAL_THETAS, int(5 / least_rate))
    pending, draws = proposal.whitened_parameters(model, count, plan, rng), 0
    for _ in range(proposal.tries(plan)):
        drawn = (proposal.simulate(model, part, rng)[0] for part in batches(pending, model.batch))
        kept = [problem.event.occurs(Y, rng) for Y in drawn]
        draws, pending = draws + len(pending), pending[~np.concatenate(kept)]
        if not len(pending):
            break
    accepted = count - len(pending)
    return accepted >= max(least_rate * draws, proposal.least_share_kept * count)


def sample(
    problem: Problem, plan: SamplingPlan, proposal: Proposal, rng: Rng, progress: Progress = silent
) -> Samples:
    """Draw `plan.total` samples, or as many as `plan.max_draws` selector calls yield."""
    model, wanted = problem.model, plan.total
    largest_batch = min(model.batch, 2_048 if problem.event.selector.cost.is_batched else 512)
    statistics, whitened_parameters = [], []
    draws = proposed = accepted = 0
    while accepted < wanted and draws < plan.max_draws:
        needed = (wanted - accepted) * (proposed + 1) / (accepted + 1)
        count = int(min(needed // 64 * 64 + 64, largest_batch))
        pending = proposal.whitened_parameters(model, count, plan, rng)
        proposed += count
        for _ in range(proposal.tries(plan)):
            Y, u = proposal.simulate(model, pending, rng)
            kept = problem.event.occurs(Y, rng)
            statistics.append(u[kept])
            whitened_parameters.append(pending[kept])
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
            f"chose the same model, and {FEWEST} are needed within {plan.max_draws:,}. "
            'Use sampler="chains", which works for any selection.'
        )
    order = rng.permutation(accepted)[:wanted]  # later tries of a theta differ from first ones
    u, c = (
        np.concatenate(parts)[order].astype(np.float32)
        for parts in (statistics, whitened_parameters)
    )
    return Samples(u, c, draws, accepted)
