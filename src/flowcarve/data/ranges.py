"""The parameters of a user's own model: their names, and the range of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats, Ints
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
