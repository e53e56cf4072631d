"""The degree of a polynomial, chosen by sequential tests."""

import numpy as np
from scipy import special

from flowcarve.arrays import Floats, Ints, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.selection.base import Design, Selector
from flowcarve.selection.validation import with_intercept


class Degree(Selector):
    """Raise the degree while the next term's test has p < `alpha`.

    Gaussian: F-tests against the residual variance of the largest model, as `anova_lm` does.
    Binomial: likelihood-ratio tests.
    """

    def __init__(
        self,
        x: Floats,
        most: int = 4,
        alpha: float = 0.05,
        *,
        family: str = "gaussian",
        intercept: bool = True,
        name: str = "x",
    ) -> None:
        if len(np.unique(x)) <= most or len(x) <= most + 1:
            raise FlowcarveError(f"{name} has too few distinct values or rows for degree {most}.")
        self.name, self.family, self.intercept = name, family, intercept
        self.powers = x[:, None] ** np.arange(1, most + 1)
        z = x - x.mean() if intercept else x  # the same nested spaces, better conditioned
        powers = (z / np.abs(z).max())[:, None] ** np.arange(1, most + 1)
        self.basis = np.linalg.qr(with_intercept(powers, intercept))[0]
        self.freedom = len(x) - self.basis.shape[1]
        self.cut = (
            special.fdtri(1, self.freedom, 1 - alpha)
            if family == "gaussian"
            else special.chdtri(1, alpha)
        )

    def statistics(self, Y: Floats) -> Floats:
        """The test statistic of each degree from 1, shape (batch, most)."""
        if self.family != "gaussian":
            return self._deviance_drops(Y)
        scores = Y @ self.basis
        residual = Y - scores @ self.basis.T
        variance = np.einsum("bn,bn->b", residual, residual) / self.freedom
        return np.asarray(scores[:, int(self.intercept) :] ** 2 / variance[:, None])

    def select(self, Y: Floats, rng: Rng) -> Ints:
        passed = np.logical_and.accumulate(self.statistics(Y) > self.cut, axis=1)
        return np.asarray(passed.sum(axis=1, keepdims=True))

    def design(self, choice: Ints) -> Design:
        names = tuple(f"{self.name}^{k}" if k > 1 else self.name for k in range(1, choice[0] + 1))
        return Design(self.powers[:, : choice[0]], names)

    def largest(self, choice: Ints) -> Floats:
        return np.asarray(self.basis[:, int(self.intercept) :])

    def _deviance_drops(self, Y: Floats) -> Floats:
        from flowcarve.selection.lanes import LANES, from_lanes, to_lanes
        from flowcarve.selection.newton import nested_losses, shared_features

        n, d = self.basis.shape
        Z, pairs = shared_features(np.sqrt(n) * self.basis)
        rows, ridge = np.ones((n, LANES), np.float32), np.zeros(d, np.float32)
        sizes = np.arange(int(self.intercept), d + 1)
        losses = [
            nested_losses(Z, pairs, y, rows, rows, sizes, ridge, False)
            for y in to_lanes(Y, np.float32)
        ]
        return np.asarray(-2 * np.diff(from_lanes(np.stack(losses), len(Y)), axis=1))
