"""One response at each point of a line, in any model that is fitted by maximum likelihood.

A target's line is the set of responses that differ only in its estimate: see `models.base`. A
built-in selector sees y only through a log-likelihood. So that is tilted, by adding a term that is
linear in the linear predictor, and nothing is simulated (Taylor and Tibshirani, 2018).

At each point the response keeps its observed residuals, but about the best fit that has this
position. That moves the target's score, and to first order leaves fixed all that is uncorrelated
with it, so it is a large-sample method.

The path follows the fitted means. Its tangent would carry a strong effect's responses far outside
their range on the way to the null.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator, PPoly

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import SeparationError
from flowcarve.models.base import Line, Target
from flowcarve.models.estimate import Estimate
from flowcarve.models.profiles import WALK_BEYOND, WALK_STEP, ProfiledLine
from flowcarve.models.protocols import Exact, Ray
from flowcarve.solvers.single_fit import maximise

MOST_RAY_STEPS = 60  # between the estimate and the null
FLAT = 0.1  # the growth of a ray's length, for each standard error, at which the data are separated


class Fitted(Protocol):
    """What `Tilted` needs of a fitted model, which `Profiled` provides.

    At a whitened parameter c, the linear predictor is `fit.eta + fit.features @ c`. For each change
    to it, `tilts` returns what to add to y so that y keeps its residuals. A line's `profile` has
    the best fits along it, as a `Path` does for a ray. `classical` returns the usual estimate and
    standard error, and `doubts_of` returns a line's warnings.
    """

    fit: Estimate
    targets: list[Target]

    def line(self, target: Target) -> ProfiledLine: ...

    def classical(self, line: Line) -> tuple[float, float]: ...

    def doubts_of(self, line: Line) -> list[str]: ...

    def tilts(self, changes: Floats) -> Floats: ...


@dataclass(frozen=True)
class Path:
    """The best fits along a ray: their rising positions, and their whitened parameters."""

    positions: Floats
    whitened_parameters: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class TiltedRay(Ray):
    """A ray whose length is the root of the likelihood-ratio statistic.

    That length is only roughly chi, and too long with strong effects on few rows. The base density
    corrects it, as in the directional tests of Davison, Fraser, Reid and Sartori (2014).

    Attributes:
        fit: The maximum-likelihood fit, with its variance inflated.
        path: The best fits from the null to beyond the estimate.
        usual_p_value: The p-value of the usual test, which ignores selection.
        log_base_density: The log of the ratio of the length's density to that of chi.
    """

    fit: Estimate
    path: Path
    usual_p_value: float
    log_base_density: PPoly

    def base_density(self) -> PPoly:
        return self.log_base_density

    @property
    def naive_p_value(self) -> float:
        return self.usual_p_value

    @property
    def ends(self) -> tuple[float, float]:
        return self.path.positions[0], self.path.positions[-1]


class Tilted(Exact):
    """A likelihood model that is scanned by tilting its observed response.

    The scores' variance is `inflation` times the information, and the estimate of that factor has
    `degrees_of_freedom`.
    """

    is_tilted = True
    is_rough = True

    def __init__(
        self, fitted: Fitted, inflation: float = 1.0, degrees_of_freedom: float = np.inf
    ) -> None:
        self.fitted = fitted
        self.fit = fitted.fit
        self.degrees_of_freedom = degrees_of_freedom
        self._inflation = inflation
        super().__init__(self.fit.names, self.fit.theta, self.fit.root, len(self.fit.y))
        self.targets = fitted.targets

    def only(self, names: Sequence[str]) -> Self:
        self.fitted.targets = super().only(names).targets
        return self

    def inflation(self, name: str, axes: Floats, direction: Floats) -> float:
        """Return the factor on the variance of the statistics' length on these axes.

        The length is measured in this `direction`. `name` is the target's, for error messages.
        """
        return self._inflation

    def line(self, target: Target) -> Line:
        line = self.fitted.line(target)
        factor = self.inflation(line.name, line.direction[:, None], line.direction)
        fit = self.fit.inflated(factor)
        error = super().line(target).error * factor**0.5
        return replace(
            line, model=self, fit=fit, error=error, degrees_of_freedom=self.degrees_of_freedom
        )

    def classical(self, line: Line) -> tuple[float, float]:
        return self.fitted.classical(line)

    def cautions(self, line: Line) -> list[str]:
        few = self.fit.too_few_events(len(self.targets))
        return list(dict.fromkeys(few + self.fitted.doubts_of(line)))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Return the tilted responses at the positions `s`, and those positions.

        Between two best fits the response moves in a straight line, as its scores must.
        """
        assert isinstance(line, ProfiledLine | TiltedRay)
        path = line.path if isinstance(line, TiltedRay) else line.profile
        # A `place` of 2.3 is 0.3 of the way from fit 2 to fit 3. Each fit's tilt is found once.
        place = np.interp(s, path.positions, np.arange(len(path.positions)))
        before = np.minimum(place.astype(int), len(path.positions) - 2)
        needed, which = np.unique([before, before + 1], return_inverse=True)
        moves = self.fitted.tilts(path.whitened_parameters[needed] @ line.fit.features.T)
        low, high = which.reshape(2, -1)
        share = (place - before)[:, None]
        return self.fit.y + (1 - share) * moves[low] + share * moves[high], s

    def ray(self, name: str, targets: Sequence[Target]) -> TiltedRay:
        """Return the ray for the joint test that all these targets are 0.

        Along it, the targets keep the proportions of their estimates, and the rest of theta is at
        its best fit.
        """
        axes, others = self.axes(targets)
        whitened = axes.T @ self.root @ self.estimate
        distance = float(np.linalg.norm(whitened))
        if not distance:
            whitened[0] = 1  # the estimates are all 0, and any direction will do
        direction = axes @ whitened / np.linalg.norm(whitened)
        factor = self.inflation(name, axes, direction)
        fit = self.fit.inflated(factor)
        distance = distance / factor**0.5
        count = int(np.clip(np.ceil(distance / WALK_STEP), 1, MOST_RAY_STEPS))
        # `inner` goes from the estimate back to the null, and `outer` goes beyond the estimate.
        inner = _walk(fit, direction, others, np.linspace(0, -distance, count + 1)[1:])
        if len(inner) < count:
            raise SeparationError(
                "The model without this term has no finite estimate. Merge rare levels, or select "
                "fewer terms."
            )
        outer = _walk(fit, direction, others, np.arange(WALK_STEP, WALK_BEYOND, WALK_STEP))
        whitened_parameters = np.array([*inner[::-1], 0 * direction, *outer])
        null = whitened_parameters[0]
        lengths = np.array([_length(fit, point, null) for point in whitened_parameters])
        observed_length = lengths[count]
        path = Path(np.maximum.accumulate(lengths) - observed_length, whitened_parameters)
        size = len(targets)
        return TiltedRay(
            model=self,
            target=Target(name, direction @ fit.root),
            direction=direction,
            estimate=observed_length,
            error=1.0,
            axes=axes,
            size=size,
            degrees_of_freedom=self.degrees_of_freedom,
            fit=fit,
            path=path,
            usual_p_value=float(special.chdtrc(size, factor * observed_length**2)),
            log_base_density=_base_density(fit, path, direction, others),
        )


