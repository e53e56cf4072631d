"""CSV and TSV files, gzipped or not. A file is measured before it is held in memory."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import IO, cast

from flowcarve.data.limits import MOST_ABOVE, MOST_BYTES, check_bytes, check_size, too_many_rows
from flowcarve.errors import FlowcarveError
from flowcarve.io.rows import Rows, check_values, filled, trim

GZIP = b"\x1f\x8b"
GZIP_BEST_RATIO = 1_032
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
HEAD = 1_000_000  # bytes from which the encoding and the delimiter are judged
LONGEST_LINE = 10_000_000
MOST_EMPTY_LINES = 2_500_000  # a spreadsheet can save a million


def read_delimited(path: Path, most_rows: int) -> tuple[Rows, str, str]:
    """The rows that are not empty, the delimiter and the encoding."""
    try:
        _check_stated_size(path)
        with open_bytes(path) as handle:
            head = handle.read(HEAD)
        marked = _marked_encoding(head)
        delimiter = _delimiter(head.decode(marked or "latin-1", "replace"))
        _measure(path, marked or "latin-1", delimiter, most_rows)
        with open_bytes(path) as handle:
            text, encoding = _decode(handle.read(), marked, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FlowcarveError(f"{path} is a damaged or cut-off gzip file: {error}") from None
    except (csv.Error, UnicodeError):
        raise _not_a_table(path) from None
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
    return rows, delimiter, encoding


def open_bytes(path: Path) -> IO[bytes]:
    """Unpacks a gzipped file, whatever its name."""
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else open(path, "rb")


def _is_gzip(path: Path) -> bool:
    with open(path, "rb") as handle:
        return handle.read(2) == GZIP


def _check_stated_size(path: Path) -> None:
    """A gzip file ends with its unpacked size, which saves unpacking one that is too large."""
    check_bytes(path.stat().st_size, path)
    if _is_gzip(path) and path.stat().st_size > MOST_BYTES / GZIP_BEST_RATIO:
        with open(path, "rb") as handle:
            handle.seek(-4, io.SEEK_END)
            check_bytes(int.from_bytes(handle.read(), "little"), f"{path} is cut off, or")


def _measure(path: Path, encoding: str, delimiter: str, most_rows: int) -> None:
    """Go through the lines without keeping them, and stop at the first limit that is passed."""
    rows = empty = size = width = 0
    widths: list[int] = []
    quoted, nothing = False, f' \t\n"{delimiter}'
    with io.TextIOWrapper(open_bytes(path), encoding, errors="replace") as handle:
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
                widths.append(filled(next(csv.reader([line], delimiter=delimiter))))
                width = median_low(widths)
                check_size(1, widths[-1], str(path))
            if rows > most_rows + MOST_ABOVE:
                raise too_many_rows(most_rows, path)
            check_values(rows - MOST_ABOVE, width, path)


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in MARKS:
        if head.startswith(mark):
            return name
    head = head[:2_000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decode(content: bytes, marked: str | None, path: Path) -> tuple[str, str]:
    encoding = marked or "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in content:
            raise
        # Windows-1252 all but never makes valid UTF-8 by chance, and would garble every accent.
        if marked or _is_mostly_utf_8(content):
            line = error.object.count(b"\n", 0, error.start) + 1
            raise FlowcarveError(
                f"{path} is UTF-8, but line {line} has a byte that is not "
                f"({error.object[error.start]:#x}). Type that cell again, and save it as UTF-8."
            ) from None
        encoding = "cp1252"
        text = content.decode(encoding)
    if "\0" in text:
        raise _not_a_table(path)
    return text.rstrip("\x1a"), encoding


def _is_mostly_utf_8(content: bytes) -> bool:
    lines = [line for line in content.splitlines() if not line.isascii()]
    invalid = sum("\ufffd" in line.decode("utf-8", "replace") for line in lines)
    return len(lines) - invalid > invalid / 10


def _not_a_table(path: Path) -> FlowcarveError:
    return FlowcarveError(
        f"{path} is not CSV, TSV, xlsx or Parquet, or is not in UTF-8, UTF-16 or Windows-1252."
    )


def _delimiter(head: str) -> str:
    lines = [line for line in re.split("[\r\n]", head, maxsplit=400)[:400] if line.strip()]

    def regularity(delimiter: str) -> float:
        """The share of the first lines that this delimiter splits into equally many fields."""
        widths = Counter(
            len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in lines
        )
        most = max((count for width, count in widths.items() if width > 1), default=0)
        return most / max(len(lines), 1)

    # A comma comes last, for decimal commas can split lines as regularly as the delimiter does.
    shares = {delimiter: regularity(delimiter) for delimiter in "\t;|,"}
    return next(d for d, share in shares.items() if share >= 0.9 * max(shares.values()))
