"""A cross-validated lasso at each of its penalties, for responses that lie along a line.

A scan uses these to spare most of the cross-validation: see `inference.tuning`. A mask of the
wanted penalties has the shape (batch, penalties).
"""

from functools import partial

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.selection.base import ColumnSelector, Selector, Tuning
from flowcarve.selection.lasso_support import LassoSupport
from flowcarve.solvers.base import FollowsLines, LassoSolver

LEAD = 6  # of the penalties that only lead to others, one in this many is fitted
STRIDES = 9, 3, 1  # between the points of a line that `SeparateFits` fits in each round


class CostlyLasso(LassoSupport):
    """A lasso at the penalty with the least cross-validated loss, whose solver is `costly`.

    Its penalties are these `shares` of the smallest that selects nothing.
    """

    def __init__(self, candidates: Design, solver: LassoSolver, shares: Floats) -> None:
        super().__init__(candidates, solver, shares, relative=True)
        follows_lines = isinstance(solver, FollowsLines)
        on_line = partial(FollowedFits if follows_lines else SeparateFits, self)
        self.tuning = Tuning(len(shares), on_line, follows_lines)

    def as_tuned_for(self, y: Floats) -> Selector:
        return AtPenalty(self, int(self.penalty_index(self.batch(y[None]))[0]))


class SeparateFits:
    """The penalties of a lasso whose solver fits each response by itself."""

    def __init__(self, lasso: LassoSupport, Y: Floats) -> None:
        self.lasso = lasso
        self.Y = Y

    def members(self, is_wanted: Bools) -> tuple[Ints, Bools]:
        members = np.zeros((*is_wanted.T.shape, len(self.lasso.norms)), dtype=bool)
        for index in np.flatnonzero(is_wanted.any(axis=0)):
            rows = is_wanted[:, index]
            members[index, rows] = self._signs(self.Y[rows], int(index)) != 0
        is_used = np.asarray(members.any(axis=(0, 1)))
        return np.flatnonzero(is_used[self.lasso.norms > 0]), members[..., is_used]

    def _signs(self, Y: Floats, index: int) -> Ints:
        """Return the signs of each response's coefficients, at the penalty with this index.

        The responses for which a lasso has given signs form a convex set (Lee, Sun, Sun and Taylor,
        2016). So a point is fitted only if it lies between two whose signs differ. For other losses
        than squared error, that holds only near a fit, and so the points that are always fitted are
        close together.
        """
        signs = np.zeros((len(Y), len(self.lasso.norms)), dtype=np.int8)
        is_known = np.zeros(len(Y), dtype=bool)
        rows = np.arange(len(Y))
        for stride in [1] if len(Y) <= self.lasso.cost.batch_size else STRIDES:
            is_asked = (rows % stride == 0) | (rows == rows[-1])
            new = is_asked & ~is_known
            if new.any():
                batch = self.lasso.batch(Y[new])
                signs[new] = self.lasso.signed_support(batch, np.full(new.sum(), index))
            before = rows - rows % stride
            agree = (signs[before] == signs[np.minimum(before + stride, rows[-1])]).all(axis=1)
            signs[agree & ~is_asked] = signs[before[agree & ~is_asked]]
            is_known = is_asked | agree
        return signs

    def losses(self, is_wanted: Bools) -> Floats:
        (wanted,) = np.nonzero(is_wanted.any(axis=0))
        # A few larger penalties lead down to those, so that each fit starts near its solution.
        leading = np.arange(wanted[0] % LEAD, wanted[0], LEAD)
        grid = np.append(leading, wanted)
        total_losses = self.lasso.solver.total_losses
        batch = self.lasso.batch(self.Y)
        found = self.lasso.in_chunks(batch, lambda part: total_losses(part.Y, part.alphas[:, grid]))
        losses = np.full(is_wanted.shape, np.nan)
        losses[:, wanted] = found[:, len(leading) :]
        return losses


class FollowedFits:
    """The penalties of a lasso whose solver moves its fits along the line."""

    def __init__(self, lasso: LassoSupport, Y: Floats) -> None:
        assert isinstance(lasso.solver, FollowsLines)
        self.solver = lasso.solver
        self.norms = lasso.norms
        self.Y = Y
        self.alphas = np.outer(self.solver.largest_scores(Y) / Y.shape[1], lasso.alphas)

    def members(self, is_wanted: Bools) -> tuple[Ints, Bools]:
        is_wanted = is_wanted & (np.arange(is_wanted.shape[1]) > 0)  # the first selects nothing
        supports = self.solver.wanted_supports(self.Y, self.alphas, is_wanted)
        flat = supports.swapaxes(0, 1).ravel()
        (entries,) = np.nonzero(flat >= 0)
        columns = flat[entries]
        is_used = np.bincount(columns, minlength=len(self.norms)) > 0
        members = np.zeros((*is_wanted.T.shape, is_used.sum()), dtype=bool)
        fits = entries // supports.shape[2]
        places = (np.cumsum(is_used) - 1).take(columns)  # among the columns that are used
        members.reshape(-1)[fits * members.shape[2] + places] = True
        return np.flatnonzero(is_used[self.norms > 0]), members

    def losses(self, is_wanted: Bools) -> Floats:
        return self.solver.wanted_losses(self.Y, self.alphas, is_wanted).sum(axis=1)


class AtPenalty(ColumnSelector):
    """A cross-validated lasso's selector, held at the penalty with this `index`."""

    def __init__(self, lasso: LassoSupport, index: int) -> None:
        self.X = lasso.X
        self.columns = lasso.columns
        self.candidates = lasso.candidates
        self.cost = lasso.cost
        self.lasso = lasso
        self.index = index

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.lasso.support(self.lasso.batch(Y), np.full(len(Y), self.index))

    def members(self, choices: Ints) -> Bools:
        return self.lasso.members(choices)
