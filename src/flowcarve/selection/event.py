"""The event that inference conditions on: M-hat = M in the paper's section 2.1."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, batches
from flowcarve.models.base import Line
from flowcarve.selection.base import Selector


@dataclass(frozen=True)
class Event:
    """That the selector makes `choice` again. Another kind of event overrides `occurs`."""

    selector: Selector
    choice: Ints

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        """For each row of Y."""
        return self.selector.matches(Y, self.choice, rng)

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        """Whether it occurs at or near each position `s`, and the positions that were reached."""
        answers, positions = [], []
        for part in batches(s, line.model.batch):
            Y, reached = line.model.on_line(line, part, rng)
            answers.append(self.occurs(Y, rng))
            positions.append(reached)
        return np.concatenate(answers), np.concatenate(positions)
