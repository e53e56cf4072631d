"""The selective law of one parameter's statistic, learnt from simulations alone.

The parameter has a line through the space of statistics. s is the statistic's position along it,
and r, or `rest`, is the part across it. The shift is the parameter's distance from its estimate, in
standard errors. A draw is accepted if it makes the observed selection. Then

    q(s | r, shift) is proportional to before(s | r, shift) * chance(s, r, shift).

`before` is a conditional flow of all the draws, and `chance` learns which were accepted. A flow of
the accepted draws alone has to make the selection's edges out of smooth maps, and sees few draws
where selection is rare. Here the rejected draws place the edges, and the flow stays smooth.

That fails if the statistic of the rejected draws has edges of its own. So unless `before` is
normal, the flow of the accepted draws is trained too, and the validation draws choose between them.

An ensemble of several members is trained, each on a bootstrap sample. Their spread is the numerical
error.

A `Flow` holds any trained network, so it also holds `chance`, which is a classifier. Its interface
calls a network's conditioning inputs the whitened parameter. Here they are r and the shift, with s
too for `chance`. A cell is a short stretch of the values of s.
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
BINS = 200  # groups of draws with similar s, in `looks_sufficient`
MOST_SCORED = 1_500  # validation draws that choose between the two estimates
# The recipes of the two kinds of network. `bins` counts a `Mixture`'s normals in the first, and a
# `Chance`'s sigmoids in the second.
FLOW = Recipe(
    layers=1, hidden=12, bins=6, reference="normal", steps=1_200, batch=1_024, check_every=200
)
CHANCE = Recipe(layers=1, hidden=32, bins=8, steps=1_000, learning_rate=4e-2, check_every=100)
_HALF = np.concatenate([np.geomspace(0.02, 0.5, 10), np.arange(0.65, 4, 0.15), [4.5, 5, 6, 8]])
AROUND = np.concatenate([-_HALF[::-1], [0], _HALF])  # the edges of cells about a draw


@dataclass(frozen=True)
class Transport:
    """A map from s to a standard normal, given r and the shift.

    Attributes:
        trend: The first layer, which standardises s.
        flow: The second layer, or None if the standardised s already looks normal.
    """

    trend: Trend
    flow: Flow | None

    def pull(self, s: Floats, rest: Floats, shift: Floats) -> Floats:
        """Return s mapped to a standard normal. `s` has a row for each r and shift."""
        errors = self.trend.errors(s, rest, shift)
        if self.flow is None:
            return errors
        whitened_parameter = np.repeat(_conditioning_inputs(rest, shift), s.shape[1], axis=0)
        return self.flow.pull(errors.reshape(-1, 1), whitened_parameter)[0].reshape(s.shape)

    def log_masses(self, edges: Floats, rest: Floats, shift: Floats) -> Floats:
        """Return the log probabilities of the cells between each row's edges and beyond them."""
        # The running maximum keeps the edges in order, so that no cell has a negative mass.
        z = np.maximum.accumulate(self.pull(edges, rest, shift), axis=1)
        z = np.pad(z, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return log_normal_mass(z[:, :-1], z[:, 1:])


@dataclass(frozen=True)
class Member:
    """One member of the ensemble, which is an estimate of the selective law.

    Attributes:
        before: The map of all draws, accepted or not.
        chance: The network for the probability of selection.
        uses_shift: Whether that probability depends on the shift.
        after: The map of the accepted draws alone, if that is the better estimate.
    """

    before: Transport
    chance: Flow
    uses_shift: bool
    after: Transport | None

    def log_masses(self, edges: Floats, rest: Floats, shift: Floats) -> Floats:
        """Return the log probability that a draw falls in each cell and is accepted.

        The cells are those of `Transport.log_masses`. A row's probabilities sum to the chance of
        acceptance.
        """
        s = middles(edges)
        # If the network does not use the shift, it is given 0 in its place, as in training.
        whitened_parameter = _conditioning_inputs(rest, shift * self.uses_shift)
        inputs = np.column_stack([s.ravel(), np.repeat(whitened_parameter, s.shape[1], axis=0)])
        network = self.chance.architecture
        parameters = torch.tensor(self.chance.parameters)[None]
        assert isinstance(network, Chance)
        with one_thread(), torch.inference_mode():
            parts = [network.log_chance(parameters, as_stack(x))[0] for x in batches(inputs, CHUNK)]
        log_chances = torch.cat(parts).numpy().reshape(s.shape)
        masses = self.before.log_masses(edges, rest, shift) + log_chances
        if self.after is None:
            return masses
        # `after` gives the shape of the law, and the product above gives the chance of acceptance.
        return self.after.log_masses(edges, rest, shift) + special.logsumexp(masses, 1)[:, None]

    def cells_around(self, draws: LineDraws) -> Floats:
        """Return each draw's selective law, on the cells that `AROUND` makes about the draw."""
        masses = self.log_masses(draws.s[:, None] + AROUND, draws.rest, draws.shift)
        return special.softmax(masses, axis=1)

    @property
    def deciding(self) -> Flow:
        """Return the network that matters most: the flow in use, or else the classifier."""
        transport = self.before if self.after is None else self.after
        return self.chance if transport.flow is None else transport.flow


def middles(edges: Floats) -> Floats:
    """Return the midpoint of each cell of each row. An unbounded cell gets its finite edge."""
    ends = np.pad(edges, [(0, 0), (1, 1)], "edge")
    return (ends[:, 1:] + ends[:, :-1]) / 2


def _conditioning_inputs(rest: Floats, shift: Floats) -> Floats:
    """Return the inputs that a network conditions on: r, and the shift with its tails shrunk."""
    return np.column_stack([rest, np.arcsinh(shift / 3)])


def learn(lines: Sequence[LineDraws], seed: int) -> list[list[Member]]:
    """Return the trained members of each line's ensemble. All the networks train together.

    Below, j numbers the lines and k the members. A member's parts are "chance", "before" and
    "after". If s looks normal, "before" is a straight trend with no flow, and there is no "after".
    """
    # Both are keyed by the line, the member, and the name of the member's part.
    trends = {}
    sets = {}
    uses_shift = [not looks_sufficient(draws) for draws in lines]
    for j, draws in enumerate(lines):
        errors = Trend.straight(draws).errors(draws.s[:, None], draws.rest, draws.shift)
        is_normal = look_normal(errors, _conditioning_inputs(draws.rest, draws.shift))
        for k in range(MEMBERS):
            member_seed = seed_for(seed, j, k)
            training, validation = _split(draws)
            rng = stream(member_seed, "bootstrap")
            near = _resample_near_line(training, rng), _resample_near_line(validation, rng)
            pairs = []
            for part in near:
                inputs = _conditioning_inputs(part.rest, part.shift * uses_shift[j])
                # The classifier predicts the indicator of acceptance from s and the other inputs.
                pairs.append((1.0 * part.selected[:, None], np.column_stack([part.s, inputs])))
            sets[j, k, "chance"] = _training_set(Chance, CHANCE, pairs, member_seed, len(training))
            resampled = training.take(rng.choice(len(training), len(training)))
            if is_normal:
                trends[j, k, "before"] = Trend.straight(resampled)
                continue
            all_draws = [resampled, validation]
            accepted = [part.take(part.selected) for part in all_draws]
            for name, parts in (("before", all_draws), ("after", accepted)):
                trend = Trend.curved(parts[0])
                trends[j, k, name] = trend
                pairs = []
                for part in parts:
                    errors = trend.errors(part.s[:, None], part.rest, part.shift)
                    pairs.append((errors, _conditioning_inputs(part.rest, part.shift)))
                sets[j, k, name] = _training_set(Mixture, FLOW, pairs, member_seed, len(training))
    flows = dict(zip(sets, train(list(sets.values())), strict=True))
    maps = {key: Transport(trend, flows.get(key)) for key, trend in trends.items()}

    def member(j: int, k: int) -> Member:
        after = maps.get((j, k, "after"))
        return Member(maps[j, k, "before"], flows[j, k, "chance"], uses_shift[j], after)

    return [
        _choose_by_validation([member(j, k) for k in range(MEMBERS)], draws)
        for j, draws in enumerate(lines)
    ]


def _choose_by_validation(members: list[Member], draws: LineDraws) -> list[Member]:
    """Return the members with or without their `after` maps, as the validation draws favour."""
    if members[0].after is None:
        return members
    validation = _split(draws)[1]
    scored = validation.take(np.flatnonzero(validation.selected)[:MOST_SCORED])

    def score(candidates: list[Member]) -> float:
        """Return the log-likelihood of the scored draws, by the two cells that meet at each."""
        cells = np.mean([member.cells_around(scored) for member in candidates], axis=0)
        beside_draw = cells[:, len(_HALF) : len(_HALF) + 2].sum(axis=1)
        return float(np.log(beside_draw + 1e-12).sum())

    without_after = [replace(member, after=None) for member in members]
    return max([without_after, members], key=score)


def looks_sufficient(draws: LineDraws) -> bool:
    """Return whether the shift tells nothing of the selection, among draws with similar s.

    The probability of selection then needs no shift, and every draw informs it at every shift.
    """
    # For each bin: the covariances of selection with the shift and with its square, once a linear
    # trend in s is removed; and the variances of those covariances.
    scores = np.zeros((BINS, 2, 2))
    for k, rows in enumerate(np.array_split(np.argsort(draws.s), BINS)):
        x = centred(draws.shift[rows, None])
        trend = with_intercept(draws.s[rows, None], True)
        residuals = np.column_stack([draws.selected[rows], x, x**2])
        residuals -= trend @ np.linalg.lstsq(trend, residuals)[0]
        products = residuals[:, :1] * residuals[:, 1:]
        scores[k] = products.sum(axis=0), (products**2).sum(axis=0)
    # Test all the bins together, and each quarter of them, at 3.7 standard errors.
    sums = np.array([part.sum(axis=0) for part in [scores, *np.array_split(scores, 4)]])
    return bool((np.abs(sums[:, 0]) <= 3.7 * np.sqrt(sums[:, 1]) + 1e-6).all())


def _split(draws: LineDraws) -> tuple[LineDraws, LineDraws]:
    """Return the training draws and the validation draws."""
    cut = int((1 - VALIDATION) * len(draws))
    return draws.take(slice(cut)), draws.take(slice(cut, None))


def _resample_near_line(draws: LineDraws, rng: Rng) -> LineDraws:
    """Return a bootstrap sample that favours the draws near the line."""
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
    """Return the training set for one network of this kind.

    `pairs` has the values and the conditioning inputs for training, then those for validation.
    Draws repeat up to `size`, so that different sets can train in one stack.
    """
    values, whitened_parameter = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    # The network has one feature: the standardised s, or the indicator of acceptance.
    network = kind(
        kind.__name__, 1, whitened_parameter.shape[1], recipe.layers, recipe.hidden, recipe.bins
    )
    cuts = len(pairs[0][0]), len(values)  # no draws are held out
    # The two counts are of draws made and accepted. Every row counts as both.
    samples = Samples(values, whitened_parameter, len(values), len(values), cuts)
    sized = replace(recipe, samples=size, validation=int(size * VALIDATION / (1 - VALIDATION)))
    return TrainingSet(samples, sized, seed, network)
