"""Whitening, which reduces least squares with weights and absorbed effects to the plain kind.

Absorbed effects are those of factors that are adjusted for, but have no columns in the design. Each
row is multiplied by the root of its weight, and the effects are projected out (Frisch and Waugh,
1933; Lovell, 1963). The effects of the factor with most levels are its weighted means. Those of any
others come from their normal equations, once the first is removed, so nothing is iterated.

This whitening acts on the rows of the data. It is not that of a flow's whitened statistic. The
design is the matrix of the model's columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from flowcarve.core.arrays import Floats, Ints, centred, project_out, standardise
from flowcarve.core.errors import FlowcarveError

MOST_FURTHER_LEVELS = 5_000  # of all factors but the largest. Their matrix takes 200 MB.
SPANNED = 1e-9  # the share of a level's squared length that is left, if other levels span it


def indicators(labels: Ints, roots: Floats) -> sparse.csr_array:
    """Return a sparse matrix with a row of length 1 for each label.

    That row is proportional to `roots` at the observations that have the label, and 0 elsewhere.
    """
    lengths = np.sqrt(np.bincount(labels, roots**2))
    return sparse.csr_array((roots / lengths[labels], (labels, np.arange(len(labels)))))


@dataclass(frozen=True, eq=False)
class Whitening:
    """The weights and absorbed effects of a least-squares fit.

    The methods take columns as arrays of shape (n, k).

    Attributes:
        intercept: Whether the model has an intercept. It must, if there are factors.
        roots: The square root of each row's weight, or None for plain least squares.
        factors: For each absorbed factor, every row's level, numbered from 0.
    """

    intercept: bool
    roots: Floats | None = None
    factors: tuple[Ints, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Return whether whitening changes nothing. The caller must then fit any intercept."""
        return self.roots is None

    @cached_property
    def absorbed(self) -> int:
        """Return the degrees of freedom of the effects, beyond the intercept's."""
        if not self.factors:
            return 0
        # Count the first factor's levels, and the later factors' independent ones.
        return sum(levels.shape[0] for levels in self._levels[:1] + self._further[:1]) - 1

    def rest(self, V: Floats) -> Floats:
        """Return the residuals on the effects of columns that are already weighted."""
        if not self._levels:
            return V
        first = self._levels[0]
        V = V - first.T @ (first @ V)
        if self._further:
            levels, root = self._further
            # `False` says that the root is upper triangular.
            fit = levels.T @ linalg.cho_solve((root, False), levels @ V, check_finite=False)
            V -= fit - first.T @ (first @ fit)
        return V

    def columns(self, Z: Floats) -> Floats:
        """Return the columns weighted, and with the effects projected out."""
        if self.roots is None:
            return Z
        return self.rest(self.roots[:, None] * (centred(Z) if self.intercept else Z))

    def scaled(self, Z: Floats) -> Floats:
        """Return the columns weighted, less the effects and any intercept, of mean square 1."""
        return standardise(self.columns(Z), self.intercept and self.is_plain)

    def means(self, Z: Floats) -> Floats:
        """Return the weighted mean of each column."""
        if self.roots is None:
            return Z.mean(axis=0)
        return self.roots**2 @ Z / (self.roots @ self.roots)

    def centred(self, Z: Floats) -> Floats:
        """Return the columns less the effects and any intercept, but not weighted."""
        if self.roots is None:
            return centred(Z) if self.intercept else Z
        return self.columns(Z) / self.roots[:, None]

    def standardised(self, Z: Floats) -> Floats:
        """Return the columns as `centred` does, scaled to a weighted mean square of 1."""
        if self.roots is None:
            return standardise(Z, self.intercept)
        return standardise(self.columns(Z), centre=False) / self.roots[:, None]

    def basis(self, fixed: Floats) -> Floats:
        """Return an orthonormal basis of the whitened columns of `fixed`.

        `fixed` must be orthonormal and start with any intercept, and so does the result.
        """
        if self.roots is None:
            return fixed
        first = int(self.intercept)
        intercept_column = self.roots[:, None][:, :first]  # empty without an intercept
        return np.linalg.qr(np.hstack([intercept_column, self.columns(fixed[:, first:])]))[0]

    def units(self, X: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """Return X whitened and orthogonal to the whitened `fixed`, and the basis of that.

        The columns of X must have length 1 and be orthogonal to `fixed`. They keep length 1.
        """
        if self.roots is None:
            return X, fixed
        X = self.columns(X)
        fixed = self.basis(fixed)
        X = project_out(X, fixed)
        return X / np.linalg.norm(X, axis=0), fixed

    def left_in(self, clusters: Ints) -> list[tuple[sparse.csr_array, Floats]]:
        """Return how each factor's levels are divided among the clusters.

        `clusters` has each row's cluster. A cell is the part of one level that lies in one cluster.
        Each factor gives a pair: the `indicators` of its cells, and for each cell the share of its
        level's weight that lies outside it. So a cell with 2 of a level's 10 equal rows has 0.8.

        That share is what is left in a cell's indicator, on its own rows, once the factor's effects
        are removed. It is an eigenvalue of I - H on the cluster's rows, where H projects on the
        factor's levels.
        """
        by_factor: list[tuple[sparse.csr_array, Floats]] = []
        for labels in self._labels:
            assert self.roots is not None
            weights = self.roots**2
            # Each pair of a level and a cluster gets its own number. `first` has one row of each
            # cell.
            pairs = labels * (clusters.max() + 1) + clusters
            _, first, cells = np.unique(pairs, return_index=True, return_inverse=True)
            shares = np.bincount(cells, weights) / np.bincount(labels, weights)[labels[first]]
            by_factor.append((indicators(cells, self.roots), 1 - shares))
        return by_factor

    @cached_property
    def _labels(self) -> list[Ints]:
        """Return the factors, with the most levels first. An intercept alone is one level."""
        if self.roots is None or not self.intercept:
            return []
        if not self.factors:
            return [np.zeros(len(self.roots), dtype=int)]
        return sorted(self.factors, key=lambda labels: -labels.max())

    @cached_property
    def _levels(self) -> list[sparse.csr_array]:
        """Return the `indicators` of each factor in `_labels`."""
        return [indicators(labels, self.roots) for labels in self._labels if self.roots is not None]

    @cached_property
    def _further(self) -> list[sparse.csr_array]:
        """Return the later factors' independent levels, and their Gram matrix's Cholesky root.

        The Gram matrix is taken after the first factor is projected out. The list is empty if the
        later factors add nothing.

        Otherwise it has two entries: the `indicators` of those levels, and the root.
        """
        if len(self._levels) < 2:
            return []
        levels = sparse.vstack(self._levels[1:], format="csr")
        count = levels.shape[0]
        if count > MOST_FURTHER_LEVELS:
            raise FlowcarveError(
                f"absorb takes one factor of any size, and {MOST_FURTHER_LEVELS:,} levels in the "
                f"others; those have {count:,}. Absorb fewer factors, or merge some levels."
            )
        shared = levels @ self._levels[0].T
        gram = (levels @ levels.T - shared @ shared.T).toarray(order="F")
        if gram.diagonal().max() <= SPANNED:
            return []
        # This is Cholesky with pivoting. `order` counts from 1, and starts with `rank` independent
        # levels.
        root, order, rank, _ = linalg.lapack.dpstrf(gram, SPANNED, overwrite_a=True)
        return [levels[order[:rank] - 1], np.asfortranarray(root[:rank, :rank])]


PLAIN = Whitening(intercept=False)  # no weights and no effects, so it changes nothing
