"""`result.joint`: tests of all the selected coefficients at once, and their confidence set.

A hypothesis is a vector theta of the coefficients. Its p-value comes from a normalising flow, which
was trained on the thetas within some radius of the estimate. Distances are measured after
whitening, so they are in standard errors. The set is every theta that is not rejected.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.inference.joint import JointSet

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Joint:
    """The joint confidence set of the selected coefficients, and the tests that define it.

    Each `theta` has a value for each term: in the table's order, or as a dict or Series by name.
    """

    _set: JointSet
    _caption: str = ""  # for its plot

    def __repr__(self) -> str:
        return f"{100 * self._set.level:g}% joint confidence set for {', '.join(self._set.terms)}"

    def p_value(self, theta: Any) -> float:
        """Return the selective p-value of the hypothesis that the coefficients are `theta`.

        The flow knows nothing of a theta outside its training data. Such a theta gets, with a
        warning, the p-value of the last point inside on the straight line from the estimate.
        """
        return self._p_value(theta)

    def contains(self, theta: Any) -> bool:
        """Return whether `theta` is in the confidence set, at the result's level."""
        return self._p_value(theta) > 1 - self._set.level

    def in_range(self, theta: Any) -> bool:
        """Return whether `theta` lies among those that the flow was trained on."""
        return bool(np.linalg.norm(self._whiten(theta)) <= self._set.radius)

    def plot(self, a: str | int, b: str | int) -> "Figure":
        """Return a figure of the set's outline for two terms, beside the naive ellipse.

        Each term is given by its name or its position.
        """
        from flowcarve.report.plots import outline  # Matplotlib is slow to import

        first, second = self._position(a), self._position(b)
        if first == second:
            raise FlowcarveError(f"The plot needs two different terms; both are {a!r}.")
        return outline(self._set, first, second, self._caption)

    def _p_value(self, theta: Any) -> float:
        """Return theta's p-value. Any warning points at the caller of the public method."""
        point = self._whiten(theta)
        distance = np.linalg.norm(point)
        if distance > self._set.radius:
            warnings.warn(
                f"This theta is {distance:.3g} standard errors from the estimate, and the flow was "
                f"trained within {self._set.radius:.3g}. The answer is that of the last point in "
                "range on the way to it, so read the p-value as an upper bound.",
                stacklevel=3,
            )
        return float(self._set.p_values(point[None])[0])

    def _whiten(self, theta: Any) -> Floats:
        """Return the user's theta as a whitened point, after checking its names and values."""
        terms = self._set.terms
        if isinstance(theta, pd.Series) and theta.index.equals(pd.RangeIndex(len(theta))):
            theta = theta.to_numpy()  # a column of the table
        if isinstance(theta, Mapping | pd.Series):
            if sorted(map(str, theta.keys())) != sorted(terms):
                raise FlowcarveError(
                    f"theta must name each selected term once, and no other: {', '.join(terms)}."
                )
            named = {str(name): value for name, value in theta.items()}
            theta = [named[term] for term in terms]
        try:
            values = np.atleast_1d(np.asarray(theta, dtype=float))
        except (TypeError, ValueError):
            values = np.array([np.nan])  # so that it is refused below
        if values.shape != (len(terms),) or not (np.abs(values) < 1e100).all():
            raise FlowcarveError(
                f"theta must have one finite number for each of the {len(terms)} selected terms: "
                f"{', '.join(terms)}."
            )
        return self._set.whiten(values)

    def _position(self, term: str | int) -> int:
        """Return the position of a term that is given by its name or its position."""
        terms = self._set.terms
        if isinstance(term, int | np.integer) and 0 <= term < len(terms):
            return int(term)
        if term not in terms:
            raise FlowcarveError(f"{term!r} is not a selected term. They are: {', '.join(terms)}.")
        return terms.index(term)
