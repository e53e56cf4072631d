"""A coarse scan, which searches a line in few calls of a costly selector.

A scan asks the selector whether the observed selection recurs at points of a line (see `scan`). A
gap is the stretch between two neighbouring points. If its two answers differ, it holds a boundary
somewhere. If they agree, it may hide a piece with the other answer, and the wider it is, the
likelier that is.

After a sparse start, each round splits the gaps with the greatest harm: the expected error that
they cause in the p-value and in the interval's ends.

A shift is a value of the true coefficient, in standard errors from the estimate. The pivot at a
shift is the selective probability of a position below the observed one, 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.inference.law import FARTHEST, LineLaw, cell_masses, log_sum, scan_points
from flowcarve.inference.scan import PRECISION, Scan
from flowcarve.inference.selection_probability import SelectionProbability
from flowcarve.models.base import Line
from flowcarve.selection.event import Event

MOST_CALLS = 120  # of the selector, on one line
REPEATS = 6  # of those calls check the selector for randomness
ROUND = 6  # calls in one round
LARGE_ROUND = 16  # the same, for a selector that takes many responses at once

# The starting points: see `scan_points`.
STEP = 0.6
REACH = 3.6
GROWTH = 1.8
FAR = 30.0

HIDDEN = 0.05  # the chance of a hidden piece in a gap as wide as a usual piece
WIDENING = 0.2  # a usual piece is a standard error wide, plus this share of its distance from 0
P_UNIT = 0.002  # the mean error of the p-value that counts as one unit of harm
END_UNIT = 0.15  # the chance of a wrong end that counts as one unit of harm
WRONG_END = 0.03  # an end is wrong if it is off by this share of the interval's length
HARMLESS = 0.02  # the scan stops when the total harm is below this
ROUGHLY_HARMLESS = 2.0  # the same, where the law itself is approximate
LEVEL = 0.95  # of the ends aimed at. It is fixed, so that no p-value depends on the user's level.


@dataclass(frozen=True, kw_only=True)
class Coarse(SelectionProbability):
    """The selection probability that a coarse scan found.

    Its errors come from not knowing where in its gap each boundary lies. They do not allow for
    pieces that the scan missed.

    Attributes:
        scan: The points that were tried, and the selector's answers.
        finish: The function that turns the scan's own law into `law`.
    """

    scan: Scan
    finish: Callable[[LineLaw], LineLaw] = lambda law: law

    def then(self, change: Callable[[LineLaw], LineLaw]) -> Self:
        """Return a copy whose law is `change(law)`, and whose `finish` makes that change too."""
        return replace(self, law=change(self.law), finish=lambda law: change(self.finish(law)))

    def error(self, answer: Callable[[LineLaw], float]) -> float:
        """Return the standard error of `answer(law)` that the boundaries' gaps leave."""
        return self.scan.error(lambda law: answer(self.finish(law)))

    def p_error(self, shift: float) -> float:
        return 2 * self.error(lambda law: law.pivot(shift))  # the p-value is twice a tail


