"""Carving: the law of an estimate after a randomised selection.

The selector sees y + W, where W is added noise, and the estimate comes from y. One scan of the line
of y + W finds the pieces (a, b) that give the observed selection. The selection probability at the
position s of y is then the sum over those pieces of P(a < s + W < b). That is the pivot of
Panigrahi, Fry and Taylor (2024), for any selector.
"""

import numpy as np

from flowcarve.inference.law import LineLaw, scan_points
from flowcarve.inference.selection_probability import base_law, blurred
from flowcarve.inference.student import studentised_on
from flowcarve.models.randomisation import RandomisedLine

# The first nodes at which the selection probability is evaluated: see `scan_points`.
STEP = 0.5
REACH = 8.0
GROWTH = 1.5
FAR = 1e3


def carved(seen: RandomisedLine, scanned: LineLaw) -> LineLaw:
    """Return the selective law on the line of y, from the law `scanned` on the line of y + W.

    `seen` is the line of y + W, and `seen.sd` is the standard deviation of W along it. The result
    is the selection probability times `base_law`, the law before selection. If sigma is estimated,
    `studentised_on` then refers its answers to Student's t.
    """
    line = seen.unrandomised
    # Turn the ends of the pieces into values of s + W, in the standard errors of y's line.
    low, high = map(seen.sums, scanned.pieces)
    ends = np.append(low, high)
    # The first argument is the mean position if the target is 0.
    nodes = scan_points(line.centre(line.shift(0.0)), STEP, REACH, GROWTH, FAR)
    nodes = np.append(nodes, ends[np.abs(ends) < FAR])
    # The zeros are log rates: within a piece, the selection is certain.
    probability = blurred(low, high, np.zeros(len(low)), seen.sd, nodes)
    return studentised_on(line, probability.times(base_law(line)), is_smooth=True)
