"""Cross-validated errors, F-tests and screening by least squares, for a batch of responses.

A batch Y has shape (batch, n), with a response in each row. A design is the matrix of one model's
columns.

Cross-validation needs no refitting. Let Q be an orthonormal basis of a design, and Q_f and y_f the
rows of fold f. The fold has scores s_f = Q_f' y_f, which sum to s over the folds, and the Gram
matrix G_f = Q_f' Q_f. The fit to the other folds is b = (I - G_f)^-1 (s - s_f), and its test error
is |y_f|^2 + b' G_f b - 2 b' s_f.

A `Whitening` holds any weights and absorbed factors, and is plain if there are none. Its `basis`
and `units` weight the columns and remove the factors' effects. Its `rest` removes those effects
from responses, which arrive already weighted. The effects use `absorbed` degrees of freedom.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, less_mean, project_out, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import Whitening
from flowcarve.solvers.folds import Folds


class SquaredError:
    """The cross-validated squared error of several designs, less the part that they share.

    The shared part is |y_f|^2. What remains is a quadratic form in the folds' scores.
    """

    def __init__(self, designs: Sequence[Floats], folds: Folds, whitening: Whitening) -> None:
        self.whitening = whitening
        self.tests = folds.tests(len(designs[0]))
        full_designs = (with_intercept(Z, whitening.intercept) for Z in designs)
        self.bases = [
            np.linalg.qr(Z)[0] if whitening.is_plain else whitening.basis(Z) for Z in full_designs
        ]
        self.grams = [np.stack([Q[t].T @ Q[t] for t in self.tests]) for Q in self.bases]
        # I - G_f is singular if the other folds cannot fit some column, so this is a
        # pseudo-inverse. `True` says that the matrix is symmetric.
        self.inverses = [np.linalg.pinv(np.eye(G.shape[1]) - G, 1e-13, True) for G in self.grams]

    def __call__(self, Y: Floats) -> Floats:
        """Return the folds' mean errors, summed, with shape (batch, designs).

        If the rows are weighted, each fold contributes its total error instead.
        """
        whitening = self.whitening
        is_plain = self.whitening.is_plain
        Y = less_mean(Y, whitening.intercept) if is_plain else whitening.rest(Y.T).T
        parts = [Y[:, test] for test in self.tests]
        shares = 1 / np.array([len(test) if is_plain else 1 for test in self.tests])
        losses = []
        for Q, grams, inverses in zip(self.bases, self.grams, self.inverses, strict=True):
            scores = np.stack([part @ Q[t] for part, t in zip(parts, self.tests, strict=True)])
            beta = (scores.sum(axis=0) - scores) @ inverses
            # In the subscripts, f is a fold, b a response and k a column.
            losses.append(shares @ np.einsum("fbk,fbk->fb", beta, beta @ grams - 2 * scores))
        return np.stack(losses, axis=1)


class FTests:
    """Sequential F-tests of the columns q_k of an orthonormal basis, as in an ANOVA table.

    The statistic is F_k = (q_k' y)^2 / s^2, where s^2 is the largest model's residual variance.

    Here the largest model is the whole basis. A test rejects at level `alpha` if F_k is over `cut`.
    """

    def __init__(self, basis: Floats, whitening: Whitening, alpha: float) -> None:
        self.basis = whitening.basis(basis)
        self.first = int(whitening.intercept)  # the first column that is tested
        self.whitening = whitening
        self.degrees_of_freedom = len(basis) - basis.shape[1] - whitening.absorbed
        if self.degrees_of_freedom < 1:
            raise FlowcarveError(
                "The absorbed effects leave too few rows for these tests. "
                "Absorb fewer effects, or test fewer terms."
            )
        self.cut = float(special.fdtri(1, self.degrees_of_freedom, 1 - alpha))

    def __call__(self, Y: Floats) -> Floats:
        """Return the F statistic of each column but any intercept, with shape (batch, tests)."""
        Y = self.whitening.rest(Y.T).T
        scores = Y @ self.basis
        residual = Y - scores @ self.basis.T
        variance = np.einsum("bn,bn->b", residual, residual) / self.degrees_of_freedom
        return scores[:, self.first :] ** 2 / variance[:, None]


class FScreener:
    """A screener that ranks terms by the F-test of adding each one to the columns `fixed`.

    `fixed` is orthonormal, and X has unit columns that are orthogonal to it. Term t has the columns
    from `starts[t]` up to `starts[t + 1]`.
    """

    def __init__(self, X: Floats, fixed: Floats, starts: Ints, whitening: Whitening) -> None:
        X, self.fixed = whitening.units(X, fixed)
        self.whitening = whitening
        self.starts = starts
        self.sizes = np.diff(starts)
        blocks = np.split(X, starts[1:-1], axis=1)
        self.bases = np.hstack([np.linalg.qr(Z)[0] if Z.shape[1] > 1 else Z for Z in blocks])

    def __call__(self, Y: Floats) -> Floats:
        """Return each term's log p-value, or a number in the same order if all are of one size."""
        # This is the sum of squares that each term explains.
        explained = np.add.reduceat((Y @ self.bases) ** 2, self.starts[:-1], axis=1)
        if not np.ptp(self.sizes):  # all terms have the same number of columns
            return -explained / np.maximum(explained.max(axis=1, keepdims=True), 1e-300)
        from flowcarve.solvers.kernels.steps import log_f_tails  # numba is slow to import

        total = (project_out(self.whitening.rest(Y.T), self.fixed) ** 2).sum(axis=0)
        shares = np.minimum(explained / np.maximum(total[:, None], 1e-300), 1 - 1e-15)
        fitted = self.fixed.shape[1] + self.whitening.absorbed
        degrees_of_freedom = max(len(self.fixed) - fitted, self.sizes.max() + 1)
        # The first argument is log(RSS without the term / RSS with it), for residual sums of
        # squares RSS.
        return log_f_tails(-np.log1p(-shares), self.sizes, float(degrees_of_freedom))
