"""The parameters of a user's own model: their names, and the range of each.

A user's simulator, statistic and selection, as one call from thetas to numbers.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, batches, stream
from flowcarve.core.errors import FlowcarveError

MOST_PARAMETERS = 20
FORMS = "bounds must be (low, high), a list of those, or a dict of them by the parameters' names."


@dataclass(frozen=True)
class Ranges:
    """The `nuisances` come first. `places` puts the entries back in the user's own order."""

    names: tuple[str, ...]
    low: Floats
    high: Floats
    nuisances: int
    places: Ints
    is_number: bool  # the user's theta is a number, and not a vector

    @classmethod
    def of(cls, bounds: Any, nuisance: Any = ()) -> "Ranges":
        if isinstance(bounds, pd.DataFrame):  # with a row for each parameter
            bounds = dict(bounds.iterrows())
        try:
            ends = np.array(list(bounds.values()) if isinstance(bounds, Mapping) else bounds, float)
        except (TypeError, ValueError):
            raise FlowcarveError(FORMS) from None
        is_number = ends.ndim == 1 and not isinstance(bounds, Mapping)
        if (ends := ends[None] if is_number else ends).shape[1:] != (2,) or not len(ends):
            raise FlowcarveError(FORMS)
        if len(ends) > MOST_PARAMETERS:
            raise FlowcarveError(
                f"There are {len(ends)} parameters; the limit is {MOST_PARAMETERS}."
            )
        names = ["theta"] if is_number else [f"theta{j}" for j in range(len(ends))]
        names = list(map(str, bounds)) if isinstance(bounds, Mapping) else names
        for name, (low, high) in zip(names, ends, strict=True):
            if not -1e100 < low < high < 1e100:
                raise FlowcarveError(
                    f"The bounds of {name} must be finite, the lower first; not {low:g}, {high:g}."
                )
        aside = [nuisance] if isinstance(nuisance, str) else list(nuisance or ())
        _check_names("nuisance", aside, names)
        if set(aside) == set(names):
            raise FlowcarveError("Every parameter is a nuisance, so there is nothing to infer.")
        order = np.argsort([name not in aside for name in names], kind="stable")
        ordered = tuple(names[j] for j in order)
        low, high = ends[order].T
        return cls(ordered, low, high, len(set(aside)), np.argsort(order), is_number)

    @property
    def reported(self) -> tuple[str, ...]:
        return self.names[self.nuisances :]

    def nulls(self, null: Any) -> dict[str, float]:
        """The value that is tested, for each reported parameter."""
        is_by_name = isinstance(null, Mapping | pd.Series)
        given = dict(null) if is_by_name else dict.fromkeys(self.reported, null)
        _check_names("null", list(given), self.reported)
        if not all(
            isinstance(value, Real) and np.isfinite(float(value)) for value in given.values()
        ):
            raise FlowcarveError(f"null must be a number, or a dict of them by name; not {null!r}.")
        return {name: float(given.get(name, 0)) for name in self.reported}

    def split(self, thetas: list[Floats]) -> list["Ranges"]:
        """Return a part of the range for each theta, by cutting the widest gaps in half."""
        if len(thetas) < 2:
            return [self]
        values = np.sort(thetas, axis=0)
        gaps = np.diff(values, axis=0) / (self.high - self.low)
        k, j = np.unravel_index(gaps.argmax(), gaps.shape)
        cut, is_cut = values[k : k + 2, j].mean(), np.arange(len(self.low)) == j
        lower = replace(self, high=np.where(is_cut, cut, self.high))
        upper = replace(self, low=np.where(is_cut, cut, self.low))
        below, above = [t for t in thetas if t[j] < cut], [t for t in thetas if t[j] > cut]
        return lower.split(below) + upper.split(above)

    def as_given(self, thetas: Floats) -> Floats:
        """Each row within the range, in the form that the user's function takes."""
        inside = thetas.clip(self.low, self.high)
        return inside[:, 0] if self.is_number else inside[:, self.places]


def _check_names(argument: str, given: list[Any], names: Any) -> None:
    for name in given:
        if name not in names:
            raise FlowcarveError(
                f"{argument} names {name!r}, which is not among: {', '.join(names)}."
            )


BATCH = 1_000
REPEATS = 3


