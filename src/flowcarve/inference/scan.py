"""The exact direct method: a scan for the pieces of a line that select the observed model.

A line is the set of responses that differ only in one estimate, and a position on it is in standard
errors from the observed estimate (see `models.base`). Given the residual and the other
coefficients, the estimate is a normal truncated to those pieces (Lee, Sun, Sun and Taylor, 2016).

A scan finds the pieces by calling the selector at a grid of positions, and then narrowing each gap
in which its answer changes. So any selector will do. A slow selector may have a surrogate: a
quicker one that should make the same choices. The surrogate then scans, and the selector itself
confirms what it found at a few points.

A gap is the stretch between two neighbouring points that were tried. A shift is a value of the true
coefficient, in the same units as a position. `line.shift(0.0)` is the null's, and `line.centre`
gives the mean position at a shift. A `LineLaw` has a log weight on each of its cells, which is -inf
where the event does not occur.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.core.threads import in_threads
from flowcarve.inference.law import FARTHEST, UNSELECTED, LineLaw, cell_masses, log_sum, scan_points
from flowcarve.inference.selection_probability import base_law
from flowcarve.inference.student import studentised, studentised_on
from flowcarve.models.base import Line
from flowcarve.selection.base import UNREPEATABLE
from flowcarve.selection.event import Event

PRECISION = 1e-10  # no boundary is placed more closely
TIED = 1e-7  # a boundary this near the observed point passes through it, but for rounding
REPEATS = 12  # calls that check a user's selector for randomness
STEP = 0.05  # no piece or gap wider than this is missed within REACH of the estimate or the null
REACH = 8.0
FIRST_RANGE = 10.0  # the scan starts with the points that are this near the estimate or the null
GROWTH = 1.05  # further out, none wider than 5% of its distance is missed
NEGLIGIBLE = np.log(1e-10)  # the log share of the mass that may be left unscanned

# The same, where the law is itself approximate, or the selector's answers are.
ROUGH_REACH = 4.0
ROUGH_NEGLIGIBLE = np.log(1e-5)
ROUGH_FIRST_RANGE = 7.0
ROUGH_PRECISION = 2e-3

# The points of `even_law`: see `scan_points`.
EVEN_STEP = 0.2
EVEN_REACH = 4.0
EVEN_GROWTH = 1.3
EVEN_FAR = 30.0

# Which pieces of a surrogate's scan are confirmed.
NARROWEST = 0.002  # in standard errors. A narrower piece is not checked, unless it is the observed.
SLIGHT = np.log(1e-4)  # nor is one that could move no tail of the law by this share

TIE = (
    "a tie decided the selection, which leaves no evidence on this term: select the tied terms "
    "too, or use randomize"
)


@dataclass(frozen=True)
class Scan:
    """The selector's answers at the points of a line that have been tried so far.

    Attributes:
        event: What about the observed selection must recur.
        line: The line that is scanned.
        before: The law on the line before selection.
        points: The positions that were tried, in rising order. They include the observed one, 0.
        chosen: Whether the event occurs at each point.
    """

    event: Event
    line: Line
    before: LineLaw
    points: Floats
    chosen: Bools

    @classmethod
    def start(cls, event: Event, line: Line) -> "Scan":
        """Return a scan that knows only the observed point."""
        # `base_law` is the law before selection. `studentised_on` allows for an estimated sigma.
        before = studentised_on(line, base_law(line), line.model.is_tilted)
        return cls(event, line, before, np.zeros(1), np.ones(1, dtype=bool))

    @property
    def calls(self) -> int:
        """The number of points at which the selector has been called."""
        return len(self.points) - 1

    @property
    def changes(self) -> Ints:
        """The indices of the points after which the answer changes."""
        return np.flatnonzero(self.chosen[:-1] != self.chosen[1:])

    @property
    def unchosen_neighbours(self) -> Floats:
        """Those of the two points beside the observed one that select another model."""
        beside = np.searchsorted(self.points, 0) + np.array([-1, 1])
        return self.points[beside[~self.chosen[beside]]]

    def asked(self, new: Floats, rng: Rng) -> "Scan":
        """Return the scan with the selector's answers at these further positions."""
        new = np.setdiff1d(new.clip(*self.line.ends), self.points)
        if not len(new):
            return self
        points = np.concatenate([self.points, new])
        chosen = np.concatenate([self.chosen, self.event.along(self.line, new, rng)[0]])
        order = np.argsort(points)
        return replace(self, points=points[order], chosen=chosen[order])

    def law(self, lean: int = 0) -> LineLaw:
        """Return the selective law, with each boundary in the middle of its gap.

        With a `lean` of 1, a boundary is instead at the end of its gap that gives most mass above
        0. With -1, it is at the end that gives most mass below 0.
        """
        low, high = self.points[self.changes], self.points[self.changes + 1]
        # A boundary moves up if that adds mass above 0, or removes mass below it.
        upwards = np.where(self.chosen[self.changes] == (low >= 0), lean, -lean)
        boundaries = (low + high) / 2 + upwards * (high - low) / 2
        edges = np.concatenate([[-np.inf], boundaries, [np.inf]])
        law = LineLaw(edges, np.where(self.chosen[np.append(0, self.changes + 1)], 0.0, -np.inf))
        return studentised_on(self.line, law.times(self.before), self.line.model.is_tilted)

    def error(self, answer: Callable[[LineLaw], float]) -> float:
        """Return the standard error of `answer(law)`, as if uniform over what the gaps allow.

        A uniform law's standard deviation is its range over the square root of 12.
        """
        return abs(answer(self.law(1)) - answer(self.law(-1))) / 12**0.5

    def check_room(self) -> None:
        """Raise if there is a boundary at the observed point.

        A boundary on one side is a tie. One on each side leaves no region at all.
        """
        closed_sides = np.unique(np.sign(self.points[~self.chosen & (np.abs(self.points) < TIED)]))
        if len(closed_sides) == 2 and self.event.selector.is_users_own:
            raise FlowcarveError(
                f"The selection changes as soon as the coefficient of {self.line.name} moves, so "
                "it has no selective law. Does the selector use randomness, ties, or features "
                "built from y?"
            )
        if len(closed_sides):
            raise TieError(TIE)

    def check_answers(self, rng: Rng, repeats: int = REPEATS) -> None:
        """Raise if the selector answers differently when some calls are repeated.

        Randomness shows most near a boundary. So the calls that are repeated are the nearest to
        one, among those too far from it for rounding to matter.
        """
        points = self.points
        boundaries = points[self.changes]
        if self.event.selector.cost.is_batched or not len(boundaries):
            return
        distance = np.abs(points[:, None] - boundaries).min(axis=1)
        again = np.argsort(np.where(distance > 1e-6 * (1 + np.abs(points)), distance, np.inf))
        again = again[:repeats]
        if (self.event.along(self.line, points[again], rng)[0] != self.chosen[again]).any():
            raise FlowcarveError(UNREPEATABLE)


