"""The linear model when the errors have unequal variances, or come in clusters.

Their covariance S is estimated from the largest model's residuals e and hat matrix H, whose
diagonal has the leverages h. For single rows S is diag(e^2 / (1 - h)), which is HC2 (MacKinnon and
White, 1985). For a cluster it is r r', with r = (I - H)^-1 e on its rows, which is CR3 (Bell and
McCaffrey, 2002).

An estimate is a weighted sum w'y, and so has the variance w' S w. Moving y along S w changes that
estimate, and nothing that is uncorrelated with it. That variance may rest on only a few rows, so
each estimate has Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002).

Absorbed factors are never columns, so each one's part of I - H is undone by itself. That is exact
for one factor, and for several that are balanced. One that is nested in the clusters needs nothing.
Satterthwaite's degrees of freedom ignore the little that those factors, or a weighted intercept,
correlate the residuals.

A direction in y is "unseen" if it lies within one row or cluster and the largest model fits it
exactly, so that no residual shows its variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.models.base import Line, Target
from flowcarve.models.linear import TOO_MANY_COLUMNS, Straight
from flowcarve.models.protocols import Ray
from flowcarve.models.residuals import Residuals

FITTED_EXACTLY = 1 - 1e-8  # a leverage
NEARLY_EXACTLY = 0.9  # the same in a cluster, if several factors make the leverages approximate
FEWEST_DEGREES_OF_FREEDOM = 1.0  # of a test of several columns
MOST_UNSEEN = 0.1  # of an estimate's variance, before its row is flagged
UNSEEN = (
    "it rests on a row or cluster that the largest model fits exactly, so its robust error is a "
    "guess: merge or drop rare levels"
)
# An estimate is flagged if it needs a t quantile over this many times the one that is used. Four
# treated clusters of 40 give a ratio of 1.28, so they are flagged. Their intervals cover 91%.
MOST_SHORTFALL = 1.25
FEW_CARRY = (
    "it rests on only about {:.0f} of the clusters, so its interval may be too short: leave out "
    "robust=False"
)
MOST_WORK = 2e9  # beyond this, the clusters are so many that the pairs of them are negligible
MOST_VALUES = 2_000_000  # held at once
MOST_SIDE = 4_000  # of the square matrix of products between pairs


@dataclass(frozen=True)
class Covariance:
    """The sandwich estimate S of the covariance of the errors.

    Attributes:
        fit: The largest model's fit. Its `values` are e, and H is `basis @ basis.T`, apart from
            what its `whitening` absorbs.
        labels: The cluster of each row, numbered from 0.
        inflate: A function that makes up for the fit's shrinking of residuals, in each column that
            it is given. It divides a row by sqrt(1 - h), or multiplies a cluster by (I - H)^-1.
        unseen: Orthonormal columns, for the directions within one cluster or row that the largest
            model fits exactly. The residuals say nothing of those, so they get the average
            variance.
        satterthwaite: Whether each coefficient has its own degrees of freedom. If not, it has those
            of the whole model.
        steers: Whether y moves along S w on the line of the estimate w'y. If not, it moves along w,
            as it does with equal variances, and S gives only the standard errors.
    """

    fit: Residuals
    labels: Ints
    inflate: Callable[[Floats], Floats]
    unseen: Floats
    satterthwaite: bool = True
    steers: bool = True

    @classmethod
    def of_rows(cls, fit: Residuals) -> "Covariance":
        """Return the HC2 estimate, in which each row is its own cluster."""
        rows = np.arange(len(fit.y))
        exact = fit.leverages > FITTED_EXACTLY
        factors = ~exact / np.sqrt(np.where(exact, 1, 1 - fit.leverages))
        # A row that the absorbed effects fit by themselves is 0 in the basis.
        unseen = rows[exact & ((fit.basis**2).sum(axis=1) > 1e-12)]  # no target rests on the others
        indicators = 1.0 * (rows[:, None] == unseen)
        return cls(fit, rows, lambda V: factors[:, None] * V, indicators)

    @classmethod
    def of_clusters(cls, fit: Residuals, labels: Ints) -> "Covariance":
        """Return the CR3 estimate, in which the rows with one label are a cluster."""
        # For each cluster: its rows, the eigenvectors of its block of the hat matrix that are not
        # unseen, and their gains h / (1 - h). Each eigenvalue h is a leverage. The inverse of I
        # less that block is then I + seen diag(gains) seen'.
        parts = []
        unseen = []
        # How each absorbed factor's levels are split among the clusters: see `_undo_absorption`.
        factors = fit.whitening.left_in(labels)
        basis = _undo_absorption(factors, fit.basis)
        most_leverage = NEARLY_EXACTLY if len(factors) > 1 else FITTED_EXACTLY
        for rows in np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1]):
            directions, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            exact = values**2 > most_leverage
            leverages = values[~exact] ** 2
            parts.append((rows, directions[:, ~exact], leverages / (1 - leverages)))
            for direction in directions[:, exact].T:
                # The direction is spread over all the rows, with 0 outside this cluster.
                unseen.append(np.bincount(rows, direction, len(labels)))

        def inflate(V: Floats) -> Floats:
            inflated = _undo_absorption(factors, V).copy()
            for rows, seen, gains in parts:
                inflated[rows] += (seen * gains) @ (seen.T @ inflated[rows])
            return _undo_absorption(factors[::-1], inflated)

        hidden = _undo_absorption(
            factors[::-1], np.array(unseen, dtype=float).reshape(-1, len(labels)).T
        )
        return cls(fit, labels, inflate, hidden / np.linalg.norm(hidden, axis=0))

    @cached_property
    def residuals(self) -> Floats:
        """The residuals, with what the fit took from them put back."""
        return self.inflate(self.fit.values[:, None])[:, 0]

    @property
    def sigma(self) -> float:
        """The root of the noise's average variance."""
        return self.fit.sigma

    def degrees_of_freedom(self, V: Floats) -> float:
        """Return the degrees of freedom of V' S V."""
        unseen = self.unseen.T @ V
        return wishart_degrees_of_freedom(
            self.inflate(V), self.fit.basis, self.labels, unseen.T @ unseen
        )

    def cautions(self, weights: Floats, unseen: float) -> list[str]:
        """Return the warnings for the estimate `weights @ y`.

        `unseen` is the share of its variance that comes from unseen directions, and so is a guess.
        Also, the effective number of clusters may be small, if a few carry the estimate (Carter,
        Schnepel and Steigerwald, 2017). The whole model's degrees of freedom are then too many.
        """
        if unseen > MOST_UNSEEN:
            return [UNSEEN]
        if self.satterthwaite:
            return []
        shares = np.bincount(self.labels, weights**2)
        effective = shares.sum() ** 2 / (shares @ shares)
        needed, used = special.stdtrit([effective, len(shares) - 1], 0.975)
        return [FEW_CARRY.format(effective)] if needed > MOST_SHORTFALL * used else []

    def root(self) -> sparse.sparray:
        """Return orthogonal columns whose outer products add up to S."""
        by_cluster = sparse.csc_array((self.residuals, (np.arange(len(self.labels)), self.labels)))
        return sparse.hstack([by_cluster, sparse.csc_array(self.fit.sigma * self.unseen)])

    def times(self, V: Floats) -> Floats:
        """Return the product S V."""
        sums = np.column_stack([np.bincount(self.labels, self.residuals * v) for v in V.T])
        rest = self.fit.sigma**2 * self.unseen @ (self.unseen.T @ V)
        return self.residuals[:, None] * sums[self.labels] + rest


