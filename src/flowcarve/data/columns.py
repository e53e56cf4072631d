"""From a file's cells to typed columns. What is ambiguous is an error that names the line."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.data.encoding import encode
from flowcarve.data.limits import check_size
from flowcarve.data.tables import find_name, read_cells
from flowcarve.errors import FlowcarveError

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "."}
GROUPING = "[ \u00a0\u202f'\u2019]"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GROUPING})\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def read_analysis(
    path: Path, response: str, predictors: Sequence[str] = (), drop_missing: bool = False
) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """Numeric predictors, the response, and notes on what was done to the file."""
    cells = read_cells(path, expected=[response])
    check_size(*cells.shape)
    what, notes = f"column of {path}", []
    response = find_name(response, cells.columns, what)
    row_names = [
        name for name in cells.columns[:1] if name in ("", "Unnamed: 0", "rownames", "...1")
    ]
    listed = [
        part
        for name in predictors
        for part in ([name] if name in cells.columns else name.split(","))
    ]
    wanted = {find_name(name, cells.columns, what) for name in listed}
    if response in wanted:
        raise FlowcarveError(f"{response!r} is both the response and a predictor.")
    if cells.attrs.get("encoding") == "cp1252":
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
            "UTF-8."
        )
    if row_names and not wanted:
        notes.append("The first column was taken as row names.")
    names = [
        name
        for name in cells.columns
        if name in wanted or not (wanted or name in (response, *row_names))
    ]
    table = _typed(cells[[response, *names]], cells.attrs.get("delimiter", ""))
    if (gaps := table.isna().any(axis=1)).any():
        line = gaps.idxmax()
        if not drop_missing:
            raise FlowcarveError(
                f"{gaps.sum()} rows of {path} have missing values, first at line {line}, column "
                f"{table.loc[line].isna().idxmax()!r}. Fill them in, or drop them with "
                "--drop-missing."
            )
        notes.append(f"{gaps.sum()} of {len(table)} rows had missing values and were dropped.")
        table = table[~gaps]
    e = encode(table[names]).clean()
    matrix, terms = e.matrix, e.names
    return pd.DataFrame(matrix, columns=list(terms)), table[response].reset_index(drop=True), notes


def _typed(cells: pd.DataFrame, delimiter: str) -> pd.DataFrame:
    texts = {
        name: column.astype(str).str.replace("\u2212", "-")[lambda c: ~c.str.lower().isin(MISSING)]
        for name, column in cells.items()
        if not types.is_numeric_dtype(column)
    }
    fits = {
        name: {mark: text.str.fullmatch(NUMBER[mark]) for mark in NUMBER}
        for name, text in texts.items()
    }
    # A number that can be read in only one way shows which decimal mark the file uses.
    seen = {
        mark
        for fit in fits.values()
        for mark in NUMBER
        if fit[mark].all() and not fit[_other(mark)].all()
    }
    columns = {}
    for name, column in cells.items():
        if name not in texts:
            columns[name] = column.astype(float)
        elif (fits[name]["."] | fits[name][","]).mean() > 0.5:
            columns[name] = _numbers(name, texts[name], fits[name], seen, delimiter).reindex(
                cells.index
            )
        else:
            columns[name] = _levels(column.astype(str)[texts[name].index]).reindex(cells.index)
    return pd.DataFrame(columns)


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _numbers(
    name: str, text: pd.Series, fit: dict[str, pd.Series], seen: set[str], delimiter: str
) -> pd.Series:
    marks = [mark for mark in NUMBER if fit[mark].all()]
    if not marks:
        line = (~max(fit.values(), key=np.sum)).idxmax()
        raise FlowcarveError(
            f"Column {name!r} is mostly numbers, but line {line} holds {text[line]!r}. "
            "Correct it, or leave the cell empty if it is missing."
        )
    if len(marks) == 2 and (marked := text.str.contains("[.,]")).any():
        commas = text.str.contains(",").any()
        # 1.234 is a decimal unless the file hints otherwise. 1,234 needs evidence either way.
        if not commas and "," not in seen and (seen or delimiter != ";"):
            marks = ["."]
        elif commas and seen == {","}:
            marks = [","]
        elif commas and seen == {"."} and delimiter == ",":
            marks = ["."]
        else:
            line = marked.idxmax()
            raise FlowcarveError(
                f"Column {name!r}, line {line}: {text[line]!r} could have a decimal mark or a "
                "thousands separator. Save the file with decimal points and no separators."
            )
    plain = text.str.replace(f"{GROUPING}|[{_other(marks[0])}]", "", regex=True)
    return plain.str.replace(",", ".").astype(float)


def _levels(text: pd.Series) -> pd.Series:
    """Spellings that differ only in case or spacing are one level, named by the commonest."""
    text = text.str.split().str.join(" ")
    commonest = {level.casefold(): level for level in text.value_counts().index[::-1]}
    return text.str.casefold().map(commonest)
