"""The values that a user lists in `missing_values` or `real_values`.

Those in `missing_values` are read as missing. Those in `real_values` are accepted as data, though
they look like a code for a missing value or like a total.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.text import folded

ALL = "all"  # in `real_values`, it stands for every value


@dataclass(frozen=True)
class ListedValues:
    """Values by the name of their column. Those under the name None are for every column."""

    by_column: Mapping[str | None, tuple[Any, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, argument: str, columns: Collection[str]) -> "ListedValues":
        """Return the values that the user gave for this `argument`.

        They may be one value, a list of values, or a dict of those by the names of some `columns`.
        """
        if given is None:
            return cls()
        by_name = given if isinstance(given, Mapping) else {None: given}
        by_column = {}
        for name, values in by_name.items():
            is_list = isinstance(values, Iterable) and not isinstance(values, str)
            values = tuple(values) if is_list else (values,)
            if isinstance(given, pd.Series) or not all(map(np.isscalar, values)):
                raise FlowcarveError(
                    f'{argument} must be a list such as [-99, "Refused"], or a dict of lists by '
                    'column, such as {"age": [-99]}.'
                )
            if f"x{name}" in columns and str(name) not in columns and isinstance(name, int):
                name = f"x{name}"  # an array's columns go by position
            if name is not None and str(name) not in columns:
                raise FlowcarveError(f"{argument} names {name!r}, which is not a column.")
            by_column[name if name is None else str(name)] = values
        return cls(by_column)

    def of_column(self, name: object) -> tuple[Any, ...]:
        """Return the values that are listed for this column, with those for every column."""
        return (*self.by_column.get(None, ()), *self.by_column.get(str(name), ()))

    def has_all(self, name: object) -> bool:
        """Return whether "all" is listed for this column."""
        return ALL in self.of_column(name)

    def has(self, name: object, value: Any) -> bool:
        """Return whether this value of this column is listed, by itself or by "all"."""
        return self.has_all(name) or bool(self.among(pd.Series([value], name=name))[0])

    def among(self, column: pd.Series, labels: Mapping[Any, str] | None = None) -> Bools:
        """Return a mask of the rows that hold a listed value, or a code with a listed label.

        Text is matched in any letter case, and a number is matched however it is spelt.
        """
        listed = self.of_column(column.name)
        if not listed:
            return np.zeros(len(column), dtype=bool)
        keys = set(map(_key, listed))
        keys |= {_key(code) for code, label in (labels or {}).items() if _key(label) in keys}
        if types.is_numeric_dtype(column):
            numbers = np.array([key for key in keys if isinstance(key, float)])
            precision = np.float32 if str(column.dtype).lower() == "float32" else float
            return np.isin(column.to_numpy(precision, na_value=np.nan), numbers.astype(precision))
        spellings = column.astype(str)
        return np.asarray(spellings.isin([v for v in spellings.unique() if _key(v) in keys]))


def _key(value: Any) -> float | str:
    """Return what a value is matched by: its number if it is a finite one, else its folded text.

    Folding ignores case and spacing. A curly apostrophe also becomes a straight one.
    """
    try:
        return float(value) if np.isfinite(float(value)) else folded(value)
    except (TypeError, ValueError):
        return folded(value).replace("\u2019", "'")
