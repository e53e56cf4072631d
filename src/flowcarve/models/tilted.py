"""One response at each point of a line, in any model that is fitted by maximum likelihood.

A built-in selector sees y only through a log-likelihood, so that is tilted, and nothing is
simulated (Taylor and Tibshirani, 2018). At each point the response keeps its observed residuals,
but about the best fit that has this position. That moves the target's score, and to first order
leaves fixed all that is uncorrelated with it, so it is a large-sample method.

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
    """What is needed of a model: see `Profiled`."""

    fit: Estimate
    targets: list[Target]

    def line(self, target: Target) -> ProfiledLine: ...

    def classical(self, line: Line) -> tuple[float, float]: ...

    def doubts_of(self, line: Line) -> list[str]: ...

    def tilts(self, changes: Floats) -> Floats: ...


@dataclass(frozen=True)
class Path:
    """Best fits, by their rising positions."""

    positions: Floats
    whitened_parameters: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class TiltedRay(Ray):
    """Its length is the root of the likelihood-ratio statistic.

    That is only roughly chi, and too long with strong effects on few rows. The carrier corrects it,
    as in the directional tests of Davison, Fraser, Reid and Sartori (2014).
    """

    fit: Estimate  # inflated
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
    """The scores' variance is `inflation` times the information. `degrees_of_freedom` is of its estimate."""

    is_tilted = is_rough = True

    def __init__(
        self, fitted: Fitted, inflation: float = 1.0, degrees_of_freedom: float = np.inf
    ) -> None:
        self.fitted, self.fit, self.degrees_of_freedom, self._inflation = (
            fitted,
            fitted.fit,
            degrees_of_freedom,
            inflation,
        )
        super().__init__(self.fit.names, self.fit.theta, self.fit.root, len(self.fit.y))
        self.targets = fitted.targets

    def only(self, names: Sequence[str]) -> Self:
        self.fitted.targets = super().only(names).targets
        return self

    def inflation(self, name: str, axes: Floats, direction: Floats) -> float:
        """For the length of the statistics on these axes, which is measured in this direction."""
        return self._inflation

    def line(self, target: Target) -> Line:
        line = self.fitted.line(target)
        factor = self.inflation(line.name, line.direction[:, None], line.direction)
        fit, error = self.fit.inflated(factor), super().line(target).error * factor**0.5
        return replace(
            line, model=self, fit=fit, error=error, degrees_of_freedom=self.degrees_of_freedom
        )

    def classical(self, line: Line) -> tuple[float, float]:
        return self.fitted.classical(line)

    def cautions(self, line: Line) -> list[str]:
        few = self.fit.too_few_events(len(self.targets))
        return list(dict.fromkeys(few + self.fitted.doubts_of(line)))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Between two best fits the response moves in a straight line, as its scores must."""
        assert isinstance(line, ProfiledLine | TiltedRay)
        path = line.path if isinstance(line, TiltedRay) else line.profile
        place = np.interp(s, path.positions, np.arange(len(path.positions)))
        before = np.minimum(place.astype(int), len(path.positions) - 2)
        needed, which = np.unique([before, before + 1], return_inverse=True)
        moves = self.fitted.tilts(path.whitened_parameters[needed] @ line.fit.features.T)
        (low, high), share = which.reshape(2, -1), (place - before)[:, None]
        return self.fit.y + (1 - share) * moves[low] + share * moves[high], s

    def ray(self, name: str, targets: Sequence[Target]) -> TiltedRay:
        """The targets keep the proportions of their estimates, and the rest is at its best fit."""
        own, others = self.axes(targets)
        whitened = own.T @ self.root @ self.estimate
        if not (distance := float(np.linalg.norm(whitened))):
            whitened[0] = 1  # the estimates are all 0, and any direction will do
        direction = own @ whitened / np.linalg.norm(whitened)
        factor = self.inflation(name, own, direction)
        fit, distance = self.fit.inflated(factor), distance / factor**0.5
        count = int(np.clip(np.ceil(distance / WALK_STEP), 1, MOST_RAY_STEPS))
        inner = _walk(fit, direction, others, np.linspace(0, -distance, count + 1)[1:])
        if len(inner) < count:
            raise SeparationError("The model without this term has no finite estimate.")
        outer = _walk(fit, direction, others, np.arange(WALK_STEP, WALK_BEYOND, WALK_STEP))
        whitened_parameters = np.array([*inner[::-1], 0 * direction, *outer])
        lengths = np.array(
            [
                _length(fit, whitened_parameter, whitened_parameters[0])
                for whitened_parameter in whitened_parameters
            ]
        )
        path = Path(np.maximum.accumulate(lengths) - lengths[count], whitened_parameters)
        target, size = Target(name, direction @ fit.root), len(targets)
        return TiltedRay(
            **vars(
                Ray(
                    self,
                    target,
                    direction,
                    lengths[count],
                    1.0,
                    own,
                    size,
                    degrees_of_freedom=self.degrees_of_freedom,
                )
            ),
            fit=fit,
            path=path,
            usual_p_value=float(special.chdtrc(size, factor * lengths[count] ** 2)),
            log_base_density=_base_density(fit, path, direction, others),
        )


def _walk(fit: Estimate, direction: Floats, others: Floats, distances: Floats) -> list[Floats]:
    """The best fits at these distances, as far as they are finite."""
    whitened_parameters, beta = [], None
    along, across = fit.features @ direction, fit.features @ others
    for distance in distances:
        if (beta := maximise(fit.observed, across, fit.eta + distance * along, beta)) is None:
            break
        whitened_parameters.append(distance * direction + others @ beta)
    return whitened_parameters


def _base_density(fit: Estimate, path: Path, direction: Floats, others: Floats) -> PPoly:
    """log(the saddlepoint density of the length r / that of chi), and level beyond the path.

    At a distance d from the null, the density is d^(k - 1) exp(-r^2 / 2) |I|^(1/2) / |N|, where
    I is the information, and N that of the other coefficients.
    """
    r = path.positions - path.positions[0]
    d = (path.whitened_parameters - path.whitened_parameters[0]) @ direction
    rising = np.append(True, np.diff(r) > FLAT * np.diff(d) + 1e-6)
    r, d, heights = r[rising], d[rising], []
    for whitened_parameter in path.whitened_parameters[rising]:
        information = fit.observed.slopes(
            fit.features, fit.eta + fit.features @ whitened_parameter
        )[1]
        whole, rest = map(np.linalg.slogdet, (information, others.T @ information @ others))
        heights.append(whole.logabsdet / 2 - rest.logabsdet)
    log_base_density = np.zeros(len(r))
    if len(r) > 2:
        slopes, size = np.gradient(d, r), len(direction) - others.shape[1]
        ratios = np.append(slopes[0], d[1:] / r[1:])
        log_base_density = heights + np.log(slopes) + (size - 1) * np.log(ratios)
    knots = np.append(r, max(r[-1], -path.positions[0]) + WALK_BEYOND) + path.positions[0]
    levels = np.append(log_base_density, log_base_density[-1])
    return PchipInterpolator(knots, levels - np.interp(0, knots, levels))


def _length(fit: Estimate, whitened_parameter: Floats, null: Floats) -> float:
    """Of the likelihood that is tilted to have its peak at `whitened_parameter`."""
    peak, at_null = (fit.eta + fit.features @ each for each in (whitened_parameter, null))
    tilt = -fit.observed.slopes(fit.features, peak)[0]
    gain = (
        fit.observed.value(peak) - fit.observed.value(at_null) + tilt @ (whitened_parameter - null)
    )
    return max(2 * float(gain), 0.0) ** 0.5
