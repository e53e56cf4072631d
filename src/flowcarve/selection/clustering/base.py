"""A clusterer is a selector whose choice is a label for each row."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.selection.base import Selector
from flowcarve.selection.event import Event

NOISE = -1  # the label of a row that is in no cluster


class Clusterer(Selector):
    """Each response is a matrix of this `shape`, flattened."""

    def __init__(self, shape: tuple[int, ...], words: str) -> None:
        self.shape, self.words = shape, words

    @abstractmethod
    def labels(self, Z: Floats) -> Ints:
        """Numbers from 0, in any order."""

    def observed(self, Z: Floats) -> list[object]:
        """Each row's label as it is reported, or None. Here they count from 1, as they appear."""
        first: dict[int, int] = {}
        return [first.setdefault(label, len(first) + 1) for label in self.labels(Z)]

    def event(self, Z: Floats, first: Bools, second: Bools) -> "SamePair":
        """That two of the clusters of Z, given as masks, come out again."""
        return SamePair(self, first + 2 * second)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.array([self.labels(y.reshape(self.shape)) for y in Y])

    def design(self, choice: Ints) -> Design:
        return Design(self.largest(choice))

    def largest(self, choice: Ints) -> Floats:
        return (choice[:, None] == np.unique(choice)).astype(float)


@dataclass(frozen=True)
class SamePair(Event):
    """`choice` is 1 and 2 in two clusters, and 0 elsewhere. Both recur, whatever their labels."""

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        labels, same = self.selector.select(Y, rng), np.ones(len(Y), dtype=bool)
        for members in (self.choice == 1, self.choice == 2):
            own = labels[:, [members.argmax()]]
            same &= ((labels == own) == members).all(axis=1) & (own[:, 0] != NOISE)
        return same