@dataclass(frozen=True)
class Experiment:
    """If `batched`, each function takes and returns many at once, along the first axis."""

    simulate: Callable[[Any, Rng], Any]
    statistic: Callable[[Any], Any]
    selection: Callable[[Any], Any]
    data: Any
    ranges: Ranges
    batched: bool = False

    def check(self) -> None:
        for name in ("simulate", "statistic", "selection"):
            if not callable(getattr(self, name)):
                raise FlowcarveError(f"{name} must be a function.")
        if len(self.observed) < len(self.ranges.names):
            raise FlowcarveError(
                f"The statistic has {len(self.observed)} entries for {len(self.ranges.names)} "
                "parameters. It needs one for each, nuisances too, such as their estimates."
            )
        if any(not _same(self._of_observed("selection"), self.choice) for _ in range(REPEATS)):
            raise FlowcarveError(
                "selection answers differently for the same data. Draw what is random in simulate, "
                "and make it part of the data."
            )
        middle = np.tile((self.ranges.low + self.ranges.high) / 2, (REPEATS, 1))
        first, second = (self.run(middle, stream("repeat"))[0] for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise FlowcarveError(
                "The same seed gave other statistics. simulate must draw only from the rng that it "
                "is given."
            )

    @cached_property
    def observed(self) -> Floats:
        values = _numbers(self._of_observed("statistic"))
        if not (len(values) and np.isfinite(values).all()):
            raise FlowcarveError(f"The observed statistic must be finite numbers, not {values}.")
        return values

    @cached_property
    def choice(self) -> Any:
        if (choice := self._of_observed("selection")) is None:
            raise FlowcarveError("selection returned None for the observed data.")
        return choice

    def run(self, thetas: Floats, rng: Rng) -> tuple[Floats, Bools]:
        """For each row, the statistic of one simulation, and whether it made the observed choice.

        Where it did not, the statistic may be undefined. It is then NaN.
        """
        given = self.ranges.as_given(thetas)
        if self.batched:
            found = [self._batch(part, rng) for part in batches(given, BATCH)]
        else:
            found = [self._one(theta, rng) for theta in given]
        statistics, selected = (np.concatenate(parts) for parts in zip(*found, strict=True))
        undefined = ~np.isfinite(statistics).all(axis=1)
        if (bad := undefined & selected).any():
            raise FlowcarveError(
                f"At theta = {given[bad][0]}, data that make the observed choice have the "
                f"statistic {statistics[bad][0]}. It must be {len(self.observed)} finite numbers."
            )
        return np.where(undefined[:, None], np.nan, statistics), selected

    def _one(self, theta: Any, rng: Rng) -> tuple[Floats, Bools]:
        data = self._call("simulate", theta, _copied(theta), rng)
        selected = _same(self._call("selection", theta, _copied(data)), self.choice)
        try:
            values = _numbers(self._call("statistic", theta, _copied(data)))
        except FlowcarveError:
            if selected:
                raise
            values = np.empty(0)
        if values.shape != self.observed.shape:
            values = np.full_like(self.observed, np.nan)
        return values[None], np.array([selected])

    def _batch(self, thetas: Floats, rng: Rng) -> tuple[Floats, Bools]:
        data = self._call("simulate", "several values", _copied(thetas), rng)
        choices = np.asarray(self._call("selection", "several values", _copied(data)))
        values = _numbers(self._call("statistic", "several values", _copied(data)))
        count = len(thetas)
        if choices.shape[:1] != (count,) or len(values) != count * len(self.observed):
            raise FlowcarveError(
                f"With batched=True, {count} thetas must give {count} statistics and choices, "
                "along the first axis."
            )
        return values.reshape(count, -1), (choices == self.choice).reshape(count, -1).all(axis=1)

    def _of_observed(self, name: str) -> Any:
        data = _copied(self.data)
        if not self.batched:
            return self._call(name, None, data)
        if np.shape(found := self._call(name, None, np.asarray(data)[None]))[:1] != (1,):
            raise FlowcarveError(f"With batched=True, {name} must return a row for each data set.")
        return np.asarray(found)[0]

    def _call(self, name: str, theta: Any, *arguments: Any) -> Any:
        try:
            return getattr(self, name)(*arguments)
        except Exception as error:
            where = "on the observed data" if theta is None else f"at theta = {theta}"
            raise FlowcarveError(
                f"{name} raised {type(error).__name__} ({error}) {where}."
            ) from error


def _copied(value: Any) -> Any:
    """Each function gets a copy, since it may change what it is given."""
    is_plain = isinstance(value, np.ndarray) and not value.dtype.hasobject
    return value.copy() if is_plain else copy.deepcopy(value)


def _numbers(value: Any) -> Floats:
    try:
        return np.asarray(
            list(value.values()) if isinstance(value, Mapping) else value, float
        ).ravel()
    except (TypeError, ValueError):
        raise FlowcarveError(f"statistic must return numbers, not {str(value)[:60]!r}.") from None


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b) if np.isscalar(a) and np.isscalar(b) else np.array_equal(a, b)
