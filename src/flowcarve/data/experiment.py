"""A user's own simulated model: the range of its parameters, and the functions that define it.

The user gives three functions. `simulate` draws data at a parameter vector theta, `statistic`
reduces data to numbers, and `selection` returns a choice: whatever was decided by looking at the
data. `Experiment` joins them in one call from thetas to numbers, and `Ranges` holds the name and
the bounds of each parameter.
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
BATCH = 1_000  # the most thetas in one call of a batched function
REPEATS = 3  # tries in each check that the user's functions are reproducible
FORMS = "bounds must be (low, high), a list of those, or a dict of them by the parameters' names."


@dataclass(frozen=True)
class Ranges:
    """The names and the bounds of the parameters, reordered so that the nuisances come first.

    Attributes:
        names: The name of each parameter.
        low: The lower bound of each.
        high: The upper bound of each.
        nuisances: How many are nuisance parameters, which are not reported.
        places: The positions that put the entries back in the user's own order.
        is_number: Whether the user's theta is a number, and not a vector.
    """

    names: tuple[str, ...]
    low: Floats
    high: Floats
    nuisances: int
    places: Ints
    is_number: bool

    @classmethod
    def of(cls, bounds: Any, nuisance: Any = ()) -> "Ranges":
        """Return the checked ranges, from the user's bounds and the names of any nuisances."""
        if isinstance(bounds, pd.DataFrame):  # with a row for each parameter
            bounds = dict(bounds.iterrows())
        try:
            ends = np.array(list(bounds.values()) if isinstance(bounds, Mapping) else bounds, float)
        except (TypeError, ValueError):
            raise FlowcarveError(FORMS) from None
        is_number = ends.ndim == 1 and not isinstance(bounds, Mapping)
        if is_number:
            ends = ends[None]
        if ends.shape[1:] != (2,) or not len(ends):
            raise FlowcarveError(FORMS)
        if len(ends) > MOST_PARAMETERS:
            raise FlowcarveError(
                f"There are {len(ends)} parameters; the limit is {MOST_PARAMETERS}."
            )
        if isinstance(bounds, Mapping):
            names = list(map(str, bounds))
        elif is_number:
            names = ["theta"]
        else:
            names = [f"theta{j}" for j in range(len(ends))]
        for name, (low, high) in zip(names, ends, strict=True):
            if not -1e100 < low < high < 1e100:
                raise FlowcarveError(
                    f"The bounds of {name} must be finite, the lower first; not {low:g}, {high:g}."
                )
        nuisances = [nuisance] if isinstance(nuisance, str) else list(nuisance or ())
        _check_names("nuisance", nuisances, names)
        if set(nuisances) == set(names):
            raise FlowcarveError("Every parameter is a nuisance, so there is nothing to infer.")
        order = np.argsort([name not in nuisances for name in names], kind="stable")
        ordered = tuple(names[j] for j in order)
        low, high = ends[order].T
        return cls(ordered, low, high, len(set(nuisances)), np.argsort(order), is_number)

    @property
    def reported(self) -> tuple[str, ...]:
        """Return the names of the parameters that are not nuisances."""
        return self.names[self.nuisances :]

    def nulls(self, null: Any) -> dict[str, float]:
        """Return the value that is tested for each reported parameter. One left out gets 0."""
        is_by_name = isinstance(null, Mapping | pd.Series)
        given = dict(null) if is_by_name else dict.fromkeys(self.reported, null)
        _check_names("null", list(given), self.reported)
        if not all(
            isinstance(value, Real) and np.isfinite(float(value)) for value in given.values()
        ):
            raise FlowcarveError(f"null must be a number, or a dict of them by name; not {null!r}.")
        return {name: float(given.get(name, 0)) for name in self.reported}

    def split(self, thetas: list[Floats]) -> list["Ranges"]:
        """Return a part of the range for each theta, by cutting the widest gaps in half.

        The thetas are separate values that each fit the observed statistic, and each gets a model
        of its own. A gap is between neighbouring thetas in one parameter, as a share of that
        parameter's range.
        """
        if len(thetas) < 2:
            return [self]
        values = np.sort(thetas, axis=0)
        gaps = np.diff(values, axis=0) / (self.high - self.low)
        k, j = np.unravel_index(gaps.argmax(), gaps.shape)  # the k-th gap of parameter j
        cut = values[k : k + 2, j].mean()
        is_cut = np.arange(len(self.low)) == j
        lower = replace(self, high=np.where(is_cut, cut, self.high))
        upper = replace(self, low=np.where(is_cut, cut, self.low))
        below = [theta for theta in thetas if theta[j] < cut]
        above = [theta for theta in thetas if theta[j] > cut]
        return lower.split(below) + upper.split(above)

    def as_given(self, thetas: Floats) -> Floats:
        """Return each row clipped to the range, in the form that the user's function takes."""
        inside = thetas.clip(self.low, self.high)
        return inside[:, 0] if self.is_number else inside[:, self.places]


def _check_names(argument: str, given: list[Any], names: Any) -> None:
    """Refuse any name in `given` that is not among the `names`."""
    for name in given:
        if name not in names:
            raise FlowcarveError(
                f"{argument} names {name!r}, which is not among: {', '.join(names)}."
            )


