"""The user's X and y: checked, coded as numbers, and handed back to a selector as they came."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.data.encoding import Encoded, TextColumn
from flowcarve.data.frames import rows_like, series_like
from flowcarve.data.response import Response


@dataclass(frozen=True)
class Inputs:
    """`X` is as given, and `labels` has the position of each of its columns."""

    X: Any
    labels: dict[Any, int]
    encoded: Encoded
    response: Response
    given_y: Any
    coded_text: tuple[TextColumn, ...] = ()  # columns that were indicators before X got here

    @property
    def y(self) -> Floats:
        return self.response.values

    @property
    def matrix(self) -> Floats:
        return self.encoded.matrix

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoded.names

    def like_observed(self, y: Floats) -> Any:
        """A simulated response in the form of the user's own."""
        if self.response.times is not None:
            order = np.argsort(self.y)
            return rows_like(self.given_y, order[np.searchsorted(self.y, y, sorter=order)])
        values = self._as_given(y)
        if isinstance(self.given_y, pd.Series):
            return pd.Series(values, self.given_y.index, name=self.given_y.name)
        if isinstance(self.given_y, np.ndarray):
            return values
        has_classes = self.response.classes is not None
        return series_like(self.given_y, np.asarray(values), same_type=has_classes)

    def all_like_observed(self, Y: Floats) -> np.ndarray:
        """An array with a row for each. Times and events become numbers, whatever their type."""
        if self.response.times is None and isinstance(self.given_y, np.ndarray):
            return np.asarray(self._as_given(Y.ravel())).reshape(Y.shape)
        return np.stack([_plain(self.like_observed(y)) for y in Y])

    def _as_given(self, y: Floats) -> Any:
        if (classes := self.response.classes) is not None:
            return classes.take(y.astype(int))
        return y.astype(np.int64 if self.response.whole else float)


def _plain(response: Any) -> np.ndarray:
    return np.asarray(response, dtype=float if len(response.shape) == 2 else None)
