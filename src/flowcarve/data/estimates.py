"""Estimates from another program, with their covariance and their names.

There are k estimates. Their covariance is a matrix of shape (k, k), or a vector of k variances if
they are independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import to_pandas
from flowcarve.data.limits import WIDEST

MOST_INDEPENDENT = 10_000_000  # estimates, with a vector of variances
MOST_CORRELATED = 5_000  # estimates, with a covariance matrix
# The most standard errors that an estimate may lie from 0. A scan moves the estimate in steps of a
# fraction of its standard error, and beyond this limit rounding hides such a step.
MOST_ERRORS = 1e9
ROUNDING = 1e-6  # the rounding error that is allowed in a correlation


@dataclass(frozen=True, eq=False)
class Estimates:
    """A checked vector of estimates, with its covariance.

    Attributes:
        values: The estimates.
        covariance: A matrix, or a vector of variances if the estimates are independent.
        labels: The estimates' names, or their positions if they have none.
        is_named: Whether the user gave names.
    """

    values: Floats
    covariance: Floats
    labels: pd.Index
    is_named: bool = False

    @classmethod
    def of(cls, estimates: Any, covariance: Any) -> "Estimates":
        """Return the checked estimates, from arrays, dicts, or pandas or polars objects."""
        estimates, covariance = (
            pd.Series(given) if isinstance(given, dict) else to_pandas(given)
            for given in (estimates, covariance)
        )
        values = _to_floats(estimates, "estimates")
        spread = _to_floats(covariance, "covariance")
        if values.ndim != 1 or not len(values):
            raise FlowcarveError(f"estimates must be a vector; their shape is {values.shape}.")
        count = len(values)
        if spread.shape not in ((count,), (count, count)):
            raise FlowcarveError(
                f"covariance must be {count} variances, or a matrix of {count} x {count}; its "
                f"shape is {spread.shape}."
            )
        most = MOST_INDEPENDENT if spread.ndim == 1 else MOST_CORRELATED
        if count > most:
            raise FlowcarveError(
                f"There are {count:,} estimates; the limit is {most:,} of this kind."
            )
        labels = estimates.index if isinstance(estimates, pd.Series) else pd.RangeIndex(count)
        if labels.has_duplicates:
            repeated = labels[labels.duplicated()][0]
            raise FlowcarveError(f"Two estimates are named {repeated!r}. Rename one.")
        is_named = isinstance(estimates, pd.Series)
        # A pandas covariance has one axis or two. Each must match the names, or else the other
        # axis.
        axes = list(getattr(covariance, "axes", []))
        if not all(axis.equals(labels if is_named else axes[0]) for axis in axes):
            raise FlowcarveError(
                "estimates and covariance have different indexes. Align them first."
            )
        result = cls(values, spread, labels, is_named)
        result._check()
        return result

    @property
    def is_independent(self) -> bool:
        """Return whether the covariance is a vector of variances."""
        return self.covariance.ndim == 1

    @cached_property
    def errors(self) -> Floats:
        """Return the standard errors."""
        return np.sqrt(self.covariance if self.is_independent else self.covariance.diagonal())

    @cached_property
    def root(self) -> Any:
        """Return a matrix R such that R @ R.T is the covariance, which may be singular."""
        if self.is_independent:
            return sparse.diags_array(self.errors)
        correlations = self.covariance / np.outer(self.errors, self.errors)
        if np.abs(correlations - correlations.T).max() > ROUNDING:
            raise FlowcarveError("covariance must be symmetric.")
        try:
            return self.errors[:, None] * np.linalg.cholesky(correlations)
        except np.linalg.LinAlgError:
            eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        if eigenvalues[0] < -ROUNDING * eigenvalues[-1]:
            raise FlowcarveError(
                "covariance gives some contrast a negative variance. Was it rounded?"
            )
        return self.errors[:, None] * eigenvectors * np.sqrt(eigenvalues.clip(0))

    def table(self) -> pd.DataFrame:
        """Return a frame with each estimate and its standard error."""
        return pd.DataFrame({"estimate": self.values, "error": self.errors}, self.labels)

    def times(self, weights: Floats) -> Floats:
        """Return the product of the covariance matrix and these weights."""
        return self.covariance * weights if self.is_independent else self.covariance @ weights

    def take(self, places: Ints) -> "Estimates":
        """Return the estimates at these positions. The estimates must be independent."""
        return Estimates(
            self.values[places], self.covariance[places], self.labels[places], self.is_named
        )

    def _check(self) -> None:
        """Refuse estimates or variances that are missing, impossible or of an extreme size."""
        variances = self.covariance if self.is_independent else self.covariance.diagonal()
        self._refuse(~np.isfinite(self.values), "is missing or infinite")
        self._refuse(
            ~np.isfinite(self.covariance).reshape(len(variances), -1).all(axis=1),
            "has a missing or infinite variance or covariance",
        )
        self._refuse(variances <= 0, "has a variance that is not above 0")
        self._refuse((self.errors > WIDEST) | (self.errors < 1 / WIDEST), "needs other units")
        self._refuse(
            np.abs(self.values) > MOST_ERRORS * self.errors,
            f"is over {MOST_ERRORS:g} standard errors from 0",
        )
        assert self.root is not None  # finding it checks the matrix

    def _refuse(self, bad: Any, problem: str) -> None:
        """Raise an error that names the first estimate in the mask `bad`, if there is one."""
        if bad.any():
            label = self.labels[[bad.argmax()]].tolist()[0]
            raise FlowcarveError(f"The estimate {label!r} {problem}.")


def _to_floats(given: Any, name: str) -> Floats:
    """Return a copy as an array of floats. Refuses anything but real numbers."""
    try:
        if np.ma.is_masked(given) or np.iscomplexobj(given):
            raise TypeError
        is_pandas = isinstance(given, pd.Series | pd.DataFrame)
        return np.array(given.to_numpy(float, na_value=np.nan) if is_pandas else given, dtype=float)
    except (TypeError, ValueError):
        raise FlowcarveError(
            f"{name} must be real numbers, in a vector or a dense matrix."
        ) from None
