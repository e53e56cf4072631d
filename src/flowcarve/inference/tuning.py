"""A scan's event for a cross-validated selector, which is cross-validated at few points of a line.

A line is the set of responses that differ only in one estimate (see `models.base`). The selector
has several settings, such as a lasso's penalties, and takes the one with the least cross-validated
loss. Finding those losses costs 20 to 100 times as much as selecting at one setting.

Each loss changes continuously along a line. So the losses are found only at some points, called
nodes, and are interpolated between them. That leaves each other point with a few settings that
could win there. If the event has the same answer under all of those, it does not matter which wins.
If not, some of the points in doubt become nodes.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import make_interp_spline

from flowcarve.core.arrays import Bools, Floats, Rng, batches
from flowcarve.models.base import Line
from flowcarve.selection.event import Event, FromEach

FIRST_NODES = 16
MOST_SETTINGS = 50  # with more, too many could win at each point for the interpolation to pay
MOST_CONTENDERS = 12  # with more settings that could win, another node is cheaper than trying them
SAFETY = 4.0  # multiplies the bound on the interpolation's error
SPARE = 1  # settings on each side of the contenders, whose losses a new node also finds
NARROW = 0.004  # in a gap that is narrower than this, the interpolation is taken to be right
NEARBY = 3  # nodes on each side of a gap, whose bends count in that bound


def with_few_tunings(event: Event, line: Line) -> Event:
    """Return an event that is the same on this line, and is quicker to scan if it can be.

    The event of a whole selection is left as it is, since its selector has a quicker test for that.
    """
    own = event.of(line.name)
    tuning = event.selector.tuning
    if tuning is None or len(tuning.selectors) > MOST_SETTINGS:
        return event
    if isinstance(own, FromEach) and (own.groups or own.condition):
        return Interpolated(event.selector, event.choice, own)
    return event


@dataclass(frozen=True)
class Interpolated(Event):
    """The `event` on one line, which remembers the settings' losses at each of its `nodes`."""

    event: Event
    nodes: dict[float, Floats] = field(default_factory=dict)

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        beyond = s[(s < min(self.nodes, default=np.inf)) | (s > max(self.nodes, default=-np.inf))]
        if len(beyond):
            tuning = self.selector.tuning
            assert tuning
            count = len(beyond) if tuning.follows_lines else FIRST_NODES
            positions = _spread(np.sort(beyond), count)
            losses = tuning.losses(line.responses(positions, rng)[0], slice(None))
            self.nodes.update(zip(positions, losses, strict=True))
        parts = batches(s, line.model.batch)
        answers = [self._answers(part, line.responses(part, rng)[0], rng) for part in parts]
        return np.concatenate(answers), s

    def _answers(self, s: Floats, Y: Floats, rng: Rng) -> Bools:
        """Return whether the event occurs for the responses Y, which lie at the positions `s`."""
        assert self.selector.tuning
        events = [replace(self.event, selector=one) for one in self.selector.tuning.selectors]
        # A row is a point and a column is a setting. An entry is NaN until that has been tried.
        answers = np.full((len(s), len(events)), np.nan)
        while True:
            could_win = contenders(self.nodes, s)
            is_easy = could_win.sum(axis=1) <= MOST_CONTENDERS
            untried = could_win & is_easy[:, None] & np.isnan(answers)
            for k in np.flatnonzero(untried.any(axis=0)):
                answers[untried[:, k], k] = events[k].occurs(Y[untried[:, k]], rng)
            occurs = (could_win & (answers == 1)).any(axis=1)
            fails = (could_win & (answers == 0)).any(axis=1)
            in_doubt = ~is_easy | (occurs & fails)
            if not in_doubt.any():
                return occurs
            is_new = np.isin(s, self._next_nodes(np.sort(s[in_doubt])))
            gaps = np.searchsorted(sorted(self.nodes), s)
            wanted = np.flatnonzero(could_win[np.isin(gaps, gaps[is_new])].any(axis=0))
            window = slice(max(wanted[0] - SPARE, 0), wanted[-1] + 1 + SPARE)
            self._add_inner_nodes(s[is_new], Y[is_new], window)

    def _next_nodes(self, in_doubt: Floats) -> Floats:
        """Return the middle one of the rising points in each gap between nodes, or more of them.

        There are more if the selector has room for them in its last batch.
        """
        gaps = np.searchsorted(sorted(self.nodes), in_doubt)
        _, firsts, counts = np.unique(gaps, return_index=True, return_counts=True)
        middles = in_doubt[firsts + counts // 2]
        room = -len(middles) % self.selector.cost.batch_size
        return np.append(middles, _spread(np.setdiff1d(in_doubt, middles), room))

    def _add_inner_nodes(self, positions: Floats, Y: Floats, window: slice) -> None:
        """Add nodes between others, at which only the settings in the `window` could win.

        The other settings' losses are only interpolated. Each is measured from the nearest loss
        that was found.
        """
        assert self.selector.tuning
        known = sorted(self.nodes)
        losses = _filled(np.array([self.nodes[position] for position in known]))
        settings = np.arange(losses.shape[1])
        nearest = settings.clip(*settings[window][[0, -1]])
        rises = make_interp_spline(known, losses - losses[:, nearest], k=1)(positions)
        found = self.selector.tuning.losses(Y, window)[:, nearest - window.start]
        found = found + rises
        is_missed = np.isnan(found).all(axis=1)  # the whole window lost badly, against expectation
        if is_missed.any():
            found[is_missed] = self.selector.tuning.losses(Y[is_missed], slice(None))
        self.nodes.update(zip(positions, found, strict=True))


def contenders(nodes: dict[float, Floats], s: Floats) -> Bools:
    """Return a mask, of shape (points, settings), of the settings that could win at each point.

    `nodes` has the losses by position, and must reach as far as the points `s` on both sides.
    A setting is out if its interpolated loss is above another's by more than the error could be.

    The difference of two losses has a chord in each gap between nodes, and a bend at each node,
    which is the change of the chords' slope. If it curves one way about a gap of width w, then it
    is within w / 2 times the sharper of the gap's two bends of its chord. It may curve both ways,
    so the error is taken to be several times that, and further bends count too.
    """
    positions = np.array(sorted(nodes))
    found = np.array([nodes[position] for position in positions])
    above = np.searchsorted(positions, s)
    is_node = positions[above] == s
    could_win = np.ones((len(s), found.shape[1]), dtype=bool)
    if len(positions) > 2:
        losses = _filled(found)
        widths = np.diff(positions)
        # These have the shape (nodes or gaps, settings, settings).
        differences = losses[:, :, None] - losses[:, None]
        slopes = np.diff(differences, axis=0) / widths[:, None, None]
        bends = np.pad(np.abs(np.diff(slopes, axis=0)), [(NEARBY, NEARBY), (0, 0), (0, 0)])
        sharpest = sliding_window_view(bends, 2 * NEARBY, axis=0).max(axis=-1)
        errors = SAFETY * sharpest * widths[:, None, None] / 2
        errors[widths < NARROW] = 0
        for gap in np.unique(above[~is_node] - 1):
            inside = (above == gap + 1) & ~is_node
            chords = differences[gap] + slopes[gap] * (s[inside, None, None] - positions[gap])
            # Of settings that tie all through, as those that select nothing do, the first wins.
            ties_an_earlier = np.tril((chords == 0) & (errors[gap] == 0), -1)
            could_win[inside] = ~((chords > errors[gap]) | ties_an_earlier).any(axis=2)
            could_win[inside] &= ~np.isnan(found[gap : gap + 2]).all(axis=0)
    could_win[~could_win.any(axis=1)] = True  # as rounding could leave it, in a tie of three
    winners = np.nanargmin(found[above[is_node]], axis=1)
    could_win[is_node] = winners[:, None] == np.arange(found.shape[1])
    return could_win


def _filled(losses: Floats) -> Floats:
    """Return each row of losses with a stand-in for each NaN, which is a setting that lost badly.

    Those lie at the two ends of a row. Each gets the nearest loss that was found, plus a little for
    each step to it.
    """
    settings = np.arange(losses.shape[1])
    is_found = ~np.isnan(losses)
    first = is_found.argmax(axis=1, keepdims=True)
    last = settings[-1] - is_found[:, ::-1].argmax(axis=1, keepdims=True)
    nearest = settings.clip(first, last)
    return np.take_along_axis(losses, nearest, axis=1) + 1e-12 * np.abs(settings - nearest)


def _spread(points: Floats, count: int) -> Floats:
    """Return up to `count` of the rising points, at even ranks from the first to the last."""
    ranks = np.linspace(0, len(points) - 1, min(count, len(points)))
    return points[np.unique(ranks.round().astype(int))]
