"""Stepwise searches for a batch of responses. Each gives a mask of terms for each response.

`fixed` has orthonormal columns that are in every model. X has unit columns, orthogonal to those.
"""

import numpy as np

from flowcarve.core.arrays import Bools, Floats, project_out
from flowcarve.core.whitening import Whitening
from flowcarve.solvers.kernels import steps_newton, steps_squared
from flowcarve.solvers.kernels.likelihoods import Likelihood
from flowcarve.solvers.kernels.steps import Search
from flowcarve.solvers.likelihood import dense


class SquaredSteps:
    """The criterion is n log(RSS) + penalty * columns, as R's `extractAIC` has it."""

    costly = False

    def __init__(self, X: Floats, fixed: Floats, search: Search, whitening: Whitening) -> None:
        X, fixed = whitening.units(X, fixed)
        self.X, self.fixed, self.search, self.gram = X, fixed, search, X.T @ X
        self.whitening = whitening
        self.inverse = np.empty((0, 0))
        if search.full:
            self.basis, R = np.linalg.qr(X)
            self.inverse_root = np.linalg.inv(R)
            self.inverse = self.inverse_root @ self.inverse_root.T

    def __call__(self, Y: Floats) -> Bools:
        Y = project_out(self.whitening.rest(Y.T), self.fixed).T
        errors = np.einsum("bn,bn->b", Y, Y)
        if self.search.full:
            fitted = Y @ self.basis
            starts, whole = fitted @ self.inverse_root.T, errors
            errors = whole - (fitted**2).sum(axis=1)
            rough = errors < 1e-4 * whole  # the difference has lost digits
            errors[rough] = ((Y[rough] - fitted[rough] @ self.basis.T) ** 2).sum(axis=1)
        else:
            starts = Y @ self.X
        rows, fixed = len(self.fixed), self.fixed.shape[1] + self.whitening.absorbed
        return steps_squared.search_all(
            self.search, self.gram, self.inverse, starts, errors, rows, rows - fixed
        )


class NewtonSteps:
    """The criterion is deviance + penalty * columns."""

    costly = True

    def __init__(self, likelihood: Likelihood, X: Floats, fixed: Floats, search: Search) -> None:
        self.Xt = dense(np.sqrt(len(X)) * np.hstack([fixed, X]).T)
        self.likelihood, self.fixed, self.search = likelihood, fixed.shape[1], search

    def __call__(self, Y: Floats) -> Bools:
        return steps_newton.search_all(self.search, self.likelihood, self.Xt, self.fixed, dense(Y))
