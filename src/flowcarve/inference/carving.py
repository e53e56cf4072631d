"""The law of an estimate after a randomised selection, from one scan of what the selector saw.

If the scan finds the pieces (a, b), then the weight of the position s is the sum over them of
P(a < s + W < b). That is the pivot of Panigrahi, Fry and Taylor (2024), for any selector.
"""

import numpy as np

from flowcarve.inference.law import LineLaw, scan_points
from flowcarve.inference.selection_probability import base_law, blurred
from flowcarve.inference.student import studentised_on
from flowcarve.models.randomisation import RandomisedLine

STEP, REACH, GROWTH, FAR = 0.5, 8.0, 1.5, 1e3  # of the first nodes: see `scan_points`


def carved(seen: RandomisedLine, scanned: LineLaw) -> LineLaw:
    """`scanned` is the law on the line that the selector saw."""
    line, (low, high) = seen.unrandomised, map(seen.sums, scanned.pieces)
    ends = np.append(low, high)
    nodes = scan_points(line.centre(line.shift(0.0)), STEP, REACH, GROWTH, FAR)
    nodes = np.append(nodes, ends[np.abs(ends) < FAR])
    weight = blurred(low, high, np.zeros(len(low)), seen.sd, nodes)
    return studentised_on(line, weight.times(base_law(line)), is_smooth=True)
