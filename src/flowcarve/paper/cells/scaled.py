"""Reading gene expression from a text table, which may be plain, gzipped or zipped.

Commas or tabs separate the fields. The first row and the first column hold names, and the rest are
numbers. The table is read in parts, so that one that is too large is refused before it is all in
memory.
"""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.delimited import open_bytes
from flowcarve.data.limits import check_bytes, check_size

PLAIN = ".csv", ".tsv", ".txt"
ENDINGS = (*PLAIN, *(f"{ending}.gz" for ending in PLAIN), ".zip")
# Names of no cell or gene: a spreadsheet's totals, and htseq-count's rows such as __no_feature.
SUMMARY = re.compile(r"(grand )?totals?|sum|__.*", re.IGNORECASE)
ROWS_AT_ONCE = 500


def is_table(path: Path) -> bool:
    """Return whether `path` is named like a text table, and is not a folder."""
    return path.name.lower().endswith(ENDINGS) and not path.is_dir()


def read_scaled(path: Path) -> pd.DataFrame:
    """Return a table of cells by genes that is already scaled, and so has negative values.

    To scale a gene is to centre it and divide it by its standard deviation.
    """
    table = read_numbers(path)
    if (table.to_numpy() >= 0).all():
        raise FlowcarveError(
            f"{path} has no negative value, so it is not scaled. A table is used as it is: give "
            "counts or normalised values as a 10x or h5ad file."
        )
    return table


def read_named(path: Path, genes_in: str) -> pd.DataFrame:
    """Return a table of cells by genes, in which every cell and gene has a name of its own.

    `genes_in` says whether the genes are the file's "rows" or its "columns".
    """
    table = read_numbers(path)
    if genes_in == "rows":
        table = table.T
    for names, what in ((table.index, "cell"), (table.columns, "gene")):
        if "" in names:
            raise FlowcarveError(f"{path} has a {what} with no name. Name it, or delete it.")
        repeated = names[names.duplicated()]
        if len(repeated):
            raise FlowcarveError(
                f"{path} has two {what}s named {repeated[0]}. Rename or delete one of them."
            )
        summary = next(filter(SUMMARY.fullmatch, names), None)
        if summary is not None:
            raise FlowcarveError(f"{path} has {summary!r}, which is no {what}. Delete it.")
    return table


def read_numbers(path: Path) -> pd.DataFrame:
    """Return the table in single precision. Its first column, named or not, becomes the index."""
    if not path.exists():
        raise FlowcarveError(f"The table {path} does not exist. Check the path.")
    parts = []
    rows = 0
    try:
        with _open_table(path) as handle:
            text = io.TextIOWrapper(handle, "utf-8-sig")
            first_line = next((line for line in text if line.strip()), "")
            separator = "\t" if "\t" in first_line and "," not in first_line else ","
            header = next(csv.reader([first_line], delimiter=separator))
            text.seek(0)
            for part in pd.read_csv(text, sep=separator, index_col=0, chunksize=ROWS_AT_ONCE):
                rows += len(part)
                check_size(rows, part.shape[1], str(path))
                parts.append(_to_numbers(_tidy(part, header), path))
    except FlowcarveError:
        raise
    except (ValueError, csv.Error, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise FlowcarveError(f"{path} cannot be read as a table: {error}") from None
    if not rows or not parts[0].shape[1]:
        raise FlowcarveError(
            f"{path} holds no values. Each row needs a name, such as a cell's barcode, and then "
            "numbers, separated by commas or tabs."
        )
    return pd.concat(parts)


@contextmanager
def _open_table(path: Path) -> Iterator[IO[bytes]]:
    """Open the table's unpacked bytes. A zip file must hold one CSV file, or else one table."""
    if path.suffix.lower() != ".zip":
        check_bytes(path.stat().st_size, path)
        with open_bytes(path) as handle:
            yield handle
        return
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden companion, ._name, to each file that it packs.
        members = archive.infolist()
        visible = (member for member in members if not Path(member.filename).name.startswith("."))
        tables = [member for member in visible if member.filename.lower().endswith(PLAIN)]
        csv_files = [member for member in tables if member.filename.lower().endswith(".csv")]
        if csv_files:
            tables = csv_files
        if len(tables) != 1:
            raise FlowcarveError(f"{path} must hold one CSV file, but holds {len(tables)}.")
        check_bytes(tables[0].file_size, path)
        with archive.open(tables[0]) as handle:
            yield handle


def _tidy(part: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Return `part` without blank rows, or the column that a separator at each line's end makes.

    The columns get the header's own names, since pandas changes a name that repeats.
    """
    part = part[part.index.notna() | part.notna().any(axis=1)]
    part.index = pd.Index(["" if pd.isna(name) else str(name).strip() for name in part.index])
    if not part.shape[1]:
        return part
    # The names are counted from the right, since the column of row names may have no heading.
    part.columns = pd.Index([name.strip() for name in header[-part.shape[1] :]])
    last_is_blank = not part.columns[-1] and not part.iloc[:, -1].count()
    return part.iloc[:, :-1] if last_is_blank else part


def _to_numbers(part: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Return `part` in single precision, and refuse any value that is not a finite number."""
    has_text = part.select_dtypes(exclude="number").shape[1] > 0
    numbers = part.apply(pd.to_numeric, errors="coerce") if has_text else part
    values = numbers.to_numpy(np.float32)
    not_finite = np.argwhere(~np.isfinite(values))
    if len(not_finite):
        row, column = not_finite[0]
        raise FlowcarveError(
            f"{path}: {part.index[row]} has {str(part.iat[row, column])!r} for "
            f"{part.columns[column]}, where a number is needed."
        )
    return pd.DataFrame(values, part.index, part.columns)
