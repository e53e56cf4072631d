"""From least squares with weights and absorbed effects to the plain kind.

Each row is multiplied by the root of its weight, and the effects are projected out (Frisch and
Waugh, 1933; Lovell, 1963). Those of the factor with most levels are its weighted means. Those of
any others come from their normal equations, once the first is removed, so nothing is iterated.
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
    """A row for each label, of length 1, that is in proportion to `roots` where the label is."""
    lengths = np.sqrt(np.bincount(labels, roots**2))
    return sparse.csr_array((roots / lengths[labels], (labels, np.arange(len(labels)))))


@dataclass(frozen=True, eq=False)
class Whitening:
    """`factors` label the rows from 0, and come with an intercept. Columns have shape (n, k)."""

    intercept: bool
    roots: Floats | None = None
    factors: tuple[Ints, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Then whitening changes nothing, and whoever fits must allow for the intercept."""
        return self.roots is None

    @cached_property
    def absorbed(self) -> int:
        """The degrees of freedom of the effects, beyond the intercept's."""
        return (
            sum(each.shape[0] for each in self._levels[:1] + self._further[:1]) - 1
            if self.factors
            else 0
        )

    def rest(self, V: Floats) -> Floats:
        """What the effects leave of columns that are already weighted."""
        if not self._levels:
            return V
        first = self._levels[0]
        V = V - first.T @ (first @ V)
        if self._further:
            levels, root = self._further
            fit = levels.T @ linalg.cho_solve((root, False), levels @ V, check_finite=False)
            V -= fit - first.T @ (first @ fit)
        return V

    def columns(self, Z: Floats) -> Floats:
        """Weighted, and less the effects."""
        if self.roots is None:
            return Z
        return self.rest(self.roots[:, None] * (centred(Z) if self.intercept else Z))

    def scaled(self, Z: Floats) -> Floats:
        """Return the columns weighted, less the effects and any intercept, of mean square 1."""
        return standardise(self.columns(Z), self.intercept and self.is_plain)

    def means(self, Z: Floats) -> Floats:
        """Of the columns, by the weights."""
        return (
            Z.mean(axis=0) if self.roots is None else self.roots**2 @ Z / (self.roots @ self.roots)
        )

    def centred(self, Z: Floats) -> Floats:
        """Less the effects and any intercept, but not weighted."""
        if self.roots is None:
            return centred(Z) if self.intercept else Z
        return self.columns(Z) / self.roots[:, None]

    def standardised(self, Z: Floats) -> Floats:
        """The same, with a weighted mean square of 1."""
        if self.roots is None:
            return standardise(Z, self.intercept)
        return standardise(self.columns(Z), centre=False) / self.roots[:, None]

    def basis(self, fixed: Floats) -> Floats:
        """From orthonormal columns that start with any intercept, the same once whitened."""
        if self.roots is None:
            return fixed
        ones = self.roots[:, None][:, : int(self.intercept)]
        return np.linalg.qr(np.hstack([ones, self.columns(fixed[:, int(self.intercept) :])]))[0]

    def units(self, X: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """The same for unit columns that are orthogonal to `fixed`; and `fixed` itself."""
        if self.roots is None:
            return X, fixed
        X = project_out(self.columns(X), fixed := self.basis(fixed))
        return X / np.linalg.norm(X, axis=0), fixed

    def left_in(self, clusters: Ints) -> list[tuple[sparse.csr_array, Floats]]:
        """For each factor, the part of each level in each cluster, and the level's share outside.

        The shares are the eigenvalues of I - H on a cluster's rows, for that factor's hat matrix H.
        """
        found: list[tuple[sparse.csr_array, Floats]] = []
        for labels in self._labels:
            assert self.roots is not None
            weights = self.roots**2
            pairs = labels * (clusters.max() + 1) + clusters
            _, first, cells = np.unique(pairs, return_index=True, return_inverse=True)
            shares = np.bincount(cells, weights) / np.bincount(labels, weights)[labels[first]]
            found.append((indicators(cells, self.roots), 1 - shares))
        return found

    @cached_property
    def _labels(self) -> list[Ints]:
        """The factor with most levels comes first. An intercept alone is a factor of one."""
        if self.roots is None or not self.intercept:
            return []
        ones = [np.zeros(len(self.roots), dtype=int)]
        return sorted(self.factors, key=lambda labels: -labels.max()) or ones

    @cached_property
    def _levels(self) -> list[sparse.csr_array]:
        return [indicators(labels, self.roots) for labels in self._labels if self.roots is not None]

    @cached_property
    def _further(self) -> list[sparse.csr_array]:
        """The other factors' levels that add anything, and the root of their Gram matrix."""
        if len(self._levels) < 2:
            return []
        levels = sparse.vstack(self._levels[1:], format="csr")
        if (count := levels.shape[0]) > MOST_FURTHER_LEVELS:
            raise FlowcarveError(
                f"absorb takes one factor of any size, and {MOST_FURTHER_LEVELS:,} levels in the "
                f"others; those have {count:,}."
            )
        shared = levels @ self._levels[0].T
        gram = (levels @ levels.T - shared @ shared.T).toarray(order="F")
        if gram.diagonal().max() <= SPANNED:
            return []
        root, order, rank, _ = linalg.lapack.dpstrf(gram, SPANNED, overwrite_a=True)
        return [levels[order[:rank] - 1], np.asfortranarray(root[:rank, :rank])]


PLAIN = Whitening(intercept=False)
