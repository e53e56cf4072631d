"""The lasso as a selector: the columns whose coefficients are not 0, at a penalty that it may tune.

`selection.lasso` states the objective. The solver's `strengths` are absolute values, or in a group
lasso each group's root mean square.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.selection.base import ColumnSelector, Cost
from flowcarve.solvers.base import FollowsLines, LassoSolver

COSTLY_PRECISION = 1e-7  # in standard errors, of a boundary that takes many cross-validations
CRITERION_SHARES = np.geomspace(1, 1e-3, 50)  # the penalties that AIC or BIC chooses among
STATE_SIZE = 200_000  # responses times columns in one pass, which bounds the memory


@dataclass(frozen=True)
class Batch:
    """A batch of responses, with what the lasso needs for each.

    Attributes:
        Y: The responses, of shape (batch, n).
        scores: Minus the gradient of the summed loss at the empty model, of shape (batch, p).
        alphas: The decreasing penalties to try, of shape (batch, m).
    """

    Y: Floats
    scores: Floats
    alphas: Floats

    def __getitem__(self, rows: slice | Bools) -> "Batch":
        return Batch(self.Y[rows], self.scores[rows], self.alphas[rows])


def within_one_error(losses: Floats) -> Ints:
    """Return the index of the first alpha whose loss is within a standard error of the least.

    `losses` has the shape (batch, folds, alphas).
    """
    means = losses.mean(axis=1)
    at_best = losses[np.arange(len(means)), :, means.argmin(axis=1)]
    limit = means.min(axis=1) + at_best.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])
    return (means <= limit[:, None]).argmax(axis=1)


class LassoSupport(ColumnSelector):
    """The lasso's selector. A choice marks the non-zero coefficients, with their signs if `signs`.

    `alphas` are decreasing multipliers of |beta|_1. If there are several, cross-validation takes
    one, by the one-standard-error rule if `one_error`. If `relative`, they are shares of each
    response's own smallest alpha that selects nothing.
    """

    def __init__(
        self,
        candidates: Design,
        solver: LassoSolver,
        alphas: Floats,
        *,
        relative: bool = False,
        one_error: bool = False,
        signs: bool = False,
    ) -> None:
        X = candidates.matrix
        super().__init__(X, candidates.names, candidates.terms)
        self.solver = solver
        self.alphas = alphas
        self.tuned = len(alphas) > 1
        self.relative = relative
        self.one_error = one_error
        self.signs = signs
        precision = COSTLY_PRECISION if solver.costly and self.tuned else 0.0
        self.cost = Cost(batch_size=solver.at_once, is_slow=solver.costly, precision=precision)
        # The solver zeroes a column that adds nothing, such as a constant. That is no candidate.
        self.norms = (self.solver.X**2).mean(axis=0)
        if not self.norms.all():
            self.candidates = candidates.part(np.flatnonzero(self.norms))
        # The number of responses in one pass is a multiple of 64, from 64 to 1,024.
        size = len(X) if isinstance(solver, FollowsLines) else X.shape[1]
        self.chunk = int(np.clip(STATE_SIZE // size // 64, 1, 16)) * 64

    def batch(self, Y: Floats) -> Batch:
        """Return the responses together with their scores and their penalties."""
        scores = self.solver.scores(Y)
        top = np.ones((len(Y), 1))
        if self.relative:
            top = self.solver.strengths(scores).max(axis=1, keepdims=True) / Y.shape[1]
        return Batch(Y, scores, top * self.alphas)

    def penalty_index(self, batch: Batch, wanted: int = -1) -> Ints:
        """Return the index of the penalty that cross-validation chooses for each response.

        If an index is `wanted`, the solver may stop early, and the answer shows only whether it is
        that index. The default of -1 wants none.
        """
        if not self.tuned:
            return np.zeros(len(batch.Y), dtype=int)
        if self.one_error:
            losses = self.solver.losses
            return self.in_chunks(batch, lambda b: within_one_error(losses(b.Y, b.alphas)))
        return self.in_chunks(batch, lambda part: self.solver.best(part.Y, part.alphas, wanted))

    def support(self, batch: Batch, index: Ints) -> Ints:
        """Return each response's choice at the penalty with its `index`."""
        signs = self.signed_support(batch, index)
        return signs if self.signs else np.abs(signs)

    def signed_support(self, batch: Batch, index: Ints) -> Ints:
        """Return the signs of each response's coefficients, at the penalty with its `index`."""
        alpha = batch.alphas[np.arange(len(index)), index]
        beta = self.solver.coefficients(batch.Y, batch.scores, alpha)
        active = self._is_active(beta, alpha)
        if self.relative:  # the first alpha selects nothing, whatever the solver's tolerance
            active[index == 0] = False
        return np.asarray(active * np.sign(beta), dtype=np.int8)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self._choices(self.batch(Y))

    def members(self, choices: Ints) -> Bools:
        return choices[..., self.norms > 0] != 0

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Return a mask of the rows of `Y` that select `choice`.

        If the solver is slow, only the responses that select just these columns at some alpha are
        cross-validated. `on_path` finds them, but not for an elastic net or a group lasso.
        """
        is_plain = not self.solver.ridge and self.solver.groups is None
        if not (is_plain and self.cost.is_slow and self.tuned and choice.any()):
            return super().matches(Y, choice, rng)
        batch = self.batch(Y)
        on_path = self.solver.on_path
        same = self.in_chunks(batch, lambda b: on_path(b.Y, b.scores, b.alphas, choice != 0))
        if same.any():
            same[same] = (self._choices(batch[same]) == choice).all(axis=1)
        return same

    def _is_active(self, beta: Floats, alphas: Floats) -> Bools:
        """Return a mask of the coefficients that are not 0. `alphas` has each fit's penalty."""
        # What is left below this is the solver's rounding, as on one of two duplicate columns.
        return self.solver.strengths(beta) * self.norms > 1e-9 * alphas[..., None]

    def _choices(self, batch: Batch) -> Ints:
        return self.support(batch, self.penalty_index(batch))

    def in_chunks(self, batch: Batch, work: Callable[[Batch], np.ndarray]) -> np.ndarray:
        """Return the results of `work` for the batch, computed in chunks to bound the memory."""
        starts = range(0, len(batch.Y), self.chunk)
        return np.concatenate([work(batch[start : start + self.chunk]) for start in starts])


class ByCriterion(LassoSupport):
    """The selector of `LassoIC`.

    It takes the penalty with the least residual sum of squares, plus `cost` for each column that is
    in the model (Zou, Hastie and Tibshirani, 2007).
    """

    def __init__(self, candidates: Design, solver: LassoSolver, cost: float) -> None:
        super().__init__(candidates, solver, CRITERION_SHARES, relative=True)
        self.cost_a_column = cost
        self.gram = solver.X.T @ solver.X

    def _choices(self, batch: Batch) -> Ints:
        return self.in_chunks(batch, self._best_supports)

    def _best_supports(self, batch: Batch) -> Ints:
        beta = self.solver.path(batch.scores, batch.alphas)
        # This is the residual sum of squares, less that of the empty model.
        errors = (beta * (beta @ self.gram - 2 * batch.scores[:, None])).sum(axis=2)
        is_active = self._is_active(beta, batch.alphas)
        is_active[:, 0] = False  # the first alpha selects nothing, whatever the solver's tolerance
        best = (errors + self.cost_a_column * is_active.sum(axis=2)).argmin(axis=1)
        return is_active[np.arange(len(best)), best].astype(np.int8)
