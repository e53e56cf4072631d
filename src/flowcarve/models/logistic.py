"""Logistic regression, whose statistic is the sufficient one, Z'y."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from flowcarve.arrays import Floats, Rng
from flowcarve.errors import SeparationError
from flowcarve.models.base import Line, Model, factorise
from flowcarve.models.separation import separated, separating_terms
from flowcarve.selection.base import Design
from flowcarve.selection.validation import with_intercept

SWEEPS = 8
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


def maximise(Z: Floats, y: Floats, offset: Floats, start: Floats) -> Floats | None:
    """Newton's method with step halving. None if it does not converge."""
    beta = start

    def loss(b: Floats) -> float:
        return float(np.logaddexp(0, (1 - 2 * y) * (offset + Z @ b)).sum())

    for _ in range(60):
        p = special.expit(offset + Z @ beta)
        gradient = Z.T @ (y - p)
        try:
            step = np.linalg.solve((Z.T * (p * (1 - p))) @ Z, gradient)
        except np.linalg.LinAlgError:
            return None
        if not step.size or np.abs(step).max() < 1e-6:
            return np.asarray(beta + step)
        if step @ gradient > 0.5:
            before = loss(beta)
            while not loss(beta + step) <= before and np.abs(step).max() > 1e-9:
                step /= 2
        beta = beta + step
    return None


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
            terms = ", ".join(separating_terms(design, y, intercept))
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

    def naive_global_p(self) -> float:
        """The likelihood-ratio test."""
        null = special.logit(self._null_mean())
        gain = np.logaddexp(0, (1 - 2 * self.y) * null) - np.logaddexp(
            0, (1 - 2 * self.y) * self.logits
        )
        return float(special.chdtrc(len(self.lines), max(2 * gain.sum(), 0)))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Responses whose other statistics are within a fraction of a standard error of ours."""
        from flowcarve.models.exchange import condition

        profile = self._profile(line)
        contexts = self.anchors(line, np.interp(s, profile.positions, profile.shifts))
        logits = self.logits + contexts @ self.features.T
        Y = self._draw(logits, rng)
        across = self.features - np.outer(self.features @ line.direction, line.direction)
        if self.dimension > 1:
            flip = np.sqrt(self.variances @ (across**2).sum(axis=1) / self.variances.sum())
            condition(Y, logits, across, (Y - self.y) @ across, max(0.1, 0.45 * flip), SWEEPS, rng)
        return Y, self._statistic(Y, rng) @ line.direction

    def anchors(self, line: Line, shifts: Floats) -> Floats:
        profile = self._profile(line)
        return np.column_stack([np.interp(shifts, profile.shifts, c) for c in profile.contexts.T])

    def centre(self, line: Line, shift: float) -> float:
        profile = self._profile(line)
        return float(np.interp(shift, profile.shifts, profile.positions))

    def carrier(self, line: Line) -> interpolate.CubicSpline:
        """The double saddlepoint approximation (Skovgaard, 1987)."""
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

    def _null_mean(self) -> float:
        return float(self.y.mean()) if self.intercept else 0.5

    def _scores(self, Y: Floats) -> Floats:
        mean = self._null_mean()
        return np.asarray((Y - mean) @ self.basis / np.sqrt(mean * (1 - mean)))

    def _statistic(self, Y: Floats, rng: Rng) -> Floats:
        spread = rng.uniform(-0.5, 0.5, (len(Y), self.dimension)) @ self.jitter
        return np.asarray((Y - self.y) @ self.features + spread)

    @staticmethod
    def _draw(logits: Floats, rng: Rng) -> Floats:
        odds = np.exp(np.clip(-logits, -60, 60).astype(np.float32))
        return np.asarray(rng.random(logits.shape, dtype=np.float32) * (1 + odds) < 1, dtype=float)