@dataclass(frozen=True)
class Experiment:
    """A user's functions, with the observed data.

    Attributes:
        simulate: Takes a theta and a random generator, and returns data.
        statistic: Takes data, and returns at least one number for each parameter.
        selection: Takes data, and returns the choice that they lead to.
        data: The observed data.
        ranges: The parameters' names and bounds.
        batched: Whether each function takes and returns many at once, along the first axis.
    """

    simulate: Callable[[Any, Rng], Any]
    statistic: Callable[[Any], Any]
    selection: Callable[[Any], Any]
    data: Any
    ranges: Ranges
    batched: bool = False

    def check(self) -> None:
        """Refuse functions that are not reproducible, or a statistic with too few entries."""
        for name in ("simulate", "statistic", "selection"):
            if not callable(getattr(self, name)):
                raise FlowcarveError(f"{name} must be a function.")
        if len(self.observed) < len(self.ranges.names):
            raise FlowcarveError(
                f"The statistic has {len(self.observed)} entries for {len(self.ranges.names)} "
                "parameters. It needs one for each, nuisances too, such as their estimates."
            )
        if any(not _are_equal(self._of_observed("selection"), self.choice) for _ in range(REPEATS)):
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
        """Return the statistic of the observed data, as a vector."""
        values = _to_vector(self._of_observed("statistic"))
        if not (len(values) and np.isfinite(values).all()):
            raise FlowcarveError(f"The observed statistic must be finite numbers, not {values}.")
        return values

    @cached_property
    def choice(self) -> Any:
        """Return the choice that the observed data lead to."""
        choice = self._of_observed("selection")
        if choice is None:
            raise FlowcarveError(
                "selection returned None for the observed data. Make it return its choice."
            )
        return choice

    def run(self, thetas: Floats, rng: Rng) -> tuple[Floats, Bools]:
        """Return the statistic of one simulation at each theta, and a mask of the selected ones.

        A simulation is selected if it made the observed choice. Otherwise its statistic may be
        undefined, and is then NaN.
        """
        given = self.ranges.as_given(thetas)
        if self.batched:
            results = [self._run_batch(part, rng) for part in batches(given, BATCH)]
        else:
            results = [self._run_one(theta, rng) for theta in given]
        statistics, selected = (np.concatenate(parts) for parts in zip(*results, strict=True))
        undefined = ~np.isfinite(statistics).all(axis=1)
        bad = undefined & selected
        if bad.any():
            raise FlowcarveError(
                f"At theta = {given[bad][0]}, data that make the observed choice have the "
                f"statistic {statistics[bad][0]}. It must be {len(self.observed)} finite numbers."
            )
        return np.where(undefined[:, None], np.nan, statistics), selected

    def _run_one(self, theta: Any, rng: Rng) -> tuple[Floats, Bools]:
        """Return what `run` does, for one theta and functions that are not batched."""
        data = self._call("simulate", theta, _copied(theta), rng)
        selected = _are_equal(self._call("selection", theta, _copied(data)), self.choice)
        try:
            values = _to_vector(self._call("statistic", theta, _copied(data)))
        except FlowcarveError:
            if selected:
                raise
            values = np.empty(0)  # its wrong shape makes it NaN below
        if values.shape != self.observed.shape:
            values = np.full_like(self.observed, np.nan)
        return values[None], np.array([selected])

    def _run_batch(self, thetas: Floats, rng: Rng) -> tuple[Floats, Bools]:
        """Return what `run` does, from one call of each batched function."""
        data = self._call("simulate", "several values", _copied(thetas), rng)
        choices = np.asarray(self._call("selection", "several values", _copied(data)))
        values = _to_vector(self._call("statistic", "several values", _copied(data)))
        count = len(thetas)
        if choices.shape[:1] != (count,) or len(values) != count * len(self.observed):
            raise FlowcarveError(
                f"With batched=True, {count} thetas must give {count} statistics and choices, "
                "along the first axis."
            )
        selected = (choices == self.choice).reshape(count, -1).all(axis=1)
        return values.reshape(count, -1), selected

    def _of_observed(self, name: str) -> Any:
        """Return what the user's function of this name gives for the observed data."""
        data = _copied(self.data)
        if not self.batched:
            return self._call(name, None, data)
        result = self._call(name, None, np.asarray(data)[None])
        if np.shape(result)[:1] != (1,):
            raise FlowcarveError(f"With batched=True, {name} must return a row for each data set.")
        return np.asarray(result)[0]

    def _call(self, name: str, theta: Any, *arguments: Any) -> Any:
        """Return the result of the user's function of this name. `theta` only serves a message."""
        try:
            return getattr(self, name)(*arguments)
        except Exception as error:
            where = "on the observed data" if theta is None else f"at theta = {theta}"
            raise FlowcarveError(
                f"{name} raised {type(error).__name__} ({error}) {where}."
            ) from error


def _copied(value: Any) -> Any:
    """Return a copy for a user's function, since it may change what it is given."""
    is_plain = isinstance(value, np.ndarray) and not value.dtype.hasobject
    return value.copy() if is_plain else copy.deepcopy(value)


def _to_vector(value: Any) -> Floats:
    """Return a statistic as a flat vector of floats."""
    try:
        entries = list(value.values()) if isinstance(value, Mapping) else value
        return np.asarray(entries, float).ravel()
    except (TypeError, ValueError):
        raise FlowcarveError(f"statistic must return numbers, not {str(value)[:60]!r}.") from None


def _are_equal(a: Any, b: Any) -> bool:
    """Return whether two choices are equal. Each may be a scalar, an array, a list or a dict."""
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_are_equal, a, b))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_are_equal(a[key], b[key]) for key in a)
    return bool(a == b) if np.isscalar(a) and np.isscalar(b) else np.array_equal(a, b)
