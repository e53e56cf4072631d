"""Screening by least squares. With nothing kept, it also ranks as the logistic score test does."""

import numpy as np

from flowcarve.core.arrays import Floats, Ints, project_out


class FScreener:
    """A `Screener`: the F-test of each term. The columns are as in `solvers.stepwise`."""

    def __init__(self, X: Floats, fixed: Floats, starts: Ints) -> None:
        self.fixed, self.starts, self.sizes = fixed, starts, np.diff(starts)
        blocks = np.split(X, starts[1:-1], axis=1)
        self.bases = np.hstack([np.linalg.qr(Z)[0] if Z.shape[1] > 1 else Z for Z in blocks])

    def __call__(self, Y: Floats) -> Floats:
        strength = np.add.reduceat((Y @ self.bases) ** 2, self.starts[:-1], axis=1)
        if not np.ptp(self.sizes):
            return -strength / np.maximum(strength.max(axis=1, keepdims=True), 1e-300)
        from flowcarve.kernels.steps import log_f_tails  # numba is slow to import

        total = (project_out(Y.T, self.fixed) ** 2).sum(axis=0)
        shares = np.minimum(strength / np.maximum(total[:, None], 1e-300), 1 - 1e-15)
        freedom = max(len(self.fixed) - self.fixed.shape[1], self.sizes.max() + 1)
        return log_f_tails(-np.log1p(-shares), self.sizes, float(freedom))
