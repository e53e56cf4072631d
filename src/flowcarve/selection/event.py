"""The event that inference conditions on: M-hat = M in the paper's section 2.1."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, batches
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Data
from flowcarve.models.base import Line
from flowcarve.selection.base import Selector

SHUFFLES = 8
IGNORES_Y = (
    "The selector does not seem to use y: no simulated response changed its choice, so these are "
    "the classical answers. They are right only if the terms were fixed without looking at y."
)
FIXED_CHOICE = (
    "no response changes this choice; if y led to it, make it inside the selector, or give a list "
    "of the terms' names as the selector"
)
# Given responses and the masks of the candidates that each selects, it says which keep the model.
Condition = Callable[[Floats, Bools], Bools]


@dataclass(frozen=True)
class Event:
    """That the selector makes `choice` again. Another kind of event overrides `_chooses`.

    If rows were chosen first, `rows_recur` says for which responses they would be again.
    """

    selector: Selector
    choice: Ints
    rows_recur: Callable[[Floats], Bools] | None = field(default=None, kw_only=True)

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        """For each row of Y."""
        if self.rows_recur is None:
            return self._chooses(Y, rng)
        if (found := self.rows_recur(Y)).any():
            found[found] = self._chooses(Y[found], rng)
        return found

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        return self.selector.matches(Y, self.choice, rng)

    def selecting(self, *groups: Ints, condition: Condition | None = None) -> "Event":
        """Only that the selector chooses from each of these groups, and any `condition` holds."""
        return FromEach(self.selector, self.choice, groups, condition, rows_recur=self.rows_recur)

    def of(self, name: str) -> "Event":
        """The event for the column or the term of this name."""
        return self

    def watches(self, candidates: int) -> Bools:
        """The candidates whose entering or leaving can end it."""
        return np.ones(candidates, dtype=bool)

    def pieces(self, line: Line) -> tuple[Floats, Floats] | None:
        """Where each stretch on which it occurs begins and ends, if that needs no scan."""
        return None

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        """Whether it occurs at or near each position `s`, and the positions that were reached."""
        answers, positions = [], []
        for part in batches(s, line.model.batch):
            Y, reached = line.responses(part, rng)
            answers.append(self.occurs(Y, rng))
            positions.append(reached)
        return np.concatenate(answers), np.concatenate(positions)


@dataclass(frozen=True)
class FromEach(Event):
    """See `Event.selecting`. With no groups and no condition, the selector need not be asked."""

    groups: tuple[Ints, ...]
    condition: Condition | None = None

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        found = np.ones(len(Y), dtype=bool)
        if not (self.groups or self.condition):
            return found
        members = self.selector.membership(Y, rng)
        for columns in self.groups:
            found &= members[:, columns].any(axis=1)
        if self.condition and found.any():
            found[found] = self.condition(Y[found], members[found])
        return found

    def watches(self, candidates: int) -> Bools:
        return np.isin(np.arange(candidates), [j for columns in self.groups for j in columns])

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        if self.groups or self.condition or self.rows_recur:
            return super().along(line, s, rng)
        return np.ones(len(s), dtype=bool), s


@dataclass(frozen=True)
class EachTerm(Event):
    """On each line, only that its own column or term is selected, and keeps its model.

    Both dicts go by the name of a column or a term. A kept one has no `columns`. One whose model
    does not depend on the selection has no `conditions`.
    """

    columns: dict[str, Ints]
    conditions: dict[str, Condition | None] = field(default_factory=dict)

    def of(self, name: str) -> Event:
        groups = [self.columns[name]] if name in self.columns else []
        return self.selecting(*groups, condition=self.conditions.get(name))

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        return self.of(line.name).along(line, s, rng)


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
