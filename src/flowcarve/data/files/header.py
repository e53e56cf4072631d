"""Finding the header among the rows of a text file or a sheet, and building the table under it.

A title may stand above the header. The header is known by its width, and by holding one of the
`expected` names, which are columns that the user asked for.
"""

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

Rows = list[tuple[int, list[Any]]]  # the line number and the cells of each row
DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d. ]+,\d+(?:[eE][-+]?\d+)?")  # a number such as 1,5


def trim(cell: Any) -> Any:
    """Return a cell without spaces or zero-width marks around it, or "" if it has no value."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):  # a workbook's error is NaN
        return ""
    return cell.strip().strip("\ufeff\u200b") if isinstance(cell, str) else cell


def filled(row: list[Any]) -> int:
    """Return the width of a row without the empty cells at its end."""
    width = len(row)
    while width and row[width - 1] == "":
        width -= 1
    return width


def has_name(row: list[Any], expected: Sequence[str]) -> bool:
    """Return whether a row holds one of the `expected` names, whatever its case and spacing."""
    return bool({folded(cell) for cell in row} & {folded(name) for name in expected})


def under_header(
    rows: Rows, path: Path, expected: Sequence[str], delimiter: str = ""
) -> pd.DataFrame:
    """Return the table that starts at the header, indexed by line. No row of `rows` may be empty.

    A column with neither a name nor values is dropped. Only the first may have values and no name.

    `delimiter` is that of a text file, and is empty for a sheet.
    """
    if len(rows) < 2:
        raise FlowcarveError(f"{path} has no rows of data under a header.")
    start = _find_header(rows, expected)
    header = [str(cell) for cell in rows[start][1]]
    body = rows[start + 1 :]
    if not body:
        raise FlowcarveError(f"{path} has no rows of data under its header.")
    if delimiter == "," and len(header) == 1:
        _refuse_decimal_commas(body, path)
    # R's write.table gives the row names no heading, so each row has one field more.
    if all(filled(row) == len(header) + 1 for _, row in body[:50]):
        first_fields = {row[0] for _, row in body}
        if len(first_fields) < len(body):  # they repeat, so they are not row names
            raise FlowcarveError(
                f"The rows of {path} have one field more than its header. Give every column a name."
            )
        header = ["", *header]
    width = filled(header)
    for line, row in body:
        if len(row) < width or filled(row) > len(header):
            raise FlowcarveError(
                f"{path}, line {line}, has {len(row)} fields, but the header has {width}: "
                f"{str(row[0])[:40]!r}..."
            )
    width = max(width, *(filled(row) for _, row in body))
    check_values(len(body), width, path)
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise FlowcarveError(
            f"{path} has more than one column named {repeated[0]!r}. Give each its own name."
        )
    cells = [(row + [""] * width)[:width] for _, row in body]
    table = pd.DataFrame(cells, [line for line, _ in body], header[:width], dtype=object)
    blank = [not name and (table.iloc[:, j] == "").all() for j, name in enumerate(table.columns)]
    table = table.loc[:, [not is_blank for is_blank in blank]]
    if "" in table.columns[1:]:
        position = list(table.columns).index("", 1) + 1
        raise FlowcarveError(
            f"Column {position} of {path} has values but no name. Name it, or delete it."
        )
    return table


def _refuse_decimal_commas(body: Rows, path: Path) -> None:
    """Refuse rows such as "1,5" under a header of one name.

    Such a row could be a decimal number, or R's name for the row and then its value.
    """
    split_rows = [(line, ",".join(row)) for line, row in body if filled(row) > 1]
    if split_rows and all(DECIMAL_COMMA.fullmatch(text) for _, text in split_rows):
        line, example = split_rows[0]
        raise FlowcarveError(
            f"{path}, line {line}: {example!r} could be a number with a decimal comma, "
            "or two fields. Save the file with decimal points, and without row names."
        )


def check_values(rows: int, width: int, path: Path) -> None:
    """Refuse a file if this many rows of this width are more values than the limit."""
    if rows * width > MOST_VALUES:
        raise FlowcarveError(
            f"{path} has at least {rows:,} rows of {width:,} values; the limit is "
            f"{MOST_VALUES:,} values."
        )


def _find_header(rows: Rows, expected: Sequence[str]) -> int:
    """Return the position of the first row that is as wide as the table and has an expected name.

    Failing that, it is the first with such a name, the first that is wide enough, or the first of
    all. A header may be one cell short, since row names need no heading.
    """
    widths = Counter(filled(row) for _, row in rows)
    usual = widths.most_common(1)[0][0]
    # The header must be among the first MOST_ABOVE rows.
    top = [row for _, row in rows[:MOST_ABOVE]]
    least_width = max(usual - 1, min(usual, 2))  # so that a title in one cell is not wide enough
    wide = [i for i, row in enumerate(top) if filled(row) >= least_width]
    named = [i for i, row in enumerate(top) if filled(row) >= usual - 1 and has_name(row, expected)]
    named_and_wide = [i for i in named if i in wide]
    for candidates in (named_and_wide, named, wide):
        if candidates:
            return candidates[0]
    return 0
