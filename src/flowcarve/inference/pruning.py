"""A scan's event for a cross-validated selector that can follow a line at each of its settings.

The words are those of `inference.tuning`. A lasso with more columns than rows has losses that are
too rough to interpolate over a wide gap. But it can select at every penalty and every point, for
about a tenth of what cross-validating there would cost. Where no penalty selects the term, the
event fails whichever wins. That is also where the fits change most, and cost most to follow.

The other points are cross-validated, and become nodes. A boundary then lies between two close
nodes, and is narrowed with the few settings that could win there.
"""

from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Rng, batches
from flowcarve.inference.contenders import WithNodes, contenders
from flowcarve.models.base import Line

CLOSE = 0.07  # the widest gap to interpolate in, in standard errors or as a share of its position
MOST_VALUES = 2_000_000  # points times settings times rows at once, which bounds the memory


class Pruned(WithNodes):
    """An event that cross-validates only where some setting selects the term."""

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        Y = line.responses(s, rng)[0]
        size = max(MOST_VALUES // (self.tuning.count * Y.shape[1]), 1)
        chooses = map(self._answers, batches(s, size), batches(Y, size))
        return self.event.with_rows(Y, np.concatenate(list(chooses))), s

    def _answers(self, s: Floats, Y: Floats) -> Bools:
        """Return whether the selector's part of the event holds, at the positions `s`."""
        on_line = self.tuning.on_line(Y)
        could_win = self._contenders(s)
        used, members = on_line.members(could_win)
        # A condition can be costly, so it is tried only under the winner.
        selects = replace(self.event, condition=None).holds(Y, used, members)
        in_doubt = selects.any(axis=0) & (could_win.sum(axis=1) > 1)
        winners = could_win.argmax(axis=1)
        if in_doubt.any():
            # The next point on each side becomes a node too, since a boundary may lie between.
            is_open = could_win.all(axis=1)
            is_node = is_open & (np.convolve(in_doubt & is_open, [1, 1, 1])[1:-1] > 0)
            losses = on_line.losses(could_win & (in_doubt | is_node)[:, None])
            self.nodes.update(zip(s[is_node], losses[is_node], strict=True))
            winners[in_doubt] = np.nanargmin(losses[in_doubt], axis=1)
        members = members[winners, np.arange(len(s))]
        is_used = members.any(axis=0)
        return self.event.holds(Y, used[is_used], members[:, is_used])

    def _contenders(self, s: Floats) -> Bools:
        """Return a mask of the settings that could win at each point, with a row for each.

        All could, except between close nodes.
        """
        could_win = np.ones((len(s), self.tuning.count), dtype=bool)
        edges = np.array([-np.inf, *sorted(self.nodes), np.inf])
        widths = np.diff(edges)[np.searchsorted(edges, s) - 1]
        is_between = widths < CLOSE * np.maximum(np.abs(s), 1)
        if is_between.any():
            could_win[is_between] = contenders(self.nodes, s[is_between])
        return could_win
