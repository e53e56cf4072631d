"""A table of expression, as CSV, gzipped or zipped."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from flowcarve.data.limits import check_bytes, check_size
from flowcarve.errors import FlowcarveError
from flowcarve.io.delimited import open_bytes

ENDINGS = (".csv", ".csv.gz", ".zip")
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


def read_numbers(path: Path) -> pd.DataFrame:
    """The first column, named or not, becomes the index."""
    if not path.exists():
        raise FlowcarveError(f"The table {path} does not exist.")
    parts, cells = [], 0
    try:
        with _opened(path) as handle:
            text = io.TextIOWrapper(handle, "utf-8-sig")
            for part in pd.read_csv(text, index_col=0, chunksize=ROWS_AT_ONCE):
                cells += len(part)
                check_size(cells, part.shape[1], str(path))
                parts.append(_numbers(part, path))
    except FlowcarveError:
        raise
    except (ValueError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise FlowcarveError(f"{path} cannot be read as a CSV table: {error}") from None
    if not cells or not parts[0].shape[1]:
        raise FlowcarveError(
            f"{path} holds no values. Each row needs a name, such as a cell's barcode, and then "
            "numbers, separated by commas."
        )
    table = pd.concat(parts)
    return table.set_axis(table.index.astype(str))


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
        tables = [each for each in shown if each.filename.lower().endswith(".csv")]
        if len(tables) != 1:
            raise FlowcarveError(f"{path} must hold one CSV file, but holds {len(tables)}.")
        check_bytes(tables[0].file_size, path)
        with archive.open(tables[0]) as handle:
            yield handle


def _numbers(part: pd.DataFrame, path: Path) -> pd.DataFrame:
    text = part.select_dtypes(exclude="number").columns
    numbers = part.assign(**{name: pd.to_numeric(part[name], errors="coerce") for name in text})
    values = numbers.to_numpy(np.float32)
    if len(bad := np.argwhere(~np.isfinite(values))):
        row, column = bad[0]
        raise FlowcarveError(
            f"{path}: {part.index[row]} has {str(part.iat[row, column])!r} for "
            f"{part.columns[column]}, where a number is needed."
        )
    return pd.DataFrame(values, part.index, part.columns)
