"""The lasso with squared loss for a batch of responses, on all rows or across folds.

It minimises |y - X beta|^2 / 2n + alpha * |beta|_1, as scikit-learn's `Lasso` does.
`squared_solver` chooses among three solvers:

- `GramSolver` works from X'X. With few columns and no ridge it follows the exact, piecewise linear
  path (the homotopy). Otherwise it uses coordinate descent.
- `GroupSolver` also works from X'X, and penalises groups of columns.
- `WideSolver` works from X itself, when there are more columns than rows.

Y has shape (batch, n), with a response in each row, and `alphas` has m decreasing penalties for
each. `scores` is X'y. The kernels sum the loss over the rows, so their penalty is alpha times the
number of rows. `solvers.base.LassoSolver` describes the public methods.

A fit's mean error on a fold's test rows is the empty model's, plus beta' test_gram beta - beta'
targets. There `test_gram` is X'X and `targets` is 2 X'y, both on the test rows and over the fold's
divisor. These are not the targets of inference.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, project_out, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.solvers import lasso_wide
from flowcarve.solvers.base import LassoSolver, Penalty, RestrictedFit
from flowcarve.solvers.folds import Folds, estimable_directions, pooled
from flowcarve.solvers.kernels import homotopy
from flowcarve.solvers.kernels.descent import gram_descent, path_losses
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.packs import LANES
from flowcarve.solvers.kernels.quadratic import quadratic_paths

FOLD_TOLERANCE = 1e-3  # for a fit that serves only to choose the penalty
FINAL_TOLERANCE = 1e-8  # for a fit to all rows
MOST_FOR_HOMOTOPY = 80  # columns
MOST_FOR_ELASTIC = 2_000  # columns of an elastic net or a group lasso
MOST_CHEAP_COLUMNS = 30  # with more, a solver counts as `costly`


def _refit_matrix(held: Floats) -> Floats:
    """Return one of `GramSolver.refits`, from the test rows of an orthonormal basis.

    With H for those rows, the training rows have the Gram matrix I - H'H. If v is orthogonal to the
    basis, its products with the basis over the training rows are -H' v[test]. So the matrix is -(I
    - H'H)^-1 H'.
    """
    values, vectors = estimable_directions(np.eye(held.shape[1]) - held.T @ held)
    return -(vectors / values) @ (held @ vectors).T


def squared_solver(
    X: Floats, folds: Folds | None, intercept: bool, penalty: Penalty
) -> LassoSolver:
    """Return the solver that suits this penalty and the shape of X."""
    n, p = X.shape
    tests = folds.tests(n) if folds else []
    if (penalty.ridge or penalty.groups is not None) and p > MOST_FOR_ELASTIC:
        kind = "elastic net" if penalty.ridge else "group lasso"
        raise FlowcarveError(
            f"The {kind} takes {MOST_FOR_ELASTIC:,} columns; X has {p:,}. Use fewer columns."
        )
    if penalty.groups is not None:
        return GroupSolver(X, tests, intercept, penalty)
    if p > max(n, MOST_FOR_HOMOTOPY) and not penalty.ridge:
        return WideSolver(X, tests, intercept, penalty)
    return GramSolver(X, tests, intercept, penalty)


class SquaredSolver(LassoSolver):
    """The base of the squared-loss solvers, which fits the unpenalised columns first.

    In cross-validation, those columns are fitted again on each fold's training rows.

    Attributes:
        tests: The test rows of each fold.
        fixed: An orthonormal basis of the unpenalised columns.
    """

    slack = 1 + 1e-6

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool, penalty: Penalty) -> None:
        self.X = penalty.penalised(X, intercept)
        self.tests = tests
        self.ridge = penalty.ridge
        self.fixed = with_intercept(penalty.kept, intercept) / np.sqrt(len(X))
        self.costly = X.shape[1] > MOST_CHEAP_COLUMNS
        self.whitening = penalty.whitening
        # These are the square roots of the rows' weights, or None for plain least squares.
        roots = penalty.whitening.roots
        sizes = [len(test) if roots is None else roots[test] @ roots[test] for test in tests]
        self.sizes_of_tests = np.array(sizes, dtype=float)
        self.rows = len(X) - self.sizes_of_tests  # the weight of each fold's training rows
        # Divided by these, the folds' summed errors add up to a multiple of their weighted mean.
        self.divisors = self.sizes_of_tests if roots is None else np.ones(len(tests))
        self._crosses: dict[bytes, Floats] = {}  # X_support' X, for each support asked about

    def _rest(self, Y: Floats) -> Floats:
        """Return the responses' residuals on all that is not penalised, with shape (n, batch)."""
        return project_out(self.whitening.rest(Y.T), self.fixed)

    def _pooled(self, losses: Floats) -> Floats:
        """Return the folds' losses on the scale of a mean for each row.

        Without weights they are that already. With weights they arrive as totals, and `pooled`
        turns them into losses whose plain mean and variance allow for each fold's weight.
        """
        if self.whitening.is_plain:
            return losses
        return pooled(losses, self.sizes_of_tests[None, :, None])

    def _restricted_path(
        self, Y: Floats, scores: Floats, alphas: Floats, support: Bools
    ) -> Iterator[RestrictedFit]:
        key = support.tobytes()
        if key not in self._crosses:
            self._crosses[key] = self.X[:, support].T @ self.X
        cross = self._crosses[key]

        def gradient(beta: Floats, rows: Bools) -> Floats:
            return scores[rows] - beta[rows] @ cross

        gram = cross[:, support].copy()
        support_scores = scores[:, support].copy()
        path = homotopy.coefficients(gram, support_scores, alphas * len(self.X))
        for beta in path.transpose(1, 0, 2):
            yield beta, partial(gradient, beta)


