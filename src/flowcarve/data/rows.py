"""Options that repeat the rows or group them.

Frequency weights repeat them: a row of weight w stands for w equal rows. Clusters, strata and
absorbed factors group them, and those groups are numbered here.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.limits import MOST_ROWS
from flowcarve.data.response import refuse_rows

# The options that group the rows. "random" is no option: it has the groups of a formula's random
# terms, which are read in the same way.
GROUPINGS = "clusters", "strata", "absorb", "random"


def repeated_rows(frequencies: pd.Series) -> tuple[Ints, str]:
    """Return the place of each row, as often as its frequency says, and a note on that."""
    if not types.is_numeric_dtype(frequencies) or frequencies.dtype.kind == "c":
        raise FlowcarveError("frequency_weights must be numbers.")
    counts = frequencies.to_numpy(float, na_value=np.nan)
    is_count = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    rule = "frequency_weights count rows, so each must be a whole number of 0 or more"
    refuse_rows(frequencies, ~is_count, rule)
    total = counts.sum()
    if not total:
        raise FlowcarveError("The frequency_weights are all 0.")
    if total > MOST_ROWS:
        raise FlowcarveError(
            f"The frequency_weights add up to {total:,.0f} rows; the limit is {MOST_ROWS:,}. For a "
            "binomial or Poisson response, weights with robust=False count rows too, and have no "
            "such limit."
        )
    note = f"The {len(counts):,} rows were repeated by their frequencies, to make {total:,.0f}."
    return np.repeat(np.arange(len(counts)), counts.astype(int)), note


def numbered(frames: Iterable[pd.DataFrame]) -> Ints:
    """Return a number for each row's combination of values in these columns.

    The combinations are numbered from 0, in the order in which they first appear.
    """
    columns = [column for frame in frames for _, column in frame.items()]
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        # A different integer for each pair of a combination so far and a value of this column.
        pairs = codes * (len(codes) + 1) + pd.factorize(column)[0]
        codes = pd.factorize(pairs)[0]
    return np.asarray(codes, dtype=np.int64)
