"""A model whose responses are functions of fixed random numbers and the linear predictor.

To draw a response with given statistics, hold those numbers fixed, and steer the parameter until
the response has them (Lindqvist and Taraldsen, 2005). The statistic u is the whitened score at the
estimate. A response lies at position s of a line if its own estimate is the best fit that has s as
its mean position. In an exponential family, that is to say that u = s * direction.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.errors import FlowcarveError, SeparationError
from flowcarve.models.base import Line, Model, Steps
from flowcarve.models.bend import MOST_CURVATURE, Bend
from flowcarve.models.estimate import Estimate
from flowcarve.models.profiled import FEW_EVENTS, Profiled
from flowcarve.solvers.likelihood import Observed, residuals
from flowcarve.solvers.newton import maximise

ROUNDS = 6  # of steering
CLOSE = 0.05  # standard errors from the wanted statistics, at which steering stops
LONGEST_PUSH = 3.0  # standard errors, beyond the usual length of a score
WIDTH = 0.25  # standard errors within which a chain keeps the other terms' statistics
MOST_SMALL_MOVES = 12  # in one step of such a chain
BEND_DRAWS = 400
Respond = Callable[[Floats, Ints], Floats]  # given linear predictors, these responses of a batch


class Steered(Profiled):
    """Any intercept is the first entry of theta."""

    no_profile = "The likelihood is all but flat along {}, so its estimate is all but infinite."

    def __init__(self, fit: Estimate, *, curved: bool) -> None:
        """`curved` says that the model is not an exponential family."""
        super().__init__(fit.names, fit.theta, fit.root, len(fit.y))
        self.likelihood, self.y, self.eta, self.features = (
            fit.likelihood,
            fit.y,
            fit.eta,
            fit.features,
        )
        self.observed, self.events = Observed(fit.likelihood, fit.y), fit.events
        self._inverses: dict[int, Floats] = {}
        if curved:
            self.lines = self._bent_lines()

    @abstractmethod
    def responder(self, count: int, rng: Rng) -> Respond:
        """Draw the random numbers of `count` responses."""

    @abstractmethod
    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """A change to each response that is reversible at its own row of `eta`."""

    @abstractmethod
    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        """How the mean of the scores at `eta` moves with the responses' predictor, eta + gap."""

    def draw(self, eta: Floats, rng: Rng) -> Floats:
        return self.responder(len(eta), rng)(eta, np.arange(len(eta)))

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = self.draw(self.eta + context @ self.features.T, rng)
        return Y, self.jittered(self.statistics(Y, context, rng), rng)

    def move(self, Y: Floats, context: Floats, steps: Steps, rng: Rng) -> Floats:
        return self.moved(Y, self.eta + context @ self.features.T, steps.sizes, rng)

    def statistics(self, Y: Floats, context: Floats, rng: Rng) -> Floats:
        return residuals(self.likelihood, Y, self.eta) @ self.features

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        profile = self.profile(line)
        s = s.clip(profile.positions[0], profile.positions[-1])
        contexts = self.anchors(line, np.interp(s, profile.positions, profile.shifts))
        nearest = np.interp(s, profile.positions, np.arange(len(profile.shifts))).round()
        eta, inverses = self.eta + contexts @ self.features.T, self._inverses_along(line)
        Z, gap = self._steered_along()
        wanted = residuals(self.likelihood, self.y[None], self.eta)[0] @ Z
        Y, scores = self.steer(eta, Z, inverses, nearest.astype(int), rng, gap, wanted)
        return Y, s + self.position(line, scores[:, : self.dimension], rng)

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

    def group(self, columns: Ints) -> Model:
        part = copy.copy(self)
        part.null = Null(self, columns)
        part.lines = [line for line in self.lines if line.index in columns]
        return part

    @cached_property
    def null(self) -> "Null":
        return Null(self, np.array([line.index for line in self.lines]))

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        Y = self.null.draw(count, rng)
        return Y, self.null.scores(Y)

    def null_scores(self) -> Floats:
        return np.asarray(self.null.scores(self.y[None])[0])

    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        return self.null.move(Y, steps.sizes, rng)

    def null_statistics(self, Y: Floats, rng: Rng) -> Floats:
        return self.null.scores(Y)

    def naive_global_p(self) -> float:
        """The likelihood-ratio test."""
        gain = self.observed.value(self.eta) - self.observed.value(self.null.plain_eta)
        return float(special.chdtrc(len(self.lines), max(2 * gain, 0)))

    def cautions(self) -> list[str]:
        if self.events >= FEW_EVENTS * len(self.lines):
            return super().cautions()
        return [
            f"there are only {self.events:g} events for {len(self.lines)} columns, so the answers "
            "are rough: use more rows or fewer terms",
            *super().cautions(),
        ]

    def line_cautions(self, line: Line) -> list[str]:
        if not self.is_near_edge(line):
            return []
        return ["this estimate rests on one or two events, so the answer is rough"]

    def _steered_along(self) -> tuple[Floats, Floats | float]:
        """The features whose scores a probe holds, and what is added to its linear predictor."""
        if not self.left_out:
            return self.features, 0.0
        return np.hstack([self.features, self.left_out.features]), self.left_out.gap

    def _inverses_along(self, line: Line) -> Floats:
        if line.index not in self._inverses:
            Z, gap = self._steered_along()
            etas = self.eta + self.profile(line).contexts @ self.features.T
            informations = np.stack([self.expected_information(Z, eta, gap) for eta in etas])
            found = np.linalg.inv(informations + 1e-6 * np.eye(Z.shape[1]))
            self._inverses = {line.index: found} | dict(list(self._inverses.items())[:7])
            return found
        return self._inverses[line.index]

    def _bent_lines(self) -> list[Line]:
        """Each line's curvature is a regression, among responses simulated at the estimate."""
        count = int(np.clip(2_000_000 // self.rows, 20, BEND_DRAWS))
        Y, lines = self.draw(np.tile(self.eta, (count, 1)), stream("bend")), []
        for line in self.lines:
            along, nudge = self.features @ line.direction, 0.05
            down, up = (
                residuals(self.likelihood, Y, self.eta + sign * nudge * along) @ along
                for sign in (-1, 1)
            )
            slope = np.polyfit((down + up) / 2, (down - up) / (2 * nudge), 1)[0]
            curvature = float(np.clip(-slope, -MOST_CURVATURE, MOST_CURVATURE))
            lines.append(replace(line, bend=Bend(curvature)))
        return lines


def _each_times(matrices: Floats, which: Ints, vectors: Floats) -> Floats:
    found = np.empty_like(vectors)
    for k in np.unique(which):
        found[which == k] = vectors[which == k] @ matrices[k]
    return found


class Null:
    """That some entries of theta are 0, given the others' scores at the best such fit."""

    def __init__(self, model: Steered, columns: Ints) -> None:
        # These span what the group adds to the model, and the model without it.
        axes = np.linalg.qr(model.inverse_root[columns].T, mode="complete")[0]
        own, others = np.hsplit(model.features @ axes, [len(columns)])
        beta = maximise(model.observed, others, np.zeros(model.rows), np.zeros(others.shape[1]))
        if beta is None:
            raise SeparationError("The model without this term has no finite estimate.")
        self.model, self.plain_eta, self.eta = model, others @ beta, others @ beta
        if model.left_out:
            others, self.eta = model.left_out.refit(model.observed, others, self.eta)
        Z = np.hstack([others, own])
        try:
            root = np.linalg.cholesky(model.expected_information(Z, self.eta))
        except np.linalg.LinAlgError:
            raise FlowcarveError("The data carry no information on it at the null.") from None
        self.others, self.efficient = np.hsplit(np.linalg.solve(root, Z.T).T, [others.shape[1]])

    def scores(self, Y: Floats) -> Floats:
        return residuals(self.model.likelihood, Y, self.eta) @ self.efficient

    def draw(self, count: int, rng: Rng) -> Floats:
        eta, identity = np.tile(self.eta, (count, 1)), np.eye(self.others.shape[1])[None]
        return self.model.steer(eta, self.others, identity, np.zeros(count, dtype=int), rng)[0]

    def move(self, Y: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Metropolis steps for the null law times exp(-|others' scores|^2 / 2 WIDTH^2).

        A large move would be refused, so it is made as several small ones.
        """
        eta, held = np.tile(self.eta, (len(Y), 1)), self.others.shape[1]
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
        return np.asarray((gaps**2).sum(axis=1) / (2 * WIDTH**2))
