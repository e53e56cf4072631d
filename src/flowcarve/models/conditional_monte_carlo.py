"""Conditional Monte Carlo: drawing responses that have given statistics.

A response is written as a function of some random numbers and the linear predictor eta. To draw one
with given statistics, hold those numbers fixed, and adjust ("steer") the parameter until the
response has them (Lindqvist and Taraldsen, 2005).

The statistic u is the whitened score at the estimate. A target's line is the set of responses that
differ only in that target's estimate: see `models.base`. A response lies at position s of a line if
its own estimate is the best fit that has s as its mean position. In an exponential family, that is
to say that u = s * direction.

The score of a column z is z' `residuals`, where those are the log-likelihood's gradient in eta.
Left-out columns were not selected, but the model needs them in order to fit: see `models.left_out`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.models.base import Line, Target
from flowcarve.models.estimate import Estimate
from flowcarve.models.profiled import Profiled, Reduced
from flowcarve.models.profiles import MOST_CURVATURE, CurvatureCorrection, ProfiledLine
from flowcarve.models.protocols import Moves, Null
from flowcarve.solvers.likelihood import residuals
from flowcarve.solvers.samples import Likelihood

ROUNDS = 6  # the most adjustments of the parameter for one response
CLOSE = 0.05  # standard errors from the wanted statistics, at which steering stops
LONGEST_PUSH = 3.0  # of one adjustment: standard errors beyond the usual length of a score
WIDTH = 0.25  # standard errors within which a chain keeps the other terms' statistics
MOST_SMALL_MOVES = 12  # in one step of such a chain
CURVATURE_DRAWS = 400  # the most responses that are simulated to estimate the curvature
# It takes a linear predictor for each of some responses of a batch, and their indices in the batch.
# It returns those responses, made from random numbers that stay the same from call to call.
Respond = Callable[[Floats, Ints], Floats]


class ConditionalMonteCarlo(Profiled):
    """A likelihood model whose responses on a line are drawn by conditional Monte Carlo."""

    is_curved = True  # false for an exponential family, whose lines need no curvature correction

    def __init__(
        self,
        likelihood: Likelihood,
        fit: Estimate,
        candidates: Floats | None,
        doubts: tuple[str, ...],
    ) -> None:
        """Wrap a fit. `doubts` are warnings that apply to every row of the results."""
        super().__init__(fit, candidates)
        self.likelihood = likelihood
        self.doubts = doubts
        self._inverses = lru_cache(maxsize=8)(self._inverses_along)

    @cached_property
    def held(self) -> Floats:
        """The whitened columns whose scores a Monte Carlo draw holds at their wanted values."""
        if self.left_out:
            return np.hstack([self.features, self.left_out.features])
        return self.features

    @property
    def gap(self) -> Floats | float:
        """What the left-out columns add to the linear predictor of a Monte Carlo draw."""
        return self.left_out.gap if self.left_out else 0.0

    @abstractmethod
    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        """Return the function that turns linear predictors into `count` responses.

        Their random numbers are drawn once, here. The rows take them in this `order`.
        """

    @abstractmethod
    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        """Return the expected information for the columns of Z.

        It is the rate at which the mean of the scores at `eta` changes with the coefficients, when
        the responses are drawn at eta + gap.
        """

    def unbent(self) -> Self:
        """Turn off the curvature correction, and return this model.

        It is for a model that has just been built, and cannot simulate its data to estimate the
        curvature.
        """
        self.is_curved = False
        return self

    def draw(self, eta: Floats, rng: Rng) -> Floats:
        return self.responder(len(eta), rng)(eta, np.arange(len(eta)))

    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        return residuals(self.likelihood, Y, self.eta) @ self.features

    def line(self, target: Target) -> ProfiledLine:
        line = super().line(target)
        if not self.is_curved:
            return line
        return replace(line, correction=self._correction(line.direction))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        assert isinstance(line, ProfiledLine)
        # The profile is a table of best fits along the line, and has the mean position at each.
        positions = line.profile.positions
        s = s.clip(positions[0], positions[-1])
        eta = self.eta + line.whitened_parameters_at(s) @ line.fit.features.T
        inverses = self._inverses(line)
        nearest = np.interp(s, positions, np.arange(len(positions))).round().astype(int)
        wanted = residuals(self.likelihood, self.y[None], self.eta)[0] @ self.held
        Y, scores = self.steer(eta, self.held, inverses, nearest, rng, self.gap, wanted)
        # `scores` is what steering missed by, which moves a response a little off its position.
        return Y, s + self._position(line, scores[:, : self.dimension], rng)

    def steer(
        self,
        eta: Floats,
        Z: Floats,
        inverses: Floats,
        which: Ints,
        rng: Rng,
        start: Floats | float = 0.0,
        wanted: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Return responses whose scores for Z are near `wanted`, and those scores less `wanted`.

        There is one response for each row of `eta`. The search begins at eta + start, and takes
        damped Newton steps. `inverses[which]` is about the inverse information of each response. A
        discrete response cannot hit the scores exactly, so the nearest that is met is kept.
        """
        count = len(eta)
        longest = np.sqrt(Z.shape[1]) + LONGEST_PUSH
        respond = self.responder(count, rng)
        active = np.arange(count)  # the responses that are not yet close enough
        Y = np.empty_like(eta)
        best_misses = np.empty((count, Z.shape[1]))
        best_distances = np.full(count, np.inf)
        pushes = np.zeros_like(best_misses)  # the changes made to the coefficients of Z
        last_steps = np.zeros_like(best_misses)
        damping = np.ones(count)
        for _ in range(ROUNDS):
            tried = respond(eta[active] + start + pushes[active] @ Z.T, active)
            misses = residuals(self.likelihood, tried, eta[active]) @ Z - wanted
            step = _multiply_each(inverses, which[active], misses)
            distances = np.sqrt(np.abs((misses * step).sum(axis=1)))

            better = distances < best_distances[active]
            improved = active[better]
            Y[improved] = tried[better]
            best_misses[improved] = misses[better]
            best_distances[improved] = distances[better]

            # A step overshot if the miss points back against it, and later steps are then damped.
            overshot = (misses * last_steps[active]).sum(axis=1) < -(distances**2) / 2
            damping[active[overshot]] *= 0.6
            step_shares = damping[active] * longest / np.maximum(distances, longest)
            pushes[active] -= step_shares[:, None] * step
            last_steps[active] = step
            active = active[distances > CLOSE]
            if not len(active):
                break
        return Y, best_misses

    def null(self, targets: Sequence[Target]) -> Null:
        return ConditionalMonteCarloNull(self, self.reduced(targets))

    def doubts_of(self, line: Line) -> list[str]:
        doubts = [*self.doubts, *self.fit.too_few_events(len(self.targets))]
        if isinstance(line, ProfiledLine) and line.is_near_edge:
            doubts.append("this estimate rests on one or two events, so the answer is rough")
        return doubts

    def _inverses_along(self, line: ProfiledLine) -> Floats:
        """Return the inverse of the information at each point of the line's profile."""
        etas = self.eta + line.profile.whitened_parameters @ line.fit.features.T
        informations = [self.expected_information(self.held, eta, self.gap) for eta in etas]
        return np.linalg.inv(np.stack(informations) + 1e-6 * np.eye(self.held.shape[1]))

    def _correction(self, direction: Floats) -> CurvatureCorrection:
        """Return the curvature correction of the line that has this direction.

        The curvature is minus the slope of the observed information on the score, among responses
        simulated at the estimate. The rows get their random numbers by their fitted values, so
        their order changes nothing.
        """
        count = int(np.clip(2_000_000 // self.rows, 20, CURVATURE_DRAWS))
        nudge = 0.05  # the step of a central difference, in standard errors
        ranks = np.argsort(np.argsort(self.likelihood.offset + self.eta))
        respond = self.responder(count, stream("bend"), ranks)
        Y = respond(np.tile(self.eta, (count, 1)), np.arange(count))
        along = self.features @ direction
        down = residuals(self.likelihood, Y, self.eta - nudge * along) @ along
        up = residuals(self.likelihood, Y, self.eta + nudge * along) @ along
        scores = (down + up) / 2
        informations = (down - up) / (2 * nudge)
        slope = np.polyfit(scores, informations, 1)[0]
        return CurvatureCorrection(float(np.clip(-slope, -MOST_CURVATURE, MOST_CURVATURE)))


def _multiply_each(matrices: Floats, which: Ints, vectors: Floats) -> Floats:
    """Return the array whose row i is `vectors[i] @ matrices[which[i]]`."""
    products = np.empty_like(vectors)
    for k in np.unique(which):
        products[which == k] = vectors[which == k] @ matrices[k]
    return products


class ConditionalMonteCarloNull(Null):
    """The null law of the targets' efficient scores, by conditional Monte Carlo.

    Responses are drawn at the best fit without the targets, with the other columns' scores held
    near 0.

    `fit.own` has the columns that the targets add to that fit, and `fit.others` spans the rest.
    Whitening the two in that triangular order, others first, leaves the own columns' scores
    uncorrelated with the others'. Those are the efficient scores.
    """

    def __init__(self, model: ConditionalMonteCarlo, fit: Reduced) -> None:
        self.model = model
        self.eta = fit.eta
        self.naive_p_value = fit.naive_p_value
        Z = np.hstack([fit.others, fit.own])
        try:
            root = np.linalg.cholesky(model.expected_information(Z, self.eta))
        except np.linalg.LinAlgError:
            raise FlowcarveError("The data carry no information on it at the null.") from None
        whitened = np.linalg.solve(root, Z.T).T
        self.others, self.efficient = np.hsplit(whitened, [fit.others.shape[1]])
        self.observed = residuals(model.likelihood, model.y[None], self.eta)[0] @ self.efficient

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        eta = np.tile(self.eta, (count, 1))
        identity = np.eye(self.others.shape[1])[None]
        Y = self.model.steer(eta, self.others, identity, np.zeros(count, dtype=int), rng)[0]
        return Y, self.scores(Y, rng)

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        return residuals(self.model.likelihood, Y, self.eta) @ self.efficient

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        """Return the responses after some Metropolis steps.

        The steps preserve the null law times exp(-|others' scores|^2 / (2 WIDTH^2)). A large move
        would be refused, so it is made as several small ones.
        """
        eta = np.tile(self.eta, (len(Y), 1))
        held_count = self.others.shape[1]
        sizes = moves.sizes
        small = np.minimum(sizes, 2 * WIDTH / np.sqrt(held_count)) if held_count else sizes
        counts = np.minimum(np.ceil((sizes / small) ** 2), MOST_SMALL_MOVES)
        costs = self._costs(Y)
        Y = Y.copy()
        for done in range(int(counts.max())):
            (rows,) = np.nonzero(counts > done)
            tried = self.model.moved(Y[rows], eta[rows], small[rows], rng)
            tried_costs = self._costs(tried)
            taken = tried_costs - costs[rows] <= rng.standard_exponential(len(rows))
            Y[rows[taken]] = tried[taken]
            costs[rows[taken]] = tried_costs[taken]
        return Y

    def _costs(self, Y: Floats) -> Floats:
        """Return |others' scores|^2 / (2 WIDTH^2) for each response."""
        scores = residuals(self.model.likelihood, Y, self.eta) @ self.others
        return (scores**2).sum(axis=1) / (2 * WIDTH**2)
