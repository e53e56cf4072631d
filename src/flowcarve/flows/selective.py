"""The selective law of one parameter's statistic s, given the rest r, from simulations alone.

    q(s | r, shift) is proportional to before(s | r, shift) * chance(s, r, shift).

`before` is a conditional flow of all the draws, and `chance` learns which were accepted. A flow of
the accepted draws alone has to make the selection's edges out of smooth maps, and sees few draws
where selection is rare. Here the rejected draws place the edges, and the flow stays smooth.

That fails if the statistic of the rejected draws has edges of its own. So unless `before` is
normal, the flow of the accepted draws is trained too, and the validation draws choose between them.

Several members are trained, each on a bootstrap sample. Their spread is the numerical error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special

from flowcarve.core.arrays import Floats, Rng, batches, centred, seed_for, stream, with_intercept
from flowcarve.core.normality import log_normal_mass, look_normal
from flowcarve.flows.chance import Chance
from flowcarve.flows.flow import CHUNK, Flow, as_stack, one_thread
from flowcarve.flows.mixture import Mixture
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.stack import Architecture
from flowcarve.flows.training import TrainingSet, train
from flowcarve.flows.trend import Trend
from flowcarve.sampling.along import LineDraws
from flowcarve.sampling.samples import Samples

MEMBERS = 3
VALIDATION = 0.1  # share of the draws
NEAR = 1.5  # draws count for less as their r goes beyond about this, from the observed one
BINS = 200
MOST_SCORED = 1_500
FLOW = Recipe(
    layers=1, hidden=12, bins=6, reference="normal", steps=1_200, batch=1_024, check_every=200
)
CHANCE = Recipe(layers=1, hidden=32, bins=8, steps=1_000, learning_rate=4e-2, check_every=100)
_HALF = np.concatenate([np.geomspace(0.02, 0.5, 10), np.arange(0.65, 4, 0.15), [4.5, 5, 6, 8]])
AROUND = np.concatenate([-_HALF[::-1], [0], _HALF])  # the edges of cells about a draw


@dataclass(frozen=True)
class Transport:
    """The trend is its only layer if what that leaves looks normal."""

    trend: Trend
    flow: Flow | None

    def pull(self, s: Floats, rest: Floats, shift: Floats) -> Floats:
        """To a standard normal. `s` has a row for each r and shift."""
        errors = self.trend.errors(s, rest, shift)
        if self.flow is None:
            return errors
        whitened_parameter = np.repeat(_context(rest, shift), s.shape[1], axis=0)
        return self.flow.pull(errors.reshape(-1, 1), whitened_parameter)[0].reshape(s.shape)

    def log_masses(self, edges: Floats, rest: Floats, shift: Floats) -> Floats:
        """Of the cells between each row's `edges`, and of the two beyond them."""
        z = np.maximum.accumulate(self.pull(edges, rest, shift), axis=1)
        z = np.pad(z, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return log_normal_mass(z[:, :-1], z[:, 1:])


@dataclass(frozen=True)
class Member:
    """`after` is the flow of the accepted draws alone, if that is the better one."""

    before: Transport
    chance: Flow
    uses_shift: bool
    after: Transport | None

    def log_masses(self, edges: Floats, rest: Floats, shift: Floats) -> Floats:
        """As `Transport.log_masses`, for accepted draws. A row sums to the chance of acceptance."""
        s, whitened_parameter = middles(edges), _context(rest, shift * self.uses_shift)
        inputs = np.column_stack([s.ravel(), np.repeat(whitened_parameter, s.shape[1], axis=0)])
        network, parameters = self.chance.architecture, torch.tensor(self.chance.parameters)[None]
        assert isinstance(network, Chance)
        with one_thread(), torch.inference_mode():
            parts = [network.log_chance(parameters, as_stack(x))[0] for x in batches(inputs, CHUNK)]
        chances = torch.cat(parts).numpy().reshape(s.shape)
        masses = self.before.log_masses(edges, rest, shift) + chances
        if self.after is None:
            return masses
        return self.after.log_masses(edges, rest, shift) + special.logsumexp(masses, 1)[:, None]

    def cells_around(self, draws: LineDraws) -> Floats:
        """Each draw's selective law, as the chances of the cells that `AROUND` makes about it."""
        masses = self.log_masses(draws.s[:, None] + AROUND, draws.rest, draws.shift)
        return special.softmax(masses, axis=1)

    @property
    def deciding(self) -> Flow:
        """The network that matters most."""
        return (self.after or self.before).flow or self.chance


def middles(edges: Floats) -> Floats:
    """A position for each cell of each row, the two unbounded ones included."""
    ends = np.pad(edges, [(0, 0), (1, 1)], "edge")
    return (ends[:, 1:] + ends[:, :-1]) / 2


def _context(rest: Floats, shift: Floats) -> Floats:
    return np.column_stack([rest, np.arcsinh(shift / 3)])


def learn(lines: Sequence[LineDraws], seed: int) -> list[list[Member]]:
    """The members of each line. They all train together."""
    trends, sets, uses_shift = {}, {}, [not looks_sufficient(draws) for draws in lines]
    for j, draws in enumerate(lines):
        errors = Trend.straight(draws).errors(draws.s[:, None], draws.rest, draws.shift)
        is_normal = look_normal(errors, _context(draws.rest, draws.shift))
        for k in range(MEMBERS):
            own, (training, validation) = seed_for(seed, j, k), _split(draws)
            rng = stream(own, "bootstrap")
            near = _nearer(training, rng), _nearer(validation, rng)
            pairs = [
                (
                    1.0 * d.selected[:, None],
                    np.column_stack([d.s, _context(d.rest, d.shift * uses_shift[j])]),
                )
                for d in near
            ]
            sets[j, k, "chance"] = _training_set(Chance, CHANCE, pairs, own, len(training))
            every = training.take(rng.choice(len(training), len(training))), validation
            if is_normal:
                trends[j, k, "before"] = Trend.straight(every[0])
                continue
            for name, parts in (("before", every), ("after", [d.take(d.selected) for d in every])):
                trend = trends[j, k, name] = Trend.curved(parts[0])
                pairs = [
                    (trend.errors(d.s[:, None], d.rest, d.shift), _context(d.rest, d.shift))
                    for d in parts
                ]
                sets[j, k, name] = _training_set(Mixture, FLOW, pairs, own, len(training))
    flows = dict(zip(sets, train(list(sets.values())), strict=True))
    maps = {key: Transport(trend, flows.get(key)) for key, trend in trends.items()}

    def member(j: int, k: int) -> Member:
        after = maps.get((j, k, "after"))
        return Member(maps[j, k, "before"], flows[j, k, "chance"], uses_shift[j], after)

    return [_better([member(j, k) for k in range(MEMBERS)], d) for j, d in enumerate(lines)]


def _better(members: list[Member], draws: LineDraws) -> list[Member]:
    """With their flows of the accepted draws or without: whichever the validation draws favour."""
    if members[0].after is None:
        return members
    validation = _split(draws)[1]
    scored = validation.take(np.flatnonzero(validation.selected)[:MOST_SCORED])

    def score(candidates: list[Member]) -> float:
        cells = np.mean([each.cells_around(scored) for each in candidates], axis=0)
        return float(np.log(cells[:, len(_HALF) : len(_HALF) + 2].sum(axis=1) + 1e-12).sum())

    return max([[replace(each, after=None) for each in members], members], key=score)


def looks_sufficient(draws: LineDraws) -> bool:
    """Whether the shift tells nothing of the selection, among draws with about the same s.

    The chance then needs no shift, and every draw informs it at every shift.
    """
    scores = np.zeros((BINS, 2, 2))  # a covariance and its variance, of the shift and its square
    for k, rows in enumerate(np.array_split(np.argsort(draws.s), BINS)):
        x, trend = centred(draws.shift[rows, None]), with_intercept(draws.s[rows, None], True)
        both = np.column_stack([draws.selected[rows], x, x**2])
        both -= trend @ np.linalg.lstsq(trend, both)[0]
        products = both[:, :1] * both[:, 1:]
        scores[k] = products.sum(axis=0), (products**2).sum(axis=0)
    sums = np.array([part.sum(axis=0) for part in [scores, *np.array_split(scores, 4)]])
    return bool((np.abs(sums[:, 0]) <= 3.7 * np.sqrt(sums[:, 1]) + 1e-6).all())


def _split(draws: LineDraws) -> tuple[LineDraws, LineDraws]:
    cut = int((1 - VALIDATION) * len(draws))
    return draws.take(slice(cut)), draws.take(slice(cut, None))


def _nearer(draws: LineDraws, rng: Rng) -> LineDraws:
    """A bootstrap sample that favours the draws near the line."""
    squares = (draws.rest**2).sum(axis=1)
    weights = np.exp(-squares / max(2 * NEAR**2, squares.mean()))
    return draws.take(rng.choice(len(draws), len(draws), p=weights / weights.sum()))


def _training_set(
    kind: type[Architecture],
    recipe: Recipe,
    pairs: list[tuple[Floats, Floats]],
    seed: int,
    size: int,
) -> TrainingSet:
    """`pairs` has the values and contexts for training, then for validation. Draws repeat up to
    `size`, so that the sets make one stack.
    """
    values, whitened_parameter = (np.concatenate(each) for each in zip(*pairs, strict=True))
    network = kind(
        kind.__name__, 1, whitened_parameter.shape[1], recipe.layers, recipe.hidden, recipe.bins
    )
    samples = Samples(
        values, whitened_parameter, len(values), len(values), (len(pairs[0][0]), len(values))
    )
    sized = replace(recipe, samples=size, validation=int(size * VALIDATION / (1 - VALIDATION)))
    return TrainingSet(samples, sized, seed, network)
