"""The columns of a table file that an analysis uses: X, y and the clusters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from flowcarve.data.coded import Coded
from flowcarve.data.formula import Formula
from flowcarve.data.limits import check_size
from flowcarve.errors import FlowcarveError
from flowcarve.io.columns import present, typed
from flowcarve.io.tables import find_name, read_cells

ROW_NAMES = ("", "Unnamed: 0", "rownames", "...1")


@dataclass(frozen=True)
class FileData:
    """The notes of `X` say what was done to the file. `keep` is spelt as the file spells it."""

    X: Coded
    y: pd.Series
    keep: list[str]
    clusters: np.ndarray | None
    intercept: bool = True  # a formula may leave it out


def read_analysis(
    path: Path,
    response: str | Formula,
    predictors: Sequence[str] = (),
    *,
    keep: Sequence[str] = (),
    clusters: str | None = None,
    drop_missing: bool = False,
    keep_missing: bool = False,
) -> FileData:
    """With `keep_missing`, gaps in the predictors stay as NaN, for a selector that fills them."""
    expected = response.left_words() if isinstance(response, Formula) else [response]
    cells = read_cells(path, expected=expected)
    check_size(len(cells), cells.shape[1], str(path))
    what, notes = f"column of {path}", []
    if cells.attrs.get("encoding") == "cp1252":
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
            "UTF-8."
        )
    row_names = cells.attrs.get("row_names") or [n for n in cells.columns[:1] if n in ROW_NAMES]
    cluster = [find_name(clusters, cells.columns, what)] if clusters else []
    aside, keep = [*row_names, *cluster], _listed(keep, cells.columns)
    if isinstance(response, Formula):
        left, names = response.columns(cells.columns, aside)
    else:
        left = [find_name(response, cells.columns, what)]
        keep = [find_name(name, cells.columns, what) for name in keep]
        wanted = {
            find_name(name, cells.columns, what) for name in _listed(predictors, cells.columns)
        }
        if left[0] in (*wanted, *keep):
            raise FlowcarveError(f"{left[0]!r} is both the response and a predictor.")
        if row_names and not wanted:
            which = "The index" if cells.attrs.get("row_names") else "The first column"
            notes.append(f"{which} was taken as row names.")
        wanted = wanted or set(cells.columns) - {*left, *aside}
        names = [name for name in cells.columns if name in wanted or name in keep]
    table = typed(cells[list(dict.fromkeys(left + names))], cells.attrs.get("delimiter", ""), notes)
    # A cluster's label is only compared with the others, so it stays as it was typed.
    labels = {name: present(cells[name].dropna()).reindex(cells.index) for name in cluster}
    may_have_gaps = keep_missing and not (drop_missing or isinstance(response, Formula))
    needed = table[left] if may_have_gaps else table
    rows = _complete_rows(needed.assign(**labels), path, drop_missing, notes)
    table, intercept = table[rows], True  # its index is the line, which any error will give
    if isinstance(response, Formula):
        X, y, intercept = response.build(table)
    else:
        X, y = Coded.of(table[names]), table[left[0]]
    frame, own = X.frame, labels[cluster[0]][rows].to_numpy() if cluster else None
    if np.isfinite(frame).all(axis=None) and not isinstance(response, Formula):
        frame, y = frame.reset_index(drop=True), y.reset_index(drop=True)
    return FileData(replace(X, frame=frame, notes=(*notes, *X.notes)), y, keep, own, intercept)


def _listed(names: Sequence[str], columns: pd.Index) -> list[str]:
    """A comma separates names, unless it is part of a column's, or within a term's brackets."""
    return [
        part
        for name in names
        for part in ([name] if name in columns else re.split(r",(?![^()]*\))", name))
    ]


def _complete_rows(table: pd.DataFrame, path: Path, may_drop: bool, notes: list[str]) -> pd.Series:
    if (gaps := table.isna().any(axis=1)).any():
        line = gaps.idxmax()
        if not may_drop:
            raise FlowcarveError(
                f"{gaps.sum()} rows of {path} have missing values, first at line {line}, column "
                f"{table.loc[line].isna().idxmax()!r}. Fill them in, or drop them with "
                "--drop-missing."
            )
        notes.append(f"{gaps.sum()} of {len(table)} rows had missing values and were dropped.")
    return ~gaps
