"""What the residuals of a Gaussian response say about its noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, less_mean, standardise, with_intercept
from flowcarve.errors import FlowcarveError
from flowcarve.solvers.base import Penalty

LEAST_FREEDOM = 5
SCALED_LASSO_ROUNDS = 30
MOST_VALUES = 5_000_000  # beyond this, some of the rows are enough to judge the variances by
CLEARLY = 0.001  # the level, over all columns together, at which variances are called unequal


@dataclass(frozen=True)
class Residuals:
    """Of least squares. `basis` is orthonormal, and spans the columns and any intercept."""

    y: Floats
    basis: Floats

    @classmethod
    def of(cls, Z: Floats, y: Floats, intercept: bool) -> "Residuals":
        left, values, _ = np.linalg.svd(standardise(Z, intercept), full_matrices=False)
        basis = with_intercept(left[:, values > 1e-11 * values.max(initial=0)], intercept)
        return cls(less_mean(y, intercept), basis / np.linalg.norm(basis, axis=0))

    @cached_property
    def values(self) -> Floats:
        return self.y - self.basis @ (self.basis.T @ self.y)

    @cached_property
    def leverages(self) -> Floats:
        return (self.basis**2).sum(axis=1)

    @property
    def freedom(self) -> int:
        return len(self.y) - self.basis.shape[1]

    @property
    def sigma(self) -> float:
        return float(np.linalg.norm(self.values) / np.sqrt(self.freedom))


def scaled_lasso(X: Floats, y: Floats, intercept: bool) -> Ints:
    """The columns with clear effects (Sun and Zhang, 2012).

    The penalty is sigma sqrt(2 log(p) / n), which noise alone seldom passes, and sigma is in turn
    the size of that lasso's residuals. It starts from the whole spread of y and only falls.
    """
    from flowcarve.solvers.lasso_squared import squared_solver  # numba is slow to import

    X, y = standardise(X, intercept), less_mean(y, intercept)
    n, p = X.shape
    if n - intercept < 2 * LEAST_FREEDOM:
        raise FlowcarveError(
            f"sigma cannot be estimated from {n} rows and {p} predictors. Give sigma, from outside "
            "these data."
        )
    solver = squared_solver(X, None, intercept, Penalty(X[:, :0]))
    sigma, chosen = y.std() if intercept else np.sqrt(y @ y / n), np.empty(0, dtype=int)
    for _ in range(SCALED_LASSO_ROUNDS):
        alpha = np.array([sigma * np.sqrt(2 * np.log(p) / n)])
        beta = solver.coefficients(y[None], solver.scores(y[None]), alpha)[0]
        if np.count_nonzero(beta) > (n - intercept) / 2:
            break
        before, chosen = sigma, np.flatnonzero(beta)
        sigma = np.linalg.norm(y - X @ beta) / np.sqrt(n)
        if sigma > 0.999 * before:
            break
    return chosen


def variances_differ(residuals: Residuals, Z: Floats) -> bool:
    """Whether the residuals' sizes follow the fit, a column of Z, or the distance from its middle.

    It is Glejser's test on ranks, so heavy tails and outliers do not set it off.
    """
    usable = np.flatnonzero(residuals.leverages < 1 - 1e-8)[:: 1 + Z.size // MOST_VALUES]
    if len(usable) < 2 * LEAST_FREEDOM:
        return False
    sizes = np.abs(residuals.values[usable]) / np.sqrt(1 - residuals.leverages[usable])
    ranks = standardise(np.argsort(np.argsort(sizes))[:, None].astype(float))[:, 0]
    columns = np.column_stack([(residuals.y - residuals.values)[usable], Z[usable]])
    suspects = np.hstack([columns, np.abs(columns - np.median(columns, axis=0))])
    largest = np.abs(ranks @ standardise(suspects)).max() / np.sqrt(len(ranks))
    return bool(2 * special.ndtr(-largest) * suspects.shape[1] < CLEARLY)
