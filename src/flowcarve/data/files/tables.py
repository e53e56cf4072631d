"""Tables as people save them: text, xlsx, Parquet and statistical programs' files."""

from collections.abc import Sequence
from pathlib import Path

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.delimited import read_delimited
from flowcarve.data.limits import MOST_ROWS

REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old Excel file. Save it as xlsx or CSV",
    b"BZh91AY": "is packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "is packed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "is packed with zstd. Unpack it, or use gzip",
}


def read_table(path: Path, expected: Sequence[str] = (), most_rows: int = MOST_ROWS) -> TableFile:
    """Return the cells of a file in any format that we read.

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
        from flowcarve.data.files.statistical import read_statistical

        return read_statistical(path, most_rows)
    if start.startswith(b"PAR1"):
        from flowcarve.data.files.parquet import read_parquet

        return read_parquet(path, most_rows)
    if start.startswith(b"PK\x03\x04"):
        from flowcarve.data.files.workbooks import read_workbook

        return read_workbook(path, expected, most_rows)
    return read_delimited(path, expected, most_rows)
