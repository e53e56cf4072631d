"""The direct method where it is exact: find the pieces of a line that select the observed model.

Given the residual and the other coefficients, the estimate is a normal truncated to those pieces
(Lee, Sun, Sun and Taylor, 2016). They are found by calling the selector, so any selector will do.
"""

from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.inference.law import FARTHEST, LineLaw, cell_masses, log_sum, scan_points
from flowcarve.inference.scan import PRECISION, Scan
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

STEP = 0.05  # no piece or gap wider than this is missed within REACH of the estimate or the null
REACH = 8.0
GROWTH = 1.05  # further out, none wider than 5% of its distance
NEGLIGIBLE = np.log(1e-10)


def exact_law(event: Event, line: Line, level: float, rng: Rng) -> LineLaw:
    """Scan, refine each boundary, and widen until nothing outside could change the answer."""
    null = line.shift(0.0)
    everything = scan_points(null, STEP, REACH, GROWTH, 4 * FARTHEST)
    scan = Scan.start(event, line)
    low, high = min(null, 0) - 1.25 * REACH, max(null, 0) + 1.25 * REACH
    while True:
        wanted = everything[(everything >= low) & (everything <= high)]
        scan = _refined(scan.asked(wanted, rng), rng)
        scan.check_room()
        law, (first, last) = scan.law(), scan.points[[0, -1]]
        shifts = np.clip([null, *law.interval(level)], -FARTHEST, FARTHEST)
        left, right = _unsettled(law, first, last, shifts)
        left, right = left and first > everything[0], right and last < everything[-1]
        if not (left or right):
            scan.check_answers(rng)
            return law
        low, high = low * (2 if left else 1), high * (2 if right else 1)


def _refined(scan: Scan, rng: Rng) -> Scan:
    """Narrow every bracket in which the answer changes. A batched selector splits it many ways."""
    for _ in range(60):
        low, width = scan.points[scan.changes], np.diff(scan.points)[scan.changes]
        # Far from the estimate, a boundary needs less precision to give the same answers.
        wide = width > PRECISION * np.maximum(1, 100 * np.abs(low))
        wide &= width > np.minimum(scan.event.selector.precision, 1e-3 * np.abs(low))
        if wide.sum() > 200:  # a solver's rounding can fray a boundary without end
            wide &= width > 1e-4
        if not wide.any():
            break
        if wide.sum() > 2_000:
            raise FlowcarveError(
                f"The selector's answer changes erratically along {scan.line.name}. Is it random?"
            )
        cuts = max(1, scan.event.selector.at_once // int(wide.sum()))
        new = low[wide, None] + width[wide, None] * np.arange(1, cuts + 1) / (cuts + 1)
        scan = scan.asked(new.ravel(), rng)
    return scan


def _unsettled(law: LineLaw, first: float, last: float, shifts: Floats) -> tuple[bool, bool]:
    """Whether the part not yet scanned, on each side, could hold a share of the mass."""
    left = right = False
    outside = np.array([-np.inf, first, last, np.inf])
    everywhere = replace(law, log_weight=np.zeros_like(law.log_weight))
    for shift in shifts:
        total = log_sum(law.log_masses(shift)[1])
        tails = cell_masses(everywhere, outside, shift)[[0, 2]]
        left, right = left or tails[0] > total + NEGLIGIBLE, right or tails[1] > total + NEGLIGIBLE
    return bool(left), bool(right)