def _undo_absorption(factors: list[tuple[sparse.csr_array, Floats]], V: Floats) -> Floats:
    """Return (I - H)^(-1/2) V within each cluster, for each absorbed factor's H in turn.

    A cell is the set of rows that share both a level of the factor and a cluster. `factors` has a
    pair for each factor, as `Whitening.left_in` gives it. `cells` has a row of length 1 for each
    cell, which is 0 outside that cell. `outside` has, for each cell, the share of its level's
    weight that lies in other clusters.

    Within a cluster, those rows and shares are eigenvectors and eigenvalues of I - H, and its other
    eigenvalues are 1. So V's part along each cell is divided by sqrt(outside). A level that lies
    wholly in one cluster has a share of 0, and is left alone.
    """
    for cells, outside in factors:
        gains = np.where(outside > 1 - FITTED_EXACTLY, outside, 1) ** -0.5 - 1
        V = V + cells.T @ (gains[:, None] * (cells @ V))
    return V


def by_hotelling(ray: Ray, whole: float) -> tuple[float, float]:
    """Return the ray's degrees of freedom and scale under the law of Hotelling's T^2.

    `whole` is the degrees of freedom of the estimate of its targets' covariance, and `ray.size` is
    the number of targets. The scale is the factor on the ray's length that gives its square, over
    that number, an F law.
    """
    degrees_of_freedom = whole - ray.size + 1
    if degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
        raise FlowcarveError(TOO_MANY_COLUMNS)
    return degrees_of_freedom, float(np.sqrt(degrees_of_freedom / whole))


