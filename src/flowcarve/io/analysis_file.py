"""The columns of a table file that an analysis uses: X, y, the clusters and the offset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.data.formula import Built, Formula
from flowcarve.data.formula_text import made_factors
from flowcarve.data.inputs import Coded
from flowcarve.data.limits import check_size
from flowcarve.data.response import as_truth
from flowcarve.data.text import MISSING
from flowcarve.errors import FlowcarveError
from flowcarve.io.columns import Roles, present, typed, written
from flowcarve.io.tables import find_name, read_cells

ROW_NAMES = ("", "Unnamed: 0", "rownames", "...1")
FEWEST_ROWS = 2


@dataclass(frozen=True)
class FileData:
    """The notes of `X` say what was done to the file. `keep` is spelt as the file spells it."""

    X: Coded
    y: pd.Series | pd.DataFrame
    keep: list[str]
    clusters: np.ndarray | None
    intercept: bool = True  # a formula may leave it out
    offset: pd.Series | None = None


def read_analysis(
    path: Path,
    response: str | Formula,
    predictors: Sequence[str] = (),
    *,
    keep: Sequence[str] = (),
    text: Sequence[str] = (),
    clusters: str | None = None,
    event: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    drop_missing: bool = False,
    keep_missing: bool = False,
) -> FileData:
    """The columns in `text` are taken as written.

    With `keep_missing`, gaps in the predictors stay as NaN, for a selector that fills them.
    """
    if offset and exposure:
        raise FlowcarveError("Give offset or exposure, and not both.")
    expected = response.left_words() if isinstance(response, Formula) else [response]
    cells = read_cells(path, expected=expected)
    check_size(len(cells), cells.shape[1], str(path))
    notes = []
    if cells.attrs.get("encoding") == "cp1252":
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
            "UTF-8."
        )
    find = partial(find_name, names=cells.columns, what=f"column of {path}")
    row_names = cells.attrs.get("row_names") or [n for n in cells.columns[:1] if n in ROW_NAMES]
    cluster = [find(clusters)] if clusters else []
    scale = [find(name) for name in (offset, exposure) if name]
    aside, keep = [*row_names, *cluster, *scale], _listed(keep, cells.columns)
    if isinstance(response, Formula):
        left, names = response.columns(cells.columns, aside)
    else:
        left = [find(name) for name in (response, event) if name]
        keep = [find(name) for name in keep]
        wanted = set(map(find, _listed(predictors, cells.columns)))
        for name in set(left) & {*wanted, *keep}:
            raise FlowcarveError(f"{name!r} is both the response and a predictor.")
        if row_names and not wanted:
            which = "The index" if cells.attrs.get("row_names") else "The first column"
            notes.append(f"{which} was taken as row names.")
        wanted = wanted or set(cells.columns) - {*left, *aside}
        names = [name for name in cells.columns if name in wanted or name in keep]
    if len({*left, *scale}) < len(left + scale):
        raise FlowcarveError("The response, the event and the offset must be different columns.")
    used = list(dict.fromkeys(left + scale + names))
    roles = Roles(
        text=[find(name) for name in _listed(text, cells.columns)],
        factors=made_factors(response.right, names) if isinstance(response, Formula) else (),
        quantities=left + scale,
    )
    table = typed(cells[used], cells.attrs.get("delimiter", ""), notes, roles)
    # A cluster's label is only compared with the others, so it stays as it was typed.
    labels = {
        name: (written if name in roles.text else present)(cells[name]).reindex(cells.index)
        for name in cluster
    }
    may_have_gaps = keep_missing and not (drop_missing or isinstance(response, Formula))
    needed = table[left + scale] if may_have_gaps else table
    rows = _complete_rows(needed.assign(**labels), cells, path, drop_missing, notes)
    table = table[rows]  # its index is the line, which any error will give
    if isinstance(response, Formula):
        built = response.build(table, scale)
    else:
        built = Built(Coded.of(table[names]), table[left] if event else table[left[0]])
    if isinstance(built.y, pd.DataFrame):  # a user's selector gets the events too
        built = replace(built, y=built.y.apply(as_truth))
    own_offset = built.only_offset(_offset(table[scale[0]], bool(exposure)) if scale else None)
    may_fail = isinstance(response, Formula) or not np.isfinite(built.X.frame).all(axis=None)
    index = table.index if may_fail else pd.RangeIndex(len(table))
    X = replace(built.X, frame=built.X.frame.set_axis(index), lines=table.index)
    return FileData(
        X=replace(X, notes=(*notes, *X.notes)),
        y=built.y.set_axis(index),
        keep=keep,
        clusters=labels[cluster[0]][rows].to_numpy() if cluster else None,
        intercept=built.intercept,
        offset=None if own_offset is None else own_offset.set_axis(index),
    )


def _offset(column: pd.Series, is_exposure: bool) -> pd.Series:
    if not types.is_numeric_dtype(column):
        raise FlowcarveError(f"An offset or exposure must be numbers; {column.name!r} is text.")
    if not is_exposure:
        return column
    if (bad := column <= 0).any():
        raise FlowcarveError(
            f"An exposure must be above 0; {column.name!r} is {column[bad].iloc[0]:g} at line "
            f"{bad.idxmax()}."
        )
    return np.log(column.astype(float)).rename(f"log({column.name})")


def _listed(names: Sequence[str], columns: pd.Index) -> list[str]:
    """A comma separates names, unless it is part of a column's, or within a term's brackets."""
    parts = ([name] if name in columns else re.split(r",(?![^()]*\))", name) for name in names)
    return [name for part in parts for name in part]


def _complete_rows(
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
    if (~lost).sum() < FEWEST_ROWS:
        counts = gaps.sum().nlargest(3)
        raise FlowcarveError(
            f"Only {(~lost).sum()} rows of {path} are complete. The most gaps are in "
            f"{', '.join(f'{name!r} ({count})' for name, count in counts[counts > 0].items())}."
        )
    verb = "was" if lost.sum() == 1 else "were"
    notes.append(f"{lost.sum()} of {len(table)} rows had missing values and {verb} dropped.")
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
