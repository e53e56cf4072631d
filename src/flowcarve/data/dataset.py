"""The user's X and y: checked, coded as numbers, and handed back to a selector as they came."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.design import Data
from flowcarve.data.encoding import Encoded, Term, TextColumn, encode
from flowcarve.data.frames import columns_like, rows_like, series_like, taken
from flowcarve.data.predictors import Predictors
from flowcarve.data.suspects import suspects
from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Dataset:
    """`X` and `y` are as given, and `labels` has the position of each column of X."""

    data: Data
    X: Any
    y: Any
    labels: dict[Any, int]
    encoded: Encoded
    text_columns: tuple[TextColumn, ...]  # also those that were indicators before X got here
    predictors: Predictors

    def take(self, rows: Ints) -> "Dataset":
        """For a linear response."""
        encoded, known = self.encoded, {j: each[rows] for j, each in self.encoded.known.items()}
        encoded = replace(encoded, matrix=encoded.matrix[rows], known=known)
        X, y, source = taken(self.X, rows), taken(self.y, rows), self.predictors.take(rows)
        return replace(
            self, data=self.data.take(rows), X=X, y=y, encoded=encoded, predictors=source
        )

    def like_observed(self, y: Floats) -> Any:
        """A simulated response in the form of the user's own."""
        if self.data.response.times is not None:
            order = np.argsort(self.data.y)
            return rows_like(self.y, order[np.searchsorted(self.data.y, y, sorter=order)])
        if (trials := self.data.response.trials) is not None:
            successes = np.rint(y * trials)
            return columns_like(
                self.y, np.column_stack([successes, trials - successes]).astype(int)
            )
        values = self._as_given(y)
        if isinstance(self.y, pd.Series):
            return pd.Series(values, self.y.index, name=self.y.name)
        if isinstance(self.y, np.ndarray):
            return values
        has_classes = self.data.response.classes is not None
        return series_like(self.y, np.asarray(values), same_type=has_classes)

    def all_like_observed(self, Y: Floats) -> np.ndarray:
        """An array with a row for each. Times and events become numbers, whatever their type."""
        if isinstance(self.y, np.ndarray) and self.y.ndim == 1 and not self.y.dtype.names:
            return np.asarray(self._as_given(Y))
        return np.stack([_plain(self.like_observed(y)) for y in Y])

    def _as_given(self, y: Floats) -> Any:
        if (classes := self.data.response.classes) is not None:
            return classes.take(y.astype(int))
        if (scales := self.data.response.scales) is not None:
            return y / scales
        return y.astype(np.int64 if self.data.response.whole else float)


def _plain(response: Any) -> np.ndarray:
    return np.asarray(response, dtype=float if len(response.shape) == 2 else None)


@dataclass(frozen=True)
class Coded:
    """`terms` has an entry for each column of `frame`, which is what a user's selector gets."""

    frame: pd.DataFrame
    terms: tuple[Term, ...]
    source: Predictors
    text_columns: tuple[TextColumn, ...] = ()
    notes: tuple[str, ...] = ()
    lines: pd.Index | None = None  # of a file, for each row: an error in the response gives them

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Coded":
        """Text becomes indicators. Missing values stay, for a selector that fills them."""
        encoded = encode(table)
        for j, problem in encoded.problems.items():
            if j not in encoded.known or j not in encoded.sources:
                raise FlowcarveError(problem)
        frame = pd.DataFrame(encoded.matrix, table.index, list(encoded.names))
        for j, known in encoded.known.items():
            frame.iloc[~known, encoded.sources == j] = np.nan
        terms = tuple(encoded.terms[j] for j in encoded.sources)
        notes = (*encoded.notes, *suspects(table))
        return cls(frame, terms, Predictors(table), tuple(encoded.text_columns.values()), notes)
