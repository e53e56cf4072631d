"""What the residuals of a Gaussian response say about its noise.

They give an estimate of its standard deviation sigma, and tests of whether its variance is the same
in every row. The scaled lasso finds the columns to fit when there are too many for least squares. A
`Whitening` takes any weights and absorbed fixed effects out of the fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, less_mean, project_out, standardise, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import PLAIN, Whitening
from flowcarve.solvers.base import Penalty

FEWEST_DEGREES_OF_FREEDOM = 5
# The rows that a scaled lasso needs, beyond those that the fixed effects take.
FEWEST_ROWS = 2 * FEWEST_DEGREES_OF_FREEDOM
SCALED_LASSO_ROUNDS = 30
MOST_VALUES = 5_000_000  # beyond this, some of the rows are enough to judge the variances by
CLEARLY = 0.001  # the level, over all columns together, at which variances are called unequal
MATERIALLY = 1.1  # the factor by which a standard error may be too small


@dataclass(frozen=True)
class Residuals:
    """The residuals of a least-squares fit.

    Attributes:
        y: The response, less what `whitening` takes out.
        basis: Orthonormal columns that span the part of the model that `whitening` has not taken
            out.
        whitening: The weights and the absorbed effects.
    """

    y: Floats
    basis: Floats
    whitening: Whitening = PLAIN

    @classmethod
    def of(cls, Z: Floats, y: Floats, whitening: Whitening) -> "Residuals":
        """Return the residuals of y on the columns of Z. y is already weighted, and Z is not."""
        # A plain whitening, with no weights or factors, leaves any intercept to be fitted here.
        # `scaled` weights and standardises columns, and `rest` removes the absorbed effects.
        intercept = whitening.intercept and whitening.is_plain
        Z = whitening.scaled(Z)
        left, values, _ = np.linalg.svd(Z, full_matrices=False)
        least = (1e-11 if whitening.is_plain else 1e-9) * values.max(initial=0)
        basis = with_intercept(left[:, values > least], intercept)
        y = whitening.rest(less_mean(y, intercept))
        return cls(y, basis / np.linalg.norm(basis, axis=0), whitening)

    @cached_property
    def values(self) -> Floats:
        """The residual of each row."""
        return self.y - self.basis @ (self.basis.T @ self.y)

    @cached_property
    def leverages(self) -> Floats:
        """The leverage of each row. With several absorbed factors, it is exact if they balance."""
        rows = np.arange(len(self.y))
        from_basis = (self.basis**2).sum(axis=1)
        # With each row as a cluster of its own, `left_in` gives the share of the weight of a row's
        # level that lies in other rows. That is 1 less the row's leverage from that factor. `cells`
        # says which share belongs to which row.
        outside = [(cells != 0).T @ shares for cells, shares in self.whitening.left_in(rows)]
        return from_basis + (1 - np.prod(outside, axis=0))

    def studentised(self, Y: Floats) -> Floats:
        """Return the internally studentised residuals of each response.

        They are 0 in a row that is fitted exactly.
        """
        values = project_out(self.whitening.rest(Y.T), self.basis).T
        variances = np.einsum("bn,bn->b", values, values)[:, None] / self.degrees_of_freedom
        left = np.where(self.leverages < 1 - 1e-8, 1 - self.leverages, np.inf)
        return values / np.sqrt(np.maximum(variances, 1e-300) * left)

    @property
    def degrees_of_freedom(self) -> int:
        """The residual degrees of freedom."""
        whitening = self.whitening
        taken = whitening.absorbed
        if whitening.intercept and not whitening.is_plain:  # the intercept is not in the basis
            taken = taken + 1
        return len(self.y) - self.basis.shape[1] - taken

    @property
    def sigma(self) -> float:
        """The estimate of the noise's standard deviation."""
        return float(np.linalg.norm(self.values) / np.sqrt(self.degrees_of_freedom))


