"""A scan of a line in few calls, for a costly selector.

After a sparse start, each round splits the gaps between answers that could do the most harm to the
p-value and to the interval's ends. A gap whose two answers differ holds a boundary somewhere. One
whose answers agree may hide a piece, and the wider it is, the likelier that is.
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

MOST_CALLS = 120
REPEATS = 6  # of those calls check the selector for randomness
ROUND, LARGE_ROUND = 6, 16  # calls. The second is for a selector that takes many at once.
STEP, REACH, GROWTH, FAR = 0.6, 3.6, 1.8, 30.0  # of the start: see `scan_points`
HIDDEN = 0.05  # the chance of a hidden piece in a gap as wide as a usual piece
WIDENING = 0.2  # a usual piece is a standard error wide, and this share of its distance more
# Harm is counted in these units: the mean error of p, and the share of ends that are wrong.
P_UNIT, END_UNIT = 0.002, 0.15
WRONG_END = 0.03  # of the length
HARMLESS = 0.02
ROUGHLY_HARMLESS = 2.0  # in its place, where the law itself is approximate
LEVEL = 0.95  # of the ends aimed at. It is fixed, so that no p-value depends on the user's level.


@dataclass(frozen=True, kw_only=True)
class Coarse(SelectionProbability):
    """Its errors are those of the boundaries that it found. It knows nothing of hidden pieces."""

    scan: Scan
    finish: Callable[[LineLaw], LineLaw] = lambda law: law  # from the scan's law to this one

    def then(self, change: Callable[[LineLaw], LineLaw]) -> Self:
        return replace(self, law=change(self.law), finish=lambda law: change(self.finish(law)))

    def error(self, answer: Callable[[LineLaw], float]) -> float:
        return self.scan.error(lambda law: answer(self.finish(law)))

    def p_error(self, shift: float) -> float:
        return 2 * self.error(lambda law: law.pivot(shift))


def coarse_probability(event: Event, line: Line, rng: Rng) -> Coarse:
    null, most = line.shift(0.0), MOST_CALLS - REPEATS
    start = scan_points(centre := line.centre(null), STEP, REACH, GROWTH, FAR)
    start = start[np.argsort(np.minimum(np.abs(start), np.abs(start - centre)))[: most // 2]]
    scan = _with_room(Scan.start(event, line).asked(start, rng), rng)
    each, most_in_a_gap = (
        (LARGE_ROUND, LARGE_ROUND // 3) if event.selector.cost.batch_size > 1 else (ROUND, 1)
    )
    while (left := most - scan.calls) > 0:
        harms, splits = _harms(scan, null), _splits(scan.points).clip(*line.ends)
        harms[(np.abs(splits) > 4 * FARTHEST) | np.isin(splits, scan.points)] = 0
        if harms.sum() < (ROUGHLY_HARMLESS if line.model.is_tilted else HARMLESS):
            break
        scan = scan.asked(_cuts(scan.points, harms, min(each, left), most_in_a_gap), rng)
    scan.check_answers(rng, REPEATS)
    return Coarse(scan.law(), probes=scan.calls, scan=scan)


def _with_room(scan: Scan, rng: Rng) -> Scan:
    """Close in on the observed point, until a point on each side of it selects the model too."""
    while len(others := scan.unchosen_neighbours[np.abs(scan.unchosen_neighbours) > PRECISION]):
        scan = scan.asked(others / 4, rng)
    scan.check_room()
    return scan


def _splits(points: Floats) -> Floats:
    """A point in each gap, the two unbounded ones included."""
    inner = (points[:-1] + points[1:]) / 2
    return np.concatenate([3 * points[:1] - 1, inner, 3 * points[-1:] + 1])


def _cuts(points: Floats, harms: Floats, count: int, most_in_a_gap: int) -> Floats:
    """The points that do most good. With c evenly spaced in it, a gap does 1 / (c + 1) the harm."""
    c = np.arange(1, most_in_a_gap + 1)
    best = np.argsort(-np.outer(harms, 1 / (c * (c + 1))), axis=None, kind="stable")[:count]
    edges = np.concatenate([5 * points[:1] - 2, points, 5 * points[-1:] + 2])  # as in `_splits`
    gaps = zip(*np.unique(best // most_in_a_gap, return_counts=True), strict=True)
    return np.concatenate([np.linspace(edges[k], edges[k + 1], n + 2)[1:-1] for k, n in gaps])


def _harms(scan: Scan, null: float) -> Floats:
    """For each gap, the mean harm to the p-value and to both ends."""
    harms, law = _changes(scan, null) / P_UNIT, scan.law()
    ends = np.clip(law.interval(LEVEL), -FARTHEST, FARTHEST)
    moves = WRONG_END * np.ptp(ends) * np.array([-1, 1])
    for end in ends:
        slack = min(abs(law.p_value(end + move) - law.p_value(end)) for move in moves)
        harms += np.minimum(_changes(scan, end) / max(slack, 1e-4), 1) / END_UNIT
    return (_chances(scan) * harms).sum(axis=1)


def _chances(scan: Scan) -> Floats:
    """The share of each half of each gap that the law is expected to have wrong: (gaps, 1)."""
    edges = np.concatenate([[-np.inf], scan.points, [np.inf]])
    usual = 1 + WIDENING * np.minimum(np.abs(edges[:-1]), np.abs(edges[1:]))
    chances = HIDDEN * np.minimum(np.diff(edges) / usual, 1) ** 1.5 / 2
    chances[scan.changes + 1] = 1 / 4
    return chances[:, None]


def _changes(scan: Scan, shift: float) -> Floats:
    """How far the p-value moves if one half of one gap has the other answer: (gaps, 2).

    Each point's answer holds to the middle of the gaps beside it.
    """
    points, middles = scan.points, _splits(scan.points)
    edges = np.concatenate([[-np.inf], np.sort(np.append(points, middles)), [np.inf]])
    chosen, left = np.pad(np.repeat(scan.chosen, 2), 1, "edge"), edges[1:] <= 0
    log_masses = cell_masses(scan.before, edges, shift)
    masses = np.exp(np.minimum(log_masses - log_sum(log_masses[chosen]), 200))
    below, moved = masses @ (chosen & left), np.where(chosen, -masses, masses)
    pivots = (below + moved * left) / np.maximum(1 + moved, 1e-300)
    return 2 * np.abs(pivots.clip(0, 1) - below).reshape(-1, 2)
