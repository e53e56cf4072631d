"""The direct method where it is exact: find the pieces of a line that select the observed model.

Given the residual and the other coefficients, the estimate is a normal truncated to those pieces
(Lee, Sun, Sun and Taylor, 2016). They are found by calling the selector, so any selector will do.
"""

from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.families.model import Line
from flowcarve.inference.law import FARTHEST, LineLaw, cell_masses, log_sum, scan_points
from flowcarve.inference.student import studentised
from flowcarve.sampling.problem import Problem
from flowcarve.selection.base import UNREPEATABLE

STEP = 0.05  # no piece or gap wider than this is missed within REACH of the estimate or the null
REACH = 8.0
GROWTH = 1.05  # further out, none wider than 5% of its distance
PRECISION = 1e-10
NEGLIGIBLE = np.log(1e-10)


def exact_law(problem: Problem, line: Line, level: float, rng: Rng) -> LineLaw:
    """Scan, refine each boundary, and widen until nothing outside could change the answer."""
    null = line.shift(0.0)
    everything = scan_points(null, STEP, REACH, GROWTH, 4 * FARTHEST)
    points: Floats = np.zeros(1)
    chosen: Bools = np.ones(1, dtype=bool)
    low, high = min(null, 0) - 1.25 * REACH, max(null, 0) + 1.25 * REACH
    while True:
        wanted = everything[(everything >= low) & (everything <= high)]
        new = wanted[(wanted < points[0]) | (wanted > points[-1])]
        points, chosen = _refine(problem, line, *_ask(problem, line, points, chosen, new, rng), rng)
        law = studentised(_pieces(points, chosen), problem.model.freedom)
        if np.isinf(law.at(np.array([-1e-300, 0]))).any():
            raise FlowcarveError(
                f"The selection changes as soon as the coefficient of {line.name} moves, so it "
                "has no selective law. Does the selector use randomness, ties, or features built "
                "from y?"
            )
        shifts = np.clip([null, *law.interval(level)], -FARTHEST, FARTHEST)
        left, right = _unsettled(law, points[0], points[-1], shifts)
        left, right = left and points[0] > everything[0], right and points[-1] < everything[-1]
        if not (left or right):
            _ask_again(problem, line, points, chosen, rng)
            return law
        low, high = low * (2 if left else 1), high * (2 if right else 1)


def _ask(
    problem: Problem, line: Line, points: Floats, chosen: Bools, new: Floats, rng: Rng
) -> tuple[Floats, Bools]:
    if not len(new):
        return points, chosen
    merged, order = np.unique(np.concatenate([points, new]), return_index=True)
    return merged, np.concatenate([chosen, problem.probe(line, new, rng)[0]])[order]


def _refine(
    problem: Problem, line: Line, points: Floats, chosen: Bools, rng: Rng
) -> tuple[Floats, Bools]:
    """Narrow every bracket in which the answer changes. A batched selector splits it many ways."""
    for _ in range(60):
        change = np.flatnonzero(chosen[:-1] != chosen[1:])
        low, width = points[change], points[change + 1] - points[change]
        # Far from the estimate, a boundary needs less precision to give the same answers.
        wide = width > PRECISION * np.maximum(1, 100 * np.abs(low))
        if wide.sum() > 200:  # a solver's rounding can fray a boundary without end
            wide &= width > 1e-4
        if not wide.any():
            break
        if wide.sum() > 2_000:
            raise FlowcarveError(
                f"The selector's answer changes erratically along {line.name}. Is it random?"
            )
        cuts = max(1, problem.selector.at_once // int(wide.sum()))
        new = low[wide, None] + width[wide, None] * np.arange(1, cuts + 1) / (cuts + 1)
        points, chosen = _ask(problem, line, points, chosen, new.ravel(), rng)
    return points, chosen


def _ask_again(problem: Problem, line: Line, points: Floats, chosen: Bools, rng: Rng) -> None:
    """Randomness shows most near a boundary: repeat the closest calls that rounding cannot sway."""
    boundaries = points[np.flatnonzero(chosen[:-1] != chosen[1:])]
    if problem.selector.batched or not len(boundaries):
        return
    distance = np.abs(points[:, None] - boundaries).min(axis=1)
    again = np.argsort(np.where(distance > 1e-6 * (1 + np.abs(points)), distance, np.inf))[:12]
    if (problem.probe(line, points[again], rng)[0] != chosen[again]).any():
        raise FlowcarveError(UNREPEATABLE)


def _pieces(points: Floats, chosen: Bools) -> LineLaw:
    change = np.flatnonzero(chosen[:-1] != chosen[1:])
    # A boundary that never left the observed point means that nothing lies on that side of it.
    touching = (points[change] == 0) | (points[change + 1] == 0)
    boundaries = np.where(touching, 0, (points[change] + points[change + 1]) / 2)
    edges = np.concatenate([[-np.inf], boundaries, [np.inf]])
    law = LineLaw(edges, np.where(chosen[np.concatenate([[0], change + 1])], 0.0, -np.inf))
    edges = np.union1d(edges, [0.0])
    return LineLaw(edges, law.at(edges[:-1]))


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
