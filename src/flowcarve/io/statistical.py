"""Stata, SPSS and SAS files, by pyreadstat. Declared missing codes are missing.

A column whose values all have labels becomes those labels, in the order of their codes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat
from pandas.api import types

from flowcarve.data import limits
from flowcarve.errors import FlowcarveError
from flowcarve.io.rows import check_values, trim

READERS: dict[str, tuple[str, Callable[..., Any]]] = {
    ".dta": ("Stata", pyreadstat.read_dta),
    ".sav": ("SPSS", pyreadstat.read_sav),
    ".zsav": ("SPSS", pyreadstat.read_sav),
    ".sas7bdat": ("SAS", pyreadstat.read_sas7bdat),
    ".xpt": ("SAS transport", pyreadstat.read_xport),
}
PARTLY = (
    "Column {!r} has labels for only some of its values ({}), and was taken as numbers. If those "
    "stand for a missing value, declare them so. For levels, use --text."
)


def read_statistical(path: Path, most_rows: int) -> pd.DataFrame:
    """Its `attrs` have each labelled column's "codes", by label, and "notes" on some columns."""
    program, read = READERS[path.suffix.lower()]
    try:
        limits.check_bytes(path.stat().st_size, path)
        header = read(str(path), metadataonly=True)[1]
        limits.check_size(1, header.number_columns, str(path))
        _check_size(header.number_rows or 0, header, path, most_rows)
        # A transport file does not say how many rows it has, and a header may be wrong.
        room = min(
            limits.MOST_VALUES // max(header.number_columns, 1), limits.MOST_BYTES // _width(header)
        )
        table, meta = read(str(path), row_limit=min(most_rows, room) + 1)
        _check_size(len(table), header, path, most_rows)
        labels = meta.variable_value_labels | _catalogue(path, meta)
    except (FlowcarveError, MemoryError):
        raise
    except (
        pyreadstat.ReadstatError,
        pyreadstat.PyreadstatError,
        ValueError,
        OverflowError,
    ) as error:
        raise FlowcarveError(f"{path} cannot be read as a {program} file: {error}") from None
    if table.empty:
        raise FlowcarveError(f"{path} has no rows of data.")
    if len(table) < (header.number_rows or 0):
        raise FlowcarveError(
            f"{path} is cut short: it has {len(table):,} of its {header.number_rows:,} rows."
        )
    columns, codes, notes = {}, {}, {}
    for name, column in table.set_axis(range(1, len(table) + 1)).items():
        used = (
            {code: labels.get(name, {}).get(code) for code in sorted(column.dropna().unique())}
            if name in labels
            else {}
        )
        if used and all(used.values()):
            named = _distinct(used)
            column = column.map(named).astype(pd.CategoricalDtype(list(named.values())))
            codes[name] = {label: code for code, label in named.items()}
        elif not types.is_numeric_dtype(column):
            column = column.astype(object).where(column.notna(), None).map(trim).astype(object)
        elif some := [f"{code:g} is {label!r}" for code, label in used.items() if label]:
            notes[name] = PARTLY.format(name, ", ".join(some[:4]))
        columns[name] = column
    cells = pd.DataFrame(columns)
    cells.attrs |= {"codes": codes, "notes": notes}
    return cells


def _width(header: Any) -> int:
    """Of a row, in bytes."""
    return max(sum(header.variable_storage_width.values()), 1)


def _check_size(rows: int, header: Any, path: Path, most_rows: int) -> None:
    if rows > most_rows:
        raise limits.too_many_rows(most_rows, path)
    check_values(rows, header.number_columns, path)
    limits.check_bytes(rows * _width(header), path)


def _catalogue(path: Path, meta: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps its labels in a file of their own: one of the same name, or formats.sas7bcat."""
    places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    found = [place for place in places if place.is_file()]
    if path.suffix.lower() != ".sas7bdat" or not found:
        return {}
    formats = pyreadstat.read_sas7bcat(str(found[0]))[1].value_labels
    return {name: formats[own] for name, own in meta.variable_to_label.items() if own in formats}


def _distinct(labels: dict[Any, Any]) -> dict[Any, str]:
    """Codes that share a label are still different levels."""
    texts = [str(label).strip() for label in labels.values()]
    pairs = zip(labels, texts, strict=True)
    return {code: f"{text} ({code})" if texts.count(text) > 1 else text for code, text in pairs}
