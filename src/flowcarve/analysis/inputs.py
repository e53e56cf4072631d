"""From the X and y that a user passes, in any form, to checked inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.dataset import Data, Response
from flowcarve.data.encoding import Encoded, check_labels, encode
from flowcarve.data.frames import is_polars, to_pandas
from flowcarve.data.inputs import Coded, Inputs
from flowcarve.data.limits import check_size
from flowcarve.data.response import GivenResponse
from flowcarve.data.suspects import missing_codes, suspects
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family

FEWEST_CLUSTERS = 6  # for the 5 degrees of freedom that sigma needs too
WIDEST_OFFSET = 30.0  # from its median: a factor of 1e13


def prepare(X: Any, y: Any, options: Options) -> Inputs:
    """Unusable columns are not refused yet, since a user's selector may mend or drop them."""
    coded = X if isinstance(X, Coded) else None
    X, y = _table(coded.frame if coded else X), _vector(y)
    _check_shapes(X, y)
    frame = pd.DataFrame(X).add_prefix("x") if isinstance(X, np.ndarray) else to_pandas(X)
    encoded = _encoded(frame, coded)
    response = _response(y, options.kind, coded.lines if coded else None)
    numbers = response.values if response.times is None else response.times
    encoded = replace(encoded, notes=(*encoded.notes, *missing_codes(numbers, "The response")))
    data = Data(encoded.design, response)
    if options.offset is not None:
        column = _beside(options.offset, "offset", X, y)
        data = replace(data, offset=_offset(column), offset_name=str(column.name or "given"))
    if options.clusters is not None:
        data = replace(data, clusters=_cluster_labels(_beside(options.clusters, "clusters", X, y)))
    labels = {label: j for j, label in enumerate(frame.columns)}
    text = (*(coded.text_columns if coded else ()), *encoded.text_columns.values())
    return Inputs(data, X, y, labels, encoded, text)


def _check_shapes(X: Any, y: Any) -> None:
    if len(X.shape) != 2 or len(y.shape) not in (1, 2) or len(X) != len(y):
        raise FlowcarveError(
            f"X must have one row for each value of y; their shapes are {X.shape} and {y.shape}."
        )
    if y.shape[1:] not in ((), (2,)):
        raise FlowcarveError(
            f"y has {y.shape[1]} columns. A response has one, and a survival response has two, "
            "time and event. Start and stop times are not supported."
        )
    if len(X) < 3 or not X.shape[1]:
        raise FlowcarveError(
            f"X has {len(X)} rows and {X.shape[1]} columns; at least 3 and 1 are needed."
        )
    check_size(*X.shape)
    if _indexes_differ(X, y):
        raise FlowcarveError(
            "X and y have different indexes, so their rows may not correspond. Align them first."
        )


def _encoded(frame: pd.DataFrame, coded: Coded | None) -> Encoded:
    encoded = encode(frame)
    if not encoded.names and not encoded.problems:
        raise FlowcarveError("Every predictor is a text column with one value.")
    for each in (pd.Index(encoded.names), frame.columns):
        if each.has_duplicates:
            raise FlowcarveError(
                f"X has more than one column named {each[each.duplicated()][0]!r}."
            )
    if not coded:
        return replace(encoded, notes=(*encoded.notes, *suspects(frame)))
    # A term is numbered by its first column.
    first = {term: j for j, term in reversed(list(enumerate(coded.terms)))}
    owners = np.array([first[coded.terms[j]] for j in encoded.sources], dtype=int)
    terms = {j: coded.terms[j] for j in sorted(first.values())}
    return replace(encoded, owners=owners, terms=terms, notes=coded.notes)


def _response(y: Any, family: type[Family], lines: pd.Index | None) -> Response:
    response = family.read(GivenResponse(*_columns(y if lines is None else y.set_axis(lines))))
    if response.classes is not None and isinstance(y, np.ndarray):
        return replace(response, classes=np.asarray(response.classes, dtype=y.dtype))
    return response


def _cluster_labels(column: pd.Series) -> Ints:
    codes, found = pd.factorize(column)
    if len(found) < FEWEST_CLUSTERS:
        raise FlowcarveError(f"There are {len(found)} clusters; {FEWEST_CLUSTERS} are needed.")
    return np.asarray(codes)


def _offset(column: pd.Series) -> Floats:
    if not types.is_numeric_dtype(column):
        raise FlowcarveError("offset must be numbers.")
    values = column.to_numpy(float)
    if np.abs(values - np.median(values)).max() > WIDEST_OFFSET:
        raise FlowcarveError(
            f"offset runs from {values.min():g} to {values.max():g}, which is too wide for a "
            "logarithm. For an exposure, give its logarithm, or use --exposure."
        )
    return values


def _beside(values: Any, name: str, X: Any, y: Any) -> pd.Series:
    """An argument that has a value for each row."""
    if isinstance(values, str):
        raise FlowcarveError(f"{name} takes a value for each row, such as data[{values!r}].")
    if isinstance(values, list | tuple):  # or a gap among names would become the text "nan"
        values = pd.Series(values, dtype=object).to_numpy()
    values = _vector(values)
    if values.shape != (len(y),):
        raise FlowcarveError(f"{name} must have {len(y)} values; its shape is {values.shape}.")
    if _indexes_differ(values, X) or _indexes_differ(values, y):
        raise FlowcarveError(f"{name} and the data have different indexes. Align them first.")
    column = pd.Series(to_pandas(values)).infer_objects()
    check_labels(column, name)
    return column


def _indexes_differ(a: Any, b: Any) -> bool:
    indexed = all(isinstance(each, pd.Series | pd.DataFrame) for each in (a, b))
    return indexed and not a.index.equals(b.index)


def _columns(y: Any) -> list[pd.Series]:
    """One; or a time and an event. In a structured array, the event is the boolean field."""
    if isinstance(y, np.ndarray) and (fields := y.dtype.names):
        if [y.dtype[name].kind == "b" for name in fields] not in ([True, False], [False, True]):
            raise FlowcarveError(
                "A structured y must have two fields: a boolean event, and a time. This has "
                f"{y.dtype}."
            )
        in_order = sorted(fields, key=lambda name: y.dtype[name].kind == "b")
        return [pd.Series(y[name], name=name) for name in in_order]
    if len(y.shape) == 1:
        return [pd.Series(to_pandas(y))]
    return [column for _, column in pd.DataFrame(to_pandas(y)).items()]


def _table(X: Any) -> Any:
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.Series) or is_polars(X, dimensions=1):
        return X.to_frame(X.name or "x0")
    if isinstance(X, pd.DataFrame) or is_polars(X, dimensions=2):
        return X
    if hasattr(X, "collect"):
        raise FlowcarveError("X is a lazy frame. Pass X.collect().")
    X = _array(X, "X")
    return X[:, None] if X.ndim == 1 else X


def _vector(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if is_polars(y, dimensions=2) and y.shape[1] == 1:
        y = y[to_pandas(y).columns[0]]
    if isinstance(y, pd.Series | pd.DataFrame) or is_polars(y, 1) or is_polars(y, 2):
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