class GramSolver(SquaredSolver):
    """A solver that uses Gram matrices, so that the cost of a fit does not grow with the rows.

    Attributes:
        refits: A matrix for each fold. If v is orthogonal to `fixed` over all rows, then its
            coefficients on `fixed` over the training rows of fold f are `refits[f] @ v[tests[f]]`.
    """

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool, penalty: Penalty) -> None:
        super().__init__(X, tests, intercept, penalty)
        self.gram = self.X.T @ self.X
        self.sizes = np.ones(X.shape[1], dtype=np.int64)  # of each column's group
        self.few = X.shape[1] <= MOST_FOR_HOMOTOPY and not self.ridge  # whether to use the homotopy
        if self.costly:
            self.at_once = LANES
        self.refits = [_refit_matrix(self.fixed[test]) for test in tests]
        self.parts = [self._adjusted(self.X, fold, test) for fold, test in enumerate(tests)]
        # For each fold, `parts` has X's test rows less their fit on `fixed`, `taken` has the
        # coefficients of that fit, and `overlaps` has the inner products of `fixed` with the part.
        self.taken = [refit @ self.X[test] for refit, test in zip(self.refits, tests, strict=True)]
        self.overlaps = [self.fixed[t].T @ part for t, part in zip(tests, self.parts, strict=True)]
        grams = []
        test_grams = []
        for part, test, divisor in zip(self.parts, tests, self.divisors, strict=True):
            # This is X'X on the training rows, after `fixed` is fitted to those rows. A column of
            # which that leaves only rounding error is set to 0, so that it never enters.
            gram = self.gram - part.T @ self.X[test]
            varies = gram.diagonal() > 1e-10 * self.gram.diagonal()
            grams.append((gram + gram.T) / 2 * np.outer(varies, varies))
            test_grams.append(part.T @ part / divisor)
        self.grams = np.array(grams)
        self.test_grams = np.array(test_grams)

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        if self.few:
            return homotopy.coefficients(self.gram, scores, alpha[:, None] * len(self.X))[:, 0]
        penalties = to_lanes(alpha[:, None] * len(self.X), np.float64)[:, 0]
        lanes = to_lanes(scores, np.float64)
        betas = gram_descent(self.gram, lanes, penalties, self.ridge, FINAL_TOLERANCE)
        return from_lanes(betas, len(Y))

    def path(self, scores: Floats, alphas: Floats) -> Floats:
        if self.few:
            return homotopy.coefficients(self.gram, scores, alphas * len(self.X))
        return self._paths(self.gram, scores, alphas * len(self.X), FOLD_TOLERANCE)

    def _paths(self, gram: Floats, scores: Floats, penalties: Floats, tolerance: float) -> Floats:
        """Return the coefficients at each penalty, with shape (batch, penalties, p)."""
        scores = np.ascontiguousarray(scores)
        penalties = np.ascontiguousarray(penalties)
        return quadratic_paths(gram, self.sizes, scores, penalties, float(self.ridge), tolerance)

    def best(self, Y: Floats, alphas: Floats, wanted: int = -1) -> Ints:
        if not self.few:
            return super().best(Y, alphas)
        scores, targets = self._fold_scores(self._rest(Y).T)
        return homotopy.best_penalties(
            self.grams, self.test_grams, self.rows, scores, targets, alphas, wanted
        )

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        V = self._rest(Y)
        scores, targets = self._fold_scores(V.T)
        error_change = self._by_homotopy if self.few else self._by_descent
        losses = []
        for f, test in enumerate(self.tests):
            empty = (self._adjusted(V, f, test) ** 2).sum(axis=0) / self.divisors[f]
            change = error_change(f, scores[:, f].copy(), targets[:, f], alphas)
            losses.append(empty[:, None] + change)
        return self._pooled(np.stack(losses, axis=1))

    def _by_homotopy(self, fold: int, scores: Floats, targets: Floats, alphas: Floats) -> Floats:
        """Return the fold's test error at each alpha, less that of the empty model."""
        beta = homotopy.coefficients(self.grams[fold], scores, alphas * self.rows[fold])
        return self._error_change(fold, beta, targets)

    def _error_change(self, fold: int, beta: Floats, targets: Floats) -> Floats:
        """Return the fold's test error at the coefficients `beta`, less that at 0."""
        return (beta * (beta @ self.test_grams[fold] - targets[:, None])).sum(axis=2)

    def _by_descent(self, fold: int, scores: Floats, targets: Floats, alphas: Floats) -> Floats:
        """Return the fold's test error at each alpha, less the empty model's, by descent.

        It uses single precision, which is twice as fast, and far finer than the folds' tolerance.
        """
        unit = alphas[:, :1]  # each response is rescaled by its largest alpha
        rows = self.rows[fold]
        # `to_lanes` regroups the responses into the kernel's packs, and `from_lanes` undoes that.
        gradient, target = (to_lanes(a / unit, np.float32) for a in (scores, targets))
        gram, test_gram = (g[fold].astype(np.float32) for g in (self.grams, self.test_grams))
        penalties = to_lanes(rows * alphas / unit, np.float32)
        ridges = to_lanes(rows * alphas * self.ridge, np.float32)
        losses = path_losses(gram, test_gram, gradient, target, penalties, ridges, FOLD_TOLERANCE)
        return from_lanes(losses, len(alphas)) * unit**2

    def _adjusted(self, V: Floats, fold: int, rows: Ints) -> Floats:
        """Return these rows of V, less the fold's fit of the unpenalised columns."""
        return V[rows] - self.fixed[rows] @ (self.refits[fold] @ V[self.tests[fold]])

    def _fold_scores(self, Y: Floats) -> tuple[Floats, Floats]:
        """Return X'y on each fold's training rows, and the fold's `targets`.

        Both have shape (batch, folds, p). The responses must be orthogonal to `fixed`.
        """
        scores, targets = np.empty((2, len(Y), len(self.tests), self.X.shape[1]))
        # The training rows' X'y is that of all rows, which builds up in `whole`, less `held`.
        whole = np.zeros_like(scores[:, 0])
        for f, (part, test) in enumerate(zip(self.parts, self.tests, strict=True)):
            y = Y[:, test]
            held = y @ part
            level = y @ self.refits[f].T  # y's coefficients on `fixed`, over the training rows
            scores[:, f] = -held
            targets[:, f] = (held - level @ self.overlaps[f]) * (2 / self.divisors[f])
            whole += held + (y @ self.fixed[test]) @ self.taken[f]  # y @ X[test], in less time
        scores += whole[:, None]
        return scores, targets


