"""Reading delimited text files, such as CSV and TSV, whether gzipped or not.

The delimiter is judged from the start of the file. The file is then measured line by line, so that
one that is too large is refused before it is held in memory. Only then is it decoded and parsed.
"""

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

GZIP = b"\x1f\x8b"  # the first bytes of a gzip file
GZIP_BEST_RATIO = 1_032  # the largest factor by which gzip can shrink a file
DELIMITERS = ",;\t|"
HEAD = 20_000  # bytes from which the delimiter is judged
LONGEST_LINE = 10_000_000
MOST_EMPTY_LINES = 2_500_000  # a spreadsheet can save a million
NOT_UNICODE = (
    "The file is not all UTF-8, and the rest was read as Windows-1252. If names look wrong, save "
    "it as UTF-8."
)


def read_delimited(path: Path, expected: Sequence[str], most_rows: int) -> TableFile:
    """Return the cells of a text file. The `expected` column names help to find its header."""
    try:
        _check_stated_size(path)
        with open_bytes(path) as handle:
            # The delimiters are ASCII, which is the same in every encoding but for its zeros.
            head = decode(handle.read(HEAD).replace(b"\0", b""))[0]
        delimiter = _find_delimiter(head, expected)
        _check_limits(path, delimiter, most_rows)
        with open_bytes(path) as handle:
            text, is_unicode = decode(handle.read())
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FlowcarveError(f"{path} is a damaged or cut-off gzip file: {error}") from None
    except csv.Error:
        raise _not_a_table(path) from None
    # Text holds no zeros, and either has a line break or starts with printable ASCII.
    if head and ("\0" in text or not re.search("[\r\n]|^[ -~]", text)):
        raise _not_a_table(path)
    rows = _rows(text.rstrip("\x1a"), delimiter, path, most_rows)  # \x1a ends a file in DOS
    cells = under_header(rows, path, expected, delimiter)
    notes = () if is_unicode else (NOT_UNICODE,)
    return TableFile.of_cells(cells, path, delimiter=delimiter, notes=notes)


def open_bytes(path: Path) -> IO[bytes]:
    """Return the file opened for reading bytes, and unpacked if it is gzipped under any name."""
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else open(path, "rb")


def _is_gzip(path: Path) -> bool:
    with open(path, "rb") as handle:
        return handle.read(2) == GZIP


def _find_delimiter(head: str, expected: Sequence[str]) -> str:
    """Return the delimiter, among the signs that the header has. A single column gets a comma.

    Any line near the top that holds an `expected` name may be the header. A space is a candidate
    only if such a line has spaces and no usual delimiter, and is not just one name.
    """
    lines = [line for line in re.split("[\r\n]", head) if line.strip()]
    names = [folded(name) for name in expected]
    any_name = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")
    headers = [line for line in lines[:MOST_ABOVE] if names and any_name.search(folded(line))]
    candidates = [sign for sign in DELIMITERS if any(sign in line for line in headers or lines)]
    undelimited = [line for line in headers or lines[:1] if set(line).isdisjoint(DELIMITERS)]
    is_one_column = any(folded(line).strip('"') in names for line in headers)
    if not is_one_column and any(" " in line.strip() for line in undelimited):
        candidates.append(" ")
    if not candidates:
        return ","
    # A title would count against the true delimiter, so the sample starts at the header.
    start = lines.index(headers[0]) if headers else 0
    dialect = Sniffer().sniff("\n".join(lines[start:]), delimiters="".join(candidates))
    if dialect and dialect.delimiter:
        return dialect.delimiter
    return ","


def _rows(text: str, delimiter: str, path: Path, most_rows: int) -> Rows:
    """Return the rows that are not empty, each with its line number and its trimmed cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: Rows = []
    try:
        for row in reader:
            cells = [trim(cell) for cell in row]
            if any(cells):
                rows.append((reader.line_num, cells))
            if len(rows) > most_rows + MOST_ABOVE:
                raise too_many_rows(most_rows, path)
    except csv.Error as error:
        raise FlowcarveError(
            f"{path}, line {reader.line_num}: {error}. Is a quote left open?"
        ) from None
    return rows


def _check_stated_size(path: Path) -> None:
    """Refuse a file that has too many bytes, without unpacking it.

    The last four bytes of a gzip file state its unpacked size.
    """
    check_bytes(path.stat().st_size, path)
    # A smaller file cannot unpack to more than the limit.
    if _is_gzip(path) and path.stat().st_size > MOST_BYTES / GZIP_BEST_RATIO:
        with open(path, "rb") as handle:
            handle.seek(-4, io.SEEK_END)
            check_bytes(int.from_bytes(handle.read(), "little"), f"{path} is cut off, or")


def _check_limits(path: Path, delimiter: str, most_rows: int) -> None:
    """Go through the lines without keeping them, and refuse the file once it passes a limit.

    The table's width is taken to be the median of its first five rows' widths.
    """
    rows = 0
    empty_lines = 0  # with those that continue a quoted cell
    size = 0
    width = 0
    widths: list[int] = []
    in_quotes = False
    filler = f' \t\n\0"{delimiter}'  # a line of only these holds no value
    # Latin-1 gives one character for each byte, so it can read a file in any encoding.
    with io.TextIOWrapper(open_bytes(path), "latin_1") as handle:
        for line in iter(partial(handle.readline, LONGEST_LINE), ""):
            size += len(line)
            check_bytes(size, path)
            if len(line) == LONGEST_LINE:
                raise FlowcarveError(
                    f"{path} has a line past the limit of {LONGEST_LINE:,} letters."
                )
            continues_a_cell = in_quotes
            if '"' in line and line.count('"') % 2 == 1:
                in_quotes = not in_quotes
            if continues_a_cell or not line.strip(filler):
                empty_lines += 1
                if empty_lines > MOST_EMPTY_LINES:
                    raise too_many_rows(most_rows, path)
                continue
            rows += 1
            if len(widths) < 5:
                plain = line.replace("\0", "")
                cells = next(csv.reader([plain], delimiter=delimiter, skipinitialspace=True))
                widths.append(filled(cells))
                width = median_low(widths)
                check_size(1, widths[-1], str(path))  # this checks only the number of columns
            # Up to MOST_ABOVE rows may be a title and a header, which do not count as data.
            if rows > most_rows + MOST_ABOVE:
                raise too_many_rows(most_rows, path)
            check_values(rows - MOST_ABOVE, width, path)


def _not_a_table(path: Path) -> FlowcarveError:
    """Return the error for a file in no format that can be read."""
    return FlowcarveError(
        f"{path} is not CSV, TSV, xlsx or Parquet, or is not in UTF-8, UTF-16 or Windows-1252. "
        "Save it as CSV in UTF-8."
    )
