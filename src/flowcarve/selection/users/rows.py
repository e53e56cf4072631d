"""Read which rows a user's rule drops: by a mask, by positions, or by the labels of an index."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Bools, Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.data.frames import in_order_of

AMBIGUOUS = (
    "The rule returned {}, which could be positions of rows or labels of their index. Return a "
    "boolean mask, or labels as a pandas Index."
)


@dataclass
class UsersRule:
    """A user's function `(X, y)` that returns the rows to drop.

    `gives_labels` says whether its whole numbers are index labels or positions, and is None until
    that is known.
    """

    function: Callable[..., Any]
    dataset: Dataset
    gives_labels: bool | None = None

    def dropped(self, y: Floats) -> Bools:
        """Return a mask of the rows that the rule drops, given this response."""
        returned = self._ask(y, None)
        index = self.dataset.index
        answer = np.atleast_1d(returned)
        if answer.dtype.kind == "b" and answer.shape == index.shape:
            return np.asarray(in_order_of(index, returned, "the rule's mask"), dtype=bool)
        if not answer.size:
            return np.zeros(len(index), dtype=bool)
        # The kinds of NumPy's types are "b" for booleans, "i" and "u" for integers, and "f" for
        # floats. Integers, one for every row, may be a mask of 0s and 1s, and are refused below.
        is_whole = answer.dtype.kind in "iu" and answer.ndim == 1 and len(answer) < len(index)
        by_label = isinstance(returned, pd.Index) or not is_whole or self._are_labels(answer, y)
        names = index if by_label else pd.RangeIndex(len(index))
        wanted = list(returned) if isinstance(returned, pd.Index | list) else answer.tolist()
        is_number = answer.dtype.kind in "bf" or (answer.dtype.kind in "iu" and not is_whole)
        is_wrong_kind = is_number and not isinstance(returned, pd.Index)
        if is_wrong_kind or not all(row in names for row in wanted):
            raise FlowcarveError(
                f"The rule must return a boolean mask of the {len(index)} rows, or the positions "
                "or the labels of those to drop."
            )
        return np.asarray(names.isin(wanted))

    def _are_labels(self, answer: np.ndarray, y: Floats) -> bool:
        """Return whether the whole numbers in `answer` are index labels, and not positions.

        The rule is called again under a shifted index. Labels then move with it, and positions
        stay.
        """
        index = self.dataset.index
        if index.dtype.kind not in "iu" or index.equals(pd.RangeIndex(len(index))):
            return False
        if self.gives_labels is None:
            # This puts every new label above all the old labels and all the positions.
            shift = int(index.max() - min(index.min(), 0)) + len(index)
            try:
                again = set(np.atleast_1d(self._ask(y, index + shift)).tolist())
            except (FlowcarveError, TypeError):  # it looks its rows up by label
                again = set()
            if again not in (set(answer.tolist()), set((answer + shift).tolist())):
                raise FlowcarveError(AMBIGUOUS.format(answer.tolist()[:5]))
            self.gives_labels = again != set(answer.tolist())
        return self.gives_labels

    def _ask(self, y: Floats, index: pd.Index | None) -> Any:
        """Return the rule's answer for copies of X and y, under this `index` if it is given.

        `like_observed` gives y the form of the user's own response, such as a pandas Series.
        """
        arguments = [copy.copy(self.dataset.X), self.dataset.like_observed(y)]
        for argument in arguments:
            if index is not None and isinstance(argument, pd.Series | pd.DataFrame):
                argument.index = index
        try:
            returned = self.function(*arguments)
        except Exception as error:
            raise FlowcarveError(f"The rule raised {type(error).__name__} ({error}).") from error
        return list(returned) if isinstance(returned, set | tuple) else returned
