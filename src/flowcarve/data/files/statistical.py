"""Reading Stata, SPSS and SAS files, with pyreadstat.

These programs often store a category as a code with a value label, such as 1 for "female". A column
keeps its codes, its value labels, and the type that the file declares. A code that the file
declares to be missing is read as a missing value.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
from pandas.api import types

from flowcarve.core.errors import FlowcarveError
from flowcarve.data import limits
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.decoding import decode
from flowcarve.data.files.header import check_values, trim
from flowcarve.data.frames import as_double
from flowcarve.data.text import spelt
from flowcarve.data.value_labels import ValueLabels

# The program's name and the reader, by the file's suffix.
READERS: dict[str, tuple[str, Callable[..., Any]]] = {
    ".dta": ("Stata", pyreadstat.read_dta),
    ".sav": ("SPSS", pyreadstat.read_sav),
    ".zsav": ("SPSS", pyreadstat.read_sav),
    ".sas7bdat": ("SAS", pyreadstat.read_sas7bdat),
    ".xpt": ("SAS transport", pyreadstat.read_xport),
}
# The errors that mean that a file cannot be read.
FAULTS = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError
# pyreadstat refuses a whole file for one bad byte. In this encoding it hands each byte on as it is.
AS_BYTES = "ISO-8859-1"
RECORD = 80  # bytes: a transport file is a whole number of these
DAY = 86_400  # seconds
# The display formats of a duration or a time of day.
DURATION = re.compile(r"[DM]?TIME|HHMM|MMSS|TOD|\w8601TM|%tcHH:MM(:SS)?$")
# For each program, the day from which it counts, and the seconds in a unit of each date format.
DATES: dict[str, tuple[str, dict[str, float]]] = {
    "Stata": ("1960-01-01", {r"%-?t[cC]": 0.001, r"%-?t?d": DAY}),
    "SPSS": ("1582-10-14", {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": 1}),
    "SAS": (
        "1960-01-01",
        {
            r"DATETIME|DTDATE|DATEAMPM|MDYAMPM|\w+8601D[TN]": 1,
            r"DATE|WEEKDAT|MMDDYY|DDMMYY|YYMMDD|\w+8601DA": DAY,
        },
    ),
}
# SPSS often calls a column nominal by itself. That is believed only up to this many values.
FEW_CODES = 10


def read_statistical(path: Path, most_rows: int) -> TableFile:
    """Return the cells and value labels of a Stata, SPSS or SAS file, with rows numbered from 1."""
    program = READERS[path.suffix.lower()][0]
    try:
        table, meta, is_bytes = _read_file(path, most_rows)
        labels = meta.variable_value_labels | _read_sas_catalogue(path, meta, is_bytes)
    except (FlowcarveError, MemoryError):
        raise
    except FAULTS as error:
        raise FlowcarveError(f"{path} cannot be read as a {program} file: {error}") from None

    def text_of(values: Iterable[Any]) -> dict[Any, Any]:
        """Return a map from each value as it was read to its decoded form."""
        return _decode_values(values) if is_bytes else {value: value for value in values}

    names = text_of(table.columns)
    # A measure is SPSS's word for a column's kind: "nominal", "ordinal" or "scale".
    measures = {name: meta.variable_measure.get(name) for name in table.select_dtypes("number")}
    if set(measures.values()) == {"scale"}:
        measures = {}  # some programs declare every column a scale, which then says nothing
    columns = {}
    value_labels = {}
    notes = {}  # for each column, the rest of a sentence that starts with its name, or ""
    declared_text = []
    for stored_name, column in table.set_axis(range(1, len(table) + 1)).items():
        name = names[stored_name]
        kind = meta.readstat_variable_types[stored_name]
        if kind == "string":
            declared_text.append(name)
            column = column.map(text_of(column.dropna().unique())).map(trim).astype(object)
        else:  # whole numbers with missing values come as objects
            column = as_double(column.astype(np.float32 if kind == "float" else float))
            display_format = meta.original_variable_types[stored_name]
            column, notes[name] = _convert_dates_and_times(column, display_format, program)
        stored_labels = labels.get(stored_name, {})
        decoded = text_of([item for pair in stored_labels.items() for item in pair])
        by_code = {
            trim(decoded[code]): str(decoded[label]).strip()
            for code, label in stored_labels.items()
        }
        column_labels = _labels_of(column, by_code, measures.get(stored_name))
        if column_labels:
            value_labels[name] = column_labels
            notes[name] = _note_on_labels(column, column_labels)
        columns[name] = column
    column_notes = {name: f"Column {name!r} {note}" for name, note in notes.items() if note}
    return TableFile.of_cells(
        pd.DataFrame(columns),
        path,
        declared_text=declared_text,
        value_labels=value_labels,
        column_notes=column_notes,
    )


def _read_file(path: Path, most_rows: int) -> tuple[pd.DataFrame, Any, bool]:
    """Return the table, its metadata, and whether their text still has to be decoded."""
    read = READERS[path.suffix.lower()][1]
    limits.check_bytes(path.stat().st_size, path)
    header = read(str(path), metadataonly=True, encoding=AS_BYTES)[1]
    limits.check_size(1, header.number_columns, str(path))  # this checks only the columns
    _check_size(header.number_rows or 0, header, path, most_rows)
    encoding = AS_BYTES
    with suppress(*FAULTS):
        # `decode` recognises these two encodings. A file in any other has to say which it is.
        declared = read(str(path), metadataonly=True)[1].file_encoding
        if declared not in (None, "UTF-8", "WINDOWS-1252"):
            encoding = declared
    if path.suffix.lower() == ".xpt":
        _check_transport(path, header, most_rows)
    # A header may be wrong about its rows, so reading stops one row past the limits.
    rows_by_values = limits.MOST_VALUES // max(header.number_columns, 1)
    rows_by_bytes = limits.MOST_BYTES // _row_bytes(header)
    table, meta = read(
        str(path),
        row_limit=min(most_rows, rows_by_values, rows_by_bytes) + 1,
        encoding=encoding,
        disable_datetime_conversion=True,
    )
    _check_size(len(table), header, path, most_rows)
    if table.empty:
        raise FlowcarveError(f"{path} has no rows of data.")
    if len(table) < (header.number_rows or 0):
        raise FlowcarveError(
            f"{path} is cut short: it has {len(table):,} of its {header.number_rows:,} rows. "
            "Copy it again."
        )
    return table, meta, encoding == AS_BYTES


def _check_transport(path: Path, header: Any, most_rows: int) -> None:
    """Refuse a SAS transport file that is cut short or too large.

    Such a file need not count its rows. But after its last whole row come only blanks, which fill
    its last record.
    """
    size = path.stat().st_size
    row_bytes = _row_bytes(header)
    with open(path, "rb") as handle:
        for record in iter(lambda: handle.read(RECORD), b""):
            if record.startswith(b"HEADER RECORD*******OBS"):  # the rows start after this
                break
        rows, leftover = divmod(size - handle.tell(), row_bytes)
        handle.seek(size - leftover)
        if size % RECORD or handle.read().strip(b" "):
            raise FlowcarveError(f"{path} is cut short: it ends within a row. Copy it again.")
    # The blanks may have been counted as rows.
    _check_size(rows - RECORD // row_bytes, header, path, most_rows)


def _row_bytes(header: Any) -> int:
    """Return the number of bytes in a row, which is at least 1."""
    return max(sum(header.variable_storage_width.values()), 1)


def _check_size(rows: int, header: Any, path: Path, most_rows: int) -> None:
    """Refuse a file if this many rows pass the limit on rows, on values or on bytes."""
    if rows > most_rows:
        raise limits.too_many_rows(most_rows, path)
    check_values(rows, header.number_columns, path)
    limits.check_bytes(rows * _row_bytes(header), path)


def _read_sas_catalogue(path: Path, meta: Any, as_bytes: bool) -> dict[str, dict[Any, str]]:
    """Return the value labels of a SAS file's columns, or none for any other file.

    SAS keeps them in a catalogue: a file with the same stem beside it, or formats.sas7bcat.
    """
    places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    catalogues = [place for place in places if place.is_file()]
    if path.suffix.lower() != ".sas7bdat" or not catalogues:
        return {}
    encoding = AS_BYTES if as_bytes else None
    formats = pyreadstat.read_sas7bcat(str(catalogues[0]), encoding=encoding)[1].value_labels
    return {
        name: formats[format_name]
        for name, format_name in meta.variable_to_label.items()
        if format_name in formats
    }


def _decode_values(values: Iterable[Any]) -> dict[Any, Any]:
    """Return a map from each value that was read as bytes to its text. Any other maps to itself."""
    decoded = {value: value for value in values}
    beyond_ascii = [value for value in decoded if isinstance(value, str) and not value.isascii()]
    if beyond_ascii:
        # They are decoded in one call, joined by ASCII's unit separator.
        text, _ = decode("\x1f".join(beyond_ascii).encode(AS_BYTES))
        decoded |= zip(beyond_ascii, text.split("\x1f"), strict=False)
    return decoded


def _convert_dates_and_times(
    column: pd.Series, display_format: str | None, program: str
) -> tuple[pd.Series, str]:
    """Return a column of numbers as its display format means it, and a note on it or "".

    Dates become text, which is never taken for a quantity, and durations become seconds. The note
    is the rest of a sentence that starts with the column's name.
    """
    form = display_format or ""
    if DURATION.match(form) and not form.startswith("DATETIME"):
        seconds = column / 1_000 if program == "Stata" else column
        return seconds, "holds times, and was read in seconds."
    first_day, units = DATES[program.split()[0]]
    unit = next((unit for pattern, unit in units.items() if re.match(pattern, form)), None)
    if unit is None:
        return column, ""
    # The clip keeps an absurd value within what a timedelta can hold.
    elapsed = (column * unit).clip(-1e15, 1e15).to_numpy().astype("timedelta64[s]")
    dates = np.datetime_as_string(np.datetime64(first_day) + elapsed, "auto")
    return pd.Series(dates, column.index, dtype=object).where(column.notna(), None), ""


def _labels_of(column: pd.Series, by_code: dict[Any, str], measure: Any) -> ValueLabels | None:
    """Return a column's value labels, with its type if SPSS's `measure` declares that.

    The result is None if no value has a label, unless the column is nominal with a few values.

    A type of "levels" makes the column a factor, and "numbers" makes it a quantity. With no type,
    `ValueLabels.are_levels` decides from the labels.
    """
    if types.is_numeric_dtype(column):  # a label of Stata's ".a" is that of a missing value
        by_code = {code: label for code, label in by_code.items() if not isinstance(code, str)}
    by_code = {code: label for code, label in by_code.items() if label}
    if not types.is_numeric_dtype(column):
        return ValueLabels(by_code, "levels") if column.isin(list(by_code)).any() else None
    if measure == "nominal" and 2 < column.nunique() <= FEW_CODES:
        return ValueLabels(by_code, "levels")
    if not column.isin(list(by_code)).any():
        return None
    return ValueLabels(by_code, "numbers" if measure == "scale" and column.nunique() > 2 else None)


def _note_on_labels(column: pd.Series, labels: ValueLabels) -> str:
    """Return a note to follow the column's name, or "" if its labels were taken as its levels."""
    used = sorted(column.dropna().unique())
    named = [
        f"{spelt(code)} is {labels.by_code[code]!r}" for code in used if code in labels.by_code
    ]
    if labels.are_levels(column):
        return "" if named else "is declared nominal, and was taken as levels."
    return (
        f"has labels ({', '.join(named[-3:])}), and was taken as numbers. For levels, use --text."
    )
