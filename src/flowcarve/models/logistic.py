"""The logistic model of the binomial family, whose statistic is the sufficient one, Z'y."""

import numpy as np
from scipy import special

from flowcarve.core.arrays import (
    Bools,
    Floats,
    Ints,
    Rng,
    with_intercept,
)
from flowcarve.data.design import Design, factorise
from flowcarve.errors import SeparationError
from flowcarve.models.base import Line, Model, Steps
from flowcarve.models.lattice import lattice_steps
from flowcarve.models.profiled import Profiled
from flowcarve.solvers.logistic_fit import Bernoulli, maximise, separated, separating_columns

SWEEPS = 8
FEWEST_ROWS_MOVED = 3  # on average, by a chain's smallest step


def closeness(variances: Floats, features: Floats) -> float:
    """How near to their wanted values flips can keep these whitened sums, and still move."""
    flip = np.sqrt(variances @ (features**2).sum(axis=1) / variances.sum())
    return float(max(0.1, 0.45 * flip))


class Logistic(Profiled):
    """The intercept, if any, is the first entry of theta."""

    no_profile = "The classes are all but separated along {}."

    def __init__(self, design: Design, y: Floats, *, intercept: bool = True) -> None:
        n = len(y)
        self.y, self.intercept, self.observed = y, intercept, Bernoulli(y)
        self.events = float(min(y.sum(), n - y.sum()))
        self.basis = factorise(design, intercept)[0]
        Z = with_intercept(design.matrix, intercept)
        Q, R = np.linalg.qr(Z)
        scaled = np.sqrt(n) * Q
        beta = maximise(scaled, y, np.zeros(n), np.zeros(Z.shape[1]))
        if beta is None or (np.abs(scaled @ beta).max() > 15 and separated(scaled, y)):
            columns = separating_columns(design.matrix, y, intercept)
            terms = ", ".join(design.names[j] for j in columns)
            raise SeparationError(
                f"Perfect or quasi-complete separation: the classes are split by {terms}, so the "
                "logistic estimate is infinite and has no p-value."
            )
        self.eta = scaled @ beta
        p = special.expit(self.eta)
        self.variances = p * (1 - p)
        half = np.linalg.cholesky((Q.T * self.variances) @ Q).T
        super().__init__(design.names, np.linalg.solve(R, np.sqrt(n) * beta), half @ R, n)
        self.features = Q @ np.linalg.inv(half)  # u = features' (y - observed y)
        self.lattice = lattice_steps(Z, self.root)

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = self._draw(self.eta + context @ self.features.T, rng)
        return Y, self.jittered(self.statistics(Y, context, rng), rng)

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        """With an intercept, permutations of y: conditioning on its sum removes the intercept."""
        if self.intercept:
            Y = rng.permuted(np.tile(self.y, (count, 1)), axis=1)
        else:
            Y = self._draw(np.zeros((count, self.rows)), rng)
        return Y, self._scores(Y)

    def null_scores(self) -> Floats:
        return self._scores(self.y)

    def move(self, Y: Floats, context: Floats, steps: Steps, rng: Rng) -> Floats:
        """Draw some of the rows again."""
        fresh = self._draw(self.eta + context @ self.features.T, rng)
        return np.where(self._some_rows(steps, rng), fresh, Y)

    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        """With an intercept, shuffle some of the rows among themselves."""
        moved = self._some_rows(steps, rng)
        if not self.intercept:
            return np.where(moved, self._draw(np.zeros(Y.shape), rng), Y)
        response, _ = np.nonzero(moved)
        shuffled = Y.copy()
        shuffled[moved] = Y[moved][np.argsort(response + rng.random(len(response)) / 2)]
        return shuffled

    def statistics(self, Y: Floats, context: Floats, rng: Rng) -> Floats:
        return np.asarray((Y - self.y) @ self.features)

    def null_statistics(self, Y: Floats, rng: Rng) -> Floats:
        return self._scores(Y)

    def naive_global_p(self) -> float:
        """The likelihood-ratio test."""
        null = self._null_logits()
        gain = np.logaddexp(0, (1 - 2 * self.y) * null) - np.logaddexp(
            0, (1 - 2 * self.y) * self.eta
        )
        return float(special.chdtrc(len(self.lines), max(2 * gain.sum(), 0)))

    def group(self, columns: Ints) -> Model:
        from flowcarve.models.logistic_group import LogisticGroup  # numba is slow to import

        is_whole = len(columns) == len(self.lines) and not self.left_out
        return self if is_whole else LogisticGroup(self, columns)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Responses whose other statistics are within a fraction of a standard error of ours."""
        profile = self.profile(line)
        contexts = self.anchors(line, np.interp(s, profile.positions, profile.shifts))
        along, eta = self.features @ line.direction, self.eta
        held = self.features - np.outer(along, line.direction)
        if self.left_out:
            eta, held = eta + self.left_out.gap, np.hstack([held, self.left_out.features])
            # A better fit leaves the responses less variance, so they need a stronger tilt.
            contexts = contexts / max(special.expit(eta) * special.expit(-eta) @ along**2, 0.1)
        if held.shape[1] > 1:
            Y = self._conditioned(eta, contexts, held / closeness(self.variances, held), rng)
        else:
            Y = self._draw(eta + contexts @ self.features.T, rng)
        return Y, self.position(line, self.statistics(Y, contexts, rng), rng)

    def cautions(self) -> list[str]:
        if not any([self.is_near_edge(line) for line in self.lines]):
            return super().cautions()
        return [
            "the classes are nearly separated, so the answers are rough: use more rows or fewer "
            "terms",
            *super().cautions(),
        ]

    def _conditioned(self, eta: Floats, contexts: Floats, held: Floats, rng: Rng) -> Floats:
        """Draws at these contexts, whose sums of `held`'s columns are within about 1 of ours."""
        from flowcarve.kernels.exchange import conditioned_draws  # numba is slow to import
        from flowcarve.kernels.lanes import from_lanes, to_lanes

        eta, features, held, y = (
            np.ascontiguousarray(part, np.float32) for part in (eta, self.features, held, self.y)
        )
        logits = features @ to_lanes(contexts, np.float32) + eta[:, None]
        Y, flips = rng.random(logits.shape, np.float32), SWEEPS * self.rows
        visits = rng.integers(self.rows, size=(len(Y), flips), dtype=np.uint32)
        limits = rng.standard_exponential((flips, Y.shape[2]), np.float32)
        conditioned_draws(logits, Y, held, y, visits, limits)
        return from_lanes(Y, len(contexts)).astype(float)

    def _null_logits(self) -> Floats | float:
        return float(special.logit(self._null_mean()))

    def _null_mean(self) -> float:
        return float(self.y.mean()) if self.intercept else 0.5

    def _scores(self, Y: Floats) -> Floats:
        mean = self._null_mean()
        return np.asarray((Y - mean) @ self.basis / np.sqrt(mean * (1 - mean)))

    def _some_rows(self, steps: Steps, rng: Rng) -> Bools:
        shares = np.maximum(1 - np.sqrt(1 - steps.sizes**2), FEWEST_ROWS_MOVED / self.rows)
        return np.asarray(rng.random((len(shares), self.rows), dtype=np.float32) < shares[:, None])

    @staticmethod
    def _draw(logits: Floats, rng: Rng) -> Floats:
        odds = np.exp(np.clip(-logits, -60, 60).astype(np.float32))
        return np.asarray(rng.random(logits.shape, dtype=np.float32) * (1 + odds) < 1, dtype=float)