class GroupSolver(GramSolver):
    """A solver for the group lasso, in which a group's columns enter or leave together."""

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool, penalty: Penalty) -> None:
        super().__init__(X, tests, intercept, penalty)
        assert penalty.groups is not None
        self.groups = penalty.groups
        self.sizes = np.repeat(penalty.groups, penalty.groups)
        self.few = False
        self.costly = True
        self.at_once = 1

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        return self._paths(self.gram, scores, alpha[:, None] * len(self.X), FINAL_TOLERANCE)[:, 0]

    def _by_descent(self, fold: int, scores: Floats, targets: Floats, alphas: Floats) -> Floats:
        beta = self._paths(self.grams[fold], scores, alphas * self.rows[fold], FOLD_TOLERANCE)
        return self._error_change(fold, beta, targets)


class WideSolver(SquaredSolver):
    """A solver for more columns than rows, where a Gram matrix would be larger than X."""

    at_once = 32

    def __init__(self, X: Floats, tests: list[Ints], intercept: bool, penalty: Penalty) -> None:
        super().__init__(X, tests, intercept, penalty)
        self.columns = lasso_wide.columns_of(self.X)
        self.folds = lasso_wide.splits_of(self.fixed, tests, self.rows)
        self.whole = lasso_wide.splits_of(self.fixed, [np.arange(0)], np.array([len(X)]))

    def coefficients(self, Y: Floats, scores: Floats, alpha: Floats) -> Floats:
        betas = lasso_wide.coefficients(self.columns, self.whole, self._rest(Y).T, alpha[:, None])
        return betas[:, 0, : self.X.shape[1]]

    def losses(self, Y: Floats, alphas: Floats) -> Floats:
        return self.wanted_losses(Y, alphas, np.ones(alphas.shape, dtype=bool))

    def largest_scores(self, Y: Floats) -> Floats:
        return lasso_wide.largest_scores(self.columns, Y)

    def wanted_supports(self, Y: Floats, alphas: Floats, is_wanted: Bools) -> Ints:
        return lasso_wide.supports(self.columns, self.whole, self._rest(Y).T, alphas, is_wanted)

    def wanted_losses(self, Y: Floats, alphas: Floats, is_wanted: Bools) -> Floats:
        V = self._rest(Y).T
        errors = lasso_wide.held_out_errors(self.columns, self.folds, V, alphas, is_wanted)
        return self._pooled(errors.swapaxes(0, 1) / self.divisors[:, None])
