"""The user's y, and the ways in which a family can read it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats
from flowcarve.data.encoding import levels_of, missing, missing_message
from flowcarve.data.text import disguised
from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Response:
    values: Floats
    classes: Any = None  # the user's values that are coded 0, 1, ..., if it has classes

    @property
    def class_names(self) -> tuple[str, ...]:
        return () if self.classes is None else tuple(map(str, self.classes))


class GivenResponse:
    """A response that has no gaps and is not constant."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column = column.infer_objects()
        if (gaps := missing(column, "The response")).any():
            raise FlowcarveError(missing_message(column, gaps, "The response"))
        if column.nunique() < 2:
            raise FlowcarveError("The response is constant.")
        self.numeric = types.is_numeric_dtype(column)
        if not self.numeric and column.nunique() > 2 and (kind := disguised(column.unique())):
            example = str(column.iloc[0])
            raise FlowcarveError(
                f"The response holds {kind}, such as {example!r}. Make it plain numbers."
            )

    def as_numbers(self) -> Response:
        if not self.numeric:
            raise FlowcarveError(
                'The response is text. If it has two values, set family="binomial".'
            )
        return Response(self.column.to_numpy(float))

    def as_two_classes(self) -> Response:
        """The later in sorted order, or in the categories' own, is 1."""
        levels = levels_of(self.column)
        if len(levels) != 2:
            shown = ", ".join(map(str, levels[:4])) + (", ..." if len(levels) > 4 else "")
            raise FlowcarveError(
                f"A binomial response needs two values; this has {len(levels)}: {shown}."
            )
        classes = pd.Series(levels, dtype=self.column.dtype).array
        return Response((self.column == levels[1]).to_numpy(float), classes)
