"""Errors whose messages are written for the user, and checks of arguments that raise them."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


class FlowcarveError(ValueError):
    """Bad input, or an analysis that cannot be done. The message names the cause."""


class RareSelectionError(FlowcarveError):
    """Too few simulated responses select the observed model."""


class TieError(FlowcarveError):
    """The observed response lies on the very edge of those that select the same model."""


class SeparationError(FlowcarveError):
    """The classes are separated, so the logistic estimate does not exist."""


def check_whole(name: str, value: Any, least: int, most: int) -> None:
    """Raise an error unless the argument `name` is a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise FlowcarveError(
            f"{name} must be a whole number from {least} to {most}, not {value!r}."
        )


def check_between(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Raise an error unless the argument `name` is a number strictly between `low` and `high`."""
    if not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise FlowcarveError(f"{name} must be a number {bounds}, not {value!r}.")


def check_among(name: str, value: Any, allowed: Collection[str]) -> None:
    """Raise an error unless the argument `name` is one of the `allowed` strings."""
    if value not in tuple(allowed):
        raise FlowcarveError(f"Unknown {name} {value!r}. Choose one of: {', '.join(allowed)}.")
