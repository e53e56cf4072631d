"""Markov chains inside the selection region, for a selection that is too rare for rejection.

The observed response lies in the region, so a chain can start there. A step proposes one of the
model's reversible moves, and takes it if the selection stays the same. That leaves the selective
law unchanged.

At a null, one chain runs from the observed response to a hub, and the others run as far again from
the hub. If the null is true, their ends and the observed response are exchangeable however slowly
the chains mix, so a rank among them is exact (Besag and Clifford, 1989). That needs steps whose
sizes are fixed in advance. Elsewhere each chain tunes its own, before its draws are taken.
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
DRAWS = 4  # from the last part of each chain, for training and validation
THINNING = 0.1  # of a chain's steps lie between two of its draws
TRAINING_SPOKES = 0.4  # beside each one that is ranked
VALIDATION_SPOKES = 0.15
AROUND_STEPS = 70  # from the observed response, at a theta near the estimate
LEAST_SIZE = 0.05  # of an untuned step
MIRRORED_SHARE = 0.2
FIRST_SIZE = 0.7  # of a tuned one
WANTED_RATE = 0.3  # of steps taken
TUNING_GAIN = 0.6
SIZE_SPREAD = 0.4  # of the logarithm, around a chain's tuned size


def untuned_moves(model: Mover, count: int, rng: Rng) -> Moves:
    """Sizes are log-uniform, but a fifth are 1."""
    sizes = np.minimum(LEAST_SIZE ** rng.uniform(-0.25, 1, count), 1)
    kinds = rng.integers(model.kinds_of_move, size=count)
    return Moves(kinds, sizes, mirrored=rng.random(count) < MIRRORED_SHARE)


class Chains:
    """Responses `Y`, one a row, that move as a batch. All begin at `problem.seen`."""

    def __init__(self, problem: Problem, proposal: Proposal, count: int) -> None:
        assert isinstance(problem.model, Mover)
        assert problem.seen is not None
        self.model, self.event, self.proposal = problem.model, problem.event, proposal
        self.Y = np.tile(problem.seen, (count, 1))
        self.log_sizes = np.full((count, self.model.kinds_of_move), np.log(FIRST_SIZE))
        self.asked = self.taken = 0

    def run(self, whitened_parameters: Floats, count: int, rng: Rng, tune: bool = False) -> None:
        """Take `count` steps, each chain at its own context."""
        rows = np.arange(len(self.Y))
        for _ in range(count):
            moves = untuned_moves(self.model, len(rows), rng)
            if not isinstance(self.proposal, AtNull):
                sizes = rng.lognormal(self.log_sizes[rows, moves.kinds], SIZE_SPREAD)
                moves = replace(moves, sizes=np.minimum(sizes, 1))
            proposed = self.proposal.move(self.model, self.Y, whitened_parameters, moves, rng)
            changed = (proposed != self.Y).any(axis=1)
            kept = changed.copy()
            if changed.all():  # a copy of the batch would cost as much as a quick selector
                kept = self.event.occurs(proposed, rng)
            elif changed.any():
                kept[changed] = self.event.occurs(proposed[changed], rng)
            np.copyto(self.Y, proposed, where=kept[:, None])
            self.asked, self.taken = self.asked + int(changed.sum()), self.taken + int(kept.sum())
            if tune:
                excess = np.where(moves.mirrored, 0, (kept | ~changed) - WANTED_RATE)
                self.log_sizes[rows, moves.kinds] += TUNING_GAIN * excess
                self.log_sizes = np.minimum(self.log_sizes, SIZE_SPREAD)

    def hub(self, null: Null, steps: int, rng: Rng) -> Floats:
        """The end of the first chain, at the null.

        A refused step leaves it in place, so a batch serves up to the first step that is taken.
        """
        y = self.Y[0]
        while steps:
            count = min(steps, self.event.selector.cost.batch_size)
            moves = untuned_moves(self.model, count, rng)
            proposed = null.move(np.tile(y, (count, 1)), moves, rng)
            if len(taken := np.flatnonzero(self.event.occurs(proposed, rng))):
                y, count = proposed[taken[0]], int(taken[0]) + 1
            steps -= count
        return y


def in_groups(
    work: Callable[[slice, Rng], T], problem: Problem, count: int, rng: Rng, threads: int
) -> Iterator[T]:
    """Do `work` on groups of `count` rows. The answer does not depend on `threads`."""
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
    """Each chain keeps one theta."""
    if isinstance(proposal, AtNull):
        steps = plan.chain_steps
        problem = replace(problem, seen=Chains(problem, proposal, 1).hub(proposal.null, steps, rng))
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
        own = whitened_parameters[piece]
        chains, draws = Chains(problem, proposal, len(own)), []
        chains.run(own, steps - DRAWS * gap, rng, tune=True)
        for _ in range(DRAWS):
            chains.run(own, gap, rng)
            draws.append(proposal.statistics(problem.model, chains.Y, own, rng))
        return np.stack(draws, axis=1), chains.asked, chains.taken

    parts = []
    for part in in_groups(run, problem, len(whitened_parameters), rng, threads):
        parts.append(part)
        progress("chains", sum(len(u) for u, _, _ in parts) / len(whitened_parameters))
    statistics, asked, taken = zip(*parts, strict=True)
    u, taught = np.concatenate(statistics), train + validation
    u = np.vstack([*u[:taught], u[taught:, -1]]).astype(np.float32)
    c = np.vstack(
        [whitened_parameters[:taught].repeat(DRAWS, axis=0), whitened_parameters[taught:]]
    ).astype(np.float32)
    return Samples(u, c, max(sum(asked), 1), sum(taken), cuts=(DRAWS * train, DRAWS * taught))
