"""Incomplete rows, and the note on those that were dropped."""

import pandas as pd

from flowcarve.core.arrays import Bools
from flowcarve.data.encoding import is_empty
from flowcarve.errors import FlowcarveError

FEWEST_ROWS = 3
MOST_LISTED = 12


def gaps_of(*frames: pd.DataFrame) -> pd.DataFrame:
    """Which cells have no value. Columns of the same name count as one."""
    gaps: dict[str, Bools] = {}
    for name, column in (item for frame in frames for item in frame.items()):
        gaps[str(name)] = is_empty(column) | gaps.get(str(name), False)
    return pd.DataFrame(gaps)


def dropped_notes(
    gaps: pd.DataFrame, what: object = "the data", fewest: int = FEWEST_ROWS
) -> list[str]:
    """Refuses to leave under `fewest` rows."""
    if not (lost := int(gaps.any(axis=1).sum())):
        return []
    counts = gaps.sum().sort_values(ascending=False, kind="stable")
    listed = [f"{name!r} ({count:,})" for name, count in counts[counts > 0].items()]
    if len(gaps) - lost < fewest:
        raise FlowcarveError(
            f"Only {len(gaps) - lost} rows of {what} are complete. The most gaps are in "
            f"{', '.join(listed[:3])}."
        )
    verb = "was" if lost == 1 else "were"
    more = f", and in {len(listed) - MOST_LISTED} more" if len(listed) > MOST_LISTED else ""
    return [
        f"{lost} of {len(gaps)} rows had missing values and {verb} dropped.",
        f"The gaps were in {', '.join(listed[:MOST_LISTED])}{more}.",
    ]
