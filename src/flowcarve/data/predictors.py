"""The user's own predictors, before they were coded, and the coding of new rows like them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.design import Design
from flowcarve.data.encoding import Term, levels_of, missing
from flowcarve.data.formula_matrix import Matrix
from flowcarve.data.formula_text import named
from flowcarve.data.frames import to_pandas
from flowcarve.errors import FlowcarveError

CHECKED_ROWS = 25  # of the data, which are coded again beside new ones
NOT_BY_ROW = (
    "{} depends on all the rows together, so it cannot be found for new ones. In the formula, use "
    "center() or scale(), or write the numbers out."
)


@dataclass(frozen=True, eq=False)
class Predictors:
    """`formula` coded the `table`, and took the numbers of the columns `factors` as levels."""

    table: pd.DataFrame
    formula: Matrix | None = None
    factors: tuple[str, ...] = ()

    def take(self, rows: Ints) -> "Predictors":
        return replace(self, table=self.table.iloc[rows])

    def column(self, name: Any) -> pd.Series:
        if str(name) not in self.table.columns:
            listed = ", ".join(self.table.columns[:20]) + ", ..." * (self.table.shape[1] > 20)
            raise FlowcarveError(f"{name!r} is not a predictor. They are: {listed}.")
        return self.table[str(name)].infer_objects()

    def is_factor(self, name: str) -> bool:
        """Or else a quantity. One with two values counts as a factor."""
        column = self.column(name)
        return name in self.factors or not types.is_numeric_dtype(column) or column.nunique() <= 2

    def levels(self, name: str) -> list[Any]:
        return levels_of(self.column(name).dropna())

    def level(self, name: str, value: Any) -> Any:
        """The one that `value` is, or spells."""
        for level in (levels := self.levels(name)):
            if level == value or str(value) in (str(level), spelt(level)):
                return level
        listed = ", ".join(map(spelt, levels[:20])) + ", ..." * (len(levels) > 20)
        raise FlowcarveError(f"{name} has no level {value!r}. Its levels are: {listed}.")

    def used_by(self, term: Term) -> list[str]:
        names = list(self.table.columns)
        words = [name for name in names if name.replace(".", "_").isidentifier()]
        found: set[str] = set()
        for factor in term.factors:
            quoted = {name for name in names if f"`{name}`" in factor}
            found |= {factor} if factor in names else quoted | set(named(factor, words))
        return [name for name in names if name in found]

    def typical(self, name: str) -> Any:
        """A factor's commonest level, or a quantity's mean."""
        column = self.column(name).dropna()
        if not self.is_factor(name):
            return float(column.mean())
        return max(self.levels(name), key=lambda level: (column == level).sum())

    def given(self, rows: Any, what: str) -> pd.DataFrame:
        """New rows, as a frame. They may lack some predictors, and have other columns."""
        rows = to_pandas(rows)
        if isinstance(rows, Mapping | pd.Series):
            is_one = not any(map(np.ndim, dict(rows).values()))
            try:
                rows = pd.DataFrame([dict(rows)] if is_one else dict(rows))
            except ValueError:
                raise FlowcarveError(f"The columns of {what} differ in length.") from None
        elif isinstance(rows, list) and rows and all(isinstance(row, Mapping) for row in rows):
            rows = pd.DataFrame(rows)
        elif not isinstance(rows, pd.DataFrame):
            values = np.atleast_2d(np.asarray(rows, dtype=object))
            values = values.reshape(-1, 1) if self.table.shape[1] == len(values) == 1 else values
            if self.formula or values.shape[1:] != self.table.shape[1:]:
                raise FlowcarveError(
                    f"{what} must be a frame or a dict, with the predictors' names."
                )
            rows = pd.DataFrame(values, columns=self.table.columns)
        rows = rows.rename(columns=str).infer_objects()
        if rows.columns.has_duplicates or not len(rows):
            raise FlowcarveError(f"{what} must have a row, and no two columns of one name.")
        return rows

    def coded(self, rows: pd.DataFrame, like: Design) -> tuple[Floats, Floats]:
        """The columns of `like`, which is the table's own coding, and any offset of the formula.

        A predictor that the rows lack takes the value of the table's first row.
        """
        whole = {name: self._values(name, rows) for name in self.table.columns}
        if self.formula is None:
            columns: dict[str, Any] = {}
            for name, values in whole.items():
                levels = [] if types.is_numeric_dtype(values) else self.levels(name)
                columns |= {f"{name}[{v}]": values == v for v in levels} or {name: values}
            matrix = np.column_stack([np.asarray(columns[name], float) for name in like.names])
            return matrix, np.zeros(len(rows))
        old = self.table.iloc[:CHECKED_ROWS]
        both = pd.concat([old, pd.DataFrame(whole)], ignore_index=True)
        found = pd.DataFrame(self.formula.again(both), columns=self.formula.names)
        before, matrix = np.split(found[list(like.names)].to_numpy(), [len(old)])
        own = like.matrix[: len(old)]
        differs = (np.abs(before - own) > 1e-9 * np.abs(like.matrix).max(axis=0)).any(axis=0)
        if differs.any():
            raise FlowcarveError(NOT_BY_ROW.format(like.terms[differs.argmax()]))
        offsets = found.loc[len(old) :, found.columns.str.startswith("offset(")].to_numpy()
        if not np.isfinite(values := np.hstack([matrix, offsets])).all():
            row = rows.index[(~np.isfinite(values)).any(axis=1).argmax()]
            raise FlowcarveError(f"The formula has no finite value at the new row {row}.")
        return matrix, offsets.sum(axis=1)

    def _values(self, name: str, rows: pd.DataFrame) -> pd.Series:
        own = self.column(name)
        if name not in rows.columns:
            return own.iloc[np.full(len(rows), own.notna().argmax())].reset_index(drop=True)
        if (gaps := missing(values := rows[name], f"The new rows' column {name!r}")).any():
            raise FlowcarveError(
                f"{name!r} is missing or infinite at the new row {rows.index[gaps.argmax()]}."
            )
        if name in self.factors or not types.is_numeric_dtype(own) or types.is_bool_dtype(own):
            levels = {value: self.level(name, value) for value in values.unique()}
            return pd.Series([levels[value] for value in values], dtype=own.dtype)
        if (numbers := pd.to_numeric(values, errors="coerce")).hasnans:
            raise FlowcarveError(
                f"{name} must be numbers, and not {values[numbers.isna()].iloc[0]!r}."
            )
        return numbers.reset_index(drop=True)


def spelt(level: Any) -> str:
    """A whole number has no decimal point."""
    return f"{level:.10g}" if isinstance(level, float | np.floating) else str(level)
