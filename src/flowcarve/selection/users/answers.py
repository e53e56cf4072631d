"""Read what a user's function returned as positions of columns in X.

An answer may hold positions, names or a mask. If the labels of X's columns are whole numbers, an
answer of whole numbers is ambiguous, and `means_labels` finds out which it holds.

The kinds of NumPy's types are "b" for booleans, "i" and "u" for integers, "U" for text, and "O"
for objects.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import in_order_of

Columns = tuple[int, ...]
Labels = dict[Any, int]  # the position of each of X's columns, by its label


def as_columns(answer: Any, labels: Labels, by_label: bool = False) -> Columns:
    """Return the sorted positions of the columns that an answer picks by index, name or mask.

    `by_label` says that whole numbers are names.
    """
    count = len(labels)
    if isinstance(answer, pd.Series) and _is_mask(answer, count):
        answer = _in_order(answer, labels)
    values = _as_array(answer)
    kind = values.dtype.kind
    if not values.size:
        return ()
    if answer is None or values.ndim != 1 or kind not in "biuUO":
        raise FlowcarveError(
            f"The selector returned {str(answer)[:60]!r}. It must return column indices, column "
            "names, a boolean mask, or a DataFrame of its own features."
        )
    if _is_mask(values, count):
        if len(values) != count:
            raise FlowcarveError(
                f"The selector's mask has {len(values)} entries; X has {count} columns."
            )
        return tuple(np.flatnonzero(values).tolist())
    # `by_label` was settled from the observed answer, which shows nothing if it was empty. Numbers
    # that cannot be positions, and are all labels, settle it here.
    if kind in "iu" and not 0 <= values.min() <= values.max() < count:
        by_label = by_label or all(value in labels for value in values.tolist())
    if kind in "UO" or by_label or isinstance(answer, pd.Index):
        unknown = [value for value in values.tolist() if value not in labels]
        if unknown:
            raise FlowcarveError(
                f"The selector returned {unknown[0]!r}, which is not a column of X."
            )
        return tuple(sorted({labels[value] for value in values.tolist()}))
    if values.min() < 0 or values.max() >= count:
        raise FlowcarveError(
            f"The selector returned indices {values.min()} to {values.max()}; X has {count} "
            "columns."
        )
    # With two columns, [0, 0] and [1, 1] could be masks or repeated positions.
    if count == 2 == len(values) and values[0] == values[1]:
        raise FlowcarveError(
            f"The selector returned {values.tolist()}. If that is a mask, make it boolean."
        )
    return tuple(sorted(set(values.tolist())))


def means_labels(answer: Any, X: Any, ask: Callable[[pd.DataFrame], Any]) -> bool:
    """Return whether the whole numbers in `answer` are labels of X's columns, and not positions.

    If they could be either, `ask` calls the function again: first on X with its labels shifted, and
    then on X with its columns in another order. Raise if that does not settle it.
    """
    if not isinstance(X, pd.DataFrame) or isinstance(answer, pd.Index):
        return False
    values = _as_array(answer)
    labels = list(X.columns)
    if all(label == j or not isinstance(label, Integral) for j, label in enumerate(labels)):
        return False
    if values.dtype.kind in "UO":  # names of mixed kinds, which may be all numbers next time
        return True
    if values.dtype.kind not in "iu" or values.ndim != 1 or _is_mask(values, len(labels)):
        return False
    chosen = set(values.tolist())
    can_be_labels = chosen <= set(labels)
    can_be_positions = chosen <= set(range(len(labels)))
    if not (can_be_labels and can_be_positions):
        return can_be_labels

    def answer_for(frame: pd.DataFrame) -> set[Any] | None:
        try:
            return set(_as_array(ask(frame)).tolist())
        except FlowcarveError:  # it looks its columns up by label
            return None

    # When the labels are shifted, an answer of labels shifts too, and one of positions stays.
    offset = len(labels) + 2 * max(abs(int(v)) for v in labels if isinstance(v, Integral))
    shifted = X.rename(columns=lambda v: int(v) + offset if isinstance(v, Integral) else v)
    renamed = answer_for(shifted)
    if renamed in (chosen, {value + offset for value in chosen}):
        return renamed != chosen
    # When each column moves one place right, an answer of labels stays, and one of positions moves.
    moved = answer_for(X.iloc[:, np.roll(np.arange(len(labels)), 1)])
    by_label = moved == chosen
    by_position = moved == {(j + 1) % len(labels) for j in chosen}
    if by_label != by_position or (by_label and set(labels) == chosen):
        return by_label
    raise FlowcarveError(
        f"The selector returned {sorted(chosen)}, which could be labels of X's columns or their "
        "positions. Return a boolean mask, or labels as a pandas Index."
    )


def _in_order(mask: pd.Series, labels: Labels) -> pd.Series:
    """Return a mask in the order of X's columns. Its index holds their names or positions."""
    by_name = set(mask.index) == set(labels)
    return in_order_of(
        pd.Index(list(labels) if by_name else range(len(mask))), mask, "the selector's mask"
    )


def _as_array(answer: Any) -> np.ndarray:
    """Return an answer as an array of at least one dimension."""
    if isinstance(answer, tuple) and len(answer) == 1:
        answer = answer[0]  # as np.where and np.nonzero return
    if isinstance(answer, set | frozenset):
        answer = list(answer)
    if isinstance(answer, list | tuple) and any(isinstance(value, str) for value in answer):
        return np.array(answer, dtype=object)  # or a number among names would become text
    return np.atleast_1d(np.asarray(answer))


def _is_mask(values: np.ndarray | pd.Series, count: int) -> bool:
    """Return whether the values are booleans, or a 0 or 1 for each of more than two columns."""
    is_whole = values.dtype.kind in "iu" and len(values) == count > 2
    return values.dtype.kind == "b" or (is_whole and set(values) <= {0, 1})
