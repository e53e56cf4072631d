"""Columns that group the rows: clusters, strata and absorbed factors."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Ints
from flowcarve.data.encoding import is_empty
from flowcarve.data.formula_text import masked, split_at

GROUPINGS = "clusters", "strata", "absorb"
ONE_WAY = "clusters takes one column: clustering in two ways is not supported."
AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((.*)\)", re.DOTALL)


def names_in(text: str, columns: Collection[str]) -> list[str]:
    """A column's name; or several, joined by : or ^, for their combinations."""
    if text in columns or not re.search(r"[:^`(]", masked(text) + text[:1]):
        return [text]
    parts = (AS_FACTOR.sub(r"\1", part).strip() for part in split_at(text, ":^"))
    return [part.strip("`") for part in parts]


def combined(data: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """One label for each combination of these columns, or none if any is missing."""
    if len(names) == 1:
        return data[names[0]]
    is_missing = np.any([is_empty(data[name]) for name in names], axis=0)
    codes = pd.Series(numbered(data[list(names)]), data.index, name=":".join(names))
    return codes.mask(is_missing)


def numbered(labels: pd.DataFrame) -> Ints:
    """Each combination of values, from 0, in the order in which they first come."""
    codes = np.zeros(len(labels), dtype=np.int64)
    for _, column in labels.items():
        codes = pd.factorize(codes * (len(labels) + 1) + pd.factorize(column)[0])[0]
    return np.asarray(codes, dtype=np.int64)
