"""A file's incomplete rows: refused with their line, or dropped and counted."""

from pathlib import Path

import pandas as pd

from flowcarve.data.gaps import dropped_notes
from flowcarve.data.text import MISSING
from flowcarve.errors import FlowcarveError

FEWEST_ROWS = 2


def complete_rows(
    table: pd.DataFrame, cells: pd.DataFrame, path: Path, may_drop: bool, notes: list[str]
) -> pd.Series:
    gaps = table.isna()
    if not (lost := gaps.any(axis=1)).any():
        return ~lost
    if gaps.all().any():
        raise FlowcarveError(
            f"Column {gaps.all().idxmax()!r} of {path} has no values, so no row is complete. Leave "
            "it out, with --predictors or a formula."
        )
    readings = {name: _reading(table[name], cells[name]) for name in table.columns[gaps.any()]}
    if not may_drop:
        line = lost.idxmax()
        name = gaps.loc[line].idxmax()
        raise FlowcarveError(
            f"{path} has missing values in {lost.sum()} of its rows, first at line {line}, column "
            f"{name!r}. Fill them in, or drop them with --drop-missing. {readings[name]}".strip()
        )
    notes += dropped_notes(gaps, path, FEWEST_ROWS)
    notes += [text for name, text in readings.items() if text and table[name].dtype.kind == "O"]
    return ~lost


def _reading(column: pd.Series, cells: pd.Series) -> str:
    """What was read as missing, other than an empty cell."""
    spellings = list(filter(str.strip, cells[column.isna()].dropna().astype(str).unique()))
    if not spellings:
        return ""
    may_be_level = column.dtype.kind == "O" and any(map(MISSING.fullmatch, spellings))
    return (
        f"In column {column.name!r}, {', '.join(map(repr, spellings[:5]))} was read as missing."
        + (" If it is a level, name the column in --text." if may_be_level else "")
    )
