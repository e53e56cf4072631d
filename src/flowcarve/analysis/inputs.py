"""From the X and y that a user passes, in any form, to checked inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Ints
from flowcarve.data.coded import Coded
from flowcarve.data.encoding import encode, missing_message
from flowcarve.data.frames import is_polars, to_pandas
from flowcarve.data.inputs import Inputs
from flowcarve.data.limits import check_size
from flowcarve.data.response import GivenResponse
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family

FEWEST_CLUSTERS = 6  # for the 5 degrees of freedom that sigma needs too


def prepare(X: Any, y: Any, family: Family) -> Inputs:
    """Unusable columns are not refused yet, since a user's selector may mend or drop them."""
    if isinstance(X, Coded):
        return _with_terms(prepare(X.frame, y, family), X)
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
    response = family.read(GivenResponse(pd.Series(to_pandas(y))))
    if response.classes is not None and isinstance(y, np.ndarray):
        response = replace(response, classes=np.asarray(response.classes, dtype=y.dtype))
    labels = {label: j for j, label in enumerate(frame.columns)}
    return Inputs(X=X, labels=labels, encoded=encoded, response=response, given_y=y)


def cluster_labels(clusters: Any, inputs: Inputs) -> Ints:
    """Each row's cluster, numbered from 0."""
    if isinstance(clusters, str):
        raise FlowcarveError(f"clusters takes a label for each row, such as data[{clusters!r}].")
    if isinstance(clusters, list | tuple):  # or a gap among names would become the text "nan"
        clusters = pd.Series(clusters, dtype=object).to_numpy()
    labels, rows = _vector(clusters), len(inputs.y)
    if labels.shape != (rows,):
        raise FlowcarveError(f"clusters must have {rows} labels; its shape is {labels.shape}.")
    for other in (inputs.X, inputs.given_y):
        indexed = isinstance(labels, pd.Series) and isinstance(other, pd.Series | pd.DataFrame)
        if indexed and not labels.index.equals(other.index):
            raise FlowcarveError("clusters and the data have different indexes. Align them first.")
    column = pd.Series(to_pandas(labels))
    if (gaps := column.isna().to_numpy()).any():
        raise FlowcarveError(missing_message(column, gaps, "clusters"))
    codes, found = pd.factorize(column)
    if len(found) < FEWEST_CLUSTERS:
        raise FlowcarveError(f"There are {len(found)} clusters; {FEWEST_CLUSTERS} are needed.")
    return np.asarray(codes)


def _with_terms(inputs: Inputs, coded: Coded) -> Inputs:
    """A term is numbered by its first column."""
    first = {term: j for j, term in reversed(list(enumerate(coded.terms)))}
    encoded = replace(
        inputs.encoded,
        owners=np.array([first[coded.terms[j]] for j in inputs.encoded.sources], dtype=int),
        terms={j: coded.terms[j] for j in sorted(first.values())},
        notes=coded.notes,
    )
    return replace(inputs, encoded=encoded, coded_text=coded.text_columns)


def _table(X: Any) -> Any:
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.Series):
        return X.to_frame(X.name or "x0")
    if isinstance(X, pd.DataFrame) or is_polars(X, dimensions=2):
        return X
    if is_polars(X, dimensions=1):
        return X.to_frame(X.name or "x0")
    if hasattr(X, "collect"):
        raise FlowcarveError("X is a lazy frame. Pass X.collect().")
    X = _array(X, "X")
    return X[:, None] if X.ndim == 1 else X


def _vector(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if is_polars(y, dimensions=2) and y.shape[1] == 1:
        y = y[to_pandas(y).columns[0]]
    if isinstance(y, pd.Series) or is_polars(y, dimensions=1):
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
