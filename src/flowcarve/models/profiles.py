"""A line whose law before selection comes from the profile likelihood.

`models.base` defines a target's line, the position s on it, the shift and the base density h. With
l the log-likelihood and I the information at the best fit that has this shift, the double
saddlepoint approximation (Skovgaard, 1987) to the base density is

    log h(s) = l(estimate) - l(best fit) - shift * s - log det(I) / 2,

where s = -dl / d shift, which in an exponential family is the statistic's mean at that fit.

The shift is a value of the target, measured from its estimate in standard errors. The base density
is the law of s, before selection, at a shift of 0. At another shift it is multiplied by
exp(shift * s), and normalised.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import SeparationError
from flowcarve.models.base import Line
from flowcarve.models.estimate import Estimate
from flowcarve.solvers.single_fit import maximise

FADE = 4.0  # standard errors over which the curvature fades
MOST_CURVATURE = 0.4  # beyond about 0.55, the position would not rise with the shift
NODES = np.linspace(-10 * FADE, 10 * FADE, 4_001)  # distances at which the shift is tabulated
WALK_STEP = 1 / 3  # between a profile's points near the estimate and the null, in local errors
LONGEST_STEP = 4 / 3  # the same, where the profile is all but straight, as with many rows
STRAIGHT = 0.015  # the most that it then bends in a step, over the step's square
NEWTON_STEPS = 0.3, 0.03, 0.0  # the longest that are taken without a check, in turn
SETTLED = 2e-5  # a step that is shorter than this ends a fit
STRAIGHT_SETTLED = 0.015  # the same where the profile is straight, so that a step is all but exact
WALK_BEYOND = 10.0  # standard errors that a profile goes past the estimate, or its mirror image
MOST_WALK_STEPS = 300
Point = tuple[float, Floats, float, float]  # one entry of each of a Profile's fields


@dataclass(frozen=True)
class CurvatureCorrection:
    """The canonical parameter of a model that is not an exponential family, such as Cox's.

    On a line, the data are tilted by exp(shift * s). In an exponential family the shift is t, the
    distance from the estimate in standard errors. Otherwise it is t + k t^2 / 2 near the estimate,
    where k is minus the covariance of the observed information with the score (Efron, 1975; Fraser
    and Reid, 1995). That matters for a predictor that few rows carry. Further out the quadratic
    would turn back, so its curvature fades: d shift / dt = exp(k * FADE * tanh(t / FADE)).
    """

    curvature: float

    def at(self, t: float) -> tuple[float, float, float]:
        """Return the shift at the distance t, and its first two derivatives."""
        rate = float(self._rate(np.array(t)))
        inside = np.clip(t, NODES[0], NODES[-1])
        shift = np.interp(inside, NODES, self._shifts) + rate * (t - inside)
        return float(shift), rate, rate * self.curvature * (1 - np.tanh(t / FADE) ** 2)

    def distance(self, shift: float) -> float:
        """Return the distance t at which the shift has this value."""
        inside = np.clip(shift, self._shifts[0], self._shifts[-1])
        t = np.interp(inside, self._shifts, NODES)
        return float(t + (shift - inside) / self._rate(np.array(t)))

    def _rate(self, t: Floats) -> Floats:
        """Return d shift / dt."""
        return np.exp(self.curvature * FADE * np.tanh(t / FADE))

    @cached_property
    def _shifts(self) -> Floats:
        """The shift at each of the `NODES`, by the midpoint rule."""
        middles = NODES[:-1] + np.diff(NODES) / 2
        totals = np.append(0, np.cumsum(self._rate(middles) * np.diff(NODES)))
        return totals - totals[len(NODES) // 2]


@dataclass(frozen=True)
class Profile:
    """The best fits along a line, in rising order.

    Attributes:
        shifts: The target's shift at each fit.
        whitened_parameters: The whitened parameter of each fit, one in each row.
        positions: The mean of s at each fit.
        log_base_density: log(h / standard normal density) at each of those positions.
    """

    shifts: Floats
    whitened_parameters: Floats
    positions: Floats
    log_base_density: Floats


@dataclass(frozen=True, eq=False)
class ProfiledLine(Line):
    """A line whose base density is the saddlepoint approximation along its profile.

    Attributes:
        fit: The maximum-likelihood fit that is profiled.
        if_flat: The error message for a likelihood that is flat beside the estimate. It has {} in
            place of the target's name.
        correction: The curvature correction, if the model is not an exponential family.
    """

    fit: Estimate
    if_flat: str
    correction: CurvatureCorrection | None = None

    def shift(self, value: float) -> float:
        distance = super().shift(value)
        return self.correction.at(distance)[0] if self.correction else distance

    def value(self, shift: float) -> float:
        return super().value(self.correction.distance(shift) if self.correction else shift)

    def unit(self, value: float) -> float:
        if not self.correction:
            return self.error
        rate = self.correction.at(super().shift(value))[1]
        return self.error / rate

    def anchors(self, shifts: Floats) -> Floats:
        profile = self.profile
        return np.column_stack(
            [np.interp(shifts, profile.shifts, c) for c in profile.whitened_parameters.T]
        )

    def centre(self, shift: float) -> float:
        return float(np.interp(shift, self.profile.shifts, self.profile.positions))

    def window(self, shift: float, c: float) -> tuple[float, float]:
        """Return the range of positions whose signed likelihood root is within c of 0.

        The likelihood-ratio statistic for this shift is twice an area under the mean position.
        """
        shifts = self.profile.shifts
        positions = self.profile.positions
        middles = (positions[:-1] + positions[1:]) / 2
        areas = np.append(0, np.cumsum(middles * np.diff(shifts)))
        k = int(np.clip(np.searchsorted(shifts, shift), 1, len(shifts)) - 1)
        area = areas[k] + (shift - shifts[k]) * (positions[k] + self.centre(shift)) / 2
        # Half that statistic, for a response at each of the profile's positions.
        gains = (shifts - shift) * positions - (areas - area)
        roots = np.sign(shifts - shift) * np.sqrt(2 * gains.clip(0))
        low, high = np.interp([-c, c], roots, positions)
        return float(low), float(high)

    def base_density(self) -> CubicSpline:
        return CubicSpline(self.profile.positions, self.profile.log_base_density)

    @property
    def ends(self) -> tuple[float, float]:
        return self.profile.positions[0], self.profile.positions[-1]

    def whitened_parameters_at(self, s: Floats) -> Floats:
        """Return the whitened parameters of the best fits that have these mean positions."""
        return self.anchors(np.interp(s, self.profile.positions, self.profile.shifts))

    @property
    def is_near_edge(self) -> bool:
        """Whether the estimate is within a standard error of being infinite."""
        return bool(min(-self.profile.positions[0], self.profile.positions[-1]) <= 1)

    @cached_property
    def profile(self) -> Profile:
        """The best fits on both sides of the estimate. A flat likelihood raises an error."""
        low, high = self._walk(-1), self._walk(1)
        if len(low) < 2 or len(high) < 2:
            raise SeparationError(self.if_flat.format(self.name))
        points = [*low[:0:-1], *high]  # both walks start at the estimate, which is kept once
        return Profile(*map(np.array, zip(*points, strict=True)))

    def _walk(self, sign: int) -> list[Point]:
        """Return the best fits from the estimate, down or up, until the support's edge is near.

        Steps are in the local standard error, which a strong effect makes far smaller at the null
        than at the estimate. The walk passes the estimate's mirror image in the null, since a
        selection region often has a second piece there.
        """
        others = np.linalg.svd(self.direction[None])[2][1:].T  # the axes across the line
        points: list[Point] = [(0.0, np.zeros(len(others)), 0.0, 0.0)]
        null = -self.estimate / self.error
        slope = np.inf  # of log h, over the last step
        end = max(2 * sign * null, 0) + WALK_BEYOND
        distance = 0.0
        spread = 1.0  # the local standard deviation of s
        stride = WALK_STEP
        last_log_h = 0.0
        drift = self.direction  # the change in the whitened parameter for a unit of distance
        while abs(distance) < end and len(points) < MOST_WALK_STEPS:
            away = min(abs(distance), abs(distance - null))
            step = sign * max(stride / max(spread, 1), away / 8)
            distance += step
            guess = points[-1][1] + step * drift
            settled = SETTLED if stride == WALK_STEP else STRAIGHT_SETTLED
            best = self._best_fit(guess, others, settled)
            if best is None:
                break
            whitened_parameter = best[0]
            drift = (whitened_parameter - points[-1][1]) / step
            shift, s, log_h = self._saddlepoint(distance, *best)
            # How far the position has moved outwards since the last point.
            advance = sign * (s - points[-1][2])
            # The approximation turns upwards at the edge of the support, where it is wrong.
            if not (advance >= 1e-3 and np.isfinite(log_h)):
                break
            new_slope = (log_h - last_log_h) / advance
            if new_slope > slope + 0.5:
                break
            slope = new_slope
            last_log_h = log_h
            # This is how far the new point is from a straight line through the last two.
            bend = np.linalg.norm(whitened_parameter - guess) + abs(advance - spread**2 * abs(step))
            stride = min(2 * stride, LONGEST_STEP) if bend < STRAIGHT * step**2 else WALK_STEP
            spread = np.sqrt(advance / abs(step))
            points.append((shift, whitened_parameter, s, log_h + s * s / 2))
        return points

    def _best_fit(
        self, guess: Floats, others: Floats, settled: float
    ) -> tuple[Floats, Floats, Floats] | None:
        """Return the best whitened parameter that differs from `guess` only on the axes `others`.

        The score and the information there come with it. Return None if there is no finite one.
        The information is the costly part, so a good guess is given only plain Newton steps.
        """
        fit = self.fit
        point = guess
        for longest in NEWTON_STEPS:
            score, information = fit.observed.slopes(fit.features, fit.eta + fit.features @ point)
            try:
                step = others @ np.linalg.solve(others.T @ information @ others, others.T @ score)
            except np.linalg.LinAlgError:
                break
            if np.linalg.norm(step) < settled:
                return point + step, score - information @ step, information
            if not np.linalg.norm(step) < longest:
                break
            point = point + step
        beta = maximise(fit.observed, fit.features @ others, fit.eta + fit.features @ point)
        if beta is None:
            return None
        point = point + others @ beta
        return point, *fit.observed.slopes(fit.features, fit.eta + fit.features @ point)

    def _saddlepoint(
        self, distance: float, whitened_parameter: Floats, score: Floats, information: Floats
    ) -> tuple[float, ...]:
        """Return the shift, s and log h at a best fit, `distance` errors from the estimate."""
        fit = self.fit
        shift = distance
        eta = fit.eta + fit.features @ whitened_parameter
        s = -float(score @ self.direction)
        log_det = np.linalg.slogdet(information)[1]
        if self.correction:  # the same derivatives, but with respect to the shift
            shift, rate, change = self.correction.at(distance)
            variance = self.direction @ np.linalg.lstsq(information, self.direction)[0]
            factor = (1 - s * variance * change / rate) / rate**2
            s = s / rate
            log_det = log_det + (np.log(factor) if factor > 0 else np.nan)
        # `peak` is the log-likelihood at the estimate.
        drop = fit.peak - fit.observed.value(eta)
        return shift, s, drop - shift * s - log_det / 2
