"""The lasso, at a fixed penalty or with the penalty chosen by cross-validation."""

import numpy as np
from scipy import special

from flowcarve.arrays import Bools, Floats, Ints, Rng, standardise
from flowcarve.selection import homotopy
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.folds import StratifiedFolds, plain_folds
from flowcarve.selection.paths import MOST_FOR_HOMOTOPY, GramSolver, LogisticSolver, WideSolver

STATE_SIZE = 200_000  # responses times columns in one pass, which bounds the memory


class LassoSupport(ColumnSelector):
    """The non-zero coefficients, and their signs if `signs`.

    `alphas` is scikit-learn's alpha, in decreasing order; one value means no cross-validation.
    If `relative`, they are shares of each response's own smallest alpha that selects nothing.
    """

    def __init__(
        self,
        X: Floats,
        alphas: Floats,
        names: tuple[str, ...] | None = None,
        *,
        relative: bool = False,
        folds: int = 10,
        shuffle: int | None = None,
        signs: bool = False,
        family: str = "gaussian",
        intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        super().__init__(X, names)
        self.alphas, self.relative, self.signs = alphas, relative, signs
        n, p = X.shape
        X = standardise(X, intercept) if standardize else X
        tests = plain_folds(n, folds, shuffle) if len(alphas) > 1 else []
        self.solver: GramSolver | WideSolver | LogisticSolver
        if family == "binomial":
            self.solver = LogisticSolver(X, StratifiedFolds(n, folds, shuffle), intercept)
        elif p > max(n, MOST_FOR_HOMOTOPY):
            self.solver, self.at_once = WideSolver(X, tests, intercept), 1
        else:
            self.solver = GramSolver(X, tests, intercept)
        self.costly = family == "binomial" or p > 30
        # Without an intercept, the empty logistic model predicts one half.
        self.offset = self.solver.X.sum(axis=0) / 2 * (family == "binomial" and not intercept)
        self._crosses: dict[bytes, Floats] = {}
        self.norms = (self.solver.X**2).mean(axis=0)
        self.chunk = int(np.clip(STATE_SIZE // p // 64, 1, 16)) * 64

    def grid(self, Y: Floats) -> Floats:
        top = np.ones((len(Y), 1))
        if self.relative:
            top = np.abs(Y @ self.solver.X - self.offset).max(axis=1, keepdims=True) / Y.shape[1]
        return np.asarray(top * self.alphas)

    def penalty_index(self, Y: Floats, wanted: int = -1) -> Ints:
        if len(self.alphas) == 1:
            return np.zeros(len(Y), dtype=int)
        parts = np.split(Y, range(self.chunk, len(Y), self.chunk))
        return np.concatenate([self.solver.best(part, self.grid(part), wanted) for part in parts])

    def support(self, Y: Floats, index: Ints) -> Ints:
        alpha = self.grid(Y)[np.arange(len(Y)), index]
        beta = self.solver.coefficients(Y, alpha)
        # What is left below this is the solver's rounding, as on the twin of a duplicate column.
        active = np.abs(beta) * self.norms > 1e-9 * alpha[:, None]
        if self.relative:  # the first alpha selects nothing, whatever the solver's tolerance
            active[index == 0] = False
        return np.asarray(active * np.sign(beta) if self.signs else active, dtype=np.int8)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.support(Y, self.penalty_index(Y))

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Cross-validate only the responses that have this support somewhere on their path."""
        kept = np.ones(len(Y), dtype=bool)
        if self.costly and len(self.alphas) > 1 and choice.any():
            parts = np.split(Y, range(self.chunk, len(Y), self.chunk))
            kept = np.concatenate([self._on_path(part, choice != 0) for part in parts])
        if kept.any():
            kept[kept] = super().matches(Y[kept], choice, rng)
        return kept

    def _on_path(self, Y: Floats, support: Bools) -> Bools:
        """Fit the supported columns alone: all must be used, and no other may want to enter."""
        solver, X, grid = self.solver, self.solver.X, self.grid(Y)
        found, bounds = np.zeros(len(Y), dtype=bool), grid * len(X)
        if isinstance(solver, LogisticSolver):
            alone = LogisticSolver(X[:, support], solver.folds, bool(solver.free))
            for m, (beta, eta) in enumerate(alone.path(Y, grid)):
                used = beta.all(axis=1) & ~found
                gradient = (Y[used] - special.expit(eta[used])) @ X
                found[used] = np.abs(gradient).max(axis=1) <= 1.01 * bounds[used, m]
            return found
        scores, cross = Y @ X, self._cross(support.tobytes())
        betas = homotopy.coefficients(cross[:, support].copy(), scores[:, support].copy(), bounds)
        for m, beta in enumerate(betas.transpose(1, 0, 2)):
            used = beta.all(axis=1) & ~found
            gradient = scores[used] - beta[used] @ cross
            found[used] = np.abs(gradient).max(axis=1) <= (1 + 1e-6) * bounds[used, m]
        return found

    def _cross(self, support: bytes) -> Floats:
        if support not in self._crosses:
            self._crosses[support] = (
                self.solver.X[:, np.frombuffer(support, bool)].T @ self.solver.X
            )
        return self._crosses[support]


class LassoPenalty(ColumnSelector):
    """The cross-validated penalty alone: the intractable step in the paper's section 5.2.

    The choice is the penalty's index. If `support` is given, the lasso must also select exactly
    those signs, which is the joint event that the paper's product approximates.
    """

    def __init__(self, lasso: LassoSupport, support: Ints | None = None) -> None:
        super().__init__(lasso.X)
        self.lasso, self.required = lasso, support

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.lasso.penalty_index(Y)[:, None]

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        kept = np.ones(len(Y), dtype=bool)
        if self.required is not None:
            kept = (self.lasso.support(Y, np.full(len(Y), choice[0])) == self.required).all(axis=1)
        if kept.any():
            kept[kept] = self.lasso.penalty_index(Y[kept], int(choice[0])) == choice[0]
        return kept
