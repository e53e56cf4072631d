"""The net under every selector: does any response change its choice?"""

import threading
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.data.dataset import Data
from flowcarve.errors import FlowcarveError
from flowcarve.selection.event import Event

SHUFFLES = 8
IGNORES_Y = (
    "The selector does not seem to use y: no simulated response changed its choice, so these are "
    "the classical answers. They are right only if the terms were fixed without looking at y."
)
FIXED_CHOICE = "no response changes this choice; if y led to it, make it inside the selector"


@dataclass(frozen=True)
class Watched(Event):
    """The same event, with a note of whether any response has made another choice."""

    has_changed: threading.Event = field(default_factory=threading.Event)

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        same = super().occurs(Y, rng)
        # A response with one class is turned down without asking the selector.
        if not self.has_changed.is_set() and np.ptp(Y[~same], axis=1).any():
            self.has_changed.set()
        return same

    def ever_changes(self, data: Data, rng: Rng) -> bool:
        """If none has yet: try y's values with no signal, and sorted along single columns."""
        X, y = data.X.matrix, data.y
        columns = rng.permutation(X.shape[1])[:SHUFFLES]
        shuffled = [rng.permutation(y) for _ in range(SHUFFLES)]
        aligned = [np.sort(y)[np.argsort(np.argsort(X[:, j]))] for j in columns]
        for response in shuffled + aligned:
            if not self.has_changed.is_set():
                with suppress(FlowcarveError):  # a fit may fail on so strong a signal
                    self.occurs(response[None], rng)
        return self.has_changed.is_set()
