"""The user's X and y: checked, coded as numbers, and handed back to a selector as they came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from flowcarve.arrays import Floats
from flowcarve.data.encoding import Encoded, encode, levels_of, missing, missing_message
from flowcarve.data.frames import is_foreign, series_like, to_pandas
from flowcarve.data.limits import check_size
from flowcarve.data.text import disguised
from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Inputs:
    """`X` is as given, and `labels` has the position of each of its columns."""

    X: Any
    labels: dict[Any, int]
    encoded: Encoded
    y: Floats
    given_y: Any
    classes: Any  # the values coded 0 and 1, for a binomial response

    @property
    def matrix(self) -> Floats:
        return self.encoded.matrix

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoded.names

    def like_observed(self, y: Floats) -> Any:
        """A simulated response in the form of the user's own."""
        values = y.copy() if self.classes is None else self.classes.take(y.astype(int))
        if isinstance(self.given_y, pd.Series):
            return pd.Series(values, self.given_y.index, name=self.given_y.name)
        if isinstance(self.given_y, np.ndarray):
            return values
        return series_like(self.given_y, np.asarray(values), same_type=self.classes is not None)


def prepare(X: Any, y: Any, family: str) -> Inputs:
    """Unusable columns are not refused yet, since a user's selector may mend or drop them."""
    X, y = _table(X), _vector(y)
    if len(X.shape) != 2 or len(y.shape) != 1 or len(X) != len(y):
        raise FlowcarveError(
            f"X must have one row for each value of y; their shapes are {X.shape} and {y.shape}."
        )
    if len(X) < 3 or not X.shape[1]:
        raise FlowcarveError(
            f"X has {len(X)} rows and {X.shape[1]} columns; at least 3 and 1 are needed."
        )
    check_size(*X.shape)
    if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series) and not X.index.equals(y.index):
        raise FlowcarveError(
            "X and y have different indexes, so their rows may not correspond. Align them first."
        )
    frame = pd.DataFrame(X).add_prefix("x") if isinstance(X, np.ndarray) else to_pandas(X)
    encoded = encode(frame)
    if not encoded.names and not encoded.problems:
        raise FlowcarveError("Every predictor is a text column with one value.")
    for each in (pd.Index(encoded.names), frame.columns):
        if each.has_duplicates:
            raise FlowcarveError(
                f"X has more than one column named {each[each.duplicated()][0]!r}."
            )
    response, classes = _response(pd.Series(to_pandas(y)).infer_objects(), family)
    if classes is not None and isinstance(y, np.ndarray):
        classes = np.asarray(classes, dtype=y.dtype)
    labels = {label: j for j, label in enumerate(frame.columns)}
    return Inputs(X=X, labels=labels, encoded=encoded, y=response, given_y=y, classes=classes)


def _table(X: Any) -> Any:
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.Series):
        return X.to_frame(X.name or "x0")
    if isinstance(X, pd.DataFrame) or is_foreign(X, dimensions=2):
        return X
    if is_foreign(X, dimensions=1):
        return X.to_frame(X.name or "x0")
    if hasattr(X, "collect"):
        raise FlowcarveError("X is a lazy frame. Pass X.collect().")
    X = _array(X, "X")
    return X[:, None] if X.ndim == 1 else X


def _vector(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if is_foreign(y, dimensions=2) and y.shape[1] == 1:
        y = y[to_pandas(y).columns[0]]
    if isinstance(y, pd.Series) or is_foreign(y, dimensions=1):
        return y
    if isinstance(y, pd.Categorical):
        return pd.Series(y)
    y = _array(y, "y")
    return y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y


def _array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise FlowcarveError(f"{name} has masked values. Drop those rows, or fill them in, first.")
    try:
        return np.asarray(values)
    except ValueError:
        raise FlowcarveError(f"The rows of {name} differ in length.") from None


def _response(column: pd.Series, family: str) -> tuple[Floats, Any]:
    if (gaps := missing(column, "The response")).any():
        raise FlowcarveError(missing_message(column, gaps, "The response"))
    if column.nunique() < 2:
        raise FlowcarveError("The response is constant.")
    numeric = types.is_numeric_dtype(column)
    if not numeric and column.nunique() > 2 and (kind := disguised(column.unique())):
        raise FlowcarveError(
            f"The response holds {kind}, such as {str(column.iloc[0])!r}. Make it plain numbers."
        )
    if family == "gaussian":
        if not numeric:
            raise FlowcarveError(
                'The response is text. If it has two values, set family="binomial".'
            )
        return column.to_numpy(float), None
    levels = levels_of(column)
    if len(levels) != 2:
        shown = ", ".join(map(str, levels[:4])) + (", ..." if len(levels) > 4 else "")
        raise FlowcarveError(
            f"A binomial response needs two values; this has {len(levels)}: {shown}."
        )
    return (column == levels[1]).to_numpy(float), pd.Series(levels, dtype=column.dtype).array
