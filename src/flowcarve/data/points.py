"""The points that a cluster analysis clusters, and the features that it tests.

The features are a matrix with a row for each item. The clusterer gets either that matrix or its
first principal components. A test of one feature needs its covariance with what was clustered,
which comes from the user's `sigma` or is estimated from the rows.
"""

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
ROWS_A_COLUMN = 3  # the fewest rows for each column from which a covariance is estimated
ROUNDING = 1e-10  # an eigenvalue of a correlation matrix up to this counts as 0


@dataclass(frozen=True, eq=False)
class Measurements:
    """A matrix of finite numbers, with the names of its rows and columns.

    Attributes:
        values: The numbers, with a row for each item and a column for each feature.
        names: The name of each column.
        index: The label of each row.
        frame: Whether the user gave a frame. Otherwise the names are x0, x1 and so on.
        scores: Each row's coordinates on the principal components that came with the data, if any
            did.
        notes: What the user should know about how the data were read.
    """

    values: Floats
    names: tuple[str, ...]
    index: pd.Index
    frame: bool = False
    scores: Floats | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, X: Any) -> "Measurements":
        """Return the checked measurements in an array, a sparse matrix, a series or a frame."""
        X = to_pandas(X)
        if np.ndim(X) == 1:
            X = X.to_frame() if isinstance(X, pd.Series) else np.asarray(X)[:, None]
        if np.ndim(X) != 2:
            raise FlowcarveError(
                "X must be an array, a frame or AnnData, with a row for each item."
            )
        check_size(*np.shape(X))
        is_frame = isinstance(X, pd.DataFrame)
        if is_frame:
            table = X
        else:
            table = pd.DataFrame(X.toarray() if sparse.issparse(X) else X).add_prefix("x")
        table = table.infer_objects()
        if len(table) < FEWEST_ROWS or not table.shape[1]:
            raise FlowcarveError(
                f"X needs {FEWEST_ROWS} rows and a column; its shape is {table.shape}."
            )
        for name, kind in table.dtypes.items():
            if kind.kind not in "biuf":
                raise FlowcarveError(f"The column {name!r} is not numbers. Leave it out of X.")
        names = table.columns.map(str)
        if names.has_duplicates:
            repeated = names[names.duplicated()][0]
            raise FlowcarveError(f"Two columns are named {repeated!r}. Rename one.")
        values = table.to_numpy(float, na_value=np.nan)
        finite = np.isfinite(values)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            raise FlowcarveError(
                f"The column {names[column]!r} is {values[row, column]} in row {table.index[row]}. "
                "Drop or fill such rows first."
            )
        check_scale(float(np.abs(values).max()), "X")
        return cls(values, tuple(names), table.index, is_frame)

    def table(self) -> pd.DataFrame:
        """Return the values as a frame, without copying them."""
        return pd.DataFrame(self.values, self.index, list(self.names), copy=False)


