"""The way in which the paper's authors read an interval from a flow, kept for comparison.

To test one coefficient, they set the others to 0 and evaluate the flow's density along that
coefficient's line, on which only its estimate varies. The exact law on a line does not depend on
the other coefficients, but a flow trained near the estimate has to extrapolate to reach 0. They
evaluate the flow afresh at each tested value, so it also extrapolates to an interval's far end.

A position s is a value of the statistic, and a shift is a value of the coefficient. Both are
measured from the estimate, in standard errors.
"""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.flow_probability import line_density
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.models.base import Line

# These are the authors' settings, in standard errors.
REACH = 10.0  # the density is summed this far on each side of the estimate
START = 5.0  # the search for each end of an interval starts this far from the estimate
STRIDE = 0.2  # and moves by steps of this length
MOST_STRIDES = 100  # after which the end is taken to be infinite


class AuthorsLaw:
    """A law on a line, with the same `pivot`, `p_value` and `interval` methods as a `LineLaw`.

    The flow's density is multiplied by `known`, a further selection probability. The coefficients
    that are not tested are set to 0, or left at their estimates if `others_at_zero` is False.

    Attributes:
        s: The midpoints of the cells over which the density is summed.
        log_width: The log of each cell's width times its known selection probability.
    """

    def __init__(
        self,
        fit: FittedFlow,
        line: Line,
        known: LineLaw = UNSELECTED,
        others_at_zero: bool = True,
    ) -> None:
        self.fit = fit
        self.line = line
        self.others_at_zero = others_at_zero
        edges = np.linspace(-REACH, REACH, 201).round(9)
        # A known probability's jumps become edges, so that no cell straddles one.
        edges = np.union1d(edges, np.concatenate(known.pieces).clip(-REACH, REACH))
        self.s = (edges[:-1] + edges[1:]) / 2
        self.log_width = np.log(np.diff(edges)) + known.at(self.s)

    def pivots(self, shifts: Floats) -> Floats:
        """Return P(S < 0) at each shift, where S is the statistic's position."""
        line = self.line
        contrast = line.target.contrast
        theta = np.outer(line.estimate + shifts * line.error, contrast)
        if not self.others_at_zero:
            theta += line.model.estimate * (contrast == 0)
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
        """Return the ends of the interval as shifts, or NaNs if every shift tried is rejected.

        This pivot need not be monotone, so some shifts between the two may be rejected.
        """
        return self._end(level, -1), self._end(level, 1)

    def _end(self, level: float, side: int) -> float:
        """Return one end: the first change of verdict on a walk from START on that side.

        The walk goes outwards if START is not rejected, and otherwise inwards.
        """

        def margins(shifts: Floats) -> Floats:
            """Return how far each shift is from being rejected, which is negative if it is."""
            return level / 2 - np.abs(self.pivots(shifts) - 0.5)

        is_inside = margins(np.array([side * START]))[0] >= 0
        direction = side if is_inside else -side
        shifts = side * START + direction * STRIDE * np.arange(MOST_STRIDES + 1)
        margin = margins(shifts)
        changes = np.flatnonzero((margin >= 0) != is_inside)
        if not len(changes):
            return side * np.inf if is_inside else np.nan
        after = changes[0]
        share = margin[after - 1] / (margin[after - 1] - margin[after])
        return float(shifts[after - 1] + share * direction * STRIDE)
