"""The paper's own evaluation of the flow, kept for comparison.

To test one coefficient, it sets the others to 0 and evaluates the flow's density along that
coefficient's line, on which only its estimate varies. The exact law on a line does not depend on
the other coefficients, but a flow trained near the estimate has to extrapolate to reach 0.

A position s is a value of the statistic, and a shift is a value of the coefficient. Both are
measured from the estimate, in standard errors.
"""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.flow_probability import line_density
from flowcarve.inference.law import UNSELECTED, LineLaw, midpoints
from flowcarve.models.base import Line

REACH = 20.0  # standard errors on each side of the estimate


class AuthorsLaw:
    """A law on a line, with the same `pivot`, `p_value` and `interval` methods as a `LineLaw`.

    The flow's density is multiplied by `known`, a further selection probability.

    Attributes:
        s: The midpoints of the cells over which the density is summed.
        log_width: The log of each cell's width times its known selection probability.
    """

    def __init__(self, fit: FittedFlow, line: Line, known: LineLaw = UNSELECTED) -> None:
        self.fit = fit
        self.line = line
        even = np.linspace(-REACH, REACH, 801).round(9)
        edges = np.union1d(even, known.edges.clip(-REACH, REACH))
        self.s = midpoints(edges)[1:-1]
        self.log_width = (np.log(np.diff(edges)) + known.at(midpoints(edges)))[1:-1]

    def pivots(self, shifts: Floats) -> Floats:
        """Return P(S < 0) at each shift, where S is the statistic's position."""
        line = self.line
        theta = np.outer(line.estimate + shifts * line.error, line.target.contrast)
        whitened_parameter = line.model.whitened_parameter(theta)
        log_mass = line_density(self.fit, line, whitened_parameter, self.s) + self.log_width
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        return mass[:, self.s < 0].sum(axis=1) / mass.sum(axis=1)

    def pivot(self, shift: float) -> float:
        """Return P(S < 0) at one shift."""
        return float(self.pivots(np.array([shift]))[0])

    def p_value(self, shift: float) -> float:
        """Return the two-sided p-value of this shift."""
        return 1 - abs(1 - 2 * self.pivot(shift))

    def interval(self, level: float) -> tuple[float, float]:
        """Return the least and greatest shifts that are not rejected, or NaNs if all are.

        This pivot need not be monotone, so some shifts between the two may be rejected.
        """
        shifts = np.sinh(np.linspace(-1, 1, 161) * np.arcsinh(REACH / 2)) * 2
        margin = level / 2 - np.abs(self.pivots(shifts) - 0.5)
        kept = np.flatnonzero(margin >= 0)
        if not len(kept):
            return np.nan, np.nan
        first, last = kept[0], kept[-1]
        low, high = -np.inf, np.inf
        if first > 0:
            low = np.interp(0, margin[[first - 1, first]], shifts[[first - 1, first]])
        if last + 1 < len(shifts):
            high = np.interp(0, margin[[last + 1, last]], shifts[[last + 1, last]])
        return float(low), float(high)
