"""Rejection sampling: simulate responses, and keep those that select the observed model."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flowcarve.arrays import Bools, Floats, Ints, Rng
from flowcarve.errors import RareSelectionError
from flowcarve.models.base import Line, Model
from flowcarve.recipes import Recipe
from flowcarve.selection.base import Selector

FEWEST = 200  # accepted draws below which no flow is trained
BATCH_VALUES = 2_000_000  # numbers in one batch of responses

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done


def silent(stage: str, done: float) -> None:
    pass


@dataclass(frozen=True)
class Problem:
    """A selected model, and the event that selected it."""

    model: Model
    selector: Selector
    choice: Ints

    @property
    def exact(self) -> bool:
        return self.model.exact and not self.selector.random

    @property
    def batch(self) -> int:
        return int(np.clip(BATCH_VALUES // self.model.rows // 64, 1, 32)) * 64

    def accepts(self, Y: Floats, rng: Rng) -> Bools:
        same = self.selector.matches(Y, self.choice, rng)
        # A response with one class is turned down without asking the selector.
        if not self.selector.has_changed and np.ptp(Y[~same], axis=1).any():
            self.selector.has_changed = True
        return same

    def probe(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        """Ask the selector at positions `s` of a line. Returns its answers and the positions."""
        answers, positions = [], []
        for part in np.split(s, range(self.batch, len(s), self.batch)):
            Y, reached = self.model.on_line(line, part, rng)
            answers.append(self.accepts(Y, rng))
            positions.append(reached)
        return np.concatenate(answers), np.concatenate(positions)


@dataclass(frozen=True)
class Samples:
    """Independent accepted draws. `context` has no columns at a fixed null."""

    statistic: Floats
    context: Floats
    draws: int
    accepted: int

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / self.draws

    def split(self, recipe: Recipe) -> tuple["Samples", "Samples", "Samples"]:
        """Training, validation and held-out draws, in the recipe's proportions."""
        cuts = np.cumsum([0, recipe.samples, recipe.validation, recipe.held_out])
        cuts = cuts * len(self.statistic) // recipe.total
        train, validation, held_out = (
            Samples(self.statistic[a:b], self.context[a:b], self.draws, self.accepted)
            for a, b in pairwise(cuts)
        )
        return train, validation, held_out


def propose(model: Model, count: int, spread: float, rng: Rng) -> Floats:
    """Theta ~ N(estimate, its covariance), plus `spread` errors along one line chosen at random."""
    directions = np.stack([line.direction for line in model.lines])
    along = directions[rng.integers(len(directions), size=count)]
    return rng.standard_normal(along.shape) + spread * rng.standard_normal((count, 1)) * along


def sample(
    problem: Problem,
    recipe: Recipe,
    rng: Rng,
    *,
    null: bool = False,
    centre: Floats | float = 0.0,
    fixed: bool = False,
    progress: Progress = silent,
) -> Samples:
    """Draw `recipe.total` samples, or as many as `recipe.max_draws` selector calls yield.

    Theta is 0 if `null`. Otherwise it is drawn around the context `centre`, by default the
    estimate, or held there if `fixed`.
    """
    model, wanted = problem.model, recipe.total
    statistics, contexts = [], []
    draws = proposed = accepted = 0
    while accepted < wanted and draws < recipe.max_draws:
        needed = (wanted - accepted) * (proposed + 1) / (accepted + 1)
        count = int(
            min(needed // 64 * 64 + 64, problem.batch, 2_048 if problem.selector.batched else 512)
        )
        pending = np.empty((count, 0)) if null else np.zeros((count, model.dimension)) + centre
        if not (null or fixed):
            pending += propose(model, count, recipe.spread, rng)
        proposed += count
        for _ in range(1 if null or fixed else recipe.tries):
            Y, u = model.simulate_null(count, rng) if null else model.simulate(pending, rng)
            kept = problem.accepts(Y, rng)
            statistics.append(u[kept])
            contexts.append(pending[kept])
            draws, accepted, pending = draws + len(Y), accepted + int(kept.sum()), pending[~kept]
            if not len(pending):
                break
        # Stop once even a generous bound on the rate cannot reach the fewest useful draws.
        if (accepted + 3 * np.sqrt(accepted) + 5) / draws * recipe.max_draws < FEWEST:
            break
        progress("sampling", min(1, max(accepted / wanted, draws / recipe.max_draws)))
    if accepted < min(FEWEST, wanted):
        raise RareSelectionError(
            f"The selection is too rare to sample: {accepted} of {draws:,} simulated responses "
            f"chose the same model, and {FEWEST} are needed within {recipe.max_draws:,}. Select "
            "fewer terms or by a coarser rule; for a Gaussian response, the direct method needs "
            "no sampling."
        )
    order = rng.permutation(accepted)[:wanted]  # later tries of a theta differ from first ones
    u, c = (np.concatenate(parts)[order].astype(np.float32) for parts in (statistics, contexts))
    return Samples(u, c, draws, accepted)
