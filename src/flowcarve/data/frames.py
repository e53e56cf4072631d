"""Conversions between arrays and the frames of pandas and polars.

flowcarve works in pandas, and gives a user's function its data in the user's own library. polars is
reached through narwhals, so it need not be installed.
"""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError

LINE = "line"  # the name of an index that holds the line numbers of a file


def is_polars(data: Any, dimensions: int) -> bool:
    """Return whether the data are a polars series, for 1 dimension, or a polars frame, for 2."""
    if dimensions == 1:
        return bool(nw.dependencies.is_polars_series(data))
    return bool(nw.dependencies.is_polars_dataframe(data))


def to_pandas(data: Any) -> Any:
    """Return a polars series or frame as a pandas one. Anything else is returned as it is."""
    if is_polars(data, dimensions=1):
        return _series_to_pandas(nw.from_native(data, series_only=True))
    if is_polars(data, dimensions=2):
        frame = nw.from_native(data, eager_only=True)
        return pd.DataFrame({name: _series_to_pandas(frame[name]) for name in frame.columns})
    return data


def series_like(given: Any, values: np.ndarray, same_type: bool) -> Any:
    """Return the values as a series with the library and the name of `given`.

    With `same_type` it also has the type of `given`, and otherwise 64-bit integers or floats.
    """
    series = nw.from_native(given, series_only=True)
    plain = nw.Int64() if values.dtype.kind == "i" else nw.Float64()
    dtype = series.dtype if same_type else plain
    backend = series.implementation
    return nw.new_series(series.name, values.tolist(), dtype, backend=backend).to_native()


def columns_like(given: Any, values: np.ndarray) -> Any:
    """Return a matrix as an array, or as a frame with the library and the labels of `given`."""
    if isinstance(given, np.ndarray):
        return values
    if isinstance(given, pd.DataFrame):
        return pd.DataFrame(values, given.index, given.columns)
    frame = nw.from_native(given, eager_only=True)
    return nw.from_numpy(values, frame.columns, backend=frame.implementation).to_native()


def taken(given: Any, rows: np.ndarray) -> Any:
    """Return these rows of an array, a series or a frame, each with its own label."""
    return given.iloc[rows] if isinstance(given, pd.Series | pd.DataFrame) else given[rows]


def rows_like(given: Any, rows: np.ndarray) -> Any:
    """Return these rows of an array or a frame, as a rearrangement of all its rows.

    A pandas frame keeps its original index. In `taken`, the labels move with the rows.
    """
    if isinstance(given, pd.DataFrame):
        return given.take(rows).set_axis(given.index)
    return given[rows]


def frame_like(given: Any, frame: pd.DataFrame) -> Any:
    """Return a pandas frame as an array, or as a frame of the library of `given`."""
    if isinstance(given, np.ndarray):
        return frame.to_numpy()
    if isinstance(given, pd.DataFrame):
        return frame
    backend = nw.from_native(given, eager_only=True).implementation
    return nw.from_arrow(nw.from_native(frame).to_arrow(), backend=backend).to_native()


def in_order_of(index: pd.Index, values: Any, what: str) -> Any:
    """Return a pandas object with its rows in the order of `index`. Anything else stays as it is.

    Refuses one that has other labels, since its rows could not be matched.
    """
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    is_reordered = len(values) == len(index) and values.index.is_unique and index.is_unique
    if not (is_reordered and index.isin(values.index).all()):
        raise FlowcarveError(
            f"The index of {what} is not that of its rows, so the two cannot be matched. Keep the "
            "rows' index, or use an array, which goes by position."
        )
    return values.loc[index]


def row_name(index: pd.Index, place: Any) -> str:
    """Return what a message calls the row at this position, such as "row 7" or "line 9"."""
    return f"{LINE if index.name == LINE else 'row'} {index[place]}"


def as_double(column: pd.Series) -> pd.Series:
    """Return single-precision numbers as the decimals that they stand for, so that 0.2 is 0.2."""
    if str(column.dtype).lower() not in ("float32", "float[pyarrow]"):
        return column
    distinct, which = np.unique(column.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
    return pd.Series(distinct.astype(str).astype(float)[which], column.index, name=column.name)


def with_sorted_categories(column: pd.Series) -> pd.Series:
    """Return a categorical column with its categories sorted, whatever their letter case.

    This is for a polars Categorical, whose order would follow the rows. Only an Enum has an order
    of its own.
    """
    return column.cat.reorder_categories(sorted(column.cat.categories, key=str.casefold))


def _series_to_pandas(series: Any) -> pd.Series:
    column = series.to_pandas()
    return with_sorted_categories(column) if series.dtype == nw.Categorical else column
