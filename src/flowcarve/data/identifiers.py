"""Columns of whole numbers that name things, as zip codes and IDs do.

A slope along such a column means nothing. One is recognised by its name, or because it numbers the
rows. It then becomes levels, is refused, or gets a note.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.encoding import MOST_LEVELS

# The names of codes for places and for other things, as `_words` writes them.
PLACE = re.compile(r"(?:.* )?(?:zip|zipcode|post ?code|postal|postalcode|plz|fips|zcta)(?: code)?")
THING = re.compile(r"(?:.* )?(?:id|(?<!of )code)|id .*")
FEWEST_ROWS = 20  # in fewer rows, a running number cannot be told from chance
ROWS_A_LEVEL = 3  # on average, for the codes to be groups and not names of single rows


def is_named_like_a_code(name: object) -> bool:
    """Return whether a column's name is like "zip", "county_fips" or "StoreID"."""
    words = _words(name)
    return bool(PLACE.fullmatch(words) or THING.fullmatch(words))


def is_code_of_groups(column: pd.Series) -> bool:
    """Return whether a column that is named like a code has few enough values to be levels.

    Refuses a code of places that has too many.
    """
    values = _whole_numbers(column)
    count = len(np.unique(values))
    if count <= 2:  # a slope between two values is the same as a difference between two levels
        return False
    if count <= min(MOST_LEVELS, len(values) / ROWS_A_LEVEL):
        return True
    if PLACE.fullmatch(_words(column.name)):
        raise FlowcarveError(
            f"Column {column.name!r} is named like a zip code, so a slope along it would mean "
            f"nothing, and its {count:,} values are too many to be levels. Leave it out, or give "
            f"it as clusters or absorb. If it is a quantity, give real_values="
            f'{{{column.name!r}: "all"}} (--real-values "{column.name}=all").'
        )
    return False


def notes_on_identifiers(frame: pd.DataFrame) -> Iterator[str]:
    """Yield a note for each column of numbers that may only name the rows."""
    # A column that starts with a fraction cannot be an identifier.
    starts_whole = [not isinstance(v, float) or not v % 1 > 0 for v in frame.iloc[0].tolist()]
    for name, column in frame.loc[:, starts_whole].items():
        values = _whole_numbers(column)
        if len(values) < FEWEST_ROWS:
            continue
        count = len(np.unique(values))
        span = np.ptp(values) + 1
        # A running number never repeats, and skips few values. It may skip more if it is in order.
        if count == len(values) and span <= count * (2 if (np.diff(values) > 0).all() else 1.1):
            yield (
                f"Column {str(name)!r} numbers the rows, like an ID, and was taken as a quantity. "
                "If it is not one, leave it out."
            )
        elif count > 2 and THING.fullmatch(_words(name)):
            yield (
                f"Column {str(name)!r} is named like an ID, and was taken as a quantity. If it is "
                "not one, leave it out, or give it as clusters."
            )


def _whole_numbers(column: pd.Series) -> Floats:
    """Return the values that are present, or none unless they are all whole numbers."""
    column = column.infer_objects() if column.dtype == object else column
    if not types.is_numeric_dtype(column) or column.dtype.kind == "c":
        return np.empty(0)
    values = column.to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    return values if (values == values.round()).all() else np.empty(0)


def _words(name: object) -> str:
    """Return a name such as "StoreID" or "zip_code5" as lower-case words, without its digits."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))).lower()
