"""A table of expression, separated by commas or tabs: plain, gzipped or zipped."""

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
# A spreadsheet's totals, and htseq-count's rows such as __no_feature.
SUMMARY = re.compile(r"(grand )?totals?|sum|__.*", re.IGNORECASE)
ROWS_AT_ONCE = 500


def is_table(path: Path) -> bool:
    return path.name.lower().endswith(ENDINGS) and not path.is_dir()


def read_scaled(path: Path) -> pd.DataFrame:
    """Cells by genes."""
    if ((table := read_numbers(path)).to_numpy() >= 0).all():
        raise FlowcarveError(
            f"{path} has no negative value, so it is not scaled. A table is used as it is: give "
            "counts or normalised values as a 10x or h5ad file."
        )
    return table


def read_named(path: Path, genes_in: str) -> pd.DataFrame:
    """Cells by genes, each with a name of its own. `genes_in` is "rows" or "columns"."""
    table = read_numbers(path).T if genes_in == "rows" else read_numbers(path)
    for names, what in ((table.index, "cell"), (table.columns, "gene")):
        if "" in names:
            raise FlowcarveError(f"{path} has a {what} with no name.")
        for name in names[names.duplicated()]:
            raise FlowcarveError(f"{path} has two {what}s named {name}.")
        for name in filter(SUMMARY.fullmatch, names):
            raise FlowcarveError(f"{path} has {name!r}, which is no {what}. Delete it.")
    return table


def read_numbers(path: Path) -> pd.DataFrame:
    """The first column, named or not, becomes the index."""
    if not path.exists():
        raise FlowcarveError(f"The table {path} does not exist.")
    parts, cells = [], 0
    try:
        with _opened(path) as handle:
            text = io.TextIOWrapper(handle, "utf-8-sig")
            line = next((line for line in text if line.strip()), "")
            separator = "\t" if "\t" in line and "," not in line else ","
            header = next(csv.reader([line], delimiter=separator))
            text.seek(0)
            for part in pd.read_csv(text, sep=separator, index_col=0, chunksize=ROWS_AT_ONCE):
                cells += len(part)
                check_size(cells, part.shape[1], str(path))
                parts.append(_numbers(_tidy(part, header), path))
    except FlowcarveError:
        raise
    except (ValueError, csv.Error, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise FlowcarveError(f"{path} cannot be read as a table: {error}") from None
    if not cells or not parts[0].shape[1]:
        raise FlowcarveError(
            f"{path} holds no values. Each row needs a name, such as a cell's barcode, and then "
            "numbers, separated by commas or tabs."
        )
    return pd.concat(parts)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    if path.suffix.lower() != ".zip":
        check_bytes(path.stat().st_size, path)
        with open_bytes(path) as handle:
            yield handle
        return
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden twin, ._name, of each file that it packs.
        shown = (m for m in archive.infolist() if not Path(m.filename).name.startswith("."))
        tables = [each for each in shown if each.filename.lower().endswith(PLAIN)]
        tables = [each for each in tables if each.filename.lower().endswith(".csv")] or tables
        if len(tables) != 1:
            raise FlowcarveError(f"{path} must hold one CSV file, but holds {len(tables)}.")
        check_bytes(tables[0].file_size, path)
        with archive.open(tables[0]) as handle:
            yield handle


def _tidy(part: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Without blank rows, or the column that a separator at each line's end makes.

    The names are the header's own, since pandas changes one that repeats.
    """
    part = part[part.index.notna() | part.notna().any(axis=1)]
    part.index = pd.Index(["" if pd.isna(name) else str(name).strip() for name in part.index])
    if not part.shape[1]:
        return part
    part.columns = pd.Index([name.strip() for name in header[-part.shape[1] :]])
    return part if part.columns[-1] or part.iloc[:, -1].count() else part.iloc[:, :-1]


def _numbers(part: pd.DataFrame, path: Path) -> pd.DataFrame:
    is_text = part.select_dtypes(exclude="number").shape[1]
    numbers = part.apply(pd.to_numeric, errors="coerce") if is_text else part
    values = numbers.to_numpy(np.float32)
    if len(bad := np.argwhere(~np.isfinite(values))):
        row, column = bad[0]
        raise FlowcarveError(
            f"{path}: {part.index[row]} has {str(part.iat[row, column])!r} for "
            f"{part.columns[column]}, where a number is needed."
        )
    return pd.DataFrame(values, part.index, part.columns)
