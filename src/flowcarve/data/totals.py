"""The search for a row that sums up the others, as a spreadsheet's last row often does.

Such a row is not an observation. It is recognised by its numbers, or by a name such as "Total".
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Bools, Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import row_name
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.text import spelt

# Words for a sum, and for other summaries of the rows, in several languages.
TOTAL = r"(?:sub-?)?tota(?:l|ls|le|les|ux|al|lt)|sums?|summe|somme|suma|soma|(?:ins)?gesamt\w*"
OVERALL = r"all|overall|pooled|combined|means?|averages?|avg|median|mittelwert|moyenne"
MENTIONS_A_TOTAL = re.compile(rf"\b(?:{TOTAL}|{OVERALL})\b", re.IGNORECASE)
IS_A_TOTAL = re.compile(
    rf"\W*(?:(?:grand|overall|column) )?(?:{TOTAL}|{OVERALL})"
    r"(?: (?:g[ée]n[ée]ral|estimate|effect))?\W*(?:\(.*\))?",
    re.IGNORECASE,
)
WORD = re.compile("[A-Za-z]{3}")
ROUNDING = 2e-3  # as a share of a total, which may have been rounded, or found from unrounded rows
FEWEST_PARTS = 3  # values other than 0 in a sum: fewer may add up to another value by chance
LAST_ROWS = 4  # a table's footer may lie in this many of its last rows
MOST_SUMMED = 30  # columns of each frame, which are enough to show a total
MOST_SEARCHED = 30  # columns at each side of a table, in which a row's name is looked for


def refuse_totals(used: Sequence[pd.DataFrame], whole: pd.DataFrame, real: ListedValues) -> None:
    """Refuse a row of totals in the frames that are `used`. Its name may be in the `whole` table.

    A row is one if its numbers are the sums of all the others; if it is named like a total and
    sums the rows just before or after it; or if it stands first or last and is named just "Total",
    "Mean" or the like.

    A row is let through if `real`, the user's `real_values`, lists its name or one of its numbers.
    """
    first_columns = (frame.iloc[:, :MOST_SUMMED].reset_index(drop=True) for frame in used)
    # Complex numbers and durations, whose code is "m", are left out.
    numeric = (
        pd.concat(first_columns, axis=1).infer_objects().select_dtypes("number", ["complex", "m"])
    )
    values = np.nan_to_num(numeric.to_numpy(float, na_value=np.nan), posinf=0, neginf=0)
    names = _names_of_totals(whole)
    suspects = [*_named_totals(names, values), *np.flatnonzero(_sum_all_others(values))]
    for row in suspects:
        # Pairs of a column and a value: first any text that names the row, and then its numbers.
        cells = [*names.loc[names.row == row, ["column", "text"]].itertuples(index=False)]
        cells += [*numeric.iloc[row].dropna().items()]
        if any(real.has(column, value) for column, value in cells):
            continue
        column, value = cells[0]
        is_named = isinstance(value, str)
        shown = repr(value) if is_named else spelt(value)
        what = f"is named {shown}" if is_named else f"has {shown} in {column!r}, the others' sum"
        raise FlowcarveError(
            f"The data's {row_name(whole.index, row)} {what}, so it looks like a total, and not an "
            f"observation. Delete that row. If it is real, give real_values=[{shown}] "
            f'(--real-values "{spelt(value)}").'
        )


def _names_of_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Return the row, the column and the text of each cell or row label that mentions a total.

    The column is None for a row label. `count` is how often that same text occurs in its column.
    """
    places = np.arange(table.shape[1])
    near_a_side = np.minimum(places, places[::-1]) < MOST_SEARCHED
    levels = range(table.index.nlevels)
    labels = [(None, pd.Series(table.index.get_level_values(level))) for level in levels]
    mentions = []
    for name, column in (*labels, *table.iloc[:, near_a_side].items()):
        if column.dtype.kind not in "OU":
            continue
        texts = [value if isinstance(value, str) else "" for value in column.to_numpy(object)]
        if WORD.search("\n".join(texts)):  # most columns of a file are numbers
            named = set(filter(MENTIONS_A_TOTAL.search, set(texts)))
            counts = Counter(texts) if named else {}
            mentions += [
                (k, name, text, counts[text]) for k, text in enumerate(texts) if text in named
            ]
    return pd.DataFrame(mentions, columns=["row", "column", "text", "count"])


def _named_totals(names: pd.DataFrame, values: Floats) -> list[int]:
    """Return the positions of the rows that are named like a total, and seem to be one.

    Such a row sums the block of rows just before or after it. Or it stands at an end of the table,
    and has a name such as "Total" that no other row has. `names` is from `_names_of_totals`.
    """
    total_rows = []
    padded = np.vstack([np.zeros(values.shape[1]), values]) if len(names) else values
    # Running sums, and running counts of the values that are not 0.
    sums = padded.cumsum(axis=0)
    parts = (padded != 0).cumsum(axis=0)
    for _, mentions in names.groupby("column", sort=False, dropna=False):
        rows = np.unique(mentions.row.to_numpy())
        edges = np.concatenate([[-1], rows, [len(values)]])
        # The blocks of rows that lie between those with such a name.
        block_sums = sums[edges[1:]] - sums[edges[:-1] + 1]
        block_parts = parts[edges[1:]] - parts[edges[:-1] + 1]
        # Compare each named row with the block before it, and then with the block after it. A total
        # agrees in over a third of the columns in which it is not 0.
        for side in (slice(None, -1), slice(1, None)):
            agrees = _agree(values[rows], block_sums[side]) & (block_parts[side] >= 2)
            is_total = agrees.sum(axis=1) > np.count_nonzero(values[rows], axis=1) / 3
            if is_total.mean() > 0.5:  # a level such as "Total knee" may agree once by chance
                total_rows += rows[is_total].tolist()
        at_an_end = (mentions.row == 0) | (mentions.row >= len(values) - LAST_ROWS)
        alone = mentions[at_an_end & (mentions["count"] == 1)]
        total_rows += [cell.row for cell in alone.itertuples() if IS_A_TOTAL.fullmatch(cell.text)]
    return total_rows


def _sum_all_others(values: Floats) -> Bools:
    """Return a mask of the rows that hold the sums of all the others, in enough of the columns.

    A totals row may be blank in a column, or hold its mean or its next label.
    """
    if len(values) <= FEWEST_PARTS:
        return np.zeros(len(values), dtype=bool)
    # For each column, the number of values other than 0 that a total would be the sum of.
    parts = np.count_nonzero(values, axis=0) - 1
    sizes = np.abs(values)
    agrees = _agree(values, values.sum(axis=0) - values) & (parts >= FEWEST_PARTS)
    # Among values of both signs, an ordinary row may be the others' sum by chance.
    next_largest = np.partition(sizes, -2, axis=0)[-2]
    is_likely = (agrees & (sizes > 1.5 * next_largest)).any(axis=1)
    is_likely[[0, -1]] = True
    is_total = is_likely & (agrees.sum(axis=1) >= max(2, values.shape[1] / 2))
    # In the last row, one column is enough if chance could hardly explain it.
    is_convincing = agrees[-1] & (parts >= 3 * FEWEST_PARTS) & (sizes[-1] > 3 * next_largest)
    is_total[-1] |= is_convincing.any()
    return np.asarray(is_total)


def _agree(totals: Floats, sums: Floats) -> Bools:
    """Return a mask of the totals that are not 0, and equal these sums up to rounding."""
    return (totals != 0) & (np.abs(totals - sums) <= ROUNDING * np.abs(totals))
