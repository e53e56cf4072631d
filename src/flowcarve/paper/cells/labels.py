"""Cell labels, matched to the barcodes of a count matrix."""

from pathlib import Path

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.tables import read_table
from flowcarve.data.table import find_name

MOST_CELLS = 5_000_000


def read_labels(path: Path, column: str) -> pd.Series:
    """One column of a table whose first column holds barcodes."""
    table = read_table(path, [column], MOST_CELLS).cells
    is_numbered = table.iloc[:, 0].astype(str).str.fullmatch(r"\d+").all()
    if table.shape[1] > 2 and is_numbered and not table.columns[0]:
        table = table.iloc[:, 1:]  # R's row numbers
    name = find_name(column, table.columns[1:], f"column of {path}")
    return pd.Series(table[name].to_numpy(), index=table.iloc[:, 0].astype(str))


def match_labels(barcodes: pd.Index, labels: pd.Series, classes: tuple[str, str]) -> np.ndarray:
    """For each barcode: 0 or 1 for the two classes, -1 for another class, -2 for no label."""
    labels = labels.dropna().astype(str)
    labels = labels[labels != ""]
    spellings = labels.drop_duplicates()
    distinct = spellings[~spellings.str.casefold().duplicated()]
    names = [find_name(name, distinct, "class").casefold() for name in classes]
    if names[0] == names[1]:
        raise FlowcarveError(f"The two classes are the same: {classes[0]!r}.")
    folded = labels.str.casefold()
    codes = pd.Series(np.select([folded == n for n in names], [0, 1], -1), _plain(labels.index))
    if (clashes := codes.groupby(level=0).nunique() > 1).any():
        raise FlowcarveError(f"The barcode {clashes.idxmax()} has two different labels.")
    keys = _plain(barcodes)
    if keys.has_duplicates:
        raise FlowcarveError(
            f"The barcode {keys[keys.duplicated()][0]} appears twice in the counts."
        )
    matched = codes[~codes.index.duplicated()].reindex(keys)
    if matched.isna().all():
        raise FlowcarveError(
            f"No barcode of the labels (such as {labels.index[0]!r}) matches one of the counts "
            f"(such as {barcodes[0]!r}). Barcodes must be the first column, with a row for each "
            "cell."
        )
    return np.asarray(matched.fillna(-2), dtype=np.int8)


def _plain(barcodes: pd.Index) -> pd.Index:
    """Without the suffix -1, which R writes as .1. Other suffixes tell samples apart, and stay."""
    return barcodes.astype(str).str.strip().str.upper().str.replace(r"[-.]1$", "", regex=True)
