"""X, y and the arguments that have a value for each row, in the forms that the user gave them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Bools, Ints
from flowcarve.data.dataset import Coded
from flowcarve.data.frames import is_polars, taken, to_pandas
from flowcarve.data.frequencies import repeated_rows
from flowcarve.data.gaps import dropped_notes, gaps_of
from flowcarve.data.limits import check_size
from flowcarve.errors import FlowcarveError

BESIDE = "offset", "weights", "frequency_weights", "clusters", "strata", "absorb"
SEVERAL_COLUMNS = "strata", "absorb"


@dataclass(frozen=True)
class Given:
    """`rows` are the labels that errors give, if they are not those of the data themselves."""

    X: Any
    y: Any
    beside: dict[str, pd.DataFrame]
    coded: Coded | None = None
    rows: pd.Index | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, X: Any, y: Any, options: dict[str, Any]) -> "Given":
        coded = X if isinstance(X, Coded) else None
        X, y = _table(coded.frame if coded else X), _vector(y)
        _check_shapes(X, y)
        return cls(X, y, beside(options, X, y), coded, coded.lines if coded else None)

    @property
    def frame(self) -> pd.DataFrame:
        if isinstance(self.X, pd.DataFrame):
            return self.X
        is_array = isinstance(self.X, np.ndarray)
        return self.labelled(
            pd.DataFrame(self.X).add_prefix("x") if is_array else to_pandas(self.X)
        )

    @property
    def responses(self) -> list[pd.Series]:
        return list(map(self.labelled, _columns(self.y)))

    def labelled(self, values: Any) -> Any:
        return values if self.rows is None else values.set_axis(self.rows)

    def complete(self) -> "Given":
        """Without the rows that have a missing value."""
        responses = [y.to_frame(y.name if isinstance(y.name, str) else "y") for y in self.responses]
        gaps = gaps_of(*responses, self.frame, *self.beside.values())
        return self.take(~gaps.any(axis=1).to_numpy(), *dropped_notes(gaps))

    def take(self, kept: Bools, *notes: str) -> "Given":
        return self if kept.all() else self._at(np.flatnonzero(kept), *notes)

    def repeated(self) -> "Given":
        """With each row as often as its frequency weight says."""
        others = dict(self.beside)
        places, note = repeated_rows(self.labelled(others.pop("frequency_weights")).iloc[:, 0])
        check_size(len(places), self.X.shape[1])
        return replace(self, beside=others)._at(places, note)

    def _at(self, places: Ints, *notes: str) -> "Given":
        rows = self.frame.index if self.rows is None else self.rows
        X, y = taken(self.X, places), taken(self.y, places)
        _check_shapes(X, y)
        others = {name: frame.iloc[places] for name, frame in self.beside.items()}
        coded = self.coded and replace(self.coded, source=self.coded.source.take(places))
        return Given(X, y, others, coded, rows[places], (*self.notes, *notes))


def beside(options: dict[str, Any], *data: Any) -> dict[str, pd.DataFrame]:
    """Those of these options that have a value for each row of the `data`."""
    given = (name for name in BESIDE if options.get(name) is not None)
    return {name: _frame(options[name], name, data) for name in given}


def _frame(values: Any, name: str, data: tuple[Any, ...]) -> pd.DataFrame:
    rows, is_list = len(data[0]), isinstance(values, list | tuple)
    first = values[0] if is_list and 0 < len(values) != rows else values
    if isinstance(first, str):
        raise FlowcarveError(f"{name} takes a value for each row, such as data[{first!r}].")
    if is_list and name in SEVERAL_COLUMNS and first is not values and np.ndim(first):
        parts = [_frame(each, name, data).reset_index(drop=True) for each in values]
        return pd.concat(parts, axis=1)
    if is_list:  # or a gap among names would become the text "nan"
        values = pd.Series(values, dtype=object).to_numpy()
    values = _vector(values)
    is_table = name in SEVERAL_COLUMNS and len(values.shape) == 2 and values.shape[1]
    if values.shape[: 1 if is_table else None] != (rows,):
        raise FlowcarveError(f"{name} must have {rows} values; its shape is {values.shape}.")
    if any(_indexes_differ(values, each) for each in data):
        raise FlowcarveError(f"{name} and the data have different indexes. Align them first.")
    frame = pd.DataFrame(to_pandas(values)).infer_objects()
    return frame.rename(columns=lambda label: label if isinstance(label, str) and label else name)


def _check_shapes(X: Any, y: Any) -> None:
    if len(X.shape) != 2 or len(y.shape) not in (1, 2) or len(X) != len(y):
        raise FlowcarveError(
            f"X must have one row for each value of y; their shapes are {X.shape} and {y.shape}."
        )
    if y.shape[1:] not in ((), (2,), (3,)):
        raise FlowcarveError(
            f"y has {y.shape[1]} columns. A response has one; or successes and failures; or time "
            "and event; or start, stop and event."
        )
    if len(X) < 3 or not X.shape[1]:
        raise FlowcarveError(
            f"X has {len(X)} rows and {X.shape[1]} columns; at least 3 and 1 are needed."
        )
    check_size(*X.shape)
    if _indexes_differ(X, y):
        raise FlowcarveError(
            "X and y have different indexes, so their rows may not correspond. Align them first."
        )


def _indexes_differ(a: Any, b: Any) -> bool:
    indexed = all(isinstance(each, pd.Series | pd.DataFrame) for each in (a, b))
    return indexed and not a.index.equals(b.index)


def _columns(y: Any) -> list[pd.Series]:
    """In a structured array, the event is the boolean field."""
    if isinstance(y, np.ndarray) and (fields := y.dtype.names):
        if [y.dtype[name].kind == "b" for name in fields] not in ([True, False], [False, True]):
            raise FlowcarveError(
                "A structured y must have two fields: a boolean event, and a time. This has "
                f"{y.dtype}."
            )
        in_order = sorted(fields, key=lambda name: y.dtype[name].kind == "b")
        return [pd.Series(y[name], name=name) for name in in_order]
    if len(y.shape) == 1:
        return [pd.Series(to_pandas(y))]
    return [column for _, column in pd.DataFrame(to_pandas(y)).items()]


def _table(X: Any) -> Any:
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.Series) or is_polars(X, dimensions=1):
        return X.to_frame(X.name or "x0")
    if isinstance(X, pd.DataFrame) or is_polars(X, dimensions=2):
        return X
    if hasattr(X, "collect"):
        raise FlowcarveError("X is a lazy frame. Pass X.collect().")
    X = _array(X, "X")
    return X[:, None] if X.ndim == 1 else X


def _vector(y: Any) -> Any:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if is_polars(y, dimensions=2) and y.shape[1] == 1:
        y = y[to_pandas(y).columns[0]]
    if isinstance(y, pd.Series | pd.DataFrame) or is_polars(y, 1) or is_polars(y, 2):
        return y
    if isinstance(y, pd.Categorical):
        return pd.Series(y)
    y = _array(y, "y")
    return y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y


def _array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise FlowcarveError(f"{name} has masked values. Drop those rows, or fill them in, first.")
    try:
        return np.asarray(values)
    except ValueError:
        raise FlowcarveError(f"The rows of {name} differ in length.") from None
