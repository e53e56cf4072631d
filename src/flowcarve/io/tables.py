"""Tables as people save them: text, xlsx, Parquet and statistical programs' files, as cells."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from flowcarve.data.limits import MOST_ROWS
from flowcarve.data.text import folded
from flowcarve.errors import FlowcarveError
from flowcarve.io.delimited import read_delimited
from flowcarve.io.rows import under_header

REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old Excel file. Save it as xlsx or CSV",
    b"BZh91AY": "is packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "is packed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "is packed with zstd. Unpack it, or use gzip",
}


def find_name(wanted: str, names: Iterable[str], what: str) -> str:
    """The one name that is `wanted`, or is so but for letter case and stray spaces."""
    names = list(names)
    close = [name for name in names if folded(name) == folded(wanted)]
    if wanted in names or len(close) == 1:
        return wanted if wanted in names else close[0]
    if close:
        raise FlowcarveError(
            f"{wanted!r} could be {' or '.join(map(repr, close))}: give the exact name."
        )
    shown = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    raise FlowcarveError(f"No {what} is named {wanted!r}. There are: {shown}.")


def read_cells(
    path: Path, expected: Sequence[str] = (), most_rows: int = MOST_ROWS
) -> pd.DataFrame:
    """The table, with text trimmed but not yet typed. Its index is the line number in the file.

    The header is the first row that holds an `expected` name and is as wide as the table, so a
    title may stand above it. A column without a name, such as R's row names, is named "".
    """
    if not path.is_file():
        raise FlowcarveError(f"The file {path} does not exist.")
    with open(path, "rb") as handle:
        start = handle.read(8)
    for mark, problem in REFUSED.items():
        if start.startswith(mark):
            raise FlowcarveError(f"{path} {problem}.")
    # These readers are slow to import.
    if path.suffix.lower() in (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt"):
        from flowcarve.io.statistical import read_statistical

        return read_statistical(path, most_rows)
    if start.startswith(b"PAR1"):
        from flowcarve.io.parquet import read_parquet

        return read_parquet(path, most_rows)
    if start.startswith(b"PK\x03\x04"):
        from flowcarve.io.workbooks import read_workbook

        return under_header(read_workbook(path, expected, most_rows), path, expected)
    rows, delimiter, encoding = read_delimited(path, most_rows)
    table = under_header(rows, path, expected)
    table.attrs |= {"delimiter": delimiter, "encoding": encoding}
    return table
