"""Reading a table as people save it: as text, xlsx or Parquet, or from Stata, SPSS or SAS.

The files of those three programs are known by their suffixes, and the others by their first bytes.
"""

from collections.abc import Sequence
from pathlib import Path

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.delimited import read_delimited
from flowcarve.data.limits import MOST_ROWS

# What to tell the user of each format that is not read, by the bytes with which it starts.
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
        raise FlowcarveError(f"The file {path} does not exist. Check the path.")
    with open(path, "rb") as handle:
        first_bytes = handle.read(8)
    for signature, problem in REFUSED.items():
        if first_bytes.startswith(signature):
            raise FlowcarveError(f"{path} {problem}.")
    # These readers are slow to import, so each is imported only when it is needed.
    if path.suffix.lower() in (".dta", ".sav", ".zsav", ".sas7bdat", ".xpt"):
        from flowcarve.data.files.statistical import read_statistical

        return read_statistical(path, most_rows)
    if first_bytes.startswith(b"PAR1"):
        from flowcarve.data.files.parquet import read_parquet

        return read_parquet(path, most_rows)
    if first_bytes.startswith(b"PK\x03\x04"):  # a zip archive, as an xlsx workbook is
        from flowcarve.data.files.workbooks import read_workbook

        return read_workbook(path, expected, most_rows)
    return read_delimited(path, expected, most_rows)
