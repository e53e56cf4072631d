"""A model whose law on a line comes from its profile likelihood.

With l the log-likelihood and I the information at the best fit that has this shift, the double
saddlepoint approximation (Skovgaard, 1987) to the carrier is

    log h(s) = l(estimate) - l(best fit) - shift * s - log det(I) / 2,

where s = -dl / d shift, which in an exponential family is the statistic's mean at that fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from flowcarve.core.arrays import Floats, Rng
from flowcarve.errors import SeparationError
from flowcarve.models.base import Line, Model
from flowcarve.models.left_out import find_left_out
from flowcarve.solvers.newton import LogLikelihood, maximise

WALK_STEP = 1 / 3  # between a profile's points near the estimate and the null, in local errors
WALK_BEYOND = 10.0  # standard errors
MOST_WALK_STEPS = 300
FEW_EVENTS = 5  # for each column
UNFIT = (
    "the selected terms clearly do not fit, and too much was left out to allow for, so the "
    "correction may be wrong: select more generously"
)
Point = tuple[float, Floats, float, float]  # one entry of each of a Profile's fields


@dataclass(frozen=True)
class Profile:
    """Best fits along a line: their shifts, contexts, mean positions and log(h / normal)."""

    shifts: Floats
    contexts: Floats
    positions: Floats
    log_carrier: Floats


class Profiled(Model):
    """At a context c, the linear predictor is `eta + features @ c`."""

    observed: LogLikelihood
    eta: Floats
    features: Floats
    events: float
    lattice: Floats | None = None  # see `lattice_steps`
    no_profile: str  # the error for a likelihood that is flat beside the estimate of a term, {}

    def __init__(self, names: tuple[str, ...], estimate: Floats, root: Floats, rows: int) -> None:
        super().__init__(names, estimate, root, rows)
        self._profiles: dict[int, Profile] = {}

    def allow_for(self, candidates: Callable[[], Floats], intercept: bool) -> None:
        room = int(min(self.events, self.rows) / FEW_EVENTS)
        self.left_out = find_left_out(
            self.observed, self.eta, self.features, candidates(), intercept=intercept, room=room
        )

    def cautions(self) -> list[str]:
        return [UNFIT] if self.left_out and self.left_out.unfit else []

    def jittered(self, u: Floats, rng: Rng) -> Floats:
        if self.lattice is None:
            return u
        return np.asarray(u + rng.uniform(-0.5, 0.5, u.shape) @ self.lattice)

    def position(self, line: Line, u: Floats, rng: Rng) -> Floats:
        """Where these statistics lie along a line, spread over one step of its own lattice."""
        s = u @ line.direction
        if self.lattice is None:
            return s
        return s + rng.uniform(-0.5, 0.5, len(s)) * (self.lattice[line.index] @ line.direction)

    def anchors(self, line: Line, shifts: Floats) -> Floats:
        profile = self.profile(line)
        return np.column_stack([np.interp(shifts, profile.shifts, c) for c in profile.contexts.T])

    def centre(self, line: Line, shift: float) -> float:
        profile = self.profile(line)
        return float(np.interp(shift, profile.shifts, profile.positions))

    def carrier(self, line: Line) -> interpolate.CubicSpline:
        profile = self.profile(line)
        return interpolate.CubicSpline(profile.positions, profile.log_carrier)

    def is_near_edge(self, line: Line) -> bool:
        """Whether the estimate is within a standard error of being infinite."""
        positions = self.profile(line).positions
        return bool(min(-positions[0], positions[-1]) <= 1)

    def profile(self, line: Line) -> Profile:
        if line.index not in self._profiles:
            low = self._walk(line, -1)
            points = low[:0:-1] + self._walk(line, 1)
            if len(low) < 2 or len(points) == len(low):
                raise SeparationError(self.no_profile.format(line.name))
            self._profiles[line.index] = Profile(*map(np.array, zip(*points, strict=True)))
        return self._profiles[line.index]

    def _walk(self, line: Line, sign: int) -> list[Point]:
        """Follow the best fit from the estimate, down or up, until the support's edge is near.

        Steps are in the local standard error, which a strong effect makes far smaller at the null
        than at the estimate. The walk passes the estimate's mirror image in the null, since a
        selection region often has a second piece there.
        """
        others = np.linalg.svd(line.direction[None])[2][1:].T
        along, across = self.features @ line.direction, self.features @ others
        points: list[Point] = [(0.0, np.zeros(self.dimension), 0.0, 0.0)]
        beta: Floats = np.zeros(self.dimension - 1)
        null, slope = -line.estimate / line.error, np.inf
        end = max(2 * sign * null, 0) + WALK_BEYOND
        distance, spread, last, drift = 0.0, 1.0, 0.0, np.zeros_like(beta)
        while abs(distance) < end and len(points) < MOST_WALK_STEPS:
            away = min(abs(distance), abs(distance - null))
            step = sign * max(WALK_STEP / max(spread, 1), away / 8)
            distance += step
            found = maximise(
                self.observed, across, self.eta + distance * along, beta + step * drift
            )
            if found is None:
                break
            drift, beta = (found - beta) / step, found
            context = distance * line.direction + others @ beta
            shift, s, log_h = self._saddlepoint(line, distance, context)
            gap = sign * (s - points[-1][2])
            # The approximation turns upwards at the edge of the support, where it is wrong.
            if not (gap >= 1e-3 and np.isfinite(log_h)) or (log_h - last) / gap > slope + 0.5:
                break
            slope, last, spread = (log_h - last) / gap, log_h, np.sqrt(gap / abs(step))
            points.append((shift, context, s, log_h + s * s / 2))
        return points

    def _saddlepoint(self, line: Line, distance: float, context: Floats) -> tuple[float, ...]:
        """The shift, s and log h at a best fit, `distance` standard errors from the estimate."""
        eta = self.eta + self.features @ context
        score, information = self.observed.slopes(self.features, eta)
        s, log_det = -float(score @ line.direction), np.linalg.slogdet(information)[1]
        shift = distance
        if line.bend:  # the same derivatives, but with respect to the shift
            shift, rate, change = line.bend.at(distance)
            variance = line.direction @ np.linalg.pinv(information) @ line.direction
            factor = (1 - s * variance * change / rate) / rate**2
            s, log_det = s / rate, log_det + (np.log(factor) if factor > 0 else np.nan)
        drop = self.observed.value(self.eta) - self.observed.value(eta)
        return shift, s, drop - shift * s - log_det / 2
