"""Columns that group the rows: clusters, strata and absorbed factors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Ints

GROUPINGS = "clusters", "strata", "absorb"


def numbered(frames: Iterable[pd.DataFrame]) -> Ints:
    """Number each combination of these columns' values, from 0, in the order of first coming."""
    columns = [column for frame in frames for _, column in frame.items()]
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes = pd.factorize(codes * (len(codes) + 1) + pd.factorize(column)[0])[0]
    return np.asarray(codes, dtype=np.int64)
