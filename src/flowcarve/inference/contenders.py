"""Which of a selector's settings could win at a point of a line, given their losses elsewhere.

The selector takes the setting with the least loss, and each loss changes continuously along the
line. The points at which the losses are known are nodes, and the stretch between two is a gap.
"""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from flowcarve.core.arrays import Bools, Floats
from flowcarve.selection.base import Tuning
from flowcarve.selection.event import Event, FromEach

SAFETY = 4.0  # multiplies the bound on the interpolation's error
NARROW = 0.004  # in a gap that is narrower than this, the interpolation is taken to be right
NEARBY = 3  # nodes on each side of a gap, whose bends count in that bound


@dataclass(frozen=True)
class WithNodes(Event):
    """The `event` on one line, which remembers the settings' losses at each of its `nodes`."""

    event: FromEach
    tuning: Tuning
    nodes: dict[float, Floats] = field(default_factory=dict)


def contenders(nodes: dict[float, Floats], s: Floats) -> Bools:
    """Return a mask, of shape (points, settings), of the settings that could win at each point.

    `nodes` has the losses by position, and must reach as far as the points `s` on both sides.
    A setting is out if its interpolated loss is above a rival's by more than the error could be.
    The rivals are the settings that win at some node.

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
        losses = filled(found)
        widths = np.diff(positions)
        rivals = np.unique(np.nanargmin(found, axis=1))
        is_later = np.arange(found.shape[1])[:, None] > rivals
        # These have the shape (nodes or gaps, settings, rivals).
        differences = losses[:, :, None] - losses[:, None, rivals]
        slopes = np.diff(differences, axis=0) / widths[:, None, None]
        bends = np.pad(np.abs(np.diff(slopes, axis=0)), [(NEARBY, NEARBY), (0, 0), (0, 0)])
        sharpest = reduce(np.maximum, (bends[k : k + len(widths)] for k in range(2 * NEARBY)))
        errors = SAFETY * sharpest * widths[:, None, None] / 2
        errors[widths < NARROW] = 0
        for gap in np.unique(above[~is_node] - 1):
            inside = (above == gap + 1) & ~is_node
            chords = differences[gap] + slopes[gap] * (s[inside, None, None] - positions[gap])
            # Of settings that tie all through, as those that select nothing do, the first wins.
            ties_an_earlier = (chords == 0) & (errors[gap] == 0) & is_later
            could_win[inside] = ~((chords > errors[gap]) | ties_an_earlier).any(axis=2)
            could_win[inside] &= ~np.isnan(found[gap : gap + 2]).all(axis=0)
    could_win[~could_win.any(axis=1)] = True  # as rounding could leave it, in a tie of three
    winners = np.nanargmin(found[above[is_node]], axis=1)
    could_win[is_node] = winners[:, None] == np.arange(found.shape[1])
    return could_win


def filled(losses: Floats) -> Floats:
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