def no_error(name: str) -> FlowcarveError:
    """Return the exception for a target whose robust standard error is 0."""
    return FlowcarveError(
        f"The residuals are 0 in the rows that {name} rests on, so it has no robust standard "
        "error. Merge rare levels, or use the model's own variance with robust=False."
    )


class Sandwich(Straight):
    """A least-squares model with robust or clustered errors.

    It says how estimates vary, but not how to simulate a whole response.

    Its parent, `Straight`, is the ordinary fit, in which each line is straight: the response at
    position s is y + s * `_pace(line)`. From it come the orthonormal `basis` of the columns, and
    u = basis' (change in y) / sigma. A line's `direction` is a unit vector in u, so its estimate's
    weights w are proportional to `basis @ direction`. Here u is whitened by the ordinary
    covariance, so its robust covariance is not the identity.

    Attributes:
        errors: The estimate S of the errors' covariance.
        paces: The covariance of y with the whitened statistic u.
        covariance: The covariance of u.
    """

    def __init__(
        self,
        design: Design,
        y: Floats,
        errors: Covariance,
        intercept: bool,
        degrees_of_freedom: float,
    ) -> None:
        super().__init__(design, y, errors.sigma, intercept, degrees_of_freedom)
        self.errors = errors
        self.paces = errors.times(self.basis) / self.sigma
        self.covariance = self.basis.T @ self.paces / self.sigma

    def line(self, target: Target) -> Line:
        line = super().line(target)
        factor = self._spread(line.direction)
        if not factor > 1e-7:
            raise no_error(line.name)
        degrees_of_freedom = self.degrees_of_freedom
        if self.errors.satterthwaite:
            degrees_of_freedom = min(
                self.errors.degrees_of_freedom(self.basis @ line.direction[:, None]),
                degrees_of_freedom,
            )
        return replace(line, error=line.error * factor, degrees_of_freedom=degrees_of_freedom)

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        """Return the ray, with the law of Hotelling's T^2: see `wishart_degrees_of_freedom`."""
        ray = super().ray(name, targets)
        whole = min(
            self.errors.degrees_of_freedom(self.basis @ self.axes(targets)[0]),
            self.degrees_of_freedom,
        )
        degrees_of_freedom, scale = by_hotelling(ray, whole)
        return replace(ray, degrees_of_freedom=degrees_of_freedom, scale=scale)

    def cautions(self, line: Line) -> list[str]:
        weights = self.basis @ line.direction
        unseen = np.linalg.norm(self.errors.unseen.T @ weights) / self._spread(line.direction)
        return self.errors.cautions(weights, float(unseen) ** 2)

    def _pace(self, line: Line) -> Floats:
        """Return the change in y that moves the line's estimate by one robust standard error."""
        if self.errors.steers:
            return self.paces @ line.direction / self._spread(line.direction)
        # The move above is projected on `own_axes`, the orthonormal axes of u that measure what is
        # tested. A line has one, its direction. A ray has one for each target, and its estimates
        # then keep their proportions as they move to or from 0.
        axes = line.own_axes
        change = axes @ (axes.T @ self.covariance @ line.direction) / self._spread(line.direction)
        return self.basis @ (self.sigma * change)

    def _covariance(self, axes: Floats) -> Floats:
        return axes.T @ self.covariance @ axes

    def _spread(self, direction: Floats) -> float:
        """Return the robust standard error in this direction, over the ordinary one."""
        return float(np.sqrt(np.abs(direction @ self.covariance @ direction)))


