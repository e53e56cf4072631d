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
TRIAL_THETAS = 256  # the fewest thetas in the trial of `is_cheap`


def is_cheap(
    problem: Problem, plan: SamplingPlan, proposal: Proposal, least_rate: float, rng: Rng
) -> bool:
    """Return whether a trial accepts `least_rate` of its draws, and keeps enough of its thetas."""
    model = problem.model
    count = max(TRIAL_THETAS, int(5 / least_rate))
    pending = proposal.whitened_parameters(model, count, plan, rng)
    draws = 0
    for _ in range(proposal.tries(plan)):
        drawn = (proposal.simulate(model, part, rng)[0] for part in batches(pending, model.batch))
        kept = [problem.event.occurs(Y, rng) for Y in drawn]
        draws += len(pending)
        pending = pending[~np.concatenate(kept)]
        if not len(pending):
            break
    accepted = count - len(pending)
    return accepted >= max(least_rate * draws, proposal.least_share_kept * count)


def sample(
    problem: Problem, plan: SamplingPlan, proposal: Proposal, rng: Rng, progress: Progress = silent
) -> Samples:
    """Return `plan.total` accepted draws, or as many as `plan.max_draws` selector calls yield.

    Raises:
        RareSelectionError: If too few draws are accepted to train a flow.
    """
    model = problem.model
    wanted = plan.total
    largest_batch = min(model.batch, 2_048 if problem.event.selector.cost.is_batched else 512)
    statistics = []
    whitened_parameters = []
    draws = 0  # responses simulated
    proposed = 0  # thetas drawn
    accepted = 0
    while accepted < wanted and draws < plan.max_draws:
        # Estimate how many more thetas are needed, and round up to a multiple of 64.
        needed = (wanted - accepted) * (proposed + 1) / (accepted + 1)
        count = int(min(needed // 64 * 64 + 64, largest_batch))
        pending = proposal.whitened_parameters(model, count, plan, rng)
        proposed += count
        for _ in range(proposal.tries(plan)):
            Y, u = proposal.simulate(model, pending, rng)
            kept = problem.event.occurs(Y, rng)
            statistics.append(u[kept])
            whitened_parameters.append(pending[kept])
            draws += len(Y)
            accepted += int(kept.sum())
            pending = pending[~kept]
            if not len(pending):
                break
        # Stop once even a generous bound on the rate cannot reach the fewest useful draws.
        highest_rate = (accepted + 3 * np.sqrt(accepted) + 5) / draws
        if highest_rate * plan.max_draws < FEWEST:
            break
        progress("sampling", min(1, max(accepted / wanted, draws / plan.max_draws)))
    if accepted < min(FEWEST, wanted):
        raise RareSelectionError(
            f"The selection is too rare to sample: {accepted} of {draws:,} simulated responses "
            f"chose the same model, and {FEWEST} are needed within {plan.max_draws:,}. "
            'Use sampler="chains", which works for any selection.'
        )
    order = rng.permutation(accepted)[:wanted]  # later tries of a theta differ from first ones
    u = np.concatenate(statistics)[order].astype(np.float32)
    c = np.concatenate(whitened_parameters)[order].astype(np.float32)
    return Samples(u, c, draws, accepted)
