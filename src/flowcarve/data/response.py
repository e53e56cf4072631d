"""The user's y, and the ways in which a family can read it."""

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
    """A response that has no gaps. Of three columns, the second is the main one."""

    def __init__(self, *columns: pd.Series) -> None:
        self.columns = [each.infer_objects() for each in columns]
        self.column = column = self.columns[len(columns) == 3]
        check_complete(column, "The response")
        self.numeric = types.is_numeric_dtype(column)
        if not self.numeric and column.nunique() > 2 and (kind := disguised(column.unique())):
            example = str(column.iloc[0])
            raise FlowcarveError(
                f"The response holds {kind}, such as {example!r}. Make it plain numbers."
            )

    def as_numbers(self) -> Response:
        self._check_single()
        if not self.numeric:
            raise FlowcarveError(
                'The response is text. If it has two values, set family="binomial".'
            )
        values = self.column.to_numpy(float, copy=True)
        check_scale(np.abs(values).max(), "The response")
        return Response(values)

    def as_two_classes(self) -> Response:
        """The later in sorted order, or in the categories' own, is 1."""
        if len(self.columns) == 2:
            return self._as_trials()
        self._check_single()
        levels = levels_of(self.column)
        if len(levels) != 2:
            raise FlowcarveError(
                f"A binomial response needs two values; this has {len(levels)}: {_some(levels)}."
                + SHARES * self.numeric
            )
        classes = pd.Series(levels, dtype=self.column.dtype).array
        return Response((self.column == levels[1]).to_numpy(float), classes)

    def as_counts(self) -> Response:
        if self.numeric and not self.column.any():
            raise FlowcarveError(f"There are no events: {_named(self.column)} is 0 in every row.")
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
        """Each value is the rank of its time, from 1, and is negative if the row is censored."""
        if len(self.columns) == 1:
            raise FlowcarveError(ONE_COLUMN)
        if not self.numeric:
            raise FlowcarveError(f"Times must be numbers, and {_named(self.column)} is text.")
        happened, times = self._happened(self.columns[-1]), self.column.to_numpy(float)
        if len(self.columns) == 3:
            return self._with_starts(times, happened)
        refuse_rows(self.column, times < 0, "Times cannot be negative")
        ranks = _ranks(times)
        return Response(np.where(happened, ranks, -ranks), times=times)

    def _with_starts(self, times: Floats, happened: Bools) -> Response:
        """A row is at risk after its start, up to its stop and at it."""
        check_complete(given := self.columns[0], "The start")
        if not types.is_numeric_dtype(given):
            raise FlowcarveError(
                f"Times must be numbers, and {_named(given, 'the start')} is text."
            )
        both = np.concatenate([given.to_numpy(float), times])
        starts, stops = np.split(_ranks(both - min(both.min(), 0)), 2)
        if (bad := stops <= starts).any():
            row = bad.argmax()
            raise FlowcarveError(
                f"A stop must come after its start, and {row_name(given.index, row)} starts at "
                f"{given.iloc[row]:g} and stops at {times[row]:g}. The columns are start, stop and "
                "event, in that order."
            )
        distinct, ranks = np.unique(stops, return_inverse=True)
        codes = np.where(happened, ranks + 1.0, -ranks - 1.0)
        return Response(codes, times=times, entries=np.searchsorted(distinct, starts, side="right"))

    def _as_trials(self) -> Response:
        """Successes, and then failures."""
        counts = []
        for column, what in zip(self.columns, ("successes", "failures"), strict=True):
            check_complete(column, f"The number of {what}")
            if not types.is_numeric_dtype(column):
                raise FlowcarveError(f"The {what} must be numbers, and {_named(column)} is text.")
            counts.append(values := column.to_numpy(float))
            advice = " There are more successes than trials." * (what == "failures")
            refuse_rows(column, values < 0, f"The {what} cannot be negative", advice)
            refuse_rows(column, values != values.round(), f"The {what} must be whole numbers")
            if not values.any():
                raise FlowcarveError(f"There are no {what}: {_named(column)} is 0 in every row.")
        if (trials := counts[0] + counts[1]).sum() > MOST_COUNTED:
            raise FlowcarveError(
                f"There are {trials.sum():.3g} trials; the limit is {MOST_COUNTED:g}."
            )
        return Response(counts[0] / np.maximum(trials, 1), trials=trials)

    def _happened(self, events: pd.Series) -> Bools:
        name = _named(events, "the last column")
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
            f"{_some(levels)}." + (" The time comes first, then the event." if swapped else "")
        )

    def _check_single(self) -> None:
        if len(self.columns) > 1:
            raise FlowcarveError(SEVERAL_COLUMNS.format(("two", "three")[len(self.columns) - 2]))
        if self.column.nunique() < 2:
            raise FlowcarveError("The response is constant.")


def as_truth(column: pd.Series) -> pd.Series:
    """Text that is all "true" and "false", as in a file, becomes that. Anything else stays."""
    spelt = column.astype(str).str.lower()
    return spelt == "true" if spelt.isin(["true", "false"]).all() else column


def _ranks(times: Floats) -> Floats:
    """From 1. Times that differ only by rounding are tied, as they are in R's `coxph`."""
    distinct, which = np.unique(times, return_inverse=True)
    is_later = np.diff(distinct) > ROUNDING * np.maximum(distinct[1:], np.median(distinct) / 1e3)
    return np.asarray(np.append(1.0, 1 + np.cumsum(is_later))[which])


def _named(column: pd.Series, otherwise: str = "the response") -> str:
    return repr(column.name) if isinstance(column.name, str) and column.name else otherwise


def _some(levels: list[Any]) -> str:
    return ", ".join(map(str, levels[:4])) + (", ..." if len(levels) > 4 else "")


def refuse_rows(column: pd.Series, bad: Bools, rule: str, advice: str = "") -> None:
    if bad.any():
        raise FlowcarveError(
            f"{rule}, and {_named(column)} is {spelt(column.iloc[bad.argmax()])} at "
            f"{row_name(column.index, bad.argmax())}.{advice}"
        )
