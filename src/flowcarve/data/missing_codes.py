"""Values that stand for "no answer": codes such as -99, and labels such as "Refused".

One such value can reverse a slope, and only the user knows whether it is real. So it is refused
until `missing_values` or `real_values` says which it is.

A number is suspected if it is one of the usual codes, lies at one end of its column, and stands
apart from the other values. Throughout, `distinct` holds a column's different values in rising
order, and `counts` holds the number of rows of each.

`real` holds the values that the user listed in `real_values`. `labels` are the value labels of a
file from Stata, SPSS or SAS, which say what each code means.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import as_double, row_name
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.text import DECLINED, UNKNOWN, says, spelt
from flowcarve.data.value_labels import ValueLabels

NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3, 4)]  # 99, 98, 97, ...
REPEATED = [int(digit * count) for digit in "678" for count in range(2, 7)]  # 66, 666, ...
# 99.9, 99.99, 999.9, ...
DECIMALS = [
    float(f"{'9' * digits}.{'9' * places}") for digits in range(2, 7) for places in (1, 2, 3)
]
LONG_CODES = frozenset([*NINES, *REPEATED, *DECIMALS])
HIGH_CODES = LONG_CODES | {7, 8, 9}
LOW_CODES = LONG_CODES | set(range(1, 10))  # each stands for its negative
SEVERAL_ROWS = 3  # this many rows at one extreme value are unlikely by chance
MANY_ROWS = 50  # in fewer, the farthest value is often well apart from the next
MANY_VALUES = 10  # a column with fewer different values may be a set of doses


def refuse_missing_codes(
    frame: pd.DataFrame,
    labels: Mapping[str, ValueLabels],
    real: ListedValues,
    can_mark: bool = True,
) -> None:
    """Refuse the first column that holds a likely code or label for a missing value.

    `can_mark` says whether the caller takes `missing_values`, which the message then names.
    """
    for place in _columns_to_check(frame, labels):
        column = frame.iloc[:, place]
        name = frame.columns[place]
        if real.has_all(name):
            continue
        column_labels = labels.get(str(name), ValueLabels())
        column = column.infer_objects() if column.dtype == object else column
        if column_labels.by_code or isinstance(column.dtype, pd.CategoricalDtype):
            _refuse_labels(column, column_labels, real)
        is_quantity = types.is_numeric_dtype(column) and column.dtype.kind != "c"
        if is_quantity and not (str(name) in labels and column_labels.are_levels(column)):
            _refuse_numbers(column, column_labels, real, can_mark)


def _columns_to_check(frame: pd.DataFrame, labels: Mapping[str, ValueLabels]) -> Ints:
    """Return the positions of the columns that need a closer look.

    That is all but the unlabelled columns of plain numbers whose lowest and highest are not codes.
    """
    is_plain = np.array([isinstance(k, np.dtype) and k.kind in "fiu" for k in frame.dtypes], bool)
    plain = frame if is_plain.all() else frame.loc[:, is_plain]
    # The rounding undoes single precision.
    highest, lowest = (end.astype(float).round(3) for end in (plain.max(), plain.min()))
    is_clear = is_plain.copy()
    is_clear[is_plain] = ~(highest.isin(HIGH_CODES) | (-lowest).isin(LOW_CODES)).to_numpy()
    return np.flatnonzero(~is_clear | frame.columns.isin(list(labels)))


def _refuse_labels(column: pd.Series, labels: ValueLabels, real: ListedValues) -> None:
    """Refuse a label or a category that says that no answer was given.

    Among levels, "Unknown" may be a group like any other. It is never a point on a scale.
    """
    used = column.dropna().unique()
    if len(used) <= 2:  # as in "Accepted" and "Refused"
        return
    texts = {code: str(labels.by_code.get(code, code)) for code in used}
    is_scale = bool(labels.by_code) and not labels.are_levels(column)
    suspects = [
        code
        for code, text in texts.items()
        if says(text, DECLINED) or (is_scale and says(text, DECLINED, UNKNOWN))
        if not (real.has(column.name, code) or real.has(column.name, text))
    ]
    if suspects:
        shown = [f"{spelt(code)} ({texts[code]!r})" for code in suspects]
        raise _refusal(
            column, suspects, " or ".join(shown if labels.by_code else map(repr, suspects))
        )


def _refuse_numbers(
    column: pd.Series, labels: ValueLabels, real: ListedValues, can_mark: bool
) -> None:
    """Refuse the likely codes in a column of numbers, unless they are listed as real."""
    column = as_double(column)
    is_real = real.among(column, labels.by_code)
    values = column[~is_real].to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    codes = likely_codes(values)
    if codes:
        others = values[~np.isin(values, codes)]
        rest = f" Its other values run from {others.min():g} to {others.max():g}."
        raise _refusal(column, codes, " or ".join(map(spelt, codes)), rest, can_mark)


def likely_codes(values: Floats) -> list[float]:
    """Return the usual codes for a missing value that stand apart at either end of these values."""
    distinct, counts = np.unique(values, return_counts=True)
    # The codes at one end must not hide those at the other, so each end is judged without them.
    # The runs count the usual codes at each end. Those below -9 or above 100 are the far ones,
    # which are set aside while the other end is judged. The low end is judged as the high end of
    # the negated values.
    low_run = _count_leading_codes(-distinct, LOW_CODES)
    high_run = _count_leading_codes(distinct[::-1], HIGH_CODES)
    far_below = min(low_run, int((distinct < -9).sum()))
    far_above = min(high_run, int((distinct > 100).sum()))
    high_count = _count_codes_apart(distinct[far_below:], counts[far_below:], high_run)
    end = len(distinct) - max(far_above, high_count)
    low_count = _count_codes_apart(-distinct[:end][::-1], counts[:end][::-1], low_run)
    low_count = max(low_count, _count_negative_codes(distinct[:end], counts[:end], low_run))
    return [*distinct[:low_count].tolist(), *distinct[len(distinct) - high_count :].tolist()]


def _count_leading_codes(values: Floats, codes: frozenset[float]) -> int:
    """Return how many of the first values are codes."""
    return next((k for k, value in enumerate(values) if value not in codes), len(values))


def _count_codes_apart(distinct: Floats, counts: np.ndarray, most: int) -> int:
    """Return how many of the last `most` values, all of them codes, stand apart from the rest."""
    for count in range(min(most, len(distinct) - 2), 0, -1):
        if _stand_apart(distinct[-count:], counts[-count:], distinct[:-count], counts[:-count]):
            return count
    return 0


def _stand_apart(codes: Floats, rows: np.ndarray, rest: Floats, rest_rows: np.ndarray) -> bool:
    """Return whether the `codes` lie too far above the `rest` of the values to be data.

    Both are different values in rising order. `rows` and `rest_rows` count the rows of each.
    """
    gap = codes[0] - rest[-1]
    span = np.ptp(rest)
    steps = np.diff(rest)
    is_repeated = rows.sum() >= SEVERAL_ROWS
    ends_in_nine = [bool(re.search(r"9\.?$", spelt(value))) for value in rest[-20:]]
    if np.mean(ends_in_nine) > 0.5:
        return False  # prices, such as 199, 299 and 999
    if codes[0] < 10:
        # One digit is a code only beside a scale such as 0 to 1, or 1 to 5.
        if codes[-1] < 9 or not (steps == 1).all():
            return bool(codes[0] == 9 and is_repeated and gap > span / 2 and len(rest) > MANY_ROWS)
        if is_repeated:
            return bool(gap >= 3)
    # A column that starts at 0 and thins out at the top may be a count.
    is_rare_count = rest[0] == 0 and not _is_common(rest_rows[-1], rest_rows)
    if is_rare_count and codes[-1] < 100 and not is_repeated:
        return False  # the long tail of a count
    if gap > span:
        return True
    # Nearer to the rest, a code shows as a spike beyond a clear gap.
    least_gap = span / 10 if codes[0] > 900 else max(span / 4, 2 * steps.max())
    return bool(is_repeated and len(rest) >= MANY_VALUES and gap > least_gap)


def _count_negative_codes(distinct: Floats, counts: np.ndarray, most: int) -> int:
    """Return the number of negative values if they look like codes, and otherwise 0.

    They do if there are at most `most`, and the rest look like a quantity that cannot be negative.
    """
    count = int((distinct < 0).sum())
    rest = distinct[count:]
    if not 0 < count <= most or len(rest) < 2:
        return 0
    gap = rest[0] - distinct[count - 1]
    span = np.ptp(rest)
    steps = np.diff(rest)
    rows = counts[:count].max()  # of the commonest negative value
    has_many = len(rest) >= MANY_VALUES
    if (np.diff(distinct[count - 1 :]) == gap).all() and not has_many:
        return 0  # a grid, such as -1, 0 and 1
    is_sure = rows > 1 or distinct[0] < -9
    # A quantity that can be negative gets there by a thin tail, and by no special value.
    is_far = has_many and gap > span / 3 and (is_sure or counts.sum() >= MANY_ROWS)
    # Many rows have the least of the other values, and a few negatives lie a clear step below it.
    is_below_a_floor = (
        gap > 1.5 * np.median(steps) and _is_common(counts[count], counts) and count <= 3
    )
    # A negative value has at least three times the rows of any of the next three values.
    is_spike = has_many and rows >= 3 * max(counts[count:][:3].max(), SEVERAL_ROWS / 2)
    # A measurement with fractions would seldom repeat one value.
    repeats_among_fractions = rows >= SEVERAL_ROWS and bool((rest % 1).any())
    rest_is_wide = span > 1_000
    if is_far or is_below_a_floor or is_spike or repeats_among_fractions or rest_is_wide:
        return count
    return 0


def _is_common(rows: int, counts: np.ndarray) -> bool:
    """Return whether a value has so many rows that a scale may end with it, and not a thin tail."""
    return bool(rows >= max(2 * SEVERAL_ROWS, counts.sum() / 20))


def _refusal(
    column: pd.Series, codes: list[Any], shown: str, rest: str = "", can_mark: bool = True
) -> FlowcarveError:
    """Return the error for these codes, which says how to list them as missing or as real.

    `shown` is how the message writes them, and `rest` is a sentence on the other values.
    """
    is_code = column.isin(codes).to_numpy()
    name = str(column.name)
    rows = int(is_code.sum())
    plural = "" if rows == 1 else "s"
    listed = ", ".join(repr(code) if isinstance(code, str) else spelt(code) for code in codes)
    flag = f'"{name}={",".join(map(spelt, codes))}"'
    values = f"{{{name!r}: [{listed}]}}"
    if_missing = "drop those rows first"
    if_real = f"give real_values={values}"
    if can_mark:
        if_missing = (
            f"give missing_values={values} and drop_missing=True (--missing-values {flag} "
            "--drop-missing)"
        )
        if_real += f" (--real-values {flag})"
    return FlowcarveError(
        f"Column {name!r} is {shown} in {rows:,} row{plural}, first at "
        f"{row_name(column.index, is_code.argmax())}.{rest} That looks like a code for a missing "
        f"value. If it is one, {if_missing}. If it is real, {if_real}."
    )