def coarse_probability(event: Event, line: Line, rng: Rng) -> Coarse:
    """Return the selection probability on a line, from a coarse scan."""
    null = line.shift(0.0)
    budget = MOST_CALLS - REPEATS
    centre = line.centre(null)
    start = scan_points(centre, STEP, REACH, GROWTH, FAR)
    # Spend at most half the budget at the start, on the points nearest the estimate or the null.
    distances = np.minimum(np.abs(start), np.abs(start - centre))
    start = start[np.argsort(distances)[: budget // 2]]
    scan = _close_in(Scan.start(event, line).asked(start, rng), rng)
    if event.selector.cost.batch_size > 1:
        round_size = LARGE_ROUND
        most_in_a_gap = LARGE_ROUND // 3
    else:
        round_size = ROUND
        most_in_a_gap = 1
    while scan.calls < budget:
        harms = _harms(scan, null)
        splits = _splits(scan.points).clip(*line.ends)
        # A gap is not worth splitting if it is too far out, or has no room for a new point.
        harms[(np.abs(splits) > 4 * FARTHEST) | np.isin(splits, scan.points)] = 0
        if harms.sum() < (ROUGHLY_HARMLESS if line.model.is_tilted else HARMLESS):
            break
        count = min(round_size, budget - scan.calls)
        scan = scan.asked(_cuts(scan.points, harms, count, most_in_a_gap), rng)
    scan.check_answers(rng, REPEATS)
    return Coarse(scan.law(), probes=scan.calls, scan=scan)


def _close_in(scan: Scan, rng: Rng) -> Scan:
    """Return the scan with points added, until both neighbours of 0 select the model too."""
    while True:
        neighbours = scan.unchosen_neighbours
        neighbours = neighbours[np.abs(neighbours) > PRECISION]
        if not len(neighbours):
            break
        scan = scan.asked(neighbours / 4, rng)
    scan.check_room()
    return scan


def _splits(points: Floats) -> Floats:
    """Return a point in each gap, the two unbounded ones included.

    With n points there are n + 1 gaps, and gap k lies just below point k.
    """
    inner = (points[:-1] + points[1:]) / 2
    return np.concatenate([3 * points[:1] - 1, inner, 3 * points[-1:] + 1])


def _cuts(points: Floats, harms: Floats, count: int, most_in_a_gap: int) -> Floats:
    """Return the `count` new points that remove the most harm.

    With c evenly spaced points in it, a gap does 1 / (c + 1) of its harm. So its c-th point removes
    1 / (c (c + 1)) of that harm.
    """
    c = np.arange(1, most_in_a_gap + 1)
    # A row is a gap and a column is a value of c. `best` has indices into the flattened array.
    benefits = np.outer(harms, 1 / (c * (c + 1)))
    best = np.argsort(-benefits, axis=None, kind="stable")[:count]
    edges = np.concatenate([5 * points[:1] - 2, points, 5 * points[-1:] + 2])  # as in `_splits`
    gaps = zip(*np.unique(best // most_in_a_gap, return_counts=True), strict=True)
    return np.concatenate([np.linspace(edges[k], edges[k + 1], n + 2)[1:-1] for k, n in gaps])


def _harms(scan: Scan, null: float) -> Floats:
    """Return each gap's expected harm to the p-value and to both ends of the interval."""
    harms = _p_value_changes(scan, null) / P_UNIT
    law = scan.law()
    ends = np.clip(law.interval(LEVEL), -FARTHEST, FARTHEST)
    moves = WRONG_END * np.ptp(ends) * np.array([-1, 1])
    for end in ends:
        # The slack is the change in the p-value at this end that would make the end wrong.
        slack = min(abs(law.p_value(end + move) - law.p_value(end)) for move in moves)
        harms += np.minimum(_p_value_changes(scan, end) / max(slack, 1e-4), 1) / END_UNIT
    return (_wrong_shares(scan) * harms).sum(axis=1)


def _wrong_shares(scan: Scan) -> Floats:
    """Return the share of each half-gap that is expected to be wrong, with shape (gaps, 1)."""
    edges = np.concatenate([[-np.inf], scan.points, [np.inf]])
    usual_width = 1 + WIDENING * np.minimum(np.abs(edges[:-1]), np.abs(edges[1:]))
    # Where a gap's two answers agree, it can be wrong only by a hidden piece.
    chances = HIDDEN * np.minimum(np.diff(edges) / usual_width, 1) ** 1.5 / 2
    # Where they differ, the boundary is in a given half with chance 1/2. On average, half of that
    # half is then wrong.
    chances[scan.changes + 1] = 1 / 4
    return chances[:, None]


def _p_value_changes(scan: Scan, shift: float) -> Floats:
    """Return how far the p-value moves if one half of one gap has the other answer.

    The shape is (gaps, 2). Each point's answer is taken to hold to the middle of the gaps beside
    it.
    """
    points = scan.points
    middles = _splits(points)
    edges = np.concatenate([[-np.inf], np.sort(np.append(points, middles)), [np.inf]])
    # For each half-gap, this says whether it is taken to give the observed selection.
    chosen = np.pad(np.repeat(scan.chosen, 2), 1, "edge")
    is_left = edges[1:] <= 0
    log_masses = cell_masses(scan.before, edges, shift)
    # Masses are shares of the selected mass, and are capped so that they cannot overflow.
    masses = np.exp(np.minimum(log_masses - log_sum(log_masses[chosen]), 200))
    below = masses @ (chosen & is_left)  # the pivot as it stands
    moved = np.where(chosen, -masses, masses)  # the mass that the other answer would add
    pivots = (below + moved * is_left) / np.maximum(1 + moved, 1e-300)
    return 2 * np.abs(pivots.clip(0, 1) - below).reshape(-1, 2)
