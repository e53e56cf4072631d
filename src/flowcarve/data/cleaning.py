"""The cleaning of raw data, so that every row that remains is an observation.

The values that the user lists as missing are blanked, and incomplete rows are dropped if the user
asks for that. What does not look like data is refused: a row of totals, or a code such as -99 that
probably stands for a missing value.

The user settles a doubt by listing the value in `missing_values`, or in `real_values` if it is
real.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.encoding import check_labels, is_empty
from flowcarve.data.frames import frame_like
from flowcarve.data.listed_values import ALL, ListedValues
from flowcarve.data.missing_codes import refuse_missing_codes
from flowcarve.data.raw import RawData
from flowcarve.data.rows import GROUPINGS
from flowcarve.data.totals import refuse_totals
from flowcarve.data.value_labels import ValueLabels

FEWEST_ROWS = 2
MOST_LISTED = 12  # the most columns that a note names
NO_RESPONSE = (
    "The response was missing in {:,} of {:,} rows. Those were left out, since an imputed response "
    "says nothing of the coefficients."
)


def cleaned(
    raw: RawData,
    missing_values: Any,
    real_values: Any,
    drop_missing: bool,
    will_impute: bool = False,
) -> RawData:
    """Return the data with the listed values missing, and without incomplete rows if so asked.

    Refuses a row of totals, and a likely code for a missing value that neither list has. If
    the predictors are to be imputed, their missing values stay.
    """
    missing = ListedValues.of(missing_values, "missing_values", raw.names)
    real = ListedValues.of(real_values, "real_values", raw.names)
    if missing.by_column:
        raw = _mark_missing_values(raw, missing)
    numeric_options = [factors[0] for name, factors in raw.per_row.items() if name not in GROUPINGS]
    refuse_totals([raw.response, raw.predictors, *numeric_options], raw.table.cells, real)
    if will_impute:
        raw = _drop_rows_that_cannot_be_imputed(raw, drop_missing)
    elif drop_missing:
        raw = _drop_incomplete_rows(raw, raw.frames())
    # A column in C() is declared to hold levels. A level such as 99 gets no slope and does no harm,
    # so only a label such as "Refused" makes it suspect.
    factors = raw.model.factor_columns if raw.model else []
    as_levels = {
        name: replace(raw.value_labels.get(name, ValueLabels()), declared="levels")
        for name in factors
    }
    # The response, the offset and the weights are checked as numbers, whatever their labels.
    as_numbers = {
        name: replace(labels, declared="numbers") for name, labels in raw.value_labels.items()
    }
    # Every value counts as real in a predictor that the user named as text.
    as_written = ListedValues({**real.by_column, **dict.fromkeys(raw.as_written, (ALL,))})
    refuse_missing_codes(raw.predictors, {**raw.value_labels, **as_levels}, as_written)
    for frame in (raw.response, *raw.per_row.get("offset", ()), *raw.per_row.get("weights", ())):
        refuse_missing_codes(frame, as_numbers, real)
    return raw


def refuse_what_is_not_data(frame: pd.DataFrame, real_values: Any) -> None:
    """Refuse a row of totals, or a likely code for a missing value, in a table of numbers."""
    real = ListedValues.of(real_values, "real_values", frame.columns)
    if not real.has_all(None):  # unless real_values="all", which covers every column
        refuse_totals([frame], frame, real)
        refuse_missing_codes(frame, {}, real, can_mark=False)


def refuse_missing(column: pd.Series, what: str, raw: RawData, remedy: str) -> None:
    """Refuse a missing or infinite value, and say what text was read as one."""
    try:
        check_labels(column, what, remedy)
    except FlowcarveError as error:
        raise FlowcarveError(raw.explained(str(error), column.name)) from None


def _mark_missing_values(raw: RawData, missing: ListedValues) -> RawData:
    """Return the data with each listed value made missing, and a note that counts them."""
    counts: dict[str, int] = {}

    def masked(column: pd.Series) -> pd.Series:
        labels = raw.value_labels.get(str(column.name), ValueLabels())
        is_listed = missing.among(column, labels.by_code)
        if not is_listed.any():
            return column
        counts[str(column.name)] = int(is_listed.sum())
        return _blank_rows(column, is_listed)

    def all_masked(frame: pd.DataFrame) -> pd.DataFrame:
        columns = [masked(column).reset_index(drop=True) for _, column in frame.items()]
        return pd.concat(columns, axis=1).set_axis(frame.index) if columns else frame

    original = raw
    raw = raw.changed(all_masked)
    if raw.X is not None and not raw.predictors.equals(original.predictors):
        raw = replace(raw, X=frame_like(raw.X, raw.predictors))
    if not counts:
        return raw
    return raw.noted(f"The listed missing values were in {_list_counts(counts)}.")


def _blank_rows(column: pd.Series, is_missing: Bools) -> pd.Series:
    """Return the column with these rows made missing.

    If only a word such as "Refused" kept the column from being numeric, it becomes numeric.
    """
    rest = column.mask(is_missing)
    if types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return rest
    numbers = pd.to_numeric(rest, errors="coerce")
    has_word = pd.to_numeric(column[is_missing], errors="coerce").hasnans
    return numbers if has_word and numbers.count() == rest.count() else rest


def _drop_rows_that_cannot_be_imputed(raw: RawData, drop_missing: bool) -> RawData:
    """Return the data without the rows that lack the response, or if so asked a weight or a group.

    If values are missing at random, a row with no response says nothing of the coefficients, and
    imputing it only adds noise (von Hippel, 2007).
    """
    answered = _drop_incomplete_rows(raw, [raw.response])
    lost = len(raw.rows) - len(answered.rows)
    if lost:
        raw = replace(answered, notes=raw.notes).noted(NO_RESPONSE.format(lost, len(raw.rows)))
    per_row = [frame for factors in raw.per_row.values() for frame in factors]
    return _drop_incomplete_rows(raw, per_row) if drop_missing and per_row else raw


def _drop_incomplete_rows(raw: RawData, frames: Iterable[pd.DataFrame]) -> RawData:
    """Return the data without the rows in which these frames lack a value, and with notes."""
    empty_rows: dict[str, Bools] = {}  # columns of the same name count as one
    for frame in frames:
        for name, column in frame.items():
            empty_rows[str(name)] = is_empty(column) | empty_rows.get(str(name), False)
    is_incomplete = np.any(list(empty_rows.values()), axis=0)
    lost = int(is_incomplete.sum())
    if not lost:
        return raw
    rows = len(is_incomplete)
    counts = {name: int(mask.sum()) for name, mask in empty_rows.items() if mask.any()}
    for name, count in counts.items():
        if count == rows:
            raise FlowcarveError(
                f"Column {name!r} of {raw.table.name} has no values, so no row is complete. Leave "
                "it out of the predictors."
            )
    if rows - lost < FEWEST_ROWS:
        raise FlowcarveError(
            f"Only {rows - lost} rows of {raw.table.name} are complete. The most gaps are in "
            f"{_list_counts(counts, 3)}."
        )
    kinds = (*raw.response.dtypes.items(), *raw.predictors.dtypes.items())
    text_columns = {name for name, kind in kinds if kind.kind == "O"}
    raw = replace(raw, incomplete_rows=raw.incomplete_rows + lost)
    return raw.take(np.flatnonzero(~is_incomplete)).noted(
        f"{lost} of {rows} rows had missing values and {'was' if lost == 1 else 'were'} dropped.",
        f"The gaps were in {_list_counts(counts)}.",
        *(text for name, text in raw.read_as_missing.items() if name in text_columns),
    )


def _list_counts(counts: Mapping[str, int], most: int = MOST_LISTED) -> str:
    """Return the names with the largest counts, as in "'age' (12), 'sex' (1)"."""
    listed = ", ".join(f"{name!r} ({count:,})" for name, count in Counter(counts).most_common(most))
    return listed + (f", and in {len(counts) - most} more" if len(counts) > most else "")
