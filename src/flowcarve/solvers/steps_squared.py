"""Stepwise searches for a batch of responses, by least squares.

A search is a `Stepper`: it returns a mask of the terms that it ends with, for each response.
`fixed` has orthonormal columns that are in every model. X has unit columns, orthogonal to those.

Y has shape (batch, n), with a response in each row. A `Search` holds the terms and the rule for
adding or dropping one. If it is `full`, it starts from every term, and otherwise from none. A
search is `costly` if it takes about a millisecond or more for each response.
"""

import numpy as np

from flowcarve.core.arrays import Bools, Floats, project_out
from flowcarve.core.whitening import Whitening
from flowcarve.solvers.kernels import steps_squared
from flowcarve.solvers.kernels.steps import KNOWN_SIGMA, Search


class SquaredSteps:
    """A least-squares search by n log(RSS) + penalty * columns, as in R's `extractAIC`.

    RSS is the residual sum of squares. `whitening` holds any weights and absorbed factors. Its
    `units` applies both to the columns. Its `rest` removes the factors' effects from the responses,
    which arrive already weighted. If `sigma` is known, RSS / sigma^2 replaces n log(RSS).
    """

    costly = False

    def __init__(
        self, X: Floats, fixed: Floats, search: Search, whitening: Whitening, sigma: float = 0.0
    ) -> None:
        X, fixed = whitening.units(X, fixed)
        self.sigma = sigma
        self.X = X
        self.fixed = fixed
        self.search = search
        self.gram = X.T @ X
        self.whitening = whitening
        self.inverse = np.empty((0, 0))  # (X'X)^-1, read only in a search from the full model
        if search.full:
            self.basis, R = np.linalg.qr(X)
            self.inverse_root = np.linalg.inv(R)
            self.inverse = self.inverse_root @ self.inverse_root.T

    def __call__(self, Y: Floats) -> Bools:
        """Return a mask of the terms that each search ends with, with shape (batch, terms)."""
        Y = project_out(self.whitening.rest(Y.T), self.fixed).T
        errors = np.einsum("bn,bn->b", Y, Y)
        if self.search.full:
            # A search from the full model starts from its coefficients and its RSS.
            fitted = Y @ self.basis
            starts = fitted @ self.inverse_root.T
            totals = errors
            errors = totals - (fitted**2).sum(axis=1)
            rough = errors < 1e-4 * totals  # the difference has lost digits
            errors[rough] = ((Y[rough] - fitted[rough] @ self.basis.T) ** 2).sum(axis=1)
        else:
            # A search from the empty model starts from X'y and the total sum of squares.
            starts = Y @ self.X
        rows = len(self.fixed)
        if self.sigma:
            # A known sigma acts as very many more rows, whose residuals are all of that size.
            rows += int(KNOWN_SIGMA)
            errors = errors + KNOWN_SIGMA * self.sigma**2
        degrees_of_freedom = rows - (self.fixed.shape[1] + self.whitening.absorbed)
        return steps_squared.search_all(
            self.search, self.gram, self.inverse, starts, errors, rows, degrees_of_freedom
        )
