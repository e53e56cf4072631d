"""A linear mixed model's likelihood, and Satterthwaite's degrees of freedom from its curvature.

In each group y = X beta + Z u + noise, where the noise has the variance sigma^2, and the random
effects u have the covariance sigma^2 L L'. As in R's lme4 (Bates et al., 2015), theta lists the
entries of L: a lower triangle for the correlated effects, and then one number for each variance
component. The deviance is -2 times the log of the restricted (REML) or the plain likelihood.

statsmodels fits these models, but gives no degrees of freedom. Here they are found as in R's
lmerTest (Kuznetsova, Brockhoff and Christensen, 2017).
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from flowcarve.core.arrays import Floats
from flowcarve.models.full_fit import FullFit

STEP = 1e-3  # of the central differences, relative to each parameter's size
SINGULAR = 1e-3  # a diagonal entry of L under this counts as 0
AWAY_FROM_0 = 0.05  # the least diagonal entry of L at the start of a search
STEEPEST = 0.02  # the largest slope of the deviance at a point that counts as its minimum


def unit_columns(Z: Floats) -> tuple[Floats, Floats]:
    """Return orthogonal columns of mean square 1, and the triangle T such that Z is those @ T."""
    Q, R = np.linalg.qr(Z)
    return Q * np.sqrt(len(Z)), R / np.sqrt(len(Z))


@dataclass(frozen=True)
class _Alike:
    """The groups that have the same numbers of columns in Z, with W = [X, y].

    Attributes:
        sizes: The number of columns of each variance component.
        ZZ: Z'Z in each group, of shape (groups, q, q).
        ZW: Z'W in each group, of shape (groups, q, columns of W).
    """

    sizes: tuple[int, ...]
    ZZ: Floats
    ZW: Floats


class Deviance:
    """The deviance of a statsmodels `MixedLM`, computed from each group's cross products.

    X and the columns of Z are first made orthogonal and of one size, so that every entry of theta
    has the same scale. `to_own` maps the model's correlated effects to those columns, and `spreads`
    has the size of each variance component's columns.
    """

    def __init__(self, model: Any, is_restricted: bool = True) -> None:
        X, self.triangle = unit_columns(model.exog)
        self.rows = len(X)
        self.least_squares = X.T @ model.endog / self.rows
        W = np.column_stack([X, model.endog - X @ self.least_squares])
        self.WW = W.T @ W
        self.is_restricted = is_restricted
        self.count = self.rows - is_restricted * X.shape[1]  # what sigma^2 is divided by
        self.correlated = model.k_re
        Z, self.to_own = unit_columns(model.exog_re if model.k_re else np.empty((self.rows, 0)))
        components = [list(map(_dense, blocks)) for blocks in model.exog_vc.mats]
        squares = [sum((block**2).sum() for block in blocks) for blocks in components]
        self.spreads = np.sqrt(np.array(squares) / self.rows)
        by_sizes = defaultdict(list)
        for g, label in enumerate(model.group_labels):
            rows = model.row_indices[label]
            blocks = [each[g] / size for each, size in zip(components, self.spreads, strict=True)]
            columns = np.hstack([Z[rows], *blocks])
            sizes = tuple(block.shape[1] for block in blocks)
            by_sizes[sizes].append((columns.T @ columns, columns.T @ W[rows]))
        self.groups = [
            _Alike(sizes, *map(np.array, zip(*products, strict=True)))
            for sizes, products in by_sizes.items()
        ]
        rows, columns = np.tril_indices(self.correlated)
        self.is_diagonal = np.append(rows == columns, np.ones(len(components), dtype=bool))

    def theta_of(self, fit: Any) -> Floats:
        """Return the theta of a statsmodels fit of this model."""
        relative = self.to_own @ np.asarray(fit.cov_re) @ self.to_own.T / fit.scale
        # A slight ridge lets a singular covariance have a Cholesky factor.
        ridge = 1e-12 * (1 + np.trace(relative)) * np.eye(self.correlated)
        lower = np.linalg.cholesky(relative + ridge)
        components = self.spreads * np.sqrt(fit.vcomp / fit.scale)
        return np.append(lower[np.tril_indices(self.correlated)], components)

    def variances(self, theta: Floats) -> tuple[Floats, Floats, float]:
        """Return the correlated effects' covariance, the variance components, and sigma^2."""
        variance = float(self._factor(theta)[1][-1, -1] ** 2 / self.count)
        lower, components = self._split(theta)
        root = np.linalg.solve(self.to_own, lower)
        return variance * root @ root.T, variance * (components / self.spreads) ** 2, variance

    def minimum_near(self, theta: Floats) -> tuple[Floats, bool]:
        """Return the theta with the least deviance, and whether the search for it converged.

        The deviance is flat where an entry of L's diagonal is 0, so the search starts beside that.
        """
        start = np.where(self.is_diagonal, np.maximum(theta, AWAY_FROM_0), theta)
        found = optimize.minimize(self._profiled, start, jac="3-point", options={"gtol": 1e-4})
        return found.x, bool(np.abs(found.jac * np.maximum(np.abs(found.x), 1)).max() < STEEPEST)

    def is_singular(self, theta: Floats) -> bool:
        """Return whether some combination of the random effects has no variance."""
        return bool((np.abs(theta[self.is_diagonal]) < SINGULAR).any())

    def full_fit(self, theta: Floats) -> FullFit:
        """Return the fixed effects at theta, with Satterthwaite's degrees of freedom."""
        upper = self._factor(theta)[1]
        variance = self.variances(theta)[2]
        changes = linalg.solve_triangular(upper[:-1, :-1], upper[:-1, -1])
        estimates = linalg.solve_triangular(self.triangle, self.least_squares + changes)
        point = np.append(theta, np.log(variance))
        covariance = self._covariance(point)
        derivatives: list[Floats] = []  # found on first use, since a pooled fit needs only one set

        def degrees_of_freedom(contrast: Floats) -> float:
            if not derivatives:
                derivatives[:] = self._derivatives(point)
            slopes, spread = derivatives[:2]
            gradient = slopes @ contrast @ contrast
            noise = max(float(gradient @ spread @ gradient), 1e-300)
            satterthwaite = 2 * (contrast @ covariance @ contrast) ** 2 / noise
            return float(np.clip(satterthwaite, 1, self.count))

        return FullFit(estimates, covariance, degrees_of_freedom, self.rows, variance)

    def _derivatives(self, point: Floats) -> list[Floats]:
        """Return the slopes of beta's covariance at a point, and the covariance of that point.

        A point is theta, followed by log sigma^2.
        """
        sizes = STEP * np.append(np.maximum(np.abs(point[:-1]), 0.1), 1)
        steps = np.diag(sizes)
        slopes = [self._covariance(point + step) - self._covariance(point - step) for step in steps]
        hessian = np.empty_like(steps)
        for j, k in combinations_with_replacement(range(len(point)), 2):
            same = [self._at(point + sign * (steps[j] + steps[k])) for sign in (1, -1)]
            opposite = [self._at(point + sign * (steps[j] - steps[k])) for sign in (1, -1)]
            hessian[j, k] = hessian[k, j] = (sum(same) - sum(opposite)) / (4 * sizes[j] * sizes[k])
        values, vectors = np.linalg.eigh(hessian)
        is_curved = values > 1e-8 * values[-1]
        spread = 2 * (vectors[:, is_curved] / values[is_curved]) @ vectors[:, is_curved].T
        return [np.array(slopes) / (2 * sizes[:, None, None]), spread]

    def _covariance(self, point: Floats) -> Floats:
        """Return the covariance of the estimate of beta."""
        upper = self._factor(point[:-1])[1][:-1, :-1] @ self.triangle
        inverse = linalg.solve_triangular(upper, np.eye(len(upper)))
        return np.exp(point[-1]) * inverse @ inverse.T

    def _at(self, point: Floats) -> float:
        """Return the deviance at theta and log sigma^2, up to a constant."""
        determinants, upper = self._factor(point[:-1])
        residual = upper[-1, -1] ** 2 / np.exp(point[-1])
        return float(determinants + self.count * point[-1] + residual)

    def _profiled(self, theta: Floats) -> float:
        """Return the deviance at theta and the best sigma, up to a constant."""
        try:
            determinants, upper = self._factor(theta)
        except np.linalg.LinAlgError:  # so far out, rounding leaves no residual
            return 1e300
        return float(determinants + 2 * self.count * np.log(upper[-1, -1]))

    def _factor(self, theta: Floats) -> tuple[float, Floats]:
        """Return the deviance's log determinants, and the upper Cholesky factor of W' V^-1 W.

        V = I + Z L L' Z' is the covariance of y over sigma^2. By Woodbury's identity, only
        I + L' Z'Z L has to be factorised.
        """
        lower, components = self._split(theta)
        products = self.WW.copy()
        determinants = 0.0
        for groups in self.groups:
            L = np.diag(np.append(np.zeros(self.correlated), np.repeat(components, groups.sizes)))
            L[: self.correlated, : self.correlated] = lower
            roots = np.linalg.cholesky(L.T @ groups.ZZ @ L + np.eye(len(L)))
            explained = np.linalg.solve(roots, L.T @ groups.ZW).reshape(-1, len(products))
            products -= explained.T @ explained
            determinants += 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()
        upper = np.linalg.cholesky(products).T
        if self.is_restricted:
            determinants += 2 * np.log(upper.diagonal()[:-1]).sum()
        return determinants, upper

    def _split(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the lower triangle of the correlated effects, and the components' entries."""
        lower = np.zeros((self.correlated, self.correlated))
        places = np.tril_indices(self.correlated)
        lower[places] = theta[: len(places[0])]
        return lower, theta[len(places[0]) :]


def _dense(block: Any) -> Floats:
    return np.asarray(block.toarray() if sparse.issparse(block) else block, dtype=float)
