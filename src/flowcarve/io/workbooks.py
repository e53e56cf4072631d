"""xlsx workbooks. A sheet's own word on its size is never trusted: some programs write it wrong."""

import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import openpyxl

from flowcarve.data.limits import MOST_ABOVE, check_bytes, too_many_rows
from flowcarve.errors import FlowcarveError
from flowcarve.io.rows import Rows, check_values, filled, has_name, trim


def read_workbook(path: Path, expected: Sequence[str], most_rows: int) -> Rows:
    """The rows that are not empty, of the sheet that has an `expected` column."""
    try:
        with open(path, "rb") as handle:
            return _read(handle, path, expected, most_rows)
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # zip, XML and openpyxl each raise their own kinds
        raise FlowcarveError(f"{path} cannot be read as an xlsx workbook: {error}") from None


def _read(handle: IO[bytes], path: Path, expected: Sequence[str], most_rows: int) -> Rows:
    # openpyxl is slow, and may go through a whole sheet just to open it, so sizes come first.
    with zipfile.ZipFile(handle) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path)
        names = [n for n in archive.namelist() if "worksheets/" in n and n.endswith(".xml")]
        counts = {name: _count_rows(archive, name, most_rows + MOST_ABOVE) for name in names}
    too_long = {name for name, count in counts.items() if count > most_rows + MOST_ABOVE}
    if too_long and all(name in too_long or count < 2 for name, count in counts.items()):
        raise too_many_rows(most_rows, path)
    sheets = openpyxl.load_workbook(handle, read_only=True, data_only=True).worksheets
    tops = {sheet: islice(_rows(sheet), MOST_ABOVE) for sheet in sheets}
    holding = [sheet for sheet in sheets if any(has_name(row, expected) for _, row in tops[sheet])]
    if len(holding) > 1:
        raise FlowcarveError(
            f"The sheets {', '.join(sheet.title for sheet in holding)} of {path} all have a "
            f"column {expected[0]!r}. Keep one."
        )
    sheet, rows, width = (holding or sheets)[0], [], 0
    if sheet._worksheet_path in too_long:
        raise too_many_rows(most_rows, path)
    for number, row in _rows(sheet):
        rows.append((number, row))
        width = max(width, len(row))
        check_values(len(rows), width, path)
    return [(number, row + [""] * (width - len(row))) for number, row in rows]


def _count_rows(archive: zipfile.ZipFile, sheet: str, enough: int) -> int:
    """The rows that hold a value, without parsing. One that a chunk cuts may be missed."""
    rows = 0
    with archive.open(sheet) as xml:
        while rows <= enough and (chunk := xml.read(2**22)):
            rows += sum(b"v>" in row or b"is>" in row for row in chunk.split(b"row>")[:-1])
    return rows


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.values, start=1):
        row = [trim(cell) for cell in values]
        if width := filled(row):
            yield number, row[:width]
