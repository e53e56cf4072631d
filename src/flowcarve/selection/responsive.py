"""The net under every selector: does any response change its choice?"""

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.selection.base import Selector

SHUFFLES = 8
IGNORES_Y = (
    "The selector does not seem to use y: no simulated response changed its choice, so these are "
    "the classical answers. They are right only if the terms were fixed without looking at y."
)
FIXED_CHOICE = "no response changes this choice; if y led to it, make it inside the selector"


def ever_changes(selector: Selector, choice: Ints, X: Floats, y: Floats, rng: Rng) -> bool:
    """Try y's values with no signal, and then sorted along single columns, for a strong one."""
    columns = rng.permutation(X.shape[1])[:SHUFFLES]
    shuffled = [rng.permutation(y) for _ in range(SHUFFLES)]
    aligned = [np.sort(y)[np.argsort(np.argsort(X[:, j]))] for j in columns]
    for response in shuffled + aligned:
        try:
            if not selector.matches(response[None], choice, rng)[0]:
                return True
        except FlowcarveError:  # a fit may fail on a signal this strong, which shows nothing
            continue
    return False