def scaled_lasso(X: Floats, y: Floats, whitening: Whitening) -> Ints:
    """Return the indices of the columns with clear effects (Sun and Zhang, 2012).

    The penalty is sigma sqrt(2 log(p) / n), which noise alone seldom passes, and sigma is in turn
    the size of that lasso's residuals. It starts from the whole spread of y and only falls.
    """
    from flowcarve.solvers.lasso_squared import squared_solver  # numba is slow to import

    intercept = whitening.intercept and whitening.is_plain
    X = whitening.scaled(X)
    y = whitening.rest(less_mean(y, intercept))
    n, p = X.shape
    free_rows = len(X) - whitening.absorbed
    if free_rows - whitening.intercept < FEWEST_ROWS:
        raise FlowcarveError(
            f"The noise cannot be estimated from {n} rows and {p} predictors. Give fewer "
            "predictors or, for a Gaussian response, give sigma from outside these data."
        )
    # There are no folds, and no unpenalised columns.
    solver = squared_solver(X, None, intercept, Penalty(X[:, :0]))
    sigma = np.sqrt(y @ y / free_rows)
    chosen = np.empty(0, dtype=int)
    for _ in range(SCALED_LASSO_ROUNDS):
        alpha = np.array([sigma * np.sqrt(2 * np.log(p) / n)])
        beta = solver.coefficients(y[None], solver.scores(y[None]), alpha)[0]
        # A fit that uses over half of the degrees of freedom is dropped for the one before it.
        if np.count_nonzero(beta) > (free_rows - whitening.intercept) / 2:
            break
        last_sigma = sigma
        chosen = np.flatnonzero(beta)
        sigma = np.linalg.norm(y - X @ beta) / np.sqrt(free_rows)
        if sigma > 0.999 * last_sigma:
            break
    return chosen


def variances_differ(residuals: Residuals, Z: Floats) -> bool:
    """Return whether the rows' variances clearly differ.

    They do if the residuals' sizes follow the fit, the weights or a column of Z, or rise with the
    distance from the middle of one. It is Glejser's test on ranks, so heavy tails and outliers do
    not set it off.
    """
    stride = 1 + Z.size // MOST_VALUES
    usable = np.flatnonzero(residuals.leverages < 1 - 1e-8)[::stride]
    if len(usable) < 2 * FEWEST_DEGREES_OF_FREEDOM:
        return False
    sizes = np.abs(residuals.values[usable]) / np.sqrt(1 - residuals.leverages[usable])
    ranks = standardise(np.argsort(np.argsort(sizes))[:, None].astype(float))[:, 0]
    fitted = residuals.y - residuals.values
    roots = residuals.whitening.roots
    from_fit = [fitted] if roots is None else [fitted / roots, roots]
    columns = np.column_stack([*from_fit, Z])[usable]
    suspects = np.hstack([columns, np.abs(columns - np.median(columns, axis=0))])
    # The largest z-score of a correlation with the ranks. Bonferroni's bound allows for the rest.
    largest = np.abs(ranks @ standardise(suspects)).max() / np.sqrt(len(ranks))
    return bool(2 * special.ndtr(-largest) * suspects.shape[1] < CLEARLY)


def errors_are_too_small(residuals: Residuals, Z: Floats) -> bool:
    """Return whether a sandwich gives some column of Z a materially larger standard error.

    Each column is judged alone, and beside all the others.
    """
    basis = residuals.basis
    alone = basis.T @ residuals.whitening.scaled(Z)
    # Each column of `weights` turns y into an estimate, up to scale: first those of Z's columns
    # alone, and then those of their joint fit.
    weights = basis @ np.hstack([alone, np.linalg.pinv(alone, 1e-9).T])
    variances = residuals.values**2 / (1 - residuals.leverages).clip(1e-8)
    usual = residuals.sigma**2 * (weights**2).sum(axis=0)
    return bool((variances @ weights**2 > MATERIALLY**2 * usual).any())
