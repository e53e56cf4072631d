"""Reading xlsx workbooks, with calamine.

A workbook is a zip archive with an XML file for each sheet. Calamine holds a whole sheet in memory,
so each is first measured by scanning its XML. The size that a sheet states is never trusted, since
some programs write it wrong.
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

# A cell's address in the XML, such as r="AB12": the letters of its column, and its row.
ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)["']""")


def read_workbook(path: Path, expected: Sequence[str], most_rows: int) -> TableFile:
    """Return the cells of the sheet that has an `expected` column, or else the first with data."""
    try:
        with open(path, "rb") as handle:
            rows = _read_chosen_sheet(handle, path, expected, most_rows)
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # zip, XML and calamine each raise their own kinds
        raise FlowcarveError(f"{path} cannot be read as an xlsx workbook: {error}") from None
    return TableFile.of_cells(under_header(rows, path, expected), path)


def _read_chosen_sheet(
    handle: IO[bytes], path: Path, expected: Sequence[str], most_rows: int
) -> Rows:
    """Return the rows of the sheet to analyse, or none if no sheet has data.

    A sheet that is too large is an error only if no other sheet has an `expected` column.
    """
    readable = []
    refusals = []
    with zipfile.ZipFile(handle) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path)
        for title, member in _sheet_members(archive).items():
            try:
                if _has_rows(archive.open(member), path, most_rows):
                    readable.append(title)
            except FlowcarveError as error:
                refusals.append(error)
    has_several = len(readable) + len(refusals) > 1
    # The first MOST_ABOVE rows of each sheet, among which its header must be.
    tops = _read_sheets(handle, readable, MOST_ABOVE) if has_several else {}
    matching = [title for title in tops if any(has_name(row, expected) for _, row in tops[title])]
    if len(matching) > 1:
        raise FlowcarveError(
            f"The sheets {', '.join(matching)} of {path} all have a column {expected[0]!r}. "
            "Keep one."
        )
    if refusals and not matching:
        raise refusals[0]
    chosen = matching if matching else readable[:1]
    return next(iter(_read_sheets(handle, chosen).values()), [])


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the member of the archive that holds each worksheet, by the sheet's title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): PurePosixPath("/xl", link.get("Target", "")) for link in links}
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    members = {}
    for sheet in workbook.iterfind(".//{*}sheet"):
        link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
        if "chartsheets" not in targets[link_id].parts:
            members[sheet.attrib["name"]] = str(targets[link_id]).lstrip("/")
    return members


def _has_rows(xml: IO[bytes], path: Path, most_rows: int) -> bool:
    """Return whether a sheet has at least two rows of values, and refuse it if it is too large.

    The XML is scanned in chunks, and is not parsed. The sheet reaches to its farthest value,
    however many empty cells come before that.
    """
    chunk_bytes = 2**22
    rows = 0
    last_row = 0
    last_column = 0
    unfinished = b""  # the start of a row that the next chunk continues
    while chunk := xml.read(chunk_bytes):
        *whole_rows, unfinished = (unfinished[-chunk_bytes:] + chunk).split(b"row>")
        for row in whole_rows:
            # A cell's value is in an element <v>, or for inline text, <is>.
            last_value = max(row.rfind(b"v>"), row.rfind(b"is>"))
            if last_value < 0:
                continue
            rows += 1
            # The address of the last cell in the row that has a value.
            address = ADDRESS.match(row, max(row.rfind(b" r=", 0, last_value), 0))
            if address:
                # The letters are a number in base 26, in which A, the byte 65, is 1.
                letters = enumerate(address[1][::-1])
                column = sum((letter - 64) * 26**place for place, letter in letters)
                last_column = max(last_column, column)
                last_row = max(last_row, int(address[2]))
        if rows > most_rows + MOST_ABOVE:
            raise too_many_rows(most_rows, path)
        check_values(last_row - MOST_ABOVE, last_column, path)
    return rows > 1


def _read_sheets(handle: IO[bytes], titles: list[str], most: int | None = None) -> dict[str, Rows]:
    """Return the rows that are not empty, among the first `most` of each sheet, by its title."""
    if not titles:
        return {}
    handle.seek(0)
    sheets = pd.read_excel(
        handle, titles, header=None, dtype=object, na_filter=False, nrows=most, engine="calamine"
    )
    by_title = {}
    for title, sheet in sheets.items():
        rows = ([trim(cell) for cell in row] for row in sheet.to_numpy().tolist())
        by_title[title] = [(number, row) for number, row in enumerate(rows, start=1) if filled(row)]
    return by_title
