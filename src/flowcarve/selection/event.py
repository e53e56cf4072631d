"""The selection event that inference conditions on: M-hat = M in the paper's section 2.1.

An event tells, for each response in a batch `Y` of shape (batch, n), whether the selector makes the
observed choice again. Weaker events ask only that certain columns are selected again. Inference
evaluates an event along a line, which is a set of responses that differ only in one target's
estimate, indexed by a position `s`.
"""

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

SHUFFLES = 8  # the most responses of each kind that `Watched.ever_changes` tries
IGNORES_Y = (
    "The selector does not seem to use y: no simulated response changed its choice, so these are "
    "the classical answers. They are right only if the terms were fixed without looking at y."
)
FIXED_CHOICE = (
    "no response changes this choice; if y led to it, make it inside the selector, or give a list "
    "of the terms' names as the selector"
)
# A condition takes the arguments of `FromEach.holds`. It returns a mask of the selections for which
# a term would be fitted in the same model as it is for the observed one.
Condition = Callable[[Floats, Ints, Bools], Bools]


@dataclass(frozen=True)
class Event:
    """The event that the selector makes `choice` again. Other events override `_chooses`.

    If rows were dropped first, `rows_recur` tells for which responses the same rows would be
    dropped.
    """

    selector: Selector
    choice: Ints
    rows_recur: Callable[[Floats], Bools] | None = field(default=None, kw_only=True)

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        """Return whether the event occurs, for each row of `Y`."""
        if self.rows_recur is None:
            return self._chooses(Y, rng)
        occurs = self.rows_recur(Y)
        if occurs.any():
            occurs[occurs] = self._chooses(Y[occurs], rng)
        return occurs

    def with_rows(self, Y: Floats, chooses: Bools) -> Bools:
        """Return whether the event occurs, given whether the selector's part does."""
        return chooses & self.rows_recur(Y) if self.rows_recur else chooses

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        """Return whether the selector's part of the event holds, for each row of `Y`."""
        return self.selector.matches(Y, self.choice, rng)

    def selecting(self, *groups: Ints, condition: Condition | None = None) -> "Event":
        """Return the weaker event that some candidate of each of these groups is selected.

        Any `condition` must hold too.
        """
        return FromEach(self.selector, self.choice, groups, condition, rows_recur=self.rows_recur)

    def of(self, name: str) -> "Event":
        """Return the event to condition on for the column or the term of this name."""
        return self

    def watches(self, candidates: int) -> Bools:
        """Return a mask of the candidates whose entering or leaving can end the event."""
        return np.ones(candidates, dtype=bool)

    def pieces(self, line: Line) -> tuple[Floats, Floats] | None:
        """Return the starts and the ends of the stretches of the line on which the event occurs.

        Return None if they have no closed form, so that the line has to be scanned.
        """
        return None

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        """Return whether the event occurs at or near each position `s`, and the positions reached.

        The line makes one response for each position, and may not be able to put it exactly there.
        """
        answers = []
        positions = []
        for part in batches(s, line.model.batch):
            Y, reached = line.responses(part, rng)
            answers.append(self.occurs(Y, rng))
            positions.append(reached)
        return np.concatenate(answers), np.concatenate(positions)


@dataclass(frozen=True)
class FromEach(Event):
    """The event that a candidate of each of the `groups` is selected, and any `condition` holds.

    Each group holds positions among the candidates. With no groups and no condition, the selector
    need not be called.
    """

    groups: tuple[Ints, ...]
    condition: Condition | None = None

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        if not (self.groups or self.condition):
            return np.ones(len(Y), dtype=bool)
        members = self.selector.membership(Y, rng)
        (used,) = np.nonzero(members.any(axis=0))
        return self.holds(Y, used, members[:, used])

    def holds(self, Y: Floats, used: Ints, members: Bools) -> Bools:
        """Return whether the selector's part of the event holds, given what the responses select.

        `used` has the rising positions of all the candidates that are selected at all. `members`
        has a row for each response, which marks those that it selects. That may be a stack of such
        masks, and the result is then a stack too.
        """
        holds = np.ones(members.shape[:-1], dtype=bool)
        for columns in self.groups:
            holds &= members[..., np.isin(used, columns)].any(axis=-1)
        if self.condition and holds.any():
            holds &= self.condition(Y, used, members & holds[..., None])
        return holds

    def watches(self, candidates: int) -> Bools:
        return np.isin(np.arange(candidates), [j for columns in self.groups for j in columns])

    def along(self, line: Line, s: Floats, rng: Rng) -> tuple[Bools, Floats]:
        if self.groups or self.condition or self.rows_recur:
            return super().along(line, s, rng)
        return np.ones(len(s), dtype=bool), s


@dataclass(frozen=True)
class EachTerm(Event):
    """An event that asks, on each line, only that its term is selected and keeps its model.

    Attributes:
        columns: The positions among the candidates of each column or term, by name. A kept one has
            no entry.
        conditions: The condition under which each keeps its model, by name. There is none if its
            model does not depend on the selection.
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
    """An event that records in `has_changed` whether any response has made another choice.

    That shows whether the selector uses y at all. `threading.Event` is only a flag that threads can
    share, and is no selection event.
    """

    has_changed: threading.Event = field(default_factory=threading.Event)

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        same = super().occurs(Y, rng)
        # A constant response may be turned down without asking the selector, so it does not count.
        if not self.has_changed.is_set() and np.ptp(Y[~same], axis=1).any():
            self.has_changed.set()
        return same

    def ever_changes(self, data: Data, rng: Rng) -> bool:
        """Return whether any response is known to change the choice.

        If none has yet, try the values of y shuffled, so that they have no signal, and sorted along
        single columns of X, so that they have a strong one.
        """
        X = data.X.matrix
        y = data.y
        columns = rng.permutation(X.shape[1])[:SHUFFLES]
        shuffled = [rng.permutation(y) for _ in range(SHUFFLES)]
        aligned = [np.sort(y)[np.argsort(np.argsort(X[:, j]))] for j in columns]
        for response in shuffled + aligned:
            if not self.has_changed.is_set():
                with suppress(FlowcarveError):  # a fit may fail on so strong a signal
                    self.occurs(response[None], rng)
        return self.has_changed.is_set()
