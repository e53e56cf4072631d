"""Leave only data in the rows: mark missing values, drop incomplete rows, and refuse the rest."""

from collections import Counter
from collections.abc import Mapping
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
MOST_LISTED = 12  # columns, in a note


def cleaned(raw: RawData, missing_values: Any, real_values: Any, drop_missing: bool) -> RawData:
    """Return the data with the listed values missing, and without incomplete rows if so asked.

    Refuses a row of totals, and a likely code for a missing value that neither list has.
    """
    missing = ListedValues.of(missing_values, "missing_values", raw.names)
    real = ListedValues.of(real_values, "real_values", raw.names)
    if missing.by_column:
        raw = _with_missing_values(raw, missing)
    numbers = [factors[0] for name, factors in raw.per_row.items() if name not in GROUPINGS]
    refuse_totals([raw.response, raw.predictors, *numbers], raw.table.cells, real)
    if drop_missing:
        raw = _complete_rows(raw)
    # A number that is a level gets no slope, so only a label can show that it is no answer.
    factors = raw.model.factor_columns if raw.model else []
    as_levels = {
        name: replace(raw.value_labels.get(name, ValueLabels()), declared="levels")
        for name in factors
    }
    as_numbers = {name: replace(own, declared="numbers") for name, own in raw.value_labels.items()}
    as_written = ListedValues({**real.by_column, **dict.fromkeys(raw.as_written, (ALL,))})
    refuse_missing_codes(raw.predictors, {**raw.value_labels, **as_levels}, as_written)
    for frame in (raw.response, *raw.per_row.get("offset", ()), *raw.per_row.get("weights", ())):
        refuse_missing_codes(frame, as_numbers, real)
    return raw


def refuse_what_is_not_data(frame: pd.DataFrame, real_values: Any) -> None:
    """Refuse a row of totals, or a likely code for a missing value, in a table of numbers."""
    real = ListedValues.of(real_values, "real_values", frame.columns)
    if not real.has_all(None):
        refuse_totals([frame], frame, real)
        refuse_missing_codes(frame, {}, real, can_mark=False)


def refuse_missing(column: pd.Series, what: str, raw: RawData) -> None:
    """Refuse a missing or infinite value, and say what text was read as one."""
    try:
        check_labels(column, what)
    except FlowcarveError as error:
        raise FlowcarveError(raw.explained(str(error), column.name)) from None


def _with_missing_values(raw: RawData, missing: ListedValues) -> RawData:
    counts: dict[str, int] = {}

    def masked(column: pd.Series) -> pd.Series:
        labels = raw.value_labels.get(str(column.name), ValueLabels())
        if not (is_listed := missing.among(column, labels.by_code)).any():
            return column
        counts[str(column.name)] = int(is_listed.sum())
        return _without(column, is_listed)

    def all_masked(frame: pd.DataFrame) -> pd.DataFrame:
        columns = [masked(column).reset_index(drop=True) for _, column in frame.items()]
        return pd.concat(columns, axis=1).set_axis(frame.index) if columns else frame

    before, raw = raw, raw.changed(all_masked)
    if raw.X is not None and not raw.predictors.equals(before.predictors):
        raw = replace(raw, X=frame_like(raw.X, raw.predictors))
    if not counts:
        return raw
    return raw.noted(f"The listed missing values were in {_counted(counts)}.")


def _without(column: pd.Series, is_missing: Bools) -> pd.Series:
    """Return the column with these rows empty. Numbers that only a word kept as text are freed."""
    rest = column.mask(is_missing)
    if types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return rest
    numbers = pd.to_numeric(rest, errors="coerce")
    has_word = pd.to_numeric(column[is_missing], errors="coerce").hasnans
    return numbers if has_word and numbers.count() == rest.count() else rest


def _complete_rows(raw: RawData) -> RawData:
    gaps: dict[str, Bools] = {}  # columns of the same name count as one
    for name, column in (item for frame in raw.frames() for item in frame.items()):
        gaps[str(name)] = is_empty(column) | gaps.get(str(name), False)
    is_incomplete = np.any(list(gaps.values()), axis=0)
    if not (lost := int(is_incomplete.sum())):
        return raw
    rows = len(is_incomplete)
    counts = {name: int(own.sum()) for name, own in gaps.items() if own.any()}
    for name in (name for name, count in counts.items() if count == rows):
        raise FlowcarveError(
            f"Column {name!r} of {raw.table.name} has no values, so no row is complete. Leave it "
            "out of the predictors."
        )
    if rows - lost < FEWEST_ROWS:
        raise FlowcarveError(
            f"Only {rows - lost} rows of {raw.table.name} are complete. The most gaps are in "
            f"{_counted(counts, 3)}."
        )
    kinds = (*raw.response.dtypes.items(), *raw.predictors.dtypes.items())
    is_text = {name for name, kind in kinds if kind.kind == "O"}
    return raw.take(np.flatnonzero(~is_incomplete)).noted(
        f"{lost} of {rows} rows had missing values and {'was' if lost == 1 else 'were'} dropped.",
        f"The gaps were in {_counted(counts)}.",
        *(text for name, text in raw.read_as_missing.items() if name in is_text),
    )


def _counted(counts: Mapping[str, int], most: int = MOST_LISTED) -> str:
    """Return the names with the largest counts, as in "'age' (12), 'sex' (1)"."""
    listed = ", ".join(f"{name!r} ({count:,})" for name, count in Counter(counts).most_common(most))
    return listed + (f", and in {len(counts) - most} more" if len(counts) > most else "")
