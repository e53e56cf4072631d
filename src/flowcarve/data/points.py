"""What is clustered, the features that are tested, and the covariance that links the two."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from flowcarve.core.arrays import Floats, Ints, centred
from flowcarve.core.errors import FlowcarveError, check_between, check_whole
from flowcarve.data.frames import in_order_of, to_pandas
from flowcarve.data.limits import check_scale, check_size

FEWEST_ROWS = 4
ROWS_A_COLUMN = 3  # the fewest from which a covariance is estimated
ROUNDING = 1e-10  # of the eigenvalues of a correlation matrix


@dataclass(frozen=True, eq=False)
class Measurements:
    """A matrix of finite numbers, with its names. `scores` are its own principal components."""

    values: Floats
    names: tuple[str, ...]
    index: pd.Index
    frame: bool = False  # it came as one
    scores: Floats | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, X: Any) -> "Measurements":
        if np.ndim(X := to_pandas(X)) == 1:
            X = X.to_frame() if isinstance(X, pd.Series) else np.asarray(X)[:, None]
        if np.ndim(X) != 2:
            raise FlowcarveError(
                "X must be an array, a frame or AnnData, with a row for each item."
            )
        check_size(*np.shape(X))
        is_frame = isinstance(X, pd.DataFrame)
        table = (
            X
            if is_frame
            else pd.DataFrame(X.toarray() if sparse.issparse(X) else X).add_prefix("x")
        )
        table = table.infer_objects()
        if len(table) < FEWEST_ROWS or not table.shape[1]:
            raise FlowcarveError(
                f"X needs {FEWEST_ROWS} rows and a column; its shape is {table.shape}."
            )
        for name, kind in table.dtypes.items():
            if kind.kind not in "biuf":
                raise FlowcarveError(f"The column {name!r} is not numbers. Leave it out of X.")
        if (names := table.columns.map(str)).has_duplicates:
            raise FlowcarveError(f"Two columns are named {names[names.duplicated()][0]!r}.")
        values = table.to_numpy(float, na_value=np.nan)
        if not (finite := np.isfinite(values)).all():
            row, column = np.argwhere(~finite)[0]
            raise FlowcarveError(
                f"The column {names[column]!r} is {values[row, column]} in row {table.index[row]}. "
                "Drop or fill such rows first."
            )
        check_scale(float(np.abs(values).max()), "X")
        return cls(values, tuple(names), table.index, is_frame)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, self.index, list(self.names), copy=False)


@dataclass(frozen=True, eq=False)
class Points:
    """`seen` is what the clusterer gets: the features, or their first `components`.

    `sigma` is a standard deviation, a covariance, or None for the total covariance of the rows.
    """

    features: Measurements
    seen: Floats
    components: int
    sigma: float | Floats | None

    @classmethod
    def of(cls, features: Measurements, sigma: Any, components: int | None) -> "Points":
        (rows, columns), seen = features.values.shape, features.values
        if not np.ptp(seen, axis=0).any():
            raise FlowcarveError("All the rows of X are the same.")
        if components is not None:
            if sigma is not None:
                raise FlowcarveError(
                    "sigma cannot be combined with components or AnnData: components are chosen "
                    "for their large variance, which sigma would understate. Leave it out."
                )
            own = features.scores
            most = min(columns if own is None else own.shape[1], rows // ROWS_A_COLUMN)
            check_whole("components", components, 1, most)
            seen = principal_components(seen, components) if own is None else own[:, :components]
        elif sigma is None and columns * ROWS_A_COLUMN > rows:
            raise FlowcarveError(
                f"The covariance of {columns:,} columns cannot be estimated from {rows:,} rows. "
                "Cluster on principal components, as with components=10, or give sigma."
            )
        return cls(features, np.ascontiguousarray(seen), components or 0, _checked(sigma, features))

    @cached_property
    def _centred(self) -> Floats:
        return centred(self.seen)

    def moments(self, feature: int) -> tuple[float, Floats]:
        """A feature's variance, and its covariance with each column of `seen`."""
        if self.sigma is None:
            own, degrees_of_freedom = centred(self.features.values[:, feature]), len(self.seen) - 1
            return float(own @ own) / degrees_of_freedom, own @ self._centred / degrees_of_freedom
        if isinstance(self.sigma, float):
            return self.sigma**2, self.sigma**2 * (np.arange(self.seen.shape[1]) == feature)
        return float(self.sigma[feature, feature]), self.sigma[feature]

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        """R, with R @ R.T the covariance of a row of `seen`; and the inverse of R on its range."""
        if isinstance(self.sigma, float):
            identity = sparse.eye_array(self.seen.shape[1])
            return self.sigma * identity, identity / self.sigma
        covariance = self.sigma
        if covariance is None:
            covariance = self._centred.T @ self._centred / (len(self.seen) - 1)
        sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        values, vectors = linalg.eigh(covariance / np.outer(sd, sd))
        values, vectors = values[values > ROUNDING], vectors[:, values > ROUNDING]
        return sd[:, None] * vectors * values**0.5, (vectors / values**0.5).T / sd

    def places(self, names: Any) -> Ints:
        """Of the features with these names, or of all."""
        known = {name: place for place, name in enumerate(self.features.names)}
        wanted = (
            list(known) if names is None else [names] if isinstance(names, str) else list(names)
        )
        for name in wanted:
            if str(name) not in known:
                raise FlowcarveError(f"{name!r} is not a feature of X.")
        if not wanted:
            raise FlowcarveError("names is empty.")
        return np.array(list(dict.fromkeys(known[str(name)] for name in wanted)))


def principal_components(X: Floats, count: int) -> Floats:
    """The scores of the centred columns. In each, the largest in size is positive."""
    X = centred(X)
    if min(X.shape) > max(500, 2 * count):
        left, values, _ = svds(X, count, v0=np.cos(np.arange(min(X.shape))))
    else:
        left, values, _ = linalg.svd(X, full_matrices=False)
    scores = (left * values)[:, np.argsort(-values, kind="stable")[:count]]
    scores[:, scores.std(axis=0) < 1e-9 * scores[:, 0].std()] = 0  # it is only rounding
    return scores * np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(count)])


def _checked(sigma: Any, features: Measurements) -> float | Floats | None:
    if sigma is None:
        return None
    if isinstance(sigma, Real):
        check_between("sigma", sigma, 0)
        check_scale(float(sigma), "sigma")
        return float(sigma)
    count, sigma = len(features.names), to_pandas(sigma)
    if isinstance(sigma, pd.DataFrame):
        if features.frame and tuple(map(str, sigma)) != features.names:
            raise FlowcarveError("sigma and X have different columns. Align them first.")
        if not sigma.index.equals(pd.RangeIndex(len(sigma))):
            sigma = in_order_of(sigma.columns, sigma, "sigma")
    try:
        matrix = np.asarray(sigma, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise FlowcarveError(
            f"sigma must be one standard deviation, or a covariance matrix of {count} x {count}."
        )
    sd = np.sqrt(matrix.diagonal().clip(1e-300))
    scaled = matrix / np.outer(sd, sd)
    if np.abs(scaled - scaled.T).max() > 1e-6 or linalg.eigvalsh(scaled)[0] <= ROUNDING:
        raise FlowcarveError("sigma must be symmetric and positive definite.")
    return matrix
