"""A table with named columns, and which of its columns a model uses.

A `Table` holds a user's frame or the cells of a file. A `Specification` names the columns of the
model, and `Table.read` returns those columns with their types.

A cell is here one entry of a table.
"""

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
    """The columns of a table that a model uses: by a formula, or by their names.

    Attributes:
        formula: The model's formula, if it has one.
        response: The column of the response.
        predictors: The columns of the predictors. If none is given, they are all the columns that
            have no other part.
        event: The column that says whether a survival time ended in an event.
        entry: The column of a survival response's start times.
        trials: The column of a binomial response's numbers of trials.
        text: The columns that are levels, exactly as written.
        is_exposure: Whether the offset is the logarithm of its column.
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
    """What the user has said of some columns, which decides how a file's text is read.

    Attributes:
        text: The columns that are to be taken as written.
        factors: The columns in a formula's C(). They are taken as written too, unless they hold
            numbers with no leading zeros and with one spelling each. Those are read as numbers.
        quantities: The columns, such as the response, in which digits such as 007 are numbers, and
            never the names of levels.
        missing: The values that the user listed as missing.
    """

    text: Collection[str] = ()
    factors: Collection[str] = ()
    quantities: Collection[str] = ()
    missing: ListedValues = field(default_factory=ListedValues)


@dataclass(frozen=True, eq=False)
class TypedColumns:
    """Some columns of a table, each of its own type. A labelled column holds its codes.

    `notes` say how they were read. `read_as_missing` has a sentence for each column in which some
    text was taken for a missing value.

    A labelled column comes from Stata, SPSS or SAS, and `value_labels` says what its codes mean.
    """

    frame: pd.DataFrame
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    read_as_missing: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Table:
    """A user's frame. A file is a subclass, whose `cells` get their types as they are read.

    Attributes:
        cells: The whole table.
        name: What a message calls the table.
        row_names: The columns that only name the rows.
        row_names_in: What a note calls the place where those names were found.
    """

    cells: pd.DataFrame
    name: str = "the data"
    row_names: tuple[str, ...] = ()
    row_names_in: str = "The first column"

    @classmethod
    def of(cls, data: Any) -> "Table":
        """Return the table of a pandas or polars frame, with the names of its columns as text."""
        frame = to_pandas(data)
        if not isinstance(frame, pd.DataFrame):
            raise FlowcarveError("data must be a pandas or polars frame.")
        return cls(frame.set_axis(frame.columns.map(str), axis=1))

    @property
    def names(self) -> list[str]:
        """Return the names of the columns."""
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
        repeated = frame.columns[frame.columns.duplicated()]
        if len(repeated):
            name = next(iter(repeated))
            raise FlowcarveError(f"The data have more than one column named {name!r}. Rename one.")
        return frame

    def selector_index(self, rows: pd.Index) -> pd.Index:
        """Return the index that a user's selector gets for these rows."""
        return rows


def find_name(wanted: str, names: Iterable[str], what: str, if_absent: str = "") -> str:
    """Return the one name that is `wanted`, or differs from it only in letter case or spacing.

    If there is none, the error starts with `if_absent`, or else says that no `what` has that name.
    """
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
    problem = if_absent or f"No {what} is named {wanted!r}"
    raise FlowcarveError(f"{problem}. There are: {shown}.")