def _walk(fit: Estimate, direction: Floats, others: Floats, distances: Floats) -> list[Floats]:
    """Return the whitened parameters of the best fits at these distances, while they are finite.

    A distance is in standard errors from the estimate, along `direction`. The coefficients on the
    axes `others` are fitted again at each.
    """
    whitened_parameters = []
    beta = None
    along = fit.features @ direction
    across = fit.features @ others
    for distance in distances:
        beta = maximise(fit.observed, across, fit.eta + distance * along, beta)
        if beta is None:
            break
        whitened_parameters.append(distance * direction + others @ beta)
    return whitened_parameters


def _base_density(fit: Estimate, path: Path, direction: Floats, others: Floats) -> PPoly:
    """Return log(the saddlepoint density of the length r / that of chi), level beyond the path.

    With k targets, at a distance d from the null, the density is d^(k - 1) exp(-r^2 / 2) |I|^(1/2)
    / |N|, where I is the information, and N that of the other coefficients.
    """
    r = path.positions - path.positions[0]
    d = (path.whitened_parameters - path.whitened_parameters[0]) @ direction
    rising = np.append(True, np.diff(r) > FLAT * np.diff(d) + 1e-6)
    r = r[rising]
    d = d[rising]
    heights = []
    for whitened_parameter in path.whitened_parameters[rising]:
        eta = fit.eta + fit.features @ whitened_parameter
        information = fit.observed.slopes(fit.features, eta)[1]
        whole = np.linalg.slogdet(information)
        rest = np.linalg.slogdet(others.T @ information @ others)
        heights.append(whole.logabsdet / 2 - rest.logabsdet)
    log_base_density = np.zeros(len(r))
    if len(r) > 2:
        slopes = np.gradient(d, r)
        size = len(direction) - others.shape[1]
        # This is d / r, or its limit at the null, where both are 0.
        ratios = np.append(slopes[0], d[1:] / r[1:])
        log_base_density = heights + np.log(slopes) + (size - 1) * np.log(ratios)
    knots = np.append(r, max(r[-1], -path.positions[0]) + WALK_BEYOND) + path.positions[0]
    levels = np.append(log_base_density, log_base_density[-1])
    return PchipInterpolator(knots, levels - np.interp(0, knots, levels))


def _length(fit: Estimate, whitened_parameter: Floats, null: Floats) -> float:
    """Return the root of the likelihood-ratio statistic against `null`.

    The likelihood is tilted to have its peak at `whitened_parameter`.
    """
    peak = fit.eta + fit.features @ whitened_parameter
    at_null = fit.eta + fit.features @ null
    tilt = -fit.observed.slopes(fit.features, peak)[0]
    untilted_gain = fit.observed.value(peak) - fit.observed.value(at_null)
    gain = untilted_gain + tilt @ (whitened_parameter - null)
    return max(2 * float(gain), 0.0) ** 0.5