def has_tie(event: Event, lines: list[Line], threads: int) -> bool:
    """Return whether the least step along one of the lines changes the selection."""
    steps = np.array([-10 * TIED, 10 * TIED])
    rng = stream("tie")
    y = lines[0].responses(np.zeros(1), rng)[0][0]
    # It is columns that tie, so the observed tuning serves.
    event = replace(event, selector=event.selector.as_tuned_for(y))
    return not all(in_threads(lambda line: event.along(line, steps, rng)[0].all(), lines, threads))


def known_law(low: Floats, high: Floats) -> LineLaw:
    """Return the normal law truncated to the pieces that run from `low` to `high`.

    It raises a `TieError` unless the observed point lies strictly inside a piece.
    """
    if not ((low < -TIED) & (high > TIED)).any():
        raise TieError(TIE)
    edges = np.unique(np.concatenate([[-np.inf, 0, np.inf], low, high]))
    piece = np.searchsorted(low, edges[:-1], side="right") - 1
    return LineLaw(edges, np.where((piece >= 0) & (edges[:-1] < high[piece]), 0.0, -np.inf))


def even_law(event: Event, line: Line, rng: Rng) -> LineLaw:
    """Return the law from a scan with even steps and no refinement.

    It is for the line of a randomised response, and amounts to conditioning on that response's
    position being on the lattice of steps. The randomisation smooths the law over the steps, so it
    is right however frayed the region is.
    """
    points = scan_points(line.centre(line.shift(0.0)), EVEN_STEP, EVEN_REACH, EVEN_GROWTH, EVEN_FAR)
    return Scan.start(event, line).asked(points, rng).law()


def exact_law(event: Event, line: Line, level: float, rng: Rng) -> LineLaw:
    """Return the selective law on a line, from a fine scan.

    The scan refines each boundary, and widens until nothing outside it could change the p-value or
    the interval at this `level`.
    """
    null = line.centre(line.shift(0.0))
    is_rough = line.model.is_rough or event.selector.cost.is_rough
    reach = ROUGH_REACH if is_rough else REACH
    all_points = scan_points(null, STEP, reach, GROWTH, 4 * FARTHEST).clip(*line.ends)
    scan = Scan.start(event, line)
    first_range = ROUGH_FIRST_RANGE if is_rough else FIRST_RANGE
    negligible = ROUGH_NEGLIGIBLE if is_rough else NEGLIGIBLE
    low, high = min(null, 0) - first_range, max(null, 0) + first_range
    scan = scan.asked(all_points[(all_points >= low) & (all_points <= high)], rng)
    scan = _refine_boundaries(scan, rng)
    while True:
        scan.check_room()
        law = scan.law()
        shifts = np.clip([line.shift(0.0), *law.interval(level)], -FARTHEST, FARTHEST)
        further = _further_points(scan, law, all_points, shifts, negligible)
        if not len(further):
            scan.check_answers(rng)
            return law
        scan = _refine_boundaries(scan.asked(further, rng), rng)


