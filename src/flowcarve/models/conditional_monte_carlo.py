"""A model whose responses are functions of fixed random numbers and the linear predictor.

To draw a response with given statistics, hold those numbers fixed, and steer the parameter until
the response has them (Lindqvist and Taraldsen, 2005). The statistic u is the whitened score at the
estimate. A response lies at position s of a line if its own estimate is the best fit that has s as
its mean position. In an exponential family, that is to say that u = s * direction.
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
from flowcarve.solvers.kernels.likelihoods import Likelihood
from flowcarve.solvers.likelihood import residuals

ROUNDS = 6  # of steering
CLOSE = 0.05  # standard errors from the wanted statistics, at which steering stops
LONGEST_PUSH = 3.0  # standard errors, beyond the usual length of a score
WIDTH = 0.25  # standard errors within which a chain keeps the other terms' statistics
MOST_SMALL_MOVES = 12  # in one step of such a chain
CURVATURE_DRAWS = 400
Respond = Callable[[Floats, Ints], Floats]  # given linear predictors, these responses of a batch


class ConditionalMonteCarlo(Profiled):
    is_curved = True  # it is not an exponential family

    def __init__(
        self,
        likelihood: Likelihood,
        fit: Estimate,
        candidates: Floats | None,
        doubts: tuple[str, ...],
    ) -> None:
        """`doubts` flag each row."""
        super().__init__(fit, candidates)
        self.likelihood, self.doubts = likelihood, doubts
        self._inverses = lru_cache(maxsize=8)(self._inverses_along)

    @cached_property
    def held(self) -> Floats:
        """A probe holds the scores of these features."""
        return (
            np.hstack([self.features, self.left_out.features]) if self.left_out else self.features
        )

    @property
    def gap(self) -> Floats | float:
        """It is added to a probe's linear predictor."""
        return self.left_out.gap if self.left_out else 0.0

    @abstractmethod
    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        """Draw the random numbers of `count` responses. The rows take them in this `order`."""

    @abstractmethod
    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        """How the mean of the scores at `eta` moves with the responses' predictor, eta + gap."""

    def unbent(self) -> Self:
        """For a model that has just been built, and cannot simulate its data to find a `CurvatureCorrection`."""
        self.is_curved = False
        return self

    def draw(self, eta: Floats, rng: Rng) -> Floats:
        return self.responder(len(eta), rng)(eta, np.arange(len(eta)))

    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        return residuals(self.likelihood, Y, self.eta) @ self.features

    def line(self, target: Target) -> ProfiledLine:
        line = super().line(target)
        return (
            replace(line, correction=self._correction(line.direction)) if self.is_curved else line
        )

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        assert isinstance(line, ProfiledLine)
        positions = line.profile.positions
        s = s.clip(positions[0], positions[-1])
        eta, inverses = (
            self.eta + line.whitened_parameters_at(s) @ line.fit.features.T,
            self._inverses(line),
        )
        nearest = np.interp(s, positions, np.arange(len(positions))).round().astype(int)
        wanted = residuals(self.likelihood, self.y[None], self.eta)[0] @ self.held
        Y, scores = self.steer(eta, self.held, inverses, nearest, rng, self.gap, wanted)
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
        """A response for each row of `eta`, whose scores for Z are near `wanted`; and their misses.

        The search begins at eta + start. `inverses[which]` is about the inverse information of
        each. A discrete response cannot hit exactly, so the nearest that is met is kept.
        """
        count, longest = len(eta), np.sqrt(Z.shape[1]) + LONGEST_PUSH
        respond, rows = self.responder(count, rng), np.arange(count)
        Y, scores, gaps = np.empty_like(eta), np.empty((count, Z.shape[1])), np.full(count, np.inf)
        pushes, last, damping = np.zeros_like(scores), np.zeros_like(scores), np.ones(count)
        for _ in range(ROUNDS):
            tried = respond(eta[rows] + start + pushes[rows] @ Z.T, rows)
            found = residuals(self.likelihood, tried, eta[rows]) @ Z - wanted
            step = _each_times(inverses, which[rows], found)
            gap = np.sqrt(np.abs((found * step).sum(axis=1)))
            better = gap < gaps[rows]
            best = rows[better]
            Y[best], scores[best], gaps[best] = tried[better], found[better], gap[better]
            overshot = (found * last[rows]).sum(axis=1) < -(gap**2) / 2
            damping[rows[overshot]] *= 0.6
            pushes[rows] -= (damping[rows] * longest / np.maximum(gap, longest))[:, None] * step
            last[rows] = step
            if not len(rows := rows[gap > CLOSE]):
                break
        return Y, scores

    def null(self, targets: Sequence[Target]) -> Null:
        return ConditionalMonteCarloNull(self, self.reduced(targets))

    def doubts_of(self, line: Line) -> list[str]:
        found = [*self.doubts, *self.fit.too_few_events(len(self.targets))]
        if isinstance(line, ProfiledLine) and line.is_near_edge:
            found.append("this estimate rests on one or two events, so the answer is rough")
        return found

    def _inverses_along(self, line: ProfiledLine) -> Floats:
        """Of the information, at each point of the line's profile."""
        etas = self.eta + line.profile.whitened_parameters @ line.fit.features.T
        informations = [self.expected_information(self.held, eta, self.gap) for eta in etas]
        return np.linalg.inv(np.stack(informations) + 1e-6 * np.eye(self.held.shape[1]))

    def _correction(self, direction: Floats) -> CurvatureCorrection:
        """The curvature is a regression, among responses simulated at the estimate.

        The rows get their random numbers by their fitted values, so their order changes nothing.
        """
        count, nudge = int(np.clip(2_000_000 // self.rows, 20, CURVATURE_DRAWS)), 0.05
        ranks = np.argsort(np.argsort(self.likelihood.offset + self.eta))
        respond = self.responder(count, stream("bend"), ranks)
        Y = respond(np.tile(self.eta, (count, 1)), np.arange(count))
        along = self.features @ direction
        down = residuals(self.likelihood, Y, self.eta - nudge * along) @ along
        up = residuals(self.likelihood, Y, self.eta + nudge * along) @ along
        slope = np.polyfit((down + up) / 2, (down - up) / (2 * nudge), 1)[0]
        return CurvatureCorrection(float(np.clip(-slope, -MOST_CURVATURE, MOST_CURVATURE)))


def _each_times(matrices: Floats, which: Ints, vectors: Floats) -> Floats:
    found = np.empty_like(vectors)
    for k in np.unique(which):
        found[which == k] = vectors[which == k] @ matrices[k]
    return found


class ConditionalMonteCarloNull(Null):
    """The other columns' scores are held near 0, at the best fit without the targets."""

    def __init__(self, model: ConditionalMonteCarlo, fit: Reduced) -> None:
        self.model, self.eta, self.naive_p_value = model, fit.eta, fit.naive_p_value
        Z = np.hstack([fit.others, fit.own])
        try:
            root = np.linalg.cholesky(model.expected_information(Z, self.eta))
        except np.linalg.LinAlgError:
            raise FlowcarveError("The data carry no information on it at the null.") from None
        self.others, self.efficient = np.hsplit(np.linalg.solve(root, Z.T).T, [fit.others.shape[1]])
        self.observed = residuals(model.likelihood, model.y[None], self.eta)[0] @ self.efficient

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        eta, identity = np.tile(self.eta, (count, 1)), np.eye(self.others.shape[1])[None]
        Y = self.model.steer(eta, self.others, identity, np.zeros(count, dtype=int), rng)[0]
        return Y, self.scores(Y, rng)

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        return residuals(self.model.likelihood, Y, self.eta) @ self.efficient

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        """Metropolis steps for the null law times exp(-|others' scores|^2 / 2 WIDTH^2).

        A large move would be refused, so it is made as several small ones.
        """
        eta, held, sizes = np.tile(self.eta, (len(Y), 1)), self.others.shape[1], moves.sizes
        small = np.minimum(sizes, 2 * WIDTH / np.sqrt(held)) if held else sizes
        counts = np.minimum(np.ceil((sizes / small) ** 2), MOST_SMALL_MOVES)
        Y, costs = Y.copy(), self._costs(Y)
        for done in range(int(counts.max())):
            (rows,) = np.nonzero(counts > done)
            tried = self.model.moved(Y[rows], eta[rows], small[rows], rng)
            found = self._costs(tried)
            taken = found - costs[rows] <= rng.standard_exponential(len(rows))
            Y[rows[taken]], costs[rows[taken]] = tried[taken], found[taken]
        return Y

    def _costs(self, Y: Floats) -> Floats:
        gaps = residuals(self.model.likelihood, Y, self.eta) @ self.others
        return (gaps**2).sum(axis=1) / (2 * WIDTH**2)