@dataclass(frozen=True, eq=False)
class Points:
    """The features, the coordinates that are clustered, and their covariance.

    Attributes:
        features: The measurements that are tested.
        seen: The coordinates that the clusterer gets: the features, or their first principal
            components.
        components: The number of those components, or 0 if the features themselves are clustered.
        sigma: The noise of a row of features. It is one standard deviation for independent
            features, or a covariance matrix. If it is None, the covariance of all the rows is used,
            whatever their clusters.
    """

    features: Measurements
    seen: Floats
    components: int
    sigma: float | Floats | None

    @classmethod
    def of(cls, features: Measurements, sigma: Any, components: int | None) -> "Points":
        """Return the points to cluster, which are principal components if `components` is given."""
        rows, columns = features.values.shape
        coordinates = features.values
        if not np.ptp(coordinates, axis=0).any():
            raise FlowcarveError("All the rows of X are the same.")
        if components is not None:
            if sigma is not None:
                raise FlowcarveError(
                    "sigma cannot be combined with components or AnnData: components are chosen "
                    "for their large variance, which sigma would understate. Leave it out."
                )
            scores = features.scores
            most = min(columns if scores is None else scores.shape[1], rows // ROWS_A_COLUMN)
            check_whole("components", components, 1, most)
            coordinates = (
                principal_components(coordinates, components)
                if scores is None
                else scores[:, :components]
            )
        elif sigma is None and columns * ROWS_A_COLUMN > rows:
            raise FlowcarveError(
                f"The covariance of {columns:,} columns cannot be estimated from {rows:,} rows. "
                "Cluster on principal components, as with components=10, or give sigma."
            )
        return cls(
            features,
            np.ascontiguousarray(coordinates),
            components or 0,
            _checked_sigma(sigma, features),
        )

    @cached_property
    def _centred(self) -> Floats:
        return centred(self.seen)

    def moments(self, feature: int) -> tuple[float, Floats]:
        """Return a feature's variance, and its covariance with each column of `seen`."""
        if self.sigma is None:
            deviations = centred(self.features.values[:, feature])
            degrees_of_freedom = len(self.seen) - 1
            variance = float(deviations @ deviations) / degrees_of_freedom
            return variance, deviations @ self._centred / degrees_of_freedom
        if isinstance(self.sigma, float):
            return self.sigma**2, self.sigma**2 * (np.arange(self.seen.shape[1]) == feature)
        return float(self.sigma[feature, feature]), self.sigma[feature]

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        """Return a root R of the covariance of a row of `seen`, and R's inverse on its range.

        R @ R.T is that covariance, which may be singular.
        """
        if isinstance(self.sigma, float):
            identity = sparse.eye_array(self.seen.shape[1])
            return self.sigma * identity, identity / self.sigma
        covariance = self.sigma
        if covariance is None:
            covariance = self._centred.T @ self._centred / (len(self.seen) - 1)
        sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        values, vectors = linalg.eigh(covariance / np.outer(sd, sd))
        is_positive = values > ROUNDING
        values = values[is_positive]
        vectors = vectors[:, is_positive]
        root = sd[:, None] * vectors * values**0.5
        inverse = (vectors / values**0.5).T / sd
        return root, inverse

    def places(self, names: Any) -> Ints:
        """Return the positions of the features with these names, or of all if `names` is None."""
        known = {name: place for place, name in enumerate(self.features.names)}
        if names is None:
            wanted = list(known)
        elif isinstance(names, str):
            wanted = [names]
        else:
            wanted = list(names)
        for name in wanted:
            if str(name) not in known:
                raise FlowcarveError(f"{name!r} is not a feature of X.")
        if not wanted:
            raise FlowcarveError("names is empty. Name at least one feature.")
        return np.array(list(dict.fromkeys(known[str(name)] for name in wanted)))


def principal_components(X: Floats, count: int) -> Floats:
    """Return the scores of the first `count` principal components of the centred columns.

    Each component's sign is set so that its score of largest size is positive.
    """
    X = centred(X)
    # A large matrix gets only the wanted components. The fixed start, v0, makes them repeatable.
    if min(X.shape) > max(500, 2 * count):
        left, values, _ = svds(X, count, v0=np.cos(np.arange(min(X.shape))))
    else:
        left, values, _ = linalg.svd(X, full_matrices=False)
    scores = (left * values)[:, np.argsort(-values, kind="stable")[:count]]
    scores[:, scores.std(axis=0) < 1e-9 * scores[:, 0].std()] = (
        0  # such a component is only rounding
    )
    return scores * np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(count)])


def _checked_sigma(sigma: Any, features: Measurements) -> float | Floats | None:
    """Return `sigma` as None, a float or a covariance matrix. Refuses any other value."""
    if sigma is None:
        return None
    if isinstance(sigma, Real):
        check_between("sigma", sigma, 0)
        check_scale(float(sigma), "sigma")
        return float(sigma)
    count = len(features.names)
    sigma = to_pandas(sigma)
    if isinstance(sigma, pd.DataFrame):
        if features.frame and tuple(map(str, sigma)) != features.names:
            raise FlowcarveError("sigma and X have different columns. Align them first.")
        if not sigma.index.equals(pd.RangeIndex(len(sigma))):
            sigma = in_order_of(sigma.columns, sigma, "sigma")
    try:
        matrix = np.asarray(sigma, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)  # its shape is refused below
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise FlowcarveError(
            f"sigma must be one standard deviation, or a covariance matrix of {count} x {count}."
        )
    sd = np.sqrt(matrix.diagonal().clip(1e-300))
    scaled = matrix / np.outer(sd, sd)
    if np.abs(scaled - scaled.T).max() > 1e-6 or linalg.eigvalsh(scaled)[0] <= ROUNDING:
        raise FlowcarveError("sigma must be symmetric and positive definite.")
    return matrix
