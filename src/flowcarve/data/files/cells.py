"""`TableFile`, which holds the cells of a table that was read from a file in any format.

A column gets its type only when it is used, so a fault in another column does no harm. The rules
that turn text into numbers or levels are in `columns.py`.
"""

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

ROW_NAMES = "", "Unnamed: 0", "rownames", "...1"  # what programs call a first column of row names


@dataclass(frozen=True, eq=False)
class TableFile(Table):
    """A table from a file, whose text is trimmed but is not yet typed.

    The index of `cells` is each row's line in the file.

    Attributes:
        delimiter: The delimiter of a text file, which is a hint to its decimal mark.
        declared_text: The columns that the file itself calls text, as Parquet and Stata can.
        value_labels: The labels of each column that has any. Such a column's cells are the codes.
        notes: Notes on the whole file.
        column_notes: Notes on single columns. Each is shown only if its column is used, and the
            user has not made it text or a factor.
    """

    delimiter: str = ""
    declared_text: Collection[str] = ()
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    column_notes: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_cells(cls, cells: pd.DataFrame, path: Path, **fields: Any) -> "TableFile":
        """Return the table of these cells. A first column named in `ROW_NAMES` names the rows."""
        row_names = tuple(name for name in cells.columns[:1] if name in ROW_NAMES)
        return cls(cells.rename_axis(LINE), str(path), row_names, **fields)

    def read(self, names: Sequence[str], roles: Roles) -> TypedColumns:
        """Return these columns as numbers or levels, with notes on how they were read.

        `roles` is what the user said of the columns, such as which are to be taken as text.
        """
        cells = self.cells[list(dict.fromkeys(names))]
        labels = {name: self.value_labels[name] for name in cells if name in self.value_labels}
        for name in labels.keys() & set(roles.text):
            labels[name] = replace(labels[name], declared="levels")
        used_as_is = [name for name in cells if name not in {*roles.text, *roles.factors}]
        notes = [*self.notes, *filter(None, map(self.column_notes.get, used_as_is))]
        # A labelled column's codes must stay as they are, to match their labels.
        unlabelled = cells.drop(columns=list(labels))
        frame = typed(unlabelled, self.delimiter, self.declared_text, roles, notes)
        codes = {name: _read_codes(cells[name]) for name in labels}
        if codes:
            frame = frame.assign(**codes)[cells.columns]
        sentences = {name: _describe_missing(column, cells[name]) for name, column in frame.items()}
        read_as_missing = {name: sentence for name, sentence in sentences.items() if sentence}
        return TypedColumns(frame, labels, tuple(notes), read_as_missing)

    def read_groups(self, names: Sequence[str], roles: Roles) -> pd.DataFrame:
        """Return these columns as labels of groups. "NA" is a label only in `roles.text`."""
        groups = {}
        for name in names:
            column = self.cells[name]
            # `written` drops the empty cells, and `present` also drops those such as "NA". The
            # frame has a missing value in the place of each.
            groups[name] = written(column) if name in roles.text else present(column)
        return pd.DataFrame(groups, self.cells.index)

    def selector_index(self, rows: pd.Index) -> pd.Index:
        """Return the index that a user's selector gets: positions from 0, not the file's lines."""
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


def _read_codes(cells: pd.Series) -> pd.Series:
    """Return a labelled column's codes as they are, except that a cell with no value is missing."""
    return cells if types.is_numeric_dtype(cells) else written(cells).reindex(cells.index)


def _describe_missing(column: pd.Series, cells: pd.Series) -> str:
    """Return a sentence on the text in `cells` that is missing in the typed `column`, or "".

    An empty cell needs no mention.
    """
    if not column.hasnans:
        return ""
    missing_cells = cells[column.isna()].dropna().astype(str)
    spellings = [spelling for spelling in missing_cells.unique() if spelling.strip()]
    if not spellings:
        return ""
    examples = ", ".join(map(repr, spellings[:5]))
    sentence = f"In column {column.name!r}, {examples} was read as missing."
    if column.dtype.kind == "O" and any(map(MISSING.fullmatch, spellings)):
        sentence += " If it is a level, name the column in --text."
    return sentence
