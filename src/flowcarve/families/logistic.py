"""The logistic model of the binomial family, whose statistic is the sufficient one, Z'y.

On a coefficient's line, with l the log-likelihood and I the information at the best fit that has
this shift, the double saddlepoint approximation (Skovgaard, 1987) to the carrier is

    log h(s) = l(estimate) - l(best fit) - shift * s - log det(I) / 2,

where s is the statistic's mean at that fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from flowcarve.core.arrays import (
    Bools,
    Floats,
    Ints,
    Rng,
    with_intercept,
)
from flowcarve.errors import SeparationError
from flowcarve.families.model import Design, Line, Model, Steps, factorise
from flowcarve.solvers.logistic_fit import maximise, separated, separating_columns

SWEEPS = 8
FEWEST_ROWS_MOVED = 3  # on average, by a chain's smallest step
WALK_STEP = 1 / 3  # between a profile's points near the estimate and the null, in local errors
WALK_BEYOND = 10.0  # standard errors
MOST_WALK_STEPS = 300
Point = tuple[float, Floats, float, float]  # one entry of each of a Profile's fields


@dataclass(frozen=True)
class Profile:
    """Best fits along a line: their shifts, contexts, mean positions and log(h / normal)."""

    shifts: Floats
    contexts: Floats
    positions: Floats
    log_carrier: Floats


def closeness(variances: Floats, features: Floats) -> float:
    """How near to their wanted values flips can keep these whitened sums, and still move."""
    flip = np.sqrt(variances @ (features**2).sum(axis=1) / variances.sum())
    return float(max(0.1, 0.45 * flip))


class Logistic(Model):
    """The intercept, if any, is the first entry of theta."""

    def __init__(self, design: Design, y: Floats, *, intercept: bool = True) -> None:
        n = len(y)
        self.y, self.intercept = y, intercept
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
        self.logits = scaled @ beta
        p = special.expit(self.logits)
        self.variances = p * (1 - p)
        half = np.linalg.cholesky((Q.T * self.variances) @ Q).T
        super().__init__(design.names, np.linalg.solve(R, np.sqrt(n) * beta), half @ R, n)
        self.features = Q @ np.linalg.inv(half)  # u = features' (y - observed y)
        # A column with two values has a sum on a lattice. A flow needs it spread between points.
        steps = [np.ptp(z) if len(np.unique(z)) == 2 else 0.0 for z in Z.T]
        self.jitter = np.diag([1.0, *steps[1:]] if intercept else steps) @ self.inverse_root
        self._profiles: dict[int, Profile] = {}

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = self._draw(self.logits + context @ self.features.T, rng)
        return Y, self._statistic(Y, rng)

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
        fresh = self._draw(self.logits + context @ self.features.T, rng)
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

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        return np.asarray(u + rng.uniform(-0.5, 0.5, u.shape) @ self.jitter)

    def naive_global_p(self) -> float:
        """The likelihood-ratio test."""
        null = self._null_logits()
        gain = np.logaddexp(0, (1 - 2 * self.y) * null) - np.logaddexp(
            0, (1 - 2 * self.y) * self.logits
        )
        return float(special.chdtrc(len(self.lines), max(2 * gain.sum(), 0)))

    def group(self, columns: Ints) -> Model:
        from flowcarve.families.logistic_group import LogisticGroup  # numba is slow to import

        return self if len(columns) == len(self.lines) else LogisticGroup(self, columns)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Responses whose other statistics are within a fraction of a standard error of ours."""
        from flowcarve.kernels.exchange import condition  # numba is slow to import

        profile = self._profile(line)
        contexts = self.anchors(line, np.interp(s, profile.positions, profile.shifts))
        logits = self.logits + contexts @ self.features.T
        Y = self._draw(logits, rng)
        across = self.features - np.outer(self.features @ line.direction, line.direction)
        if self.dimension > 1:
            width, flips = closeness(self.variances, across), np.full(len(Y), SWEEPS * self.rows)
            condition(Y, logits, across, (Y - self.y) @ across, width, flips, rng)
        return Y, self._statistic(Y, rng) @ line.direction

    def anchors(self, line: Line, shifts: Floats) -> Floats:
        profile = self._profile(line)
        return np.column_stack([np.interp(shifts, profile.shifts, c) for c in profile.contexts.T])

    def centre(self, line: Line, shift: float) -> float:
        profile = self._profile(line)
        return float(np.interp(shift, profile.shifts, profile.positions))

    def carrier(self, line: Line) -> interpolate.CubicSpline:
        profile = self._profile(line)
        return interpolate.CubicSpline(profile.positions, profile.log_carrier)

    def cautions(self) -> list[str]:
        if min(min(-p.positions[0], p.positions[-1]) for p in map(self._profile, self.lines)) > 1:
            return []
        return [
            "the classes are nearly separated, so the answers are rough: use more rows or fewer "
            "terms"
        ]

    def _profile(self, line: Line) -> Profile:
        if line.index not in self._profiles:
            low = self._walk(line, -1)
            points = low[:0:-1] + self._walk(line, 1)
            if len(low) < 2 or len(points) == len(low):
                raise SeparationError(f"The classes are all but separated along {line.name}.")
            self._profiles[line.index] = Profile(*map(np.array, zip(*points, strict=True)))
        return self._profiles[line.index]

    def _walk(self, line: Line, sign: int) -> list[Point]:
        """Follow the best fit from the estimate, down or up, until separation is near.

        Steps are in the local standard error, which a strong effect makes far smaller at the null
        than at the estimate. The walk passes the estimate's mirror image in the null, since a
        selection region often has a second piece there.
        """
        others = np.linalg.svd(line.direction[None])[2][1:].T
        along, across = self.features @ line.direction, self.features @ others
        points: list[Point] = [(0.0, np.zeros(self.dimension), 0.0, 0.0)]
        beta: Floats = np.zeros(self.dimension - 1)
        slope = np.inf
        null = line.shift(0.0)
        end = max(2 * sign * null, 0) + WALK_BEYOND
        shift, spread, last, drift = 0.0, 1.0, 0.0, np.zeros_like(beta)
        while abs(shift) < end and len(points) < MOST_WALK_STEPS:
            away = min(abs(shift), abs(shift - null))
            step = sign * max(WALK_STEP / max(spread, 1), away / 8)
            shift += step
            found = maximise(across, self.y, self.logits + shift * along, beta + step * drift)
            if found is None:
                break
            drift, beta = (found - beta) / step, found
            logits = self.logits + shift * along + across @ beta
            p = special.expit(logits)
            s = float(along @ (p - self.y))
            information = np.linalg.slogdet((self.features.T * (p * (1 - p))) @ self.features)[1]
            cumulant = (np.logaddexp(0, logits) - np.logaddexp(0, self.logits)).sum()
            log_h = cumulant - (logits - self.logits) @ self.y - shift * s - information / 2
            gap = abs(s - points[-1][2])
            # The approximation turns upwards at the edge of the support, where it is wrong.
            if gap < 1e-3 or (len(points) > 1 and (log_h - last) / gap > slope + 0.5):
                break
            slope, last, spread = (log_h - last) / gap, log_h, np.sqrt(gap / abs(step))
            points.append((shift, shift * line.direction + others @ beta, s, log_h + s * s / 2))
        return points

    def _null_logits(self) -> Floats | float:
        return float(special.logit(self._null_mean()))

    def _null_mean(self) -> float:
        return float(self.y.mean()) if self.intercept else 0.5

    def _scores(self, Y: Floats) -> Floats:
        mean = self._null_mean()
        return np.asarray((Y - mean) @ self.basis / np.sqrt(mean * (1 - mean)))

    def _statistic(self, Y: Floats, rng: Rng) -> Floats:
        return self.jittered((Y - self.y) @ self.features, rng)

    def _some_rows(self, steps: Steps, rng: Rng) -> Bools:
        shares = np.maximum(1 - np.sqrt(1 - steps.sizes**2), FEWEST_ROWS_MOVED / self.rows)
        return np.asarray(rng.random((len(shares), self.rows), dtype=np.float32) < shares[:, None])

    @staticmethod
    def _draw(logits: Floats, rng: Rng) -> Floats:
        odds = np.exp(np.clip(-logits, -60, 60).astype(np.float32))
        return np.asarray(rng.random(logits.shape, dtype=np.float32) * (1 + odds) < 1, dtype=float)
