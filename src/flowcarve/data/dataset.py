"""The prepared data of a regression, whether they came as arrays, frames, a formula or a file.

The statistics work on plain numbers, but a user's own selector expects X and y in the form in which
they were given. A `Dataset` holds both, and puts simulated responses into the user's form.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.design import Data
from flowcarve.data.encoding import Encoded, TextColumn
from flowcarve.data.frames import columns_like, rows_like, series_like, taken
from flowcarve.data.predictors import Predictors


@dataclass(frozen=True)
class Imputations:
    """The completed data sets of a multiple imputation.

    Attributes:
        count: Their number.
        filled: The number of values that were imputed, for each column that has any.
        numbers: Yields the numbers of each data set in turn, so that only one is held at a time.
        imputer: What made the imputations, in words, or "" if the user gave them.
        warnings: For some columns of X, why their imputations may bias their coefficients.
    """

    count: int
    filled: dict[str, int]
    numbers: Callable[[], Iterator[Data]]
    imputer: str = ""
    warnings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Dataset:
    """The rows that are analysed, in each form in which they are needed.

    Attributes:
        data: The numbers that the statistics work on.
        predictors: The user's own columns, and the encoder of new rows like them.
        encoded: How the predictors became the columns of `data.X`, and which have missing values.
        X: The predictors as a user's selector gets them.
        y: The response as a user's selector gets it.
        notes: What the user should know about how the data were read.
        incomplete_rows: The number of rows that were dropped because they lacked a value.
        imputations: All the completed data sets, if values were imputed. The other fields then
            describe the first.
    """

    data: Data
    predictors: Predictors
    encoded: Encoded
    X: Any
    y: Any
    notes: tuple[str, ...]
    incomplete_rows: int = 0
    imputations: Imputations | None = None

    @cached_property
    def positions(self) -> dict[Any, int]:
        """Return the position of each column of `X`, by its name."""
        is_array = isinstance(self.X, np.ndarray)
        names = self.predictors.table.columns if is_array else self.X.columns
        return {name: position for position, name in enumerate(names)}

    @property
    def index(self) -> pd.Index:
        """Return the index of the rows that a user's function gets. For arrays, it is 0, 1, ..."""
        for given in (self.X, self.y):
            if isinstance(given, pd.Series | pd.DataFrame):
                return given.index
        return pd.RangeIndex(len(self.data.y))

    @property
    def text_columns(self) -> tuple[TextColumn, ...]:
        """Return a description of each text column that became indicators."""
        return tuple(self.encoded.text_columns.values())

    def take(self, rows: Ints) -> "Dataset":
        """Return these rows of everything that has an entry for each row."""
        # For each of the user's columns that has gaps, the mask of the rows with a value.
        known = {source: mask[rows] for source, mask in self.encoded.known.items()}
        return Dataset(
            data=self.data.take(rows),
            predictors=self.predictors.take(rows),
            encoded=replace(self.encoded, matrix=self.encoded.matrix[rows], known=known),
            X=taken(self.X, rows),
            y=taken(self.y, rows),
            notes=self.notes,
        )

    def like_observed(self, y: Floats) -> Any:
        """Return a simulated response in the form of the user's own."""
        if self.data.response.times is not None:
            # A survival response is coded as the rank of its time, negated if it is censored. Take
            # an observed row with the same code, which has that time and that event.
            order = np.argsort(self.data.y)
            rows = order[np.searchsorted(self.data.y, y, sorter=order)]
            return rows_like(self.y, rows)
        trials = self.data.response.trials
        if trials is not None:
            successes = np.rint(y * trials)  # y holds each row's share of successes
            counts = np.column_stack([successes, trials - successes]).astype(int)
            return columns_like(self.y, counts)
        values = self._as_given(y)
        if isinstance(self.y, pd.Series):
            return pd.Series(values, self.y.index, name=self.y.name)
        if isinstance(self.y, np.ndarray):
            return values
        # Only a polars series is left.
        has_classes = self.data.response.classes is not None
        return series_like(self.y, np.asarray(values), same_type=has_classes)

    def all_like_observed(self, Y: Floats) -> np.ndarray:
        """Return simulated responses in the user's form, as an array with a row for each.

        Times and events become numbers, whatever their type.
        """
        if isinstance(self.y, np.ndarray) and self.y.ndim == 1 and not self.y.dtype.names:
            return np.asarray(self._as_given(Y))
        return np.stack([_to_array(self.like_observed(y)) for y in Y])

    def _as_given(self, y: Floats) -> Any:
        """Return a response as the user's own classes or numbers, with any weighting undone."""
        classes = self.data.response.classes
        if classes is not None:
            return classes.take(y.astype(int))
        # A weighted linear response is held multiplied by these roots of the weights.
        scales = self.data.response.scales
        if scales is not None:
            return y / scales
        return y.astype(np.int64 if self.data.response.whole else float)


def _to_array(response: Any) -> np.ndarray:
    """Return a response as an array, which holds floats if it has several columns."""
    return np.asarray(response, dtype=float if len(response.shape) == 2 else None)
