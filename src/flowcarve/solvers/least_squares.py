"""Cross-validated errors and F-tests of least squares, for a batch of responses.

With Q an orthonormal basis, s_f = Q_f' y_f the scores of fold f and G_f = Q_f' Q_f, the fit to the
other folds is b = (I - G_f)^-1 (s - s_f). Its test error is |y_f|^2 + b' G_f b - 2 b' s_f.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, less_mean, with_intercept
from flowcarve.solvers.folds import Folds, plain_folds


class SquaredError:
    """Mean over folds of the test error of least squares, less the part that all designs share.

    That is a quadratic form in the folds' scores Z_f' y_f, so nothing is refitted.
    """

    def __init__(self, designs: Sequence[Floats], folds: Folds, intercept: bool) -> None:
        self.intercept = intercept
        self.tests = plain_folds(len(designs[0]), folds.count, folds.shuffle)
        self.bases = [np.linalg.qr(with_intercept(Z, intercept))[0] for Z in designs]
        self.grams = [np.stack([Q[t].T @ Q[t] for t in self.tests]) for Q in self.bases]
        self.inverses = [np.linalg.pinv(np.eye(G.shape[1]) - G, 1e-13, True) for G in self.grams]

    def __call__(self, Y: Floats) -> Floats:
        Y = less_mean(Y, self.intercept)
        parts = [Y[:, test] for test in self.tests]
        shares = 1 / np.array([len(test) for test in self.tests])
        losses = []
        for Q, grams, inverses in zip(self.bases, self.grams, self.inverses, strict=True):
            scores = np.stack([part @ Q[t] for part, t in zip(parts, self.tests, strict=True)])
            beta = (scores.sum(axis=0) - scores) @ inverses
            losses.append(shares @ np.einsum("fbk,fbk->fb", beta, beta @ grams - 2 * scores))
        return np.stack(losses, axis=1)


class FTests:
    """F_k = (q_k' y)^2 / s^2, with s^2 the largest model's residual variance, as in `anova_lm`."""

    def __init__(self, basis: Floats, intercept: bool, alpha: float) -> None:
        self.basis, self.first = basis, int(intercept)
        self.freedom = len(basis) - basis.shape[1]
        self.cut = float(special.fdtri(1, self.freedom, 1 - alpha))

    def __call__(self, Y: Floats) -> Floats:
        scores = Y @ self.basis
        residual = Y - scores @ self.basis.T
        variance = np.einsum("bn,bn->b", residual, residual) / self.freedom
        return scores[:, self.first :] ** 2 / variance[:, None]
