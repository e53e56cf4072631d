"""A table file's cells. A column gets its type only if it is used, so the others can do no harm."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from flowcarve.data.files.columns import is_mostly_numbers, present, typed, written
from flowcarve.data.frames import LINE
from flowcarve.data.table import Roles, Table, TypedColumns
from flowcarve.data.text import MISSING
from flowcarve.data.value_labels import ValueLabels

ROW_NAMES = "", "Unnamed: 0", "rownames", "...1"  # what programs call a first column of those


@dataclass(frozen=True, eq=False)
class TableFile(Table):
    """The index of `cells` is the line in the file. Their text is trimmed, but is not yet typed.

    Attributes:
        delimiter: That of a text file, which says something of its decimal mark.
        declared_text: The columns that the file itself calls text.
        value_labels: Those of each column that has any. Its cells are the codes.
        notes: On the whole file.
        column_notes: On single columns. Each is shown only if its column is used as it is.
    """

    delimiter: str = ""
    declared_text: Collection[str] = ()
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    column_notes: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_cells(cls, cells: pd.DataFrame, path: Path, **fields: Any) -> "TableFile":
        first = tuple(name for name in cells.columns[:1] if name in ROW_NAMES)
        return cls(cells.rename_axis(LINE), str(path), first, **fields)

    def read(self, names: Sequence[str], roles: Roles) -> TypedColumns:
        cells = self.cells[list(dict.fromkeys(names))]
        labels = {name: self.value_labels[name] for name in cells if name in self.value_labels}
        for name in labels.keys() & set(roles.text):
            labels[name] = replace(labels[name], declared="levels")
        as_is = [name for name in cells if name not in {*roles.text, *roles.factors}]
        notes = [*self.notes, *filter(None, map(self.column_notes.get, as_is))]
        # A labelled column's codes must stay as they are, to match their labels.
        frame = typed(
            cells.drop(columns=list(labels)), self.delimiter, self.declared_text, roles, notes
        )
        codes = {name: _codes(cells[name]) for name in labels}
        frame = frame.assign(**codes)[cells.columns] if codes else frame
        readings = {name: _reading(column, cells[name]) for name, column in frame.items()}
        return TypedColumns(frame, labels, tuple(notes), {k: v for k, v in readings.items() if v})

    def read_groups(self, names: Sequence[str], roles: Roles) -> pd.DataFrame:
        groups = {
            name: (written if name in roles.text else present)(self.cells[name]) for name in names
        }
        return pd.DataFrame(groups, self.cells.index)

    def selector_index(self, rows: pd.Index) -> pd.Index:
        return pd.RangeIndex(len(rows))

    def holds_classes(self, name: str, roles: Roles) -> bool:
        """Return whether a column is text, or has two labelled values, as a binary response has."""
        labels = self.value_labels.get(name, ValueLabels())
        column = self.cells[name]
        column = column[~roles.missing.among(column, labels.by_code)]
        if name in roles.text or isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if types.is_numeric_dtype(column):
            return name in self.value_labels and column.nunique() == 2 and labels.are_levels(column)
        return name in self.value_labels or not is_mostly_numbers(column)


def _codes(cells: pd.Series) -> pd.Series:
    return cells if types.is_numeric_dtype(cells) else written(cells).reindex(cells.index)


def _reading(column: pd.Series, cells: pd.Series) -> str:
    """Return a sentence on what was read as missing, other than an empty cell."""
    if not column.hasnans:
        return ""
    spellings = list(filter(str.strip, cells[column.isna()].dropna().astype(str).unique()))
    if not spellings:
        return ""
    may_be_level = column.dtype.kind == "O" and any(map(MISSING.fullmatch, spellings))
    return (
        f"In column {column.name!r}, {', '.join(map(repr, spellings[:5]))} was read as missing."
        + (" If it is a level, name the column in --text." if may_be_level else "")
    )
