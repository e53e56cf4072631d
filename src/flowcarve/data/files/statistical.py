"""Stata, SPSS and SAS files, by pyreadstat. Declared missing codes are missing.

A column keeps its codes, its value labels, and the type that the file declares.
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

READERS: dict[str, tuple[str, Callable[..., Any]]] = {
    ".dta": ("Stata", pyreadstat.read_dta),
    ".sav": ("SPSS", pyreadstat.read_sav),
    ".zsav": ("SPSS", pyreadstat.read_sav),
    ".sas7bdat": ("SAS", pyreadstat.read_sas7bdat),
    ".xpt": ("SAS transport", pyreadstat.read_xport),
}
FAULTS = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError
# pyreadstat refuses a whole file for one bad byte. In this encoding it hands each byte on as it is.
AS_BYTES = "ISO-8859-1"
RECORD = 80  # bytes: a transport file is a whole number of these
DAY = 86_400  # seconds
DURATION = re.compile(r"[DM]?TIME|HHMM|MMSS|TOD|\w8601TM|%tcHH:MM(:SS)?$")
# For each program, its first day, and the seconds in a unit of each format of dates.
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
FEW_CODES = 10  # SPSS often calls a column nominal by itself. With more values, that is a slip.


def read_statistical(path: Path, most_rows: int) -> TableFile:
    program = READERS[path.suffix.lower()][0]
    try:
        table, meta, is_bytes = _read(path, most_rows)
        labels = meta.variable_value_labels | _catalogue(path, meta, is_bytes)
    except (FlowcarveError, MemoryError):
        raise
    except FAULTS as error:
        raise FlowcarveError(f"{path} cannot be read as a {program} file: {error}") from None
    text_of = _decoded if is_bytes else lambda values: {value: value for value in values}
    names = text_of(table.columns)
    # Some programs declare every column a scale, which then says nothing.
    measures = {name: meta.variable_measure.get(name) for name in table.select_dtypes("number")}
    measures = {} if set(measures.values()) == {"scale"} else measures
    columns, value_labels, notes, texts = {}, {}, {}, []
    for stored, column in table.set_axis(range(1, len(table) + 1)).items():
        name, kind = names[stored], meta.readstat_variable_types[stored]
        if kind == "string":
            texts.append(name)
            column = column.map(text_of(column.dropna().unique())).map(trim).astype(object)
        else:  # whole numbers with gaps come as objects
            column = as_double(column.astype(np.float32 if kind == "float" else float))
            column, notes[name] = _by_format(column, meta.original_variable_types[stored], program)
        words = text_of([word for pair in labels.get(stored, {}).items() for word in pair])
        by_code = {
            trim(words[code]): str(words[label]).strip()
            for code, label in labels.get(stored, {}).items()
        }
        if own := _labels_of(column, by_code, measures.get(stored)):
            value_labels[name], notes[name] = own, _note_on_labels(column, own)
        columns[name] = column
    notes = {name: f"Column {name!r} {note}" for name, note in notes.items() if note}
    return TableFile.of_cells(
        pd.DataFrame(columns),
        path,
        declared_text=texts,
        value_labels=value_labels,
        column_notes=notes,
    )


def _read(path: Path, most_rows: int) -> tuple[pd.DataFrame, Any, bool]:
    """Return the table, its metadata, and whether their text still has to be decoded."""
    read, size = READERS[path.suffix.lower()][1], path.stat().st_size
    limits.check_bytes(size, path)
    header = read(str(path), metadataonly=True, encoding=AS_BYTES)[1]
    limits.check_size(1, header.number_columns, str(path))
    _check_size(header.number_rows or 0, header, path, most_rows)
    encoding = AS_BYTES
    with suppress(*FAULTS):  # only a file in some other script has to say which
        declared = read(str(path), metadataonly=True)[1].file_encoding
        encoding = declared if declared not in (None, "UTF-8", "WINDOWS-1252") else encoding
    if path.suffix.lower() == ".xpt":
        _check_transport(path, header, most_rows)
    # A header may be wrong about its rows.
    room = min(
        limits.MOST_VALUES // max(header.number_columns, 1), limits.MOST_BYTES // _width(header)
    )
    table, meta = read(
        str(path),
        row_limit=min(most_rows, room) + 1,
        encoding=encoding,
        disable_datetime_conversion=True,
    )
    _check_size(len(table), header, path, most_rows)
    if table.empty:
        raise FlowcarveError(f"{path} has no rows of data.")
    if len(table) < (header.number_rows or 0):
        raise FlowcarveError(
            f"{path} is cut short: it has {len(table):,} of its {header.number_rows:,} rows."
        )
    return table, meta, encoding == AS_BYTES


def _check_transport(path: Path, header: Any, most_rows: int) -> None:
    """A transport file need not count its rows, but after the last come only blanks."""
    size, width = path.stat().st_size, _width(header)
    with open(path, "rb") as handle:
        records = iter(lambda: handle.read(RECORD), b"")
        next((each for each in records if each.startswith(b"HEADER RECORD*******OBS")), None)
        rows, rest = divmod(size - handle.tell(), width)
        handle.seek(size - rest)
        if size % RECORD or handle.read().strip(b" "):
            raise FlowcarveError(f"{path} is cut short: it ends within a row. Copy it again.")
    _check_size(rows - RECORD // width, header, path, most_rows)


def _width(header: Any) -> int:
    """Return the bytes of a row."""
    return max(sum(header.variable_storage_width.values()), 1)


def _check_size(rows: int, header: Any, path: Path, most_rows: int) -> None:
    if rows > most_rows:
        raise limits.too_many_rows(most_rows, path)
    check_values(rows, header.number_columns, path)
    limits.check_bytes(rows * _width(header), path)


def _catalogue(path: Path, meta: Any, as_bytes: bool) -> dict[str, dict[Any, str]]:
    """SAS keeps its labels in a file of their own: one of the same name, or formats.sas7bcat."""
    places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    found = [place for place in places if place.is_file()]
    if path.suffix.lower() != ".sas7bdat" or not found:
        return {}
    encoding = AS_BYTES if as_bytes else None
    formats = pyreadstat.read_sas7bcat(str(found[0]), encoding=encoding)[1].value_labels
    return {name: formats[own] for name, own in meta.variable_to_label.items() if own in formats}


def _decoded(values: Iterable[Any]) -> dict[Any, Any]:
    """Return the text of each value that was read as bytes. Any other stands for itself."""
    found = {value: value for value in values}
    if stored := [value for value in found if isinstance(value, str) and not value.isascii()]:
        texts = decode("\x1f".join(stored).encode(AS_BYTES))[0].split("\x1f")
        found |= zip(stored, texts, strict=False)
    return found


def _by_format(column: pd.Series, form: str | None, program: str) -> tuple[pd.Series, str]:
    """Return dates as text, which is never taken for a quantity, and durations in seconds."""
    if DURATION.match(form or "") and not (form or "").startswith("DATETIME"):
        seconds = column / 1_000 if program == "Stata" else column
        return seconds, "holds times, and was read in seconds."
    first_day, units = DATES[program.split()[0]]
    unit = next((unit for pattern, unit in units.items() if re.match(pattern, form or "")), None)
    if unit is None:
        return column, ""
    seconds = (column * unit).clip(-1e15, 1e15).to_numpy().astype("timedelta64[s]")
    dates = np.datetime_as_string(np.datetime64(first_day) + seconds, "auto")
    return pd.Series(dates, column.index, dtype=object).where(column.notna(), None), ""


def _labels_of(column: pd.Series, by_code: dict[Any, str], measure: Any) -> ValueLabels | None:
    """Return a column's labels, with its type if SPSS's `measure` declares that."""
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
    used = sorted(column.dropna().unique())
    named = [f"{spelt(v)} is {labels.by_code[v]!r}" for v in used if v in labels.by_code]
    if labels.are_levels(column):
        return "" if named else "is declared nominal, and was taken as levels."
    return (
        f"has labels ({', '.join(named[-3:])}), and was taken as numbers. For levels, use --text."
    )
