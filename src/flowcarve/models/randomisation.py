"""The noise W that is added to y for the selector, and the line through y + W.

A target's line is the set of responses that differ only in its estimate, and the line's pace is the
change in y for one standard error. Hold all of y and of W fixed, but for one component of each
along that line. The randomised response y + W then moves along one straight line, so one scan of
the selector serves every value of both.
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
    """The noise W = `size * root @ draws`, which is added to y before selection.

    Attributes:
        root: A square root of a covariance of y. A sparse root has orthogonal columns. With any
            other, the model's `draws_for` must find the draws that move y along a line.
        size: The square root of the share of that covariance that W has.
        draws: Standard normal draws, one for each column of `root`.
    """

    root: Spread
    size: float
    draws: Floats

    @classmethod
    def drawn(cls, root: Spread, share: float, rng: Rng) -> "Randomisation":
        """Return a new draw of noise that has this share of the covariance `root @ root.T`."""
        return cls(root, float(np.sqrt(share)), rng.standard_normal(root.shape[1]))

    @cached_property
    def values(self) -> Floats:
        """The noise W itself."""
        return self.size * (self.root @ self.draws)

    def seen(self, line: Line) -> "RandomisedLine":
        """Return the line of the randomised response y + W that goes with this line of y.

        It is right whether or not W's covariance is a multiple of y's.

        Let d be the draws that make W equal to the pace. W's position along the line is then
        d'draws / |d|^2, which has the standard deviation 1 / |d|.
        """
        steps = np.clip([-TANGENT, TANGENT], *line.ends)
        # A line may be curved in y, so its pace is measured by a difference about the observed y.
        before, after = line.responses(steps, stream("pace"))[0]
        pace = (after - before) / np.ptp(steps)
        if sparse.issparse(self.root):
            draws_a_step = self.root.T @ pace / self._squares
        else:
            draws_a_step = line.model.draws_for(line, pace)
        draws_a_step = draws_a_step / self.size
        sd = float(1 / np.linalg.norm(draws_a_step))
        offset = float(draws_a_step @ self.draws) * sd**2
        # The position of y + W, measured from the mean position at the target's null value.
        estimate = offset - line.centre(line.shift(0.0))
        error = float(np.hypot(1, sd))
        return RandomisedLine(
            model=line.model,
            target=line.target,
            direction=line.direction,
            estimate=estimate,
            error=error,
            unrandomised=line,
            noise=self.values,
            pace=pace,
            offset=offset,
            sd=sd,
            degrees_of_freedom=line.degrees_of_freedom,
        )

    @cached_property
    def _squares(self) -> Floats:
        """The squared lengths of a sparse root's columns, with infinity in place of 0."""
        squares = self.root.power(2).sum(axis=0)
        return np.where(squares > 0, squares, np.inf)


@dataclass(frozen=True, eq=False)
class RandomisedLine(Line):
    """The line of the randomised response y + W.

    Its positions are in its own standard errors, each of which is `error` of those of y's line.
    `pace`, `offset` and `sd` use the standard errors of y's line.

    Attributes:
        unrandomised: The line of y.
        noise: The whole of W, in the units of y.
        pace: The change in y for one standard error.
        offset: The observed value of W along the line.
        sd: The standard deviation of W along the line.
    """

    unrandomised: Line
    noise: Floats
    pace: Floats
    offset: float
    sd: float

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of the scan, which are well past the estimate and the null.

        Further out, a fit may be infinite.
        """
        line = self.unrandomised
        margin = 2 + 2 * self.sd
        low, high = line.ends
        null = line.centre(line.shift(0.0))
        low = min(low, -margin, null - margin)
        high = max(high, margin, null + margin)
        return low / self.error, high / self.error

    def responses(self, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Return the randomised responses at the positions `s`, and those positions.

        W can carry a response past the end of the line of y. It then goes straight on.
        """
        moves = self.error * s
        inside = moves.clip(*self.unrandomised.ends)
        Y = self.unrandomised.responses(inside, rng)[0] + self.noise
        if (inside == moves).all():
            return Y, s
        return Y + np.outer(moves - inside, self.pace), s

    def sums(self, s: Floats) -> Floats:
        """Return the position of y on its own line plus that of W, at the positions `s`."""
        return self.offset + self.error * s
