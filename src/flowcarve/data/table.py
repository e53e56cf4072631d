"""A table with named columns, and which of its columns a model uses."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.formula import Formula
from flowcarve.data.frames import to_pandas
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.text import folded
from flowcarve.data.value_labels import ValueLabels


@dataclass(frozen=True)
class Specification:
    """The columns of a table that a model uses: by a `formula`, or by their names.

    With no `predictors`, they are all the columns that have no other part. The columns in `text`
    are levels, exactly as written. With `is_exposure`, the offset is the logarithm of its column.
    """

    formula: Formula | None = None
    response: str | None = None
    predictors: Sequence[str] = ()
    event: str | None = None
    entry: str | None = None
    trials: str | None = None
    text: Sequence[str] = ()
    is_exposure: bool = False


@dataclass(frozen=True)
class Roles:
    """What the user has said of some columns, which decides how a file's text is read."""

    text: Collection[str] = ()  # to be taken as written
    factors: Collection[str] = ()  # in C(): the same, unless they are numbers that all differ
    quantities: Collection[str] = ()  # such as the response, whose digits are never codes
    missing: ListedValues = field(default_factory=ListedValues)


@dataclass(frozen=True, eq=False)
class TypedColumns:
    """Some columns of a table, each of its own type. A labelled column holds its codes.

    `notes` say how they were read. `read_as_missing` has a sentence for each column in which some
    text was taken for a missing value.
    """

    frame: pd.DataFrame
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    read_as_missing: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Table:
    """A user's frame. A file is a subclass, whose `cells` get their types as they are read."""

    cells: pd.DataFrame
    name: str = "the data"
    row_names: tuple[str, ...] = ()  # the columns that only name the rows
    row_names_in: str = "The first column"

    @classmethod
    def of(cls, data: Any) -> "Table":
        if not isinstance(frame := to_pandas(data), pd.DataFrame):
            raise FlowcarveError("data must be a pandas or polars frame.")
        return cls(frame.set_axis(frame.columns.map(str), axis=1))

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, wanted: str, argument: str) -> str:
        """Return the name of the column that this `argument` names."""
        start = f"{argument} names {wanted!r}, which is not a column of {self.name}"
        return find_name(wanted, self.names, "column", start)

    def read(self, names: Sequence[str], roles: Roles) -> TypedColumns:
        """Return these columns as numbers or levels."""
        return TypedColumns(self.read_groups(names, roles))

    def read_groups(self, names: Sequence[str], roles: Roles) -> pd.DataFrame:
        """Return these columns as labels of groups, which are only compared with each other."""
        frame = self.cells[list(dict.fromkeys(names))]
        for name in frame.columns[frame.columns.duplicated()]:
            raise FlowcarveError(f"The data have more than one column named {name!r}.")
        return frame

    def selector_index(self, rows: pd.Index) -> pd.Index:
        """Return the index that a user's selector gets for these rows."""
        return rows


def find_name(wanted: str, names: Iterable[str], what: str, if_absent: str = "") -> str:
    """Return the one name that is `wanted`, or is so but for letter case and stray spaces."""
    names = list(names)
    if wanted in names:
        return wanted
    close = [name for name in names if folded(name) == folded(wanted)]
    if len(close) == 1:
        return close[0]
    if close:
        raise FlowcarveError(
            f"{wanted!r} could be {' or '.join(map(repr, close))}: give the exact name."
        )
    shown = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    raise FlowcarveError(f"{if_absent or f'No {what} is named {wanted!r}'}. There are: {shown}.")