def wishart_degrees_of_freedom(
    weights: Floats, basis: Floats, labels: Ints, known: Floats
) -> float:
    """Return the degrees of freedom of a sandwich covariance (Pustejovsky and Tipton, 2018).

    With few clusters for its q columns, a Wald statistic Q is far larger than chi-squared. Take the
    estimate to be Wishart, with the degrees of freedom m that match its total variance when the
    errors are independent and alike. Then Q (m - q + 1) / (m q) is F(q, m - q + 1).

    Let P_g be `weights`, of shape (rows, q), with 0 outside the rows of cluster g. That cluster
    adds (P_g' e)(P_g' e)' to the estimate. Let M_gh = P_g' (I - H) P_h, scaled so that the
    estimate's mean is I. The total variance is then the sum over g and h of tr(M_gh M_gh) +
    tr(M_gh)^2, and m is q (q + 1) over that.

    `basis` spans the model that left the residuals, and `known` (q, q) is a part of the covariance
    that is not estimated from them.
    """
    q = weights.shape[1]
    count = int(labels.max()) + 1  # of clusters
    k = basis.shape[1]
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))

    def sums(clusters: slice, left: Floats, right: Floats) -> Floats:
        """Return left' right within each of these clusters."""
        membership = members[clusters]
        rows = membership.indices
        return np.stack(
            [membership[:, rows] @ (left[rows] * v[:, None]) for v in right[rows].T], axis=2
        )

    def own_parts(clusters: slice, weights: Floats) -> Floats:
        """Return M_gg for each of these clusters."""
        fitted = sums(clusters, basis, weights)
        return sums(clusters, weights, weights) - fitted.transpose(0, 2, 1) @ fitted

    # The matrix that scales the weights so that the estimate's mean is I.
    whitener: Floats
    if count == len(labels):  # each M_gg is a row's own outer product
        row_parts = weights * np.sqrt((1 - (basis**2).sum(axis=1, keepdims=True)).clip(0))
        whitener = np.linalg.inv(np.linalg.cholesky(known + row_parts.T @ row_parts)).T
        variance = 2 * (((row_parts @ whitener) ** 2).sum(axis=1) ** 2).sum()
    else:
        size = max(MOST_VALUES // (q * max(q, k)), 1)
        batches = [slice(first, first + size) for first in range(0, count, size)]
        mean = known + sum(own_parts(batch, weights).sum(axis=0) for batch in batches)
        whitener = np.linalg.inv(np.linalg.cholesky(mean)).T
        variance = sum(_variance(whitener.T @ own_parts(b, weights) @ whitener) for b in batches)
    if count * k * q**2 * min(count, k) <= MOST_WORK and q * min(count, k) <= MOST_SIDE:
        variance += _variance_of_pairs(sums(slice(None), basis, weights @ whitener))
    return float(q * (q + 1) / max(variance, 1e-12))


def _variance_of_pairs(fitted: Floats) -> float:
    """Return the part of the total variance that comes from pairs of different clusters.

    `fitted` has the shape (clusters, k, q), and M_gh is -fitted[g]' fitted[h]. The sum over all
    pairs can run over the clusters or over the k columns, so it runs over the fewer.
    """
    same_cluster = _variance(fitted.transpose(0, 2, 1) @ fitted)
    by_columns = fitted.shape[1] < len(fitted)
    summed = 0 if by_columns else 1
    products = np.tensordot(fitted, fitted, axes=(summed, summed))
    traces = products if by_columns else np.trace(products, axis1=1, axis2=3)
    return float(
        (products * products.transpose(0, 3, 2, 1)).sum() + (traces**2).sum() - same_cluster
    )


def _variance(M: Floats) -> float:
    """Return the sum of tr(M_g M_g) + tr(M_g)^2 over a stack of square matrices M_g."""
    return float((M * M.transpose(0, 2, 1)).sum() + (np.trace(M, axis1=1, axis2=2) ** 2).sum())
