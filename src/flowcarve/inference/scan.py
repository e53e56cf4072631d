"""The direct method where it is exact: find the pieces of a line that select the observed model.

Given the residual and the other coefficients, the estimate is a normal truncated to those pieces
(Lee, Sun, Sun and Taylor, 2016). They are found by calling the selector, so any selector will do.

Scan a line with a selector's quick twin, and let the selector itself confirm what it found.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.inference.law import FARTHEST, UNSELECTED, LineLaw, cell_masses, log_sum, scan_points
from flowcarve.inference.selection_probability import base_law
from flowcarve.inference.student import studentised, studentised_on
from flowcarve.models.base import Line
from flowcarve.selection.base import UNREPEATABLE
from flowcarve.selection.event import Event

PRECISION = 1e-10  # no boundary is placed more closely
TIED = 1e-7  # one this near the observed point passes through it, but for rounding
REPEATS = 12  # calls that check a user's selector for randomness
STEP = 0.05  # no piece or gap wider than this is missed within REACH of the estimate or the null
REACH = 8.0
ROUGH_REACH, ROUGH_PRECISION = 4.0, 2e-3  # in a model whose law is itself approximate
GROWTH = 1.05  # further out, none wider than 5% of its distance
NEGLIGIBLE = np.log(1e-10)
EVEN_STEP, EVEN_REACH, EVEN_GROWTH, EVEN_FAR = 0.2, 4.0, 1.3, 30.0
TIE = (
    "a tie decided the selection, which leaves no evidence on this term: select the tied terms "
    "too, or use randomize"
)


@dataclass(frozen=True)
class Scan:
    """`points` rise, and include the observed one, 0. Those `chosen` select its model.

    `before` is the law on the line before selection.
    """

    event: Event
    line: Line
    before: LineLaw
    points: Floats
    chosen: Bools

    @classmethod
    def start(cls, event: Event, line: Line) -> "Scan":
        before = studentised_on(line, base_law(line), line.model.is_tilted)
        return cls(event, line, before, np.zeros(1), np.ones(1, dtype=bool))

    @property
    def calls(self) -> int:
        return len(self.points) - 1

    @property
    def changes(self) -> Ints:
        """The points after which the answer changes."""
        return np.flatnonzero(self.chosen[:-1] != self.chosen[1:])

    @property
    def unchosen_neighbours(self) -> Floats:
        """Of the two points beside the observed one, those that select another model."""
        beside = np.searchsorted(self.points, 0) + np.array([-1, 1])
        return self.points[beside[~self.chosen[beside]]]

    def asked(self, new: Floats, rng: Rng) -> "Scan":
        if not len(new := np.setdiff1d(new.clip(*self.line.ends), self.points)):
            return self
        points = np.concatenate([self.points, new])
        chosen = np.concatenate([self.chosen, self.event.along(self.line, new, rng)[0]])
        order = np.argsort(points)
        return replace(self, points=points[order], chosen=chosen[order])

    def law(self, lean: int = 0) -> LineLaw:
        """Each boundary is put in the middle of its gap.

        With a `lean` of 1 it is at the end that gives most mass above 0, and with -1, below.
        """
        low, high = self.points[self.changes], self.points[self.changes + 1]
        upwards = np.where(self.chosen[self.changes] == (low >= 0), lean, -lean)
        boundaries = (low + high) / 2 + upwards * (high - low) / 2
        edges = np.concatenate([[-np.inf], boundaries, [np.inf]])
        law = LineLaw(edges, np.where(self.chosen[np.append(0, self.changes + 1)], 0.0, -np.inf))
        return studentised_on(self.line, law.times(self.before), self.line.model.is_tilted)

    def error(self, answer: Callable[[LineLaw], float]) -> float:
        """The standard error of an answer, if it may be anywhere that the gaps allow."""
        return abs(answer(self.law(1)) - answer(self.law(-1))) / 12**0.5

    def check_room(self) -> None:
        """A boundary at the observed point is a tie. One on each side leaves no region at all."""
        closed = np.unique(np.sign(self.points[~self.chosen & (np.abs(self.points) < TIED)]))
        if len(closed) == 2 and self.event.selector.is_users_own:
            raise FlowcarveError(
                f"The selection changes as soon as the coefficient of {self.line.name} moves, so "
                "it has no selective law. Does the selector use randomness, ties, or features "
                "built from y?"
            )
        if len(closed):
            raise TieError(TIE)

    def check_answers(self, rng: Rng, repeats: int = REPEATS) -> None:
        """Randomness shows most near a boundary: repeat the closest calls that rounding spares."""
        points, boundaries = self.points, self.points[self.changes]
        if self.event.selector.cost.is_batched or not len(boundaries):
            return
        distance = np.abs(points[:, None] - boundaries).min(axis=1)
        again = np.argsort(np.where(distance > 1e-6 * (1 + np.abs(points)), distance, np.inf))
        again = again[:repeats]
        if (self.event.along(self.line, points[again], rng)[0] != self.chosen[again]).any():
            raise FlowcarveError(UNREPEATABLE)


def has_tie(event: Event, lines: list[Line]) -> bool:
    """Whether the least step along one of the lines changes the selection."""
    steps, rng = np.array([-10 * TIED, 10 * TIED]), stream("tie")
    return not all(event.along(line, steps, rng)[0].all() for line in lines)


def known_law(low: Floats, high: Floats) -> LineLaw:
    """A normal law on these pieces."""
    if not ((low < -TIED) & (high > TIED)).any():
        raise TieError(TIE)
    edges = np.unique(np.concatenate([[-np.inf, 0, np.inf], low, high]))
    piece = np.searchsorted(low, edges[:-1], side="right") - 1
    return LineLaw(edges, np.where((piece >= 0) & (edges[:-1] < high[piece]), 0.0, -np.inf))


def even_law(event: Event, line: Line, rng: Rng) -> LineLaw:
    """A scan with even steps and no refinement, for the line that a randomised selector saw.

    It amounts to conditioning on the seen position's being on this lattice. The randomisation
    smooths the law over the steps, so it is right however frayed the region is.
    """
    points = scan_points(line.centre(line.shift(0.0)), EVEN_STEP, EVEN_REACH, EVEN_GROWTH, EVEN_FAR)
    return Scan.start(event, line).asked(points, rng).law()


def exact_law(event: Event, line: Line, level: float, rng: Rng) -> LineLaw:
    """Scan, refine each boundary, and widen until nothing outside could change the answer."""
    null, reach = line.centre(line.shift(0.0)), ROUGH_REACH if line.model.is_rough else REACH
    everything = scan_points(null, STEP, reach, GROWTH, 4 * FARTHEST).clip(*line.ends)
    scan = Scan.start(event, line)
    low, high = min(null, 0) - 1.25 * REACH, max(null, 0) + 1.25 * REACH
    while True:
        wanted = everything[(everything >= low) & (everything <= high)]
        scan = _refined(scan.asked(wanted, rng), rng)
        scan.check_room()
        law, (first, last) = scan.law(), scan.points[[0, -1]]
        shifts = np.clip([line.shift(0.0), *law.interval(level)], -FARTHEST, FARTHEST)
        left, right = _unsettled(scan.before, law, first, last, shifts)
        left, right = left and first > everything[0], right and last < everything[-1]
        if not (left or right):
            scan.check_answers(rng)
            return law
        low, high = low * (2 if left else 1), high * (2 if right else 1)


def _refined(scan: Scan, rng: Rng) -> Scan:
    """Narrow every bracket in which the answer changes. A batched selector splits it many ways."""
    enough = max(scan.event.selector.cost.precision, ROUGH_PRECISION * scan.line.model.is_rough)
    for _ in range(60):
        low, width = scan.points[scan.changes], np.diff(scan.points)[scan.changes]
        # Far from the estimate, a boundary needs less precision to give the same answers.
        wide = width > PRECISION * np.maximum(1, 100 * np.abs(low))
        wide &= width > np.minimum(enough, 1e-3 * np.abs(low))
        if wide.sum() > 200:  # a solver's rounding can fray a boundary without end
            wide &= width > 1e-4
        if not wide.any():
            break
        if wide.sum() > 2_000:
            raise FlowcarveError(
                f"The selector's answer changes erratically along {scan.line.name}. Is it random?"
            )
        cuts = max(1, scan.event.selector.cost.batch_size // int(wide.sum()))
        new = low[wide, None] + width[wide, None] * np.arange(1, cuts + 1) / (cuts + 1)
        scan = scan.asked(new.ravel(), rng)
    return scan


def _unsettled(
    before: LineLaw, law: LineLaw, first: float, last: float, shifts: Floats
) -> tuple[bool, bool]:
    """Whether the part not yet scanned, on each side, could hold a share of the mass."""
    left = right = False
    outside = np.array([-np.inf, first, last, np.inf])
    for shift in shifts:
        total = log_sum(law.log_masses(shift)[1])
        tails = cell_masses(before, outside, shift)[[0, 2]]
        left, right = left or tails[0] > total + NEGLIGIBLE, right or tails[1] > total + NEGLIGIBLE
    return bool(left), bool(right)


NARROWEST = 0.002  # in standard errors. A narrower piece is not checked, unless it is the observed.
SLIGHT = np.log(1e-4)  # nor is one that could move no tail of the law by this share


def confirmed_law(
    event: Event, surrogate: Event, line: Line, level: float, rng: Rng, every_piece: bool = False
) -> LineLaw | None:
    """None if the selector differs from its twin on this line."""
    with suppress(FlowcarveError):  # if it is the selector's fault, its own scan raises it again
        law = exact_law(surrogate, line, level, rng)
        shifts = np.clip([line.shift(0.0), *law.interval(level)], -FARTHEST, FARTHEST)
        points = _checkpoints(
            law.edges, every_piece | _weighty(law, shifts, line.model.degrees_of_freedom)
        )
        if (event.along(line, points, rng)[0] == np.isfinite(law.at(points))).all():
            return law
    return None


def _weighty(law: LineLaw, shifts: Floats, degrees_of_freedom: float) -> Bools:
    """The pieces that count at some shift, or would if they selected the model."""
    chosen, is_left = np.isfinite(law.log_weight), law.edges[1:] <= 0
    found = np.zeros_like(chosen)
    for shift in shifts:
        masses = cell_masses(studentised(UNSELECTED, degrees_of_freedom), law.edges, shift)
        left, right = (log_sum(masses[chosen & side]) for side in (is_left, ~is_left))
        found |= masses > np.where(is_left, left, right) + SLIGHT
    return found


def _checkpoints(edges: Floats, wanted: Bools) -> Floats:
    """A point in each wanted piece, and on each side of the two boundaries nearest the estimate."""
    finite = edges[1:-1]
    closed = np.concatenate([1.1 * finite[:1] - 1, finite, 1.1 * finite[-1:] + 1])
    low, high = closed[:-1], closed[1:]
    middles = ((low + high) / 2)[wanted & (high - low > NARROWEST) | (low * high == 0)]
    nearest = np.concatenate([finite[finite < 0][-1:], finite[finite > 0][:1]])
    return np.concatenate([middles, nearest - NARROWEST, nearest + NARROWEST])
