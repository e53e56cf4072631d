"""Text files of columns, gzipped or not. A file is measured before it is held in memory."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import IO, cast

from clevercsv import Sniffer

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.decoding import decode
from flowcarve.data.files.header import Rows, check_values, filled, trim, under_header
from flowcarve.data.limits import MOST_ABOVE, MOST_BYTES, check_bytes, check_size, too_many_rows
from flowcarve.data.text import folded

GZIP = b"\x1f\x8b"
GZIP_BEST_RATIO = 1_032
DELIMITERS = ",;\t|"
HEAD = 20_000  # bytes from which the delimiter is judged
LONGEST_LINE = 10_000_000
MOST_EMPTY_LINES = 2_500_000  # a spreadsheet can save a million
NOT_UNICODE = (
    "The file is not all UTF-8, and the rest was read as Windows-1252. If names look wrong, save "
    "it as UTF-8."
)


def read_delimited(path: Path, expected: Sequence[str], most_rows: int) -> TableFile:
    try:
        _check_stated_size(path)
        with open_bytes(path) as handle:
            # The delimiters are ASCII, which is the same in every encoding but for its zeros.
            head = decode(handle.read(HEAD).replace(b"\0", b""))[0]
        delimiter = _delimiter(head, expected)
        _measure(path, delimiter, most_rows)
        with open_bytes(path) as handle:
            text, is_unicode = decode(handle.read())
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FlowcarveError(f"{path} is a damaged or cut-off gzip file: {error}") from None
    except csv.Error:
        raise _not_a_table(path) from None
    if head and ("\0" in text or not re.search("[\r\n]|^[ -~]", text)):
        raise _not_a_table(path)
    rows = _rows(text.rstrip("\x1a"), delimiter, path, most_rows)
    cells = under_header(rows, path, expected, delimiter)
    return TableFile.of_cells(
        cells, path, delimiter=delimiter, notes=(NOT_UNICODE,) * (not is_unicode)
    )


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, and unpack it if it is gzipped, whatever its name."""
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else open(path, "rb")


def _is_gzip(path: Path) -> bool:
    with open(path, "rb") as handle:
        return handle.read(2) == GZIP


def _delimiter(head: str, expected: Sequence[str]) -> str:
    """Return the delimiter, among the signs that the header has. A single column gets a comma."""
    lines = [line for line in re.split("[\r\n]", head) if line.strip()]
    names = [folded(name) for name in expected]
    has_a_name = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)").search
    headers = [line for line in lines[:MOST_ABOVE] if names and has_a_name(folded(line))]
    signs = [sign for sign in DELIMITERS if any(sign in line for line in headers or lines)]
    spaced = [line for line in headers or lines[:1] if set(line).isdisjoint(DELIMITERS)]
    is_one_column = any(folded(line).strip('"') in names for line in headers)
    if not is_one_column and any(" " in line.strip() for line in spaced):
        signs.append(" ")
    # A title would count against the true delimiter, so the sample starts at the header.
    sample = "\n".join(lines[lines.index(headers[0]) if headers else 0 :])
    dialect = Sniffer().sniff(sample, delimiters="".join(signs)) if signs else None
    return (dialect and dialect.delimiter) or ","


def _rows(text: str, delimiter: str, path: Path, most_rows: int) -> Rows:
    """Return the rows that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: Rows = []
    try:
        for row in reader:
            if any(cells := [trim(cell) for cell in row]):
                rows.append((reader.line_num, cells))
            if len(rows) > most_rows + MOST_ABOVE:
                raise too_many_rows(most_rows, path)
    except csv.Error as error:
        raise FlowcarveError(
            f"{path}, line {reader.line_num}: {error}. Is a quote left open?"
        ) from None
    return rows


def _check_stated_size(path: Path) -> None:
    """A gzip file ends with its unpacked size, which saves unpacking one that is too large."""
    check_bytes(path.stat().st_size, path)
    if _is_gzip(path) and path.stat().st_size > MOST_BYTES / GZIP_BEST_RATIO:
        with open(path, "rb") as handle:
            handle.seek(-4, io.SEEK_END)
            check_bytes(int.from_bytes(handle.read(), "little"), f"{path} is cut off, or")


def _measure(path: Path, delimiter: str, most_rows: int) -> None:
    """Go through the lines without keeping them, and stop at the first limit that is passed."""
    rows = empty = size = width = 0
    widths: list[int] = []
    quoted, nothing = False, f' \t\n\0"{delimiter}'
    with io.TextIOWrapper(open_bytes(path), "latin_1") as handle:
        for line in iter(partial(handle.readline, LONGEST_LINE), ""):
            size += len(line)
            check_bytes(size, path)
            if len(line) == LONGEST_LINE:
                raise FlowcarveError(
                    f"{path} has a line past the limit of {LONGEST_LINE:,} letters."
                )
            continues, quoted = quoted, quoted != ('"' in line and line.count('"') % 2 == 1)
            if continues or not line.strip(nothing):
                empty += 1
                if empty > MOST_EMPTY_LINES:
                    raise too_many_rows(most_rows, path)
                continue
            rows += 1
            if len(widths) < 5:
                plain = [line.replace("\0", "")]
                widths.append(
                    filled(next(csv.reader(plain, delimiter=delimiter, skipinitialspace=True)))
                )
                width = median_low(widths)
                check_size(1, widths[-1], str(path))
            if rows > most_rows + MOST_ABOVE:
                raise too_many_rows(most_rows, path)
            check_values(rows - MOST_ABOVE, width, path)


def _not_a_table(path: Path) -> FlowcarveError:
    return FlowcarveError(
        f"{path} is not CSV, TSV, xlsx or Parquet, or is not in UTF-8, UTF-16 or Windows-1252."
    )
