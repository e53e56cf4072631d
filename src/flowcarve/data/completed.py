"""Data sets that the user has already imputed, given as a list or as one long table.

A long table stacks the data sets, and numbers them in a column such as `.imp`, as R's
`complete(imputed, "long")` does. Any rows numbered 0 are the original data, with their gaps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import is_polars
from flowcarve.data.raw import IMPUTATION_COLUMNS, LONG_FORM, RawData
from flowcarve.data.table import Roles, Table

ONLY_ONE = (
    "One imputed data set would pass its guesses off as data. Give at least two, or give the "
    "incomplete data with impute=20."
)


def is_list_of_tables(given: Any) -> bool:
    """Return whether this is a list of frames or of matrices, and not a list of rows."""
    if not (isinstance(given, list | tuple) and given):
        return False
    first = given[0]
    return isinstance(first, Table) or is_polars(first, 2) or getattr(first, "ndim", 0) == 2


def data_sets(X: Any, y: Any, options: Mapping[str, Any]) -> list[RawData]:
    """Return the raw data of each completed data set, or a list of one if the data are plain."""
    if is_list_of_tables(X):
        # A list of responses holds a series, a frame or a long vector for each data set.
        has_several = isinstance(y, list | tuple) and len(y) == len(X) and np.ndim(y[0]) > 0
        responses = y if has_several else [y] * len(X)
        raws = [RawData.of(*pair, options) for pair in zip(X, responses, strict=True)]
    else:
        raw = RawData.of(X, y, options)
        column = next((name for name in IMPUTATION_COLUMNS if name in raw.table.names), None)
        if column is None:
            return [raw]
        raws = _split(raw, column)
    if len(raws) < 2:
        raise FlowcarveError(ONLY_ONE)
    return raws


def _split(raw: RawData, column: str) -> list[RawData]:
    """Return the data sets of a long table, whose `column` numbers them."""
    numbers = raw.table.read([column], Roles(quantities=[column])).frame[column]
    numbers = pd.to_numeric(numbers, errors="coerce").to_numpy(float, na_value=np.nan)
    if np.isnan(numbers).any():
        raise FlowcarveError(f"{column!r} must give the number of each row's imputation.")
    labels, sizes = np.unique(numbers, return_counts=True)
    if np.ptp(sizes):
        raise FlowcarveError(
            f"The imputations that {column!r} numbers have from {sizes.min():,} to "
            f"{sizes.max():,} rows. Each must hold every row of the data."
        )
    if raw.X is not None:  # data that came by name have these columns set aside already
        predictors = raw.predictors.drop(columns=list(LONG_FORM), errors="ignore")
        raw = replace(raw, predictors=predictors, X=predictors)
    parts = (np.flatnonzero(numbers == label) for label in labels if label)
    return [
        replace(raw.take(rows), table=replace(raw.table, cells=raw.table.cells.iloc[rows]))
        for rows in parts
    ]


def differing_values(raws: Sequence[RawData]) -> dict[str, int]:
    """Return how many values differ between the data sets, for each column in which any do."""
    first = raws[0]
    for number, raw in enumerate(raws, 1):
        is_alike = raw.predictors.columns.equals(first.predictors.columns)
        if not (is_alike and len(raw.rows) == len(first.rows)):
            raise FlowcarveError(
                f"Imputation {number} has other rows or columns than the first. Each must be the "
                "same table, with its gaps filled in."
            )
    counts: dict[str, int] = {}
    for frames in ([raw.response for raw in raws], [raw.predictors for raw in raws]):
        differs = np.zeros(frames[0].shape, dtype=bool)
        values = frames[0].to_numpy(object)
        for frame in frames[1:]:
            differs |= frame.to_numpy(object) != values
        counts |= dict(zip(map(str, frames[0].columns), differs.sum(axis=0).tolist(), strict=True))
    return {name: count for name, count in counts.items() if count}