def _refine_boundaries(scan: Scan, rng: Rng) -> Scan:
    """Return the scan after narrowing every gap in which the answer changes.

    A gap is halved in each round, or split many ways if the selector takes a batch of responses.
    """
    cost = scan.event.selector.cost
    # A gap of this width needs no more narrowing, unless it is close to the estimate.
    enough = max(cost.precision, ROUGH_PRECISION if scan.line.model.is_rough else 0.0)
    for _ in range(60):
        low = scan.points[scan.changes]
        width = np.diff(scan.points)[scan.changes]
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
        cuts = max(1, cost.batch_size // int(wide.sum()))
        new = low[wide, None] + width[wide, None] * np.arange(1, cuts + 1) / (cuts + 1)
        scan = scan.asked(new.ravel(), rng)
    return scan


def _further_points(
    scan: Scan, law: LineLaw, all_points: Floats, shifts: Floats, negligible: float
) -> Floats:
    """Return the next points to try beyond the scan, or none if it reaches far enough.

    It does if the mass beyond it is under the `negligible` log share of the law's, at each shift.
    That mass is taken from the law before selection, as if all of it selected the model. A round at
    most doubles the scan's reach, since what it finds may move the shifts.
    """
    first, last = scan.points[[0, -1]]
    points = np.unique(all_points[(all_points >= 2 * first) & (all_points <= 2 * last)])
    edges = np.concatenate([[-np.inf], points[(points <= first) | (points >= last)], [np.inf]])
    points = edges[1:-1]
    # These say whether too much mass lies below each point, and above it.
    below, above = np.zeros((2, len(points)), dtype=bool)
    for shift in shifts:
        most = log_sum(law.log_masses(shift)[1]) + negligible
        masses = cell_masses(scan.before, edges, shift)
        below |= np.logaddexp.accumulate(masses[:-1]) > most
        above |= np.logaddexp.accumulate(masses[:0:-1])[::-1] > most
    # A point is needed if its inner neighbour leaves too much outside.
    to_left = points[:-1][below[1:] & (points[:-1] < first)]
    to_right = points[1:][above[:-1] & (points[1:] > last)]
    return np.concatenate([to_left, to_right])


def confirmed_law(
    event: Event, surrogate: Event, line: Line, level: float, rng: Rng, every_piece: bool = False
) -> LineLaw | None:
    """Return the law from the surrogate's scan, or None if the selector does not confirm it.

    A surrogate that differs at all puts its boundaries elsewhere. So the selector is asked just
    inside the boundary that is nearest the estimate, since a region that is too large there would
    make the p-value too small. That is enough for a surrogate that has been verified.

    For any other, the selector is also asked just outside that boundary, and within the other
    pieces and gaps. With `every_piece`, that includes those that hold little of the mass.
    """
    with suppress(FlowcarveError):  # if it is the selector's fault, its own scan raises it again
        law = exact_law(surrogate, line, level, rng)
        nearest = _nearest_boundary(law.edges)
        points = nearest - np.sign(nearest) * NARROWEST
        if not surrogate.selector.is_verified:
            shifts = np.clip([line.shift(0.0), *law.interval(level)], -FARTHEST, FARTHEST)
            wanted = every_piece | _cells_that_matter(law, shifts, line.model.degrees_of_freedom)
            outside = nearest + np.sign(nearest) * NARROWEST
            points = np.concatenate([points, outside, _middles(law.edges, wanted)])
        is_chosen = np.isfinite(law.at(points))
        if not len(points) or (event.along(line, points, rng)[0] == is_chosen).all():
            return law
    return None


def _cells_that_matter(law: LineLaw, shifts: Floats, degrees_of_freedom: float) -> Bools:
    """Return whether each cell matters at some shift, or would if it selected the model."""
    chosen = np.isfinite(law.log_weight)
    is_left = law.edges[1:] <= 0
    matters = np.zeros_like(chosen)
    for shift in shifts:
        masses = cell_masses(studentised(UNSELECTED, degrees_of_freedom), law.edges, shift)
        left, right = (log_sum(masses[chosen & side]) for side in (is_left, ~is_left))
        matters |= masses > np.where(is_left, left, right) + SLIGHT
    return matters


def _nearest_boundary(edges: Floats) -> Floats:
    """Return an array of the boundary that is nearest the estimate, or an empty one."""
    # The estimate is an edge, but no boundary.
    boundaries = edges[np.isfinite(edges) & (edges != 0)]
    return boundaries[np.argsort(np.abs(boundaries))[:1]]


def _middles(edges: Floats, wanted: Bools) -> Floats:
    """Return the middle of each cell that is wanted or is beside the estimate.

    The two pieces at the nearest boundary are left out, since they are checked there.
    """
    finite = edges[1:-1]
    boundaries = finite[finite != 0]
    nearest = _nearest_boundary(edges)
    # Give the two unbounded cells finite ends, so that they have middles.
    closed = np.concatenate([1.1 * finite[:1] - 1, finite, 1.1 * finite[-1:] + 1])
    low, high = closed[:-1], closed[1:]
    is_beside = low * high == 0
    is_checked = ((wanted & (high - low > NARROWEST)) | is_beside) & ~np.isin(low, nearest)
    is_checked &= ~np.isin(high, nearest)
    if len(boundaries) and (boundaries * nearest > 0).all():
        is_checked &= ~is_beside  # the piece with the estimate has no other end, and is checked
    return ((low + high) / 2)[is_checked]
