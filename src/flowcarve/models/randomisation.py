"""The noise W that is added to y for the selector, and the line through y + W.

Hold all of y and of W fixed, but for one component of each along a target's line. What the
selector sees then moves along one straight line, so one scan serves every value of both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from flowcarve.core.arrays import Floats, Rng, stream
from flowcarve.models.base import Line

TANGENT = 0.1  # standard errors on each side, over which a line's pace is measured

Spread: TypeAlias = sparse.sparray | LinearOperator


@dataclass(frozen=True)
class Randomisation:
    """W = `size` * `root` @ `draws`. The draws are standard normal.

    A sparse root has orthogonal columns. With any other, the model must have `draws_for`.
    """

    root: Spread
    size: float
    draws: Floats

    @classmethod
    def drawn(cls, root: Spread, share: float, rng: Rng) -> "Randomisation":
        """With this share of the covariance root @ root.T."""
        return cls(root, float(np.sqrt(share)), rng.standard_normal(root.shape[1]))

    @cached_property
    def values(self) -> Floats:
        return self.size * (self.root @ self.draws)

    def seen(self, line: Line) -> "RandomisedLine":
        """It is right whether or not W's covariance is a multiple of y's."""
        steps = np.clip([-TANGENT, TANGENT], *line.ends)
        before, after = line.responses(steps, stream("pace"))[0]
        pace = (after - before) / np.ptp(steps)
        if sparse.issparse(self.root):
            draws_a_step = self.root.T @ pace / self._squares
        else:
            draws_a_step = line.model.draws_for(line, pace)
        draws_a_step = draws_a_step / self.size
        sd = float(1 / np.linalg.norm(draws_a_step))
        offset = float(draws_a_step @ self.draws) * sd**2
        estimate = offset - line.centre(line.shift(0.0))
        plain = line.model, line.target, line.direction, estimate, float(np.hypot(1, sd))
        return RandomisedLine(
            *plain, line, self.values, pace, offset, sd, degrees_of_freedom=line.degrees_of_freedom
        )

    @cached_property
    def _squares(self) -> Floats:
        """Of the lengths of root's columns, which are then orthogonal."""
        squares = self.root.power(2).sum(axis=0)
        return np.where(squares > 0, squares, np.inf)


@dataclass(frozen=True, eq=False)
class RandomisedLine(Line):
    """The line of y + W, in its own standard errors: `error` of those of `unrandomised`.

    Along it, W has the standard deviation `sd` and the observed value `offset`, and y moves by
    `pace`, all for one standard error of `unrandomised`.
    """

    unrandomised: Line
    noise: Floats
    pace: Floats
    offset: float
    sd: float

    @property
    def ends(self) -> tuple[float, float]:
        """They are well past the estimate and the null. Further out, a fit may be infinite."""
        line, least = self.unrandomised, 2 + 2 * self.sd
        (low, high), null = line.ends, line.centre(line.shift(0.0))
        low, high = min(low, -least, null - least), max(high, least, null + least)
        return low / self.error, high / self.error

    def responses(self, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """W can carry a response past the end of its own line. It then goes straight on."""
        moves = self.error * s
        inside = moves.clip(*self.unrandomised.ends)
        Y = self.unrandomised.responses(inside, rng)[0] + self.noise
        return Y if (inside == moves).all() else Y + np.outer(moves - inside, self.pace), s

    def sums(self, s: Floats) -> Floats:
        """At these positions, that of y on its own line plus that of W."""
        return self.offset + self.error * s
