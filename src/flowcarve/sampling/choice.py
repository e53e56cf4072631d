"""The choice of a sampler: rejection where it is cheap, and Markov chains elsewhere."""

from flowcarve.core.arrays import stream
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import Progress, silent
from flowcarve.models.protocols import Mover
from flowcarve.sampling import chains, rejection
from flowcarve.sampling.proposals import Problem, Proposal
from flowcarve.sampling.samples import Samples, SamplingPlan

SAMPLERS = ("auto", "rejection", "chains")
CHEAP_RATE = 0.03  # below this acceptance rate, chains give more for each call of the selector


def draw(
    problem: Problem,
    plan: SamplingPlan,
    proposal: Proposal,
    sampler: str,
    seed: int,
    progress: Progress = silent,
    threads: int = 1,
) -> Samples:
    """Return draws from the selective law, by the sampler that is named.

    "auto" chooses by a trial on simulated responses, so it cannot affect a test's level. Chains
    need a model that has moves, so any other model is sampled by rejection.

    `plan` says how many draws to take, and `proposal` says at which values of theta.
    """
    if sampler == "rejection" or not isinstance(problem.model, Mover):
        return rejection.sample(problem, plan, proposal, stream(seed, "sampling"), progress)
    trial = stream(seed, "trial")
    if sampler == "auto" and rejection.is_cheap(problem, plan, proposal, CHEAP_RATE, trial):
        try:
            return draw(problem, plan, proposal, "rejection", seed, progress)
        except RareSelectionError:  # the trial was lucky
            pass
    return chains.sample(problem, plan, proposal, stream(seed, "chains"), progress, threads)
