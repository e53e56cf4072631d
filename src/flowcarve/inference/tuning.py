"""A scan's event for a cross-validated selector, which is cross-validated at few points of a line.

A line is the set of responses that differ only in one estimate (see `models.base`). The selector
has several settings, such as a lasso's penalties, and takes the one with the least cross-validated
loss. Finding those losses costs 20 to 100 times as much as selecting at one setting.

Each loss changes continuously along a line. So the losses are found only at some points, called
nodes, and are interpolated between them. That leaves each other point with a few settings that
could win there. If the event has the same answer under all of those, it does not matter which wins.
If not, some of the points in doubt become nodes. `inference.pruning` has another way, for a
selector that can follow a line.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from flowcarve.core.arrays import Bools, Floats, Rng, batches
from flowcarve.inference.contenders import WithNodes, contenders, filled
from flowcarve.inference.pruning import Pruned
from flowcarve.models.base import Line
from flowcarve.selection.event import Event, FromEach

FIRST_NODES = 16
MOST_SETTINGS = 100  # with more, too many could win at each point for the interpolation to pay
MOST_CONTENDERS = 0.6  # if a larger share could win, another node is cheaper than trying them
SPARE = 1  # settings on each side of the contenders, whose losses a new node also finds


def with_few_tunings(event: Event, line: Line) -> Event:
    """Return an event that is the same on this line, and is quicker to scan if it can be.

    The event of a whole selection is left as it is, since its selector has a quicker test for that.
    """
    own = event.of(line.name)
    tuning = event.selector.tuning
    if tuning is None or tuning.count > MOST_SETTINGS:
        return event
    if isinstance(own, FromEach) and (own.groups or own.condition):
        kind = Pruned if tuning.follows_lines else Interpolated
        return kind(event.selector, event.choice, own, tuning)
    return event


class Interpolated(WithNodes):
    """An event that interpolates the losses between a few nodes, and adds more where in doubt."""

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        beyond = s[(s < min(self.nodes, default=np.inf)) | (s > max(self.nodes, default=-np.inf))]
        if len(beyond):
            positions = _spread(np.sort(beyond), FIRST_NODES)
            losses = self._losses(line.responses(positions, rng)[0], slice(None))
            self.nodes.update(zip(positions, losses, strict=True))
        parts = batches(s, line.model.batch)
        answers = [self._answers(part, line.responses(part, rng)[0]) for part in parts]
        return np.concatenate(answers), s

    def _answers(self, s: Floats, Y: Floats) -> Bools:
        """Return whether the event occurs for the responses Y, which lie at the positions `s`."""
        on_line = self.tuning.on_line(Y)
        # A row is a point and a column is a setting. An entry is NaN until that has been tried.
        answers = np.full((len(s), self.tuning.count), np.nan)
        while True:
            could_win = contenders(self.nodes, s)
            is_easy = could_win.mean(axis=1) <= MOST_CONTENDERS
            untried = could_win & is_easy[:, None] & np.isnan(answers)
            if untried.any():
                answers[untried] = self.event.holds(Y, *on_line.members(untried)).T[untried]
            occurs = (could_win & (answers == 1)).any(axis=1)
            fails = (could_win & (answers == 0)).any(axis=1)
            in_doubt = ~is_easy | (occurs & fails)
            if not in_doubt.any():
                return self.event.with_rows(Y, occurs)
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
        known = sorted(self.nodes)
        losses = filled(np.array([self.nodes[position] for position in known]))
        settings = np.arange(losses.shape[1])
        nearest = settings.clip(*settings[window][[0, -1]])
        rises = make_interp_spline(known, losses - losses[:, nearest], k=1)(positions)
        found = self._losses(Y, window)[:, nearest]
        found = found + rises
        is_missed = np.isnan(found).all(axis=1)  # the whole window lost badly, against expectation
        if is_missed.any():
            found[is_missed] = self._losses(Y[is_missed], slice(None))
        self.nodes.update(zip(positions, found, strict=True))

    def _losses(self, Y: Floats, window: slice) -> Floats:
        """Return the losses of all the settings, which may be NaN outside the `window`."""
        is_wanted = np.zeros((len(Y), self.tuning.count), dtype=bool)
        is_wanted[:, window] = True
        return self.tuning.on_line(Y).losses(is_wanted)


def _spread(points: Floats, count: int) -> Floats:
    """Return up to `count` of the rising points, at even ranks from the first to the last."""
    ranks = np.linspace(0, len(points) - 1, min(count, len(points)))
    return points[np.unique(ranks.round().astype(int))]
