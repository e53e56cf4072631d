"""From the rows of a text file or a sheet to a table under its header."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.limits import MOST_ABOVE, MOST_VALUES
from flowcarve.data.text import folded

Rows = list[tuple[int, list[Any]]]  # each with its line number
DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d. ]+,\d+(?:[eE][-+]?\d+)?")


def trim(cell: Any) -> Any:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):  # as a workbook's error is
        return ""
    return cell.strip().strip("\ufeff\u200b") if isinstance(cell, str) else cell


def filled(row: list[Any]) -> int:
    """The width of a row without its empty last cells."""
    width = len(row)
    while width and row[width - 1] == "":
        width -= 1
    return width


def has_name(row: list[Any], expected: Sequence[str]) -> bool:
    return bool({folded(cell) for cell in row} & {folded(name) for name in expected})


def under_header(
    rows: Rows, path: Path, expected: Sequence[str], delimiter: str = ""
) -> pd.DataFrame:
    """Return the table that starts at the header. `rows` has no empty ones."""
    if len(rows) < 2:
        raise FlowcarveError(f"{path} has no rows of data under a header.")
    start = _header_row(rows, expected)
    header, body = [str(cell) for cell in rows[start][1]], rows[start + 1 :]
    if not body:
        raise FlowcarveError(f"{path} has no rows of data under its header.")
    if delimiter == "," and len(header) == 1:
        _refuse_decimal_commas(body, path)
    if all(filled(row) == len(header) + 1 for _, row in body[:50]):
        if len({row[0] for _, row in body}) < len(body):
            raise FlowcarveError(f"The rows of {path} have one field more than its header.")
        header = ["", *header]  # R's write.table gives the row names no heading
    width = filled(header)
    for number, row in body:
        if len(row) < width or filled(row) > len(header):
            raise FlowcarveError(
                f"{path}, line {number}, has {len(row)} fields, but the header has {width}: "
                f"{str(row[0])[:40]!r}..."
            )
    width = max(width, *(filled(row) for _, row in body))
    check_values(len(body), width, path)
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise FlowcarveError(f"{path} has more than one column named {repeated[0]!r}.")
    cells = [(row + [""] * width)[:width] for _, row in body]
    table = pd.DataFrame(cells, [number for number, _ in body], header[:width], dtype=object)
    blank = [not name and (table.iloc[:, j] == "").all() for j, name in enumerate(table.columns)]
    table = table.loc[:, [not each for each in blank]]
    if "" in table.columns[1:]:
        raise FlowcarveError(
            f"Column {list(table.columns).index('', 1) + 1} of {path} has values but no name."
        )
    return table


def _refuse_decimal_commas(body: Rows, path: Path) -> None:
    """Under one name, "1,5" could be a decimal, or R's name of a row and then its value."""
    split = [(number, ",".join(row)) for number, row in body if filled(row) > 1]
    if split and all(DECIMAL_COMMA.fullmatch(text) for _, text in split):
        raise FlowcarveError(
            f"{path}, line {split[0][0]}: {split[0][1]!r} could be a number with a decimal comma, "
            "or two fields. Save the file with decimal points, and without row names."
        )


def check_values(rows: int, width: int, path: Path) -> None:
    if rows * width > MOST_VALUES:
        raise FlowcarveError(
            f"{path} has at least {rows:,} rows of {width:,} values; the limit is "
            f"{MOST_VALUES:,} values."
        )


def _header_row(rows: Rows, expected: Sequence[str]) -> int:
    """The first row that is as wide as the table and holds an expected name, or does either."""
    widths = Counter(filled(row) for _, row in rows)
    usual = widths.most_common(1)[0][0]
    top = [row for _, row in rows[:MOST_ABOVE]]
    wide = [i for i, row in enumerate(top) if filled(row) >= max(usual - 1, min(usual, 2))]
    named = [i for i, row in enumerate(top) if filled(row) >= usual - 1 and has_name(row, expected)]
    return next((i for i in named if i in wide), [*named, *wide, 0][0])
