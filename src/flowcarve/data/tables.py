"""Tables as people save them: CSV, TSV, xlsx and Parquet, read into cells with a header."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from flowcarve.errors import FlowcarveError

MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
Rows = list[tuple[int, list[Any]]]  # each with its line number


def find_name(wanted: str, names: Iterable[str], what: str) -> str:
    """The one name that is `wanted`, or is so but for letter case and stray spaces."""
    names = list(names)
    close = [name for name in names if _fold(name) == _fold(wanted)]
    if wanted in names or len(close) == 1:
        return wanted if wanted in names else close[0]
    if close:
        raise FlowcarveError(
            f"{wanted!r} could be {' or '.join(map(repr, close))}: give the exact name."
        )
    shown = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    raise FlowcarveError(f"No {what} is named {wanted!r}. There are: {shown}.")


def read_cells(path: Path, expected: Sequence[str] = ()) -> pd.DataFrame:
    """The table, with text trimmed but not yet typed. Its index is the line number in the file.

    The header is the first row that holds an `expected` name and is as wide as the table, so a
    title may stand above it. A column without a name, such as R's row names, is named "".
    """
    if not path.is_file():
        raise FlowcarveError(f"The file {path} does not exist.")
    content = path.read_bytes()
    if content.startswith(b"PAR1"):
        return _parquet(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FlowcarveError(f"{path} is an old Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter, encoding = _workbook(content, path, expected), "", ""
    else:
        text, encoding = _decode(content, path)
        rows, delimiter = _delimited(text, path)
    table = _frame([row for row in rows if any(cell != "" for cell in row[1])], path, expected)
    table.attrs |= {"delimiter": delimiter, "encoding": encoding}
    return table


def _fold(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def _trim(cell: Any) -> Any:
    return (
        ""
        if cell is None
        else cell.strip().strip("\ufeff\u200b")
        if isinstance(cell, str)
        else cell
    )


def _decode(content: bytes, path: Path) -> tuple[str, str]:
    marked = [name for mark, name in MARKS if content.startswith(mark)][:1]
    head = content[:2_000]
    if not marked and head.count(0) > len(head) / 4:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a"), encoding
    raise FlowcarveError(
        f"{path} is not CSV, TSV, xlsx or Parquet, or is not in UTF-8, UTF-16 or Windows-1252."
    )


def _delimited(text: str, path: Path) -> tuple[Rows, str]:
    def parse(text: str, delimiter: str) -> Rows:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            return [(reader.line_num, [_trim(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise FlowcarveError(
                f"{path}, line {reader.line_num}: {error}. Is a quote left open?"
            ) from None

    def regularity(delimiter: str) -> float:
        """The share of the first lines that this delimiter splits into equally many fields."""
        lines = [line for line in text[:1_000_000].splitlines()[:200] if line.strip()]
        widths = Counter(
            len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in lines
        )
        return max((count for width, count in widths.items() if width > 1), default=0) / max(
            len(lines), 1
        )

    # A comma comes last, for decimal commas can split lines as regularly as the delimiter does.
    shares = {delimiter: regularity(delimiter) for delimiter in "\t;|,"}
    delimiter = next(d for d, share in shares.items() if share >= 0.9 * max(shares.values()))
    return parse(text, delimiter), delimiter


def _workbook(content: bytes, path: Path, expected: Sequence[str]) -> Rows:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {
            sheet.title: [
                (n, [_trim(cell) for cell in row]) for n, row in enumerate(sheet.values, start=1)
            ]
            for sheet in book.worksheets
        }
    except Exception as error:  # zip, XML and openpyxl each raise their own kinds
        raise FlowcarveError(f"{path} cannot be read as an xlsx workbook: {error}") from None
    holding = [
        name for name, rows in sheets.items() if any(_names(row, expected) for _, row in rows[:50])
    ]
    if len(holding) > 1:
        raise FlowcarveError(
            f"The sheets {', '.join(holding)} of {path} all have a column {expected[0]!r}. Keep "
            "one."
        )
    return sheets[holding[0]] if holding else next(iter(sheets.values()))


def _parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise FlowcarveError(f"{path} cannot be read as Parquet: {error}") from None
    if not pd.api.types.is_numeric_dtype(table.index):
        table = table.reset_index(names="")
    table.columns = [str(name).strip() for name in table.columns]
    table.index = pd.RangeIndex(1, len(table) + 1)
    for name in table.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]]:
        table[name] = table[name].astype(object).where(table[name].notna(), None).map(_trim)
    return table


def _names(row: list[Any], expected: Sequence[str]) -> bool:
    return bool({_fold(cell) for cell in row} & {_fold(name) for name in expected})


def _filled(row: list[Any]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell != ""), default=0)


def _frame(rows: Rows, path: Path, expected: Sequence[str]) -> pd.DataFrame:
    if len(rows) < 2:
        raise FlowcarveError(f"{path} has no rows of data under a header.")
    usual = Counter(_filled(row) for _, row in rows).most_common(1)[0][0]
    wide = [
        i for i, (_, row) in enumerate(rows[:50]) if _filled(row) >= max(usual - 1, min(usual, 2))
    ]
    named = [
        i
        for i, (_, row) in enumerate(rows[:50])
        if _filled(row) >= usual - 1 and _names(row, expected)
    ]
    start = next((i for i in named if i in wide), [*named, *wide, 0][0])
    header, body = [str(cell) for cell in rows[start][1]], rows[start + 1 :]
    if not body:
        raise FlowcarveError(f"{path} has no rows of data under its header.")
    if all(_filled(row) == len(header) + 1 for _, row in body[:50]):
        if len({row[0] for _, row in body}) < len(body):
            raise FlowcarveError(f"The rows of {path} have one field more than its header.")
        header = ["", *header]  # R's write.table gives the row names no heading
    width = _filled(header)
    for number, row in body:
        if len(row) < width or _filled(row) > len(header):
            raise FlowcarveError(
                f"{path}, line {number}, has {len(row)} fields, but the header has {width}: "
                f"{str(row[0])[:40]!r}..."
            )
    width = max(width, *(_filled(row) for _, row in body))
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise FlowcarveError(f"{path} has more than one column named {repeated[0]!r}.")
    table = pd.DataFrame(
        [(row + [""] * width)[:width] for _, row in body],
        [n for n, _ in body],
        header[:width],
        dtype=object,
    )
    blank = [not name and (table.iloc[:, j] == "").all() for j, name in enumerate(table.columns)]
    table = table.loc[:, [not each for each in blank]]
    if "" in table.columns[1:]:
        raise FlowcarveError(
            f"Column {list(table.columns).index('', 1) + 1} of {path} has values but no name."
        )
    return table
