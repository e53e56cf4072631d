"""The paper's own evaluation of the flow, kept for comparison.

It sets the other coefficients to 0 and evaluates the flow there. The exact law on a line does not
depend on them, but a flow trained near the estimate has to extrapolate.
"""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.flow_probability import line_density
from flowcarve.inference.law import UNSELECTED, LineLaw, midpoints
from flowcarve.models.base import Line

REACH = 20.0


class AuthorsLaw:
    """Has LineLaw's `pivot`, `p_value` and `interval`. `known` is a further, known weight."""

    def __init__(self, fit: FittedFlow, line: Line, known: LineLaw = UNSELECTED) -> None:
        self.fit, self.line = fit, line
        even = np.linspace(-REACH, REACH, 801).round(9)
        edges = np.union1d(even, known.edges.clip(-REACH, REACH))
        self.s = midpoints(edges)[1:-1]
        self.log_width = (np.log(np.diff(edges)) + known.at(midpoints(edges)))[1:-1]

    def pivots(self, shifts: Floats) -> Floats:
        line = self.line
        theta = np.outer(line.estimate + shifts * line.error, line.target.contrast)
        mass = (
            line_density(self.fit, line, line.model.whitened_parameter(theta), self.s)
            + self.log_width
        )
        mass = np.exp(mass - mass.max(axis=1, keepdims=True))
        return mass[:, self.s < 0].sum(axis=1) / mass.sum(axis=1)

    def pivot(self, shift: float) -> float:
        return float(self.pivots(np.array([shift]))[0])

    def p_value(self, shift: float) -> float:
        return 1 - abs(1 - 2 * self.pivot(shift))

    def interval(self, level: float) -> tuple[float, float]:
        """The hull of the shifts that are not rejected, since this pivot need not be monotone."""
        shifts = np.sinh(np.linspace(-1, 1, 161) * np.arcsinh(REACH / 2)) * 2
        margin = level / 2 - np.abs(self.pivots(shifts) - 0.5)
        kept = np.flatnonzero(margin >= 0)
        if not len(kept):
            return np.nan, np.nan
        a, b, low, high = kept[0], kept[-1], -np.inf, np.inf
        if a > 0:
            low = np.interp(0, margin[[a - 1, a]], shifts[[a - 1, a]])
        if b + 1 < len(shifts):
            high = np.interp(0, margin[[b + 1, b]], shifts[[b + 1, b]])
        return float(low), float(high)
