"""Markov chains inside the selection region, for a selection that is too rare for rejection.

The region is the set of responses that make the observed selection. The observed response lies in
it, so a chain can start there. A step proposes one of the model's reversible moves, and takes it if
the selection stays the same. That leaves the selective law unchanged.

At a null, one chain runs from the observed response to a point called the hub. The others, called
spokes, run as far again from the hub. If the null is true, their ends and the observed response are
exchangeable however slowly the chains mix, so a rank among them is exact (Besag and Clifford,
1989). That needs steps whose sizes are fixed in advance. Elsewhere each chain tunes its own, before
its draws are taken.

A `Proposal` says at which thetas to sample, and `AtNull` is the one that stays at a null
hypothesis. `Moves` describe one step of each chain. A move's size is at most 1, which draws afresh
whatever is moved.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.progress import Progress, silent
from flowcarve.core.threads import in_threads
from flowcarve.models.protocols import Mover, Moves, Null
from flowcarve.sampling.proposals import AtNull, Problem, Proposal
from flowcarve.sampling.samples import Samples, SamplingPlan

T = TypeVar("T")
GROUP = 128  # chains that step as one batch, with a random stream of their own
DRAWS = 4  # draws from the last part of each chain, for training and validation
THINNING = 0.1  # share of a chain's steps that lie between two of its draws
TRAINING_SPOKES = 0.4  # spokes for training, for each spoke that is ranked
VALIDATION_SPOKES = 0.15  # spokes for validation, for each spoke that is ranked
AROUND_STEPS = 70  # steps from the observed response, at a theta near the estimate
LEAST_SIZE = 0.05  # the smallest size of an untuned step
MIRRORED_SHARE = 0.2  # share of the moves that also reflect the response in its mean
FIRST_SIZE = 0.7  # the size at which tuning starts
WANTED_RATE = 0.3  # share of the steps that tuning aims to have taken
TUNING_GAIN = 0.6  # how far one step's outcome moves the log size
SIZE_SPREAD = 0.4  # standard deviation of a step's log size, around the chain's tuned one


def untuned_moves(model: Mover, count: int, rng: Rng) -> Moves:
    """Return `count` random moves, whose sizes are log-uniform except that a fifth are 1."""
    # A fifth of the exponents are negative, and their sizes are capped at 1.
    sizes = np.minimum(LEAST_SIZE ** rng.uniform(-0.25, 1, count), 1)
    kinds = rng.integers(model.kinds_of_move, size=count)
    return Moves(kinds, sizes, mirrored=rng.random(count) < MIRRORED_SHARE)


class Chains:
    """A batch of chains that step together. All begin at the response `problem.seen`.

    Attributes:
        Y: The current response of each chain, one a row.
        log_sizes: Each chain's log step size, for each kind of move.
        asked: The number of proposed responses that the selector has been run on.
        taken: The number of those that were accepted.
    """

    def __init__(self, problem: Problem, proposal: Proposal, count: int) -> None:
        assert isinstance(problem.model, Mover)
        assert problem.seen is not None
        self.model = problem.model
        self.event = problem.event
        self.proposal = proposal
        self.Y = np.tile(problem.seen, (count, 1))
        self.log_sizes = np.full((count, self.model.kinds_of_move), np.log(FIRST_SIZE))
        self.asked = 0
        self.taken = 0

    def run(self, whitened_parameters: Floats, count: int, rng: Rng, tune: bool = False) -> None:
        """Take `count` steps, each chain at its own whitened parameter.

        With `tune`, the step sizes adapt so that about `WANTED_RATE` of the steps are taken.
        """
        rows = np.arange(len(self.Y))
        for _ in range(count):
            moves = untuned_moves(self.model, len(rows), rng)
            if not isinstance(self.proposal, AtNull):
                sizes = rng.lognormal(self.log_sizes[rows, moves.kinds], SIZE_SPREAD)
                moves = replace(moves, sizes=np.minimum(sizes, 1))
            proposed = self.proposal.move(self.model, self.Y, whitened_parameters, moves, rng)
            changed = (proposed != self.Y).any(axis=1)
            # `kept` marks the chains that take their step. An unchanged response needs no selector.
            kept = changed.copy()
            if changed.all():  # a copy of the batch would cost as much as a quick selector
                kept = self.event.occurs(proposed, rng)
            elif changed.any():
                kept[changed] = self.event.occurs(proposed[changed], rng)
            np.copyto(self.Y, proposed, where=kept[:, None])
            self.asked += int(changed.sum())
            self.taken += int(kept.sum())
            if tune:
                # A size grows after a step that is not refused, and shrinks after one that is. A
                # mirrored move leaves it alone.
                excess = np.where(moves.mirrored, 0, (kept | ~changed) - WANTED_RATE)
                self.log_sizes[rows, moves.kinds] += TUNING_GAIN * excess
                self.log_sizes = np.minimum(self.log_sizes, SIZE_SPREAD)

    def hub(self, null: Null, steps: int, rng: Rng) -> Floats:
        """Return the response at which the first chain ends, after `steps` steps at the null.

        A refused step leaves the chain in place. So a whole batch of moves is proposed from one
        response, and is used up to the first that is taken.
        """
        y = self.Y[0]
        while steps:
            count = min(steps, self.event.selector.cost.batch_size)
            moves = untuned_moves(self.model, count, rng)
            proposed = null.move(np.tile(y, (count, 1)), moves, rng)
            taken = np.flatnonzero(self.event.occurs(proposed, rng))
            if len(taken):
                y = proposed[taken[0]]
                count = int(taken[0]) + 1
            steps -= count
        return y


def in_groups(
    work: Callable[[slice, Rng], T], problem: Problem, count: int, rng: Rng, threads: int
) -> Iterator[T]:
    """Return an iterator over the results of `work` on groups of chains, `count` in all.

    Each group has its own random stream, so the results do not depend on `threads`.
    """
    size = min(GROUP, problem.model.batch)
    pieces = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    seeded = zip(pieces, rng.spawn(len(pieces)), strict=True)
    return in_threads(lambda pair: work(*pair), seeded, threads)


def sample(
    problem: Problem,
    plan: SamplingPlan,
    proposal: Proposal,
    rng: Rng,
    progress: Progress = silent,
    threads: int = 1,
) -> Samples:
    """Return draws from Markov chains, each of which keeps one theta.

    A chain for training or validation gives `DRAWS` draws. A held-out chain gives only its last.

    At a null there are `plan.spokes` held-out chains, which start from the hub. If `plan.samples`
    is 0, no flow is to be trained, and those are the only chains.
    """
    if isinstance(proposal, AtNull):
        steps = plan.chain_steps
        hub = Chains(problem, proposal, 1).hub(proposal.null, steps, rng)
        problem = replace(problem, seen=hub)
        shares = (TRAINING_SPOKES, VALIDATION_SPOKES, 1) if plan.samples else (0, 0, 1)
        train, validation, held_out = (int(np.ceil(share * plan.spokes)) for share in shares)
    else:
        steps = AROUND_STEPS
        sizes = plan.samples, plan.validation, plan.held_out
        train, validation, held_out = (int(np.ceil(size / DRAWS)) for size in sizes)
    whitened_parameters = proposal.whitened_parameters(
        problem.model, train + validation + held_out, plan, rng
    )
    gap = int(THINNING * steps)

    def run(piece: slice, rng: Rng) -> tuple[Floats, int, int]:
        """Run one group. Return its draws, and its counts of the steps asked about and taken."""
        group = whitened_parameters[piece]
        chains = Chains(problem, proposal, len(group))
        draws = []
        chains.run(group, steps - DRAWS * gap, rng, tune=True)
        for _ in range(DRAWS):
            chains.run(group, gap, rng)
            draws.append(proposal.statistics(problem.model, chains.Y, group, rng))
        return np.stack(draws, axis=1), chains.asked, chains.taken

    parts = []
    for part in in_groups(run, problem, len(whitened_parameters), rng, threads):
        parts.append(part)
        progress("chains", sum(len(u) for u, _, _ in parts) / len(whitened_parameters))
    statistics, asked, taken = zip(*parts, strict=True)
    by_chain = np.concatenate(statistics)  # (chains, DRAWS, dimension)
    fitting = train + validation  # the chains that give all their draws
    u = np.vstack([*by_chain[:fitting], by_chain[fitting:, -1]]).astype(np.float32)
    repeated = whitened_parameters[:fitting].repeat(DRAWS, axis=0)
    c = np.vstack([repeated, whitened_parameters[fitting:]]).astype(np.float32)
    # `cuts` are the rows at which the validation draws and the held-out ones begin.
    return Samples(u, c, max(sum(asked), 1), sum(taken), cuts=(DRAWS * train, DRAWS * fitting))
