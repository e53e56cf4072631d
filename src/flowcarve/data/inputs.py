"""The user's X and y: checked, coded as numbers, and handed back to a selector as they came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from flowcarve.arrays import Floats, Ints
from flowcarve.errors import FlowcarveError

MOST_ROWS = 200_000
MOST_COLUMNS = 50_000
MOST_VALUES = 100_000_000
MOST_LEVELS = 100


@dataclass(frozen=True)
class Inputs:
    """`X` is as given. Column j of `matrix` comes from its column `sources[j]`."""

    X: Any
    labels: dict[Any, int]
    matrix: Floats
    names: tuple[str, ...]
    sources: Ints
    y: Floats
    given_y: Any
    classes: Any  # the values coded 0 and 1, for a binomial response

    def dress(self, y: Floats) -> Any:
        """A simulated response in the form of the user's own."""
        values = y.copy() if self.classes is None else self.classes.take(y.astype(int))
        if isinstance(self.given_y, pd.Series):
            return pd.Series(values, self.given_y.index, name=self.given_y.name)
        return values


def check_size(rows: int, columns: int) -> None:
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_VALUES, "values"),
    ):
        if count > most:
            raise FlowcarveError(f"X has {count:,} {what}; the limit is {most:,}.")


def encode(frame: pd.DataFrame) -> tuple[Floats, tuple[str, ...], Ints]:
    """Text becomes an indicator for each level but the first, named "column[level]"."""
    blocks, names, sources = [np.empty((len(frame), 0))], [], []
    for j, (name, column) in enumerate(frame.items()):
        column = _checked(column, f"Column {str(name)!r}")
        if types.is_numeric_dtype(column):
            block, own = column.to_numpy(float)[:, None], [str(name)]
        else:
            levels = _levels(column)
            if len(levels) > MOST_LEVELS or len(levels) == len(column):
                raise FlowcarveError(
                    f"The text column {str(name)!r} has {len(levels)} different values, such as "
                    f"{levels[0]!r}, like an identifier or a date. Leave it out of the "
                    "predictors, or make it numeric."
                )
            block = column.to_numpy(object)[:, None] == np.array(levels[1:], dtype=object)
            own = [f"{name}[{level}]" for level in levels[1:]]
        blocks.append(block)
        names += own
        sources += [j] * len(own)
    return np.hstack(blocks), tuple(names), np.array(sources, dtype=int)


def prepare(X: Any, y: Any, family: str) -> Inputs:
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    X = (
        X.to_frame(X.name or "x0")
        if isinstance(X, pd.Series)
        else X
        if isinstance(X, pd.DataFrame)
        else _array(X, "X")
    )
    X = X[:, None] if X.ndim == 1 else X
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    y = (
        y
        if isinstance(y, pd.Series)
        else pd.Series(y)
        if isinstance(y, pd.Categorical)
        else _array(y, "y")
    )
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if X.ndim != 2 or y.ndim != 1 or len(X) != len(y):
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
    frame = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X).add_prefix("x")
    matrix, names, sources = encode(frame)
    if not names:
        raise FlowcarveError("Every predictor is a text column with one value.")
    for each in (pd.Index(names), frame.columns):
        if each.has_duplicates:
            raise FlowcarveError(
                f"X has more than one column named {each[each.duplicated()][0]!r}."
            )
    response, classes = _response(_checked(pd.Series(y), "The response"), family)
    if classes is not None and not isinstance(y, pd.Series):
        classes = np.asarray(classes, dtype=y.dtype)
    return Inputs(
        X,
        {label: j for j, label in enumerate(frame.columns)},
        matrix,
        names,
        sources,
        response,
        y,
        classes,
    )


def _array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise FlowcarveError(f"{name} has masked values. Drop those rows, or fill them in, first.")
    try:
        return np.asarray(values)
    except ValueError:
        raise FlowcarveError(f"The rows of {name} differ in length.") from None


def _checked(column: pd.Series, what: str) -> pd.Series:
    column = column.infer_objects()
    if column.dtype.kind in "mMc":
        raise FlowcarveError(
            f"{what} holds dates, durations or complex numbers. Make it real numbers."
        )
    numeric = types.is_numeric_dtype(column)
    bad = (
        ~np.isfinite(column.to_numpy(float, na_value=np.nan))
        if numeric
        else column.isna().to_numpy()
    )
    if bad.any():
        raise FlowcarveError(
            f"{what} is missing or infinite in {bad.sum()} rows, first at row "
            f"{column.index[bad.argmax()]}. Rows are never dropped silently: drop them, or fill "
            "them in, first."
        )
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        numbers = pd.to_numeric(column, errors="coerce").notna()
        if numbers.mean() > 0.5 and column.nunique() > 10:
            raise FlowcarveError(
                f"{what} holds numbers stored as text. Make it numeric, or categorical."
            )
    return column


def _levels(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return sorted(
        column.unique(),
        key=lambda v: (str(v).casefold(), str(v)) if isinstance(v, str) else ("", v),
    )


def _response(column: pd.Series, family: str) -> tuple[Floats, Any]:
    if column.nunique() < 2:
        raise FlowcarveError("The response is constant.")
    if family == "gaussian":
        if not types.is_numeric_dtype(column):
            raise FlowcarveError(
                'The response is text. If it has two values, set family="binomial".'
            )
        return column.to_numpy(float), None
    levels = _levels(column)
    if len(levels) != 2:
        shown = ", ".join(map(str, levels[:4])) + (", ..." if len(levels) > 4 else "")
        raise FlowcarveError(
            f"A binomial response needs two values; this has {len(levels)}: {shown}."
        )
    return (column == levels[1]).to_numpy(float), pd.Series(levels, dtype=column.dtype).array
