"""Estimates from another program, and their covariance: checked, and with their names."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.frames import to_pandas
from flowcarve.data.limits import WIDEST
from flowcarve.errors import FlowcarveError

MOST_INDEPENDENT, MOST_CORRELATED = 10_000_000, 5_000
MOST_ERRORS = 1e9  # from 0. Beyond that, rounding hides a step along an estimate's line.
ROUNDING = 1e-6  # of a correlation
INTERCEPTS = "const", "Intercept"


@dataclass(frozen=True, eq=False)
class Estimates:
    """`covariance` is a matrix, or a vector of variances. Without names, `labels` are positions."""

    values: Floats
    covariance: Floats
    labels: pd.Index
    is_named: bool = False

    @classmethod
    def of(cls, estimates: Any, covariance: Any) -> "Estimates":
        estimates, covariance = (
            pd.Series(each) if isinstance(each, dict) else to_pandas(each)
            for each in (estimates, covariance)
        )
        values, spread = _numbers(estimates, "estimates"), _numbers(covariance, "covariance")
        if values.ndim != 1 or not len(values):
            raise FlowcarveError(f"estimates must be a vector; their shape is {values.shape}.")
        if spread.shape not in ((count := len(values),), (count, count)):
            raise FlowcarveError(
                f"covariance must be {count} variances, or a matrix of {count} x {count}; its "
                f"shape is {spread.shape}."
            )
        if count > (most := MOST_INDEPENDENT if spread.ndim == 1 else MOST_CORRELATED):
            raise FlowcarveError(
                f"There are {count:,} estimates; the limit is {most:,} of this kind."
            )
        labels = estimates.index if isinstance(estimates, pd.Series) else pd.RangeIndex(count)
        if labels.has_duplicates:
            raise FlowcarveError(f"Two estimates are named {labels[labels.duplicated()][0]!r}.")
        is_named, axes = isinstance(estimates, pd.Series), getattr(covariance, "axes", ())
        if is_named and not all(labels.equals(axis) for axis in axes):
            raise FlowcarveError(
                "estimates and covariance have different indexes. Align them first."
            )
        found = cls(values, spread, labels, is_named)
        found._check()
        return found

    @property
    def is_independent(self) -> bool:
        return self.covariance.ndim == 1

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(self.covariance if self.is_independent else self.covariance.diagonal())

    @cached_property
    def root(self) -> Any:
        """root @ root.T is the covariance, which may be singular."""
        if self.is_independent:
            return sparse.diags_array(self.errors)
        correlations = self.covariance / np.outer(self.errors, self.errors)
        if np.abs(correlations - correlations.T).max() > ROUNDING:
            raise FlowcarveError("covariance must be symmetric.")
        try:
            return self.errors[:, None] * np.linalg.cholesky(correlations)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlations)
        if values[0] < -ROUNDING * values[-1]:
            raise FlowcarveError(
                "covariance gives some contrast a negative variance. Was it rounded?"
            )
        return self.errors[:, None] * vectors * np.sqrt(values.clip(0))

    def times(self, weights: Floats) -> Floats:
        return self.covariance * weights if self.is_independent else self.covariance @ weights

    def take(self, places: Ints) -> "Estimates":
        """Of independent ones."""
        return Estimates(
            self.values[places], self.covariance[places], self.labels[places], self.is_named
        )

    def _check(self) -> None:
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
        if bad.any():
            raise FlowcarveError(
                f"The estimate {self.labels[[bad.argmax()]].tolist()[0]!r} {problem}."
            )


def _numbers(given: Any, name: str) -> Floats:
    try:
        if np.ma.is_masked(given) or np.iscomplexobj(given):
            raise TypeError
        is_pandas = isinstance(given, pd.Series | pd.DataFrame)
        return np.array(given.to_numpy(float, na_value=np.nan) if is_pandas else given, dtype=float)
    except (TypeError, ValueError):
        raise FlowcarveError(
            f"{name} must be real numbers, in a vector or a dense matrix."
        ) from None


def is_fitted(given: Any) -> bool:
    return hasattr(given, "params") and hasattr(given, "cov_params")


def of_fitted(fit: Any) -> tuple[pd.Series, pd.DataFrame, float]:
    """A statsmodels result's coefficients, covariance and degrees of freedom.

    They lack the intercept, and any variance or dispersion that comes after the coefficients.
    """
    if np.ndim(fit.params) != 1:
        raise FlowcarveError("This model has several equations. Pass its estimates and covariance.")
    count = len(fit.fe_params) if hasattr(fit, "fe_params") else fit.model.exog.shape[1]
    extra = len(fit.params) - count - int(getattr(fit.model, "k_extra", 0))
    if extra and not hasattr(fit, "fe_params"):
        raise FlowcarveError(
            "This model has further parameters. Pass its estimates and covariance."
        )
    names = pd.Index(fit.model.exog_names[:count])
    used = np.flatnonzero(~names.isin(INTERCEPTS))
    covariance = np.asarray(fit.cov_params())[np.ix_(used, used)]
    freedom = np.inf
    if getattr(fit, "use_t", False):
        freedom = float(getattr(fit, "df_resid_inference", fit.df_resid))
    estimates = pd.Series(np.asarray(fit.params)[used], names[used])
    return estimates, pd.DataFrame(covariance, names[used], names[used]), freedom
