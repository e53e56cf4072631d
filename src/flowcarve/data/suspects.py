"""Notes on numbers that may not be quantities: codes for a missing value, IDs and zip codes."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats

_NINES = [10**digits - less for digits in range(2, 8) for less in (1, 2, 3)]  # 99, 98, 97, 999, ...
_REPEATED = [int(digit * count) for digit in "678" for count in range(2, 6)]  # 66, 666, ...
_HIGH_CODES = [9, 99.9, 99.99, 999.9, 999.99, 9999.9, *_NINES, *_REPEATED]
MISSING_CODES = np.array([-1, -7, -8, *_HIGH_CODES, *(-code for code in _HIGH_CODES)], dtype=float)
FEWEST_ROWS = 20  # in which a running number is told from chance
MOST_NOTES = 10
LABEL_WORDS = {"id", "zip", "zipcode", "postcode", "postal", "fips", "code"}


def suspects(frame: pd.DataFrame, factors: Collection[str] = ()) -> list[str]:
    """`factors` names the columns that are taken as levels in any case."""
    notes: list[str] = []
    for name, column in frame.items():
        column = column.infer_objects() if column.dtype == object else column
        if types.is_numeric_dtype(column) and column.dtype.kind != "c":
            values = column.to_numpy(float, na_value=np.nan)
            values = values[np.isfinite(values)]
            notes += missing_codes(values, f"Column {str(name)!r}")
            notes += [] if name in factors else _labels(values, str(name))
        if len(notes) >= MOST_NOTES:
            break
    return notes


def missing_codes(values: Floats, what: str) -> Iterator[str]:
    """A usual code counts if it is far from all other values, or is negative where they are not."""
    if not len(values) or not {values.min(), values.max()}.intersection(MISSING_CODES):
        return
    distinct = np.unique(values)
    is_code = np.isin(distinct, MISSING_CODES)
    if len(rest := distinct[~is_code]) < 2:
        return
    distances = np.maximum(rest[0] - distinct, distinct - rest[-1])
    negative = (distinct < 0) & (rest[0] >= 0) & ((distinct < -1) | (len(rest) >= FEWEST_ROWS))
    if len(codes := distinct[is_code & ((distances > np.ptp(rest)) | negative)]):
        others = distinct[~np.isin(distinct, codes)]
        yield (
            f"{what} is {' or '.join(f'{code:.10g}' for code in codes)} in "
            f"{np.isin(values, codes).sum():,} rows, and otherwise from {others[0]:g} to "
            f"{others[-1]:g}. If that is a code for a missing value, it was analysed as data: "
            "make it missing."
        )


def _labels(values: Floats, name: str) -> Iterator[str]:
    if len(values) < FEWEST_ROWS or (values != values.round()).any():
        return
    count, span = len(np.unique(values)), np.ptp(values) + 1
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    if count == len(values) and span <= count * (2 if (np.diff(values) > 0).all() else 1.1):
        yield (
            f"Column {name!r} numbers the rows, like an ID, and was taken as a quantity. If it is "
            "not one, leave it out."
        )
    elif count > 2 and words & LABEL_WORDS:
        yield (
            f"Column {name!r} is named like a code, and was taken as a quantity. If its numbers "
            "are labels, make it categorical, with C() or --text, or leave it out."
        )
