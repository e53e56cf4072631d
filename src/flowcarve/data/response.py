"""The user's response y, and the ways in which a family can read it.

A response has one column; or successes and failures; or time and event; or start, stop and event.
Each family calls the method of `GivenResponse` that suits it, which checks the columns and returns
a `Response` of numbers.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools, Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Response
from flowcarve.data.encoding import check_complete, levels_of
from flowcarve.data.frames import row_name
from flowcarve.data.limits import check_scale
from flowcarve.data.text import disguised, spelt

MOST_COUNTED = 1e11  # beyond this total, rounding swamps a likelihood ratio
ROUNDING = 1.5e-8  # as a share of a time: the square root of double precision
SEVERAL_COLUMNS = (
    "y has {} columns, where one is needed. If they are survival times and events, set "
    'family="cox". If they are successes and failures, set family="binomial".'
)
ONE_COLUMN = (
    "A survival response has two columns, time and then event, or three: start, stop and event. "
    'Give a frame of those or a structured array, write "Surv(time, event) ~ ..." in a formula, or '
    "use --event COLUMN."
)
SHARES = " For grouped data, give two columns, successes and then failures, or use --trials."


class GivenResponse:
    """The columns of a response, as the user gave them.

    Attributes:
        columns: All the columns.
        column: The main one, which has no missing values. It is the first, or the second of three.
        numeric: Whether the main column holds numbers.
    """

    def __init__(self, *columns: pd.Series) -> None:
        self.columns = [given.infer_objects() for given in columns]
        column = self.columns[1 if len(columns) == 3 else 0]
        self.column = column
        check_complete(column, "The response")
        self.numeric = types.is_numeric_dtype(column)
        if not self.numeric and column.nunique() > 2:
            kind = disguised(column.unique())
            if kind:
                example = str(column.iloc[0])
                raise FlowcarveError(
                    f"The response holds {kind}, such as {example!r}. Make it plain numbers."
                )

    def as_numbers(self) -> Response:
        """Return the response as one column of real numbers."""
        self._check_single()
        if not self.numeric:
            raise FlowcarveError(
                'The response is text. If it has two values, set family="binomial".'
            )
        values = self.column.to_numpy(float, copy=True)
        check_scale(np.abs(values).max(), "The response")
        return Response(values)

    def as_two_classes(self) -> Response:
        """Return a binomial response: one column of two classes, or successes and failures.

        The class that is coded 1 is the later one in sorted order, or in the categories' own order.
        """
        if len(self.columns) == 2:
            return self._as_trials()
        self._check_single()
        levels = levels_of(self.column)
        if len(levels) != 2:
            advice = SHARES if self.numeric else ""
            raise FlowcarveError(
                f"A binomial response needs two values; this has {len(levels)}: "
                f"{_list_some(levels)}.{advice}"
            )
        classes = pd.Series(levels, dtype=self.column.dtype).array
        return Response((self.column == levels[1]).to_numpy(float), classes)

    def as_counts(self) -> Response:
        """Return the response as counts: whole numbers of 0 or more, not all 0."""
        if self.numeric and not self.column.any():
            raise FlowcarveError(f"There are no events: {_name_of(self.column)} is 0 in every row.")
        values = self.as_numbers().values
        refuse_rows(self.column, values < 0, "Counts cannot be negative")
        advice = " For a rate, give the count as the response, and log(exposure) as the offset."
        refuse_rows(self.column, values != values.round(), "Counts must be whole numbers", advice)
        if values.sum() > MOST_COUNTED:
            raise FlowcarveError(
                f"The counts add up to {values.sum():.3g}; the limit is {MOST_COUNTED:g}. Analyse "
                "their logarithms as a Gaussian response."
            )
        return Response(values, whole=types.is_integer_dtype(self.column))

    def as_survival(self) -> Response:
        """Return a survival response.

        Each value is the rank of its time, from 1, and is negative if the row is censored.
        """
        if len(self.columns) == 1:
            raise FlowcarveError(ONE_COLUMN)
        if not self.numeric:
            raise FlowcarveError(f"Times must be numbers, and {_name_of(self.column)} is text.")
        happened = self._happened(self.columns[-1])
        times = self.column.to_numpy(float)
        if len(self.columns) == 3:
            return self._with_starts(times, happened)
        refuse_rows(self.column, times < 0, "Times cannot be negative")
        ranks = _ranks(times)
        return Response(np.where(happened, ranks, -ranks), times=times)

    def _with_starts(self, times: Floats, happened: Bools) -> Response:
        """Return a survival response with start times, whose stops are the `times`.

        A row is at risk after its start, up to and including its stop.
        """
        start_column = self.columns[0]
        check_complete(start_column, "The start")
        if not types.is_numeric_dtype(start_column):
            raise FlowcarveError(
                f"Times must be numbers, and {_name_of(start_column, 'the start')} is text."
            )
        both = np.concatenate([start_column.to_numpy(float), times])
        # Starts and stops are ranked together, after a shift that leaves none of them negative.
        starts, stops = np.split(_ranks(both - min(both.min(), 0)), 2)
        bad = stops <= starts
        if bad.any():
            row = bad.argmax()
            raise FlowcarveError(
                f"A stop must come after its start, and {row_name(start_column.index, row)} starts "
                f"at {start_column.iloc[row]:g} and stops at {times[row]:g}. The columns are "
                "start, stop and event, in that order."
            )
        # The codes rank the stops alone. A row's entry is the number of distinct stops up to its
        # start, and it is at risk only at the ranks above that.
        distinct, ranks = np.unique(stops, return_inverse=True)
        codes = np.where(happened, ranks + 1.0, -ranks - 1.0)
        return Response(codes, times=times, entries=np.searchsorted(distinct, starts, side="right"))

    def _as_trials(self) -> Response:
        """Return the share of successes in each row, from columns of successes and failures."""
        counts = []
        for column, what in zip(self.columns, ("successes", "failures"), strict=True):
            check_complete(column, f"The number of {what}")
            if not types.is_numeric_dtype(column):
                raise FlowcarveError(f"The {what} must be numbers, and {_name_of(column)} is text.")
            values = column.to_numpy(float)
            counts.append(values)
            advice = " There are more successes than trials." if what == "failures" else ""
            refuse_rows(column, values < 0, f"The {what} cannot be negative", advice)
            refuse_rows(column, values != values.round(), f"The {what} must be whole numbers")
            if not values.any():
                raise FlowcarveError(f"There are no {what}: {_name_of(column)} is 0 in every row.")
        trials = counts[0] + counts[1]
        if trials.sum() > MOST_COUNTED:
            raise FlowcarveError(
                f"There are {trials.sum():.3g} trials; the limit is {MOST_COUNTED:g}."
            )
        return Response(counts[0] / np.maximum(trials, 1), trials=trials)

    def _happened(self, events: pd.Series) -> Bools:
        """Return a mask of the rows whose event happened. Refuses codes other than 0 and 1."""
        name = _name_of(events, "the last column")
        check_complete(events, "The event")
        events = as_truth(events)
        levels = levels_of(events)
        if set(levels) <= {0, 1}:
            if 1 not in levels:
                raise FlowcarveError(f"There are no events: {name} is 0, censored, in every row.")
            return np.asarray(events.astype(float) == 1)
        if set(levels) <= {1, 2}:
            raise FlowcarveError(
                f"The events, {name}, are coded 1 and 2, which is ambiguous: R takes 2 as the "
                "event, and others take 1. Code an event as 1 or True, and a censored row as 0."
            )
        swapped = set(self.column.unique()) <= {0, 1, 2}
        raise FlowcarveError(
            f"An event must be 1 or True, and a censored row 0 or False; {name} has "
            f"{_list_some(levels)}." + (" The time comes first, then the event." if swapped else "")
        )

    def _check_single(self) -> None:
        """Refuse a response that has several columns, or is constant."""
        if len(self.columns) > 1:
            raise FlowcarveError(SEVERAL_COLUMNS.format(("two", "three")[len(self.columns) - 2]))
        if self.column.nunique() < 2:
            raise FlowcarveError("The response is constant.")


def as_truth(column: pd.Series) -> pd.Series:
    """Return a column of the texts "true" and "false" as booleans, and any other as it is."""
    lowered = column.astype(str).str.lower()
    return lowered == "true" if lowered.isin(["true", "false"]).all() else column


def _ranks(times: Floats) -> Floats:
    """Return the rank of each time among the different times, from 1.

    Times that differ only by rounding are tied, as they are in R's `coxph`.
    """
    distinct, which = np.unique(times, return_inverse=True)
    # A gap is measured against the later time, or a thousandth of the median if that is more.
    is_later = np.diff(distinct) > ROUNDING * np.maximum(distinct[1:], np.median(distinct) / 1e3)
    return np.asarray(np.append(1.0, 1 + np.cumsum(is_later))[which])


def _name_of(column: pd.Series, otherwise: str = "the response") -> str:
    """Return a column's quoted name for a message, or `otherwise` if it has none."""
    return repr(column.name) if isinstance(column.name, str) and column.name else otherwise


def _list_some(levels: list[Any]) -> str:
    """Return the first few levels as text, for a message."""
    return ", ".join(map(str, levels[:4])) + (", ..." if len(levels) > 4 else "")


def refuse_rows(column: pd.Series, bad: Bools, rule: str, advice: str = "") -> None:
    """Refuse a column if any row is `bad`. The message gives the `rule`, and the first such row."""
    if bad.any():
        raise FlowcarveError(
            f"{rule}, and {_name_of(column)} is {spelt(column.iloc[bad.argmax()])} at "
            f"{row_name(column.index, bad.argmax())}.{advice}"
        )
