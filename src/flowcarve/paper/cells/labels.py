"""Reading the labels of single cells, and matching them to the rows of a count matrix.

A cell is identified by its barcode, a short sequence such as AAACCTG-1.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.tables import read_table
from flowcarve.data.table import find_name

MOST_CELLS = 5_000_000  # rows in a table of labels


def read_labels(path: Path, column: str) -> pd.Series:
    """Return one column of a table, indexed by the barcodes in the table's first column."""
    # `cells` are the table's entries here, and not biological cells.
    table = read_table(path, [column], MOST_CELLS).cells
    is_numbered = table.iloc[:, 0].astype(str).str.fullmatch(r"\d+").all()
    if table.shape[1] > 2 and is_numbered and not table.columns[0]:
        table = table.iloc[:, 1:]  # without R's row numbers
    name = find_name(column, table.columns[1:], f"column of {path}")
    return pd.Series(table[name].to_numpy(), index=table.iloc[:, 0].astype(str))


def match_labels(barcodes: pd.Index, labels: pd.Series, classes: tuple[str, str]) -> np.ndarray:
    """Return a code for each barcode, from `labels`, which are indexed by barcode.

    The code is 0 or 1 for the two `classes`, -1 for another class, and -2 for no label. The case of
    a label does not matter.
    """
    labels = labels.dropna().astype(str)
    labels = labels[labels != ""]
    # Each class must be one of the labels, in whatever case.
    spellings = labels.drop_duplicates()
    distinct = spellings[~spellings.str.casefold().duplicated()]
    names = [find_name(name, distinct, "class").casefold() for name in classes]
    if names[0] == names[1]:
        raise FlowcarveError(
            f"The two classes are the same: {classes[0]!r}. Name two different ones."
        )
    folded = labels.str.casefold()
    in_class = [folded == name for name in names]
    codes = pd.Series(np.select(in_class, [0, 1], -1), _normalise_barcodes(labels.index))
    clashes = codes.groupby(level=0).nunique() > 1
    if clashes.any():
        raise FlowcarveError(
            f"The barcode {clashes.idxmax()} has two different labels. Keep one of them."
        )
    keys = _normalise_barcodes(barcodes)
    if keys.has_duplicates:
        raise FlowcarveError(
            f"The barcode {keys[keys.duplicated()][0]} appears twice in the counts. Give each "
            "cell a barcode of its own."
        )
    matched = codes[~codes.index.duplicated()].reindex(keys)
    if matched.isna().all():
        raise FlowcarveError(
            f"No barcode of the labels (such as {labels.index[0]!r}) matches one of the counts "
            f"(such as {barcodes[0]!r}). Barcodes must be the first column, with a row for each "
            "cell."
        )
    return np.asarray(matched.fillna(-2), dtype=np.int8)


def _normalise_barcodes(barcodes: pd.Index) -> pd.Index:
    """Return the barcodes in capitals, and without the suffix -1, which R writes as .1.

    Other suffixes tell samples apart, so they stay.
    """
    return barcodes.astype(str).str.strip().str.upper().str.replace(r"[-.]1$", "", regex=True)
