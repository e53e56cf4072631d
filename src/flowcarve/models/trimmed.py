"""The sandwich for the rows that stay after outliers were dropped.

Those rows were chosen for their small residuals, so their own sandwich is too small. A wider set of
rows, which lacks only the clear outliers, gives an honest one. Each combination of the predictors
is a direction in both sets of rows, and it takes its variance from the wider set.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints
from flowcarve.models.residuals import Residuals
from flowcarve.models.sandwich import Covariance


@dataclass(frozen=True, kw_only=True)
class TrimmedCovariance(Covariance):
    """A sandwich estimate for the rows that stay, with its variances from a wider set of rows.

    The inherited fields are those of the rows that stay, and "the basis" is `fit.basis`, the
    orthonormal columns that span their predictors. S is the covariance of their errors. `steers` is
    false, so S gives only standard errors. If it also set the direction in which y moves along a
    line, that would move the residuals that chose the rows.

    Attributes:
        wider: The sandwich estimate of the wider set of rows.
        matched: Its column j is the direction in the wider rows that matches column j of the basis.
        wider_sigma: The noise's standard deviation in the wider rows, in the units of the fit.
    """

    wider: Covariance
    matched: Floats
    wider_sigma: float

    @classmethod
    def of(
        cls, fit: Residuals, rows: Ints, wider: Covariance, wider_rows: Ints, sigma: float
    ) -> "TrimmedCovariance":
        """Return the covariance for the `rows` that stay, whose residuals are `fit`.

        `wider` is the covariance of `wider_rows`, and `sigma` is their noise's standard deviation,
        in the units of `fit`.
        """
        kept = Covariance.of_rows(fit)
        _, in_kept, in_wider = np.intersect1d(rows, wider_rows, return_indices=True)
        overlap = wider.fit.basis[in_wider].T @ fit.basis[in_kept]
        left, _, right = np.linalg.svd(overlap, full_matrices=False)
        matched = wider.fit.basis @ left @ right  # the rotation that best aligns the two bases
        parts = kept.fit, kept.labels, kept.inflate, kept.unseen
        return cls(*parts, steers=False, wider=wider, matched=matched, wider_sigma=sigma)

    @property
    def sigma(self) -> float:
        return self.wider_sigma

    def times(self, V: Floats) -> Floats:
        """Return the part of S V that the predictors span. V has combinations of them."""
        product = self.matched.T @ self.wider.times(self.matched @ (self.fit.basis.T @ V))
        return (self.sigma / self.wider.sigma) ** 2 * self.fit.basis @ product

    def degrees_of_freedom(self, V: Floats) -> float:
        return self.wider.degrees_of_freedom(self.matched @ (self.fit.basis.T @ V))

    def root(self) -> sparse.sparray:
        """Return sigma times the identity, as the root for a randomisation.

        The rows were chosen on noise that is alike in each, so any randomisation must be too.
        """
        return self.sigma * sparse.eye_array(len(self.labels))
