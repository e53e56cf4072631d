"""The canonical parameter of a model that is not an exponential family, such as Cox's.

On a line, the data are tilted by exp(shift * s). In an exponential family the shift is t, the
distance from the estimate in standard errors. Otherwise it is t + k t^2 / 2 near the estimate,
where k is minus the covariance of the observed information with the score (Efron, 1975; Fraser and
Reid, 1995). That matters for a predictor that few rows carry. Further out the quadratic would turn
back, so its curvature fades.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats

FADE = 4.0  # standard errors
MOST_CURVATURE = 0.4  # beyond about 0.55, the position would not rise with the shift
NODES = np.linspace(-10 * FADE, 10 * FADE, 4_001)


@dataclass(frozen=True)
class Bend:
    """d shift / dt = exp(curvature * FADE * tanh(t / FADE))."""

    curvature: float

    def at(self, t: float) -> tuple[float, float, float]:
        """The shift, and its first two derivatives."""
        rate, inside = float(self._rate(np.array(t))), np.clip(t, NODES[0], NODES[-1])
        shift = np.interp(inside, NODES, self._shifts) + rate * (t - inside)
        return float(shift), rate, rate * self.curvature * (1 - np.tanh(t / FADE) ** 2)

    def distance(self, shift: float) -> float:
        inside = np.clip(shift, self._shifts[0], self._shifts[-1])
        t = np.interp(inside, self._shifts, NODES)
        return float(t + (shift - inside) / self._rate(np.array(t)))

    def _rate(self, t: Floats) -> Floats:
        return np.exp(self.curvature * FADE * np.tanh(t / FADE))

    @cached_property
    def _shifts(self) -> Floats:
        middles = NODES[:-1] + np.diff(NODES) / 2
        totals = np.append(0, np.cumsum(self._rate(middles) * np.diff(NODES)))
        return totals - totals[len(NODES) // 2]
