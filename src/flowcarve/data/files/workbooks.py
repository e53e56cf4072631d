"""xlsx workbooks, by calamine. It holds a whole sheet in memory, so each is measured first.

A sheet's own word on its size is never trusted: some programs write it wrong.
"""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import IO
from xml.etree import ElementTree

import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.header import Rows, check_values, filled, has_name, trim, under_header
from flowcarve.data.limits import MOST_ABOVE, check_bytes, too_many_rows

ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)["']""")


def read_workbook(path: Path, expected: Sequence[str], most_rows: int) -> TableFile:
    """Read the sheet that has an `expected` column, or else the first."""
    try:
        with open(path, "rb") as handle:
            rows = _read(handle, path, expected, most_rows)
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # zip, XML and calamine each raise their own kinds
        raise FlowcarveError(f"{path} cannot be read as an xlsx workbook: {error}") from None
    return TableFile.of_cells(under_header(rows, path, expected), path)


def _read(handle: IO[bytes], path: Path, expected: Sequence[str], most_rows: int) -> Rows:
    small, refusals = [], []
    with zipfile.ZipFile(handle) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path)
        for title, member in _sheets(archive).items():
            try:
                small += [title] * _has_rows(archive.open(member), path, most_rows)
            except FlowcarveError as error:
                refusals.append(error)
    tops = _rows(handle, small, MOST_ABOVE) if len(small) + len(refusals) > 1 else {}
    holding = [title for title in tops if any(has_name(row, expected) for _, row in tops[title])]
    if len(holding) > 1:
        raise FlowcarveError(
            f"The sheets {', '.join(holding)} of {path} all have a column {expected[0]!r}. "
            "Keep one."
        )
    if refusals and not holding:
        raise refusals[0]
    return next(iter(_rows(handle, (holding or small)[:1]).values()), [])


def _sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the member of the archive that holds each worksheet, by the sheet's title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): PurePosixPath("/xl", link.get("Target", "")) for link in links}
    sheets = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        if "chartsheets" not in targets[link].parts:
            sheets[sheet.attrib["name"]] = str(targets[link]).lstrip("/")
    return sheets


def _has_rows(xml: IO[bytes], path: Path, most_rows: int) -> bool:
    """Return whether a sheet has two rows of values. Refuses it past a limit, without parsing it.

    The sheet reaches to its farthest value, however many empty cells come before that.
    """
    rows = last_row = last_column = 0
    rest = b""
    while chunk := xml.read(2**22):
        *whole, rest = (rest[-(2**22) :] + chunk).split(b"row>")
        for row in whole:
            if (end := max(row.rfind(b"v>"), row.rfind(b"is>"))) < 0:
                continue
            rows += 1
            if address := ADDRESS.match(row, max(row.rfind(b" r=", 0, end), 0)):
                letters = enumerate(address[1][::-1])
                last_column = max(last_column, sum((c - 64) * 26**k for k, c in letters))
                last_row = max(last_row, int(address[2]))
        if rows > most_rows + MOST_ABOVE:
            raise too_many_rows(most_rows, path)
        check_values(last_row - MOST_ABOVE, last_column, path)
    return rows > 1


def _rows(handle: IO[bytes], titles: list[str], most: int | None = None) -> dict[str, Rows]:
    """Return the rows of these sheets that are not empty, by the sheets' titles."""
    if not titles:
        return {}
    handle.seek(0)
    sheets = pd.read_excel(
        handle, titles, header=None, dtype=object, na_filter=False, nrows=most, engine="calamine"
    )
    found = {}
    for title, sheet in sheets.items():
        rows = ([trim(cell) for cell in row] for row in sheet.to_numpy().tolist())
        found[title] = [(number, row) for number, row in enumerate(rows, start=1) if filled(row)]
    return found
