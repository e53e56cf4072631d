"""A selected model with the event that selected it: the law of T given M-hat = M (section 2.1)."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import (
    Bools,
    Floats,
    Ints,
    Rng,
)
from flowcarve.models.base import Line, Model
from flowcarve.selection.base import Selector

BATCH_VALUES = 2_000_000  # numbers in one batch of responses


@dataclass(frozen=True)
class Problem:
    """A selected model, and the event that selected it.

    `seen` is the response that the selector saw. Only chains need it, to start from.
    `coarse` asks for exact lines to be scanned in few calls, unless the selector's `twin` can
    scan them.
    """

    model: Model
    selector: Selector
    choice: Ints
    seen: Floats | None = None
    coarse: bool = False
    twin: Selector | None = None

    @property
    def exact(self) -> bool:
        return self.model.exact and not self.selector.random

    @property
    def batch(self) -> int:
        return int(np.clip(BATCH_VALUES // self.model.rows // 64, 1, 32)) * 64

    def accepts(self, Y: Floats, rng: Rng) -> Bools:
        same = self.selector.matches(Y, self.choice, rng)
        # A response with one class is turned down without asking the selector.
        if not self.selector.has_changed and np.ptp(Y[~same], axis=1).any():
            self.selector.has_changed = True
        return same

    def probe(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        """Ask the selector at positions `s` of a line. Returns its answers and the positions."""
        answers, positions = [], []
        for part in np.split(s, range(self.batch, len(s), self.batch)):
            Y, reached = self.model.on_line(line, part, rng)
            answers.append(self.accepts(Y, rng))
            positions.append(reached)
        return np.concatenate(answers), np.concatenate(positions)
