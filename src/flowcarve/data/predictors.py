"""The user's own predictors, as they were before encoding, and the encoding of new rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.data.encoding import Term, levels_of, missing
from flowcarve.data.expressions import Variable
from flowcarve.data.formula_matrix import FormulaEncoder
from flowcarve.data.formula_text import factor_of, terms_of
from flowcarve.data.frames import as_double, to_pandas
from flowcarve.data.text import spelt
from flowcarve.data.value_labels import ValueLabels

CHECKED_ROWS = 200  # of the data, which are encoded again beside new ones
LARGEST_EXACT = 2**53  # whole number in a float
NOT_BY_ROW = (
    "{} depends on all the rows together, so it cannot be found for new ones. In the formula, use "
    "center() or scale(), or write the numbers out."
)


@dataclass(frozen=True, eq=False)
class Predictors:
    """A table of the user's columns, which can encode new rows as its own were encoded.

    Attributes:
        table: The columns. One whose labels are levels holds those labels.
        codes: For each such column, the code of each level.
        value_labels: The labels of every column that has any.
        formula: What encoded the table, if a formula did.
        derived: The formula's factors that are not columns, such as `I(stage > 2)`.
    """

    table: pd.DataFrame
    codes: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    formula: FormulaEncoder | None = None
    derived: Mapping[str, pd.Series] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame, value_labels: Mapping[str, ValueLabels]) -> "Predictors":
        """Take a table in which each labelled column holds its codes."""
        table, codes = table.copy(deep=False), {}
        for label in table.columns:
            if (labels := value_labels.get(str(label))) and labels.are_levels(table[label]):
                table[label], codes[str(label)] = labels.as_levels(table[label])
        table.columns = table.columns.map(str)
        return cls(table, codes, value_labels)

    def take(self, rows: Ints) -> "Predictors":
        derived = {name: column.iloc[rows] for name, column in self.derived.items()}
        return replace(self, table=self.table.iloc[rows], derived=derived)

    def column(self, name: Any) -> pd.Series:
        """Return one of the user's columns."""
        if str(name) not in self.table.columns:
            listed = ", ".join(self.table.columns[:20]) + ", ..." * (self.table.shape[1] > 20)
            raise FlowcarveError(f"{name!r} is not a predictor. They are: {listed}.")
        return as_double(self.table[str(name)].infer_objects())

    def variable(self, name: Any) -> pd.Series:
        """Return one of the user's columns, or one of the factors that a formula derived."""
        name = self.term_name(str(name))
        return self.derived[name] if name in self.derived else self.column(name)

    def has(self, name: str) -> bool:
        """Return whether `variable` finds this name."""
        return self.term_name(name) in {*self.table.columns, *self.derived}

    def term_name(self, text: str) -> str:
        """Return the name that a formula gives the term which was typed so, or else the text."""
        if not self.formula or text in self.table.columns:
            return text
        try:
            (factors,) = terms_of(text, partial(factor_of, names=self.table.columns)).factors
        except (FlowcarveError, ValueError):  # it is not one term of these columns
            return text
        names = {factor.name for factor in factors}
        own = (term.name for term in self.formula.terms if term.factors == names)
        return next(own, ":".join(factor.name for factor in factors))

    def variables_in(self, term: Term) -> list[str]:
        """Return the names by which `variable` finds the factors of a term."""
        if not self.formula:
            return list(term.predictors)
        own = (each for each in self.formula.model.factors if each.name in term.factors)
        return [
            name
            for each in own
            for name in ([each.name] if each.name in self.derived else each.columns)
        ]

    def numbers(self, name: str) -> pd.Series:
        """Return a variable, with a labelled column's codes in place of its labels."""
        return self._with_codes(self.variable(name))

    def is_factor(self, name: str) -> bool:
        """Return whether a column is a factor, and not a quantity. Two values make a factor."""
        column = self.column(name)
        return self._has_levels(name) or column.nunique() <= 2

    def levels(self, name: str) -> list[Any]:
        return levels_of(self.variable(name).dropna())

    def level(self, name: str, value: Any) -> Any:
        """Return the level that `value` is or spells, or whose code or label it is."""
        levels, codes = self.levels(name), self.codes.get(name, {})
        code = self.value_labels.get(name, ValueLabels()).code_of(value)
        for wanted, own in ((value, levels), (code, [codes.get(each, each) for each in levels])):
            for level, spelling in zip(levels, own, strict=True):
                if spelling == wanted or {str(wanted), spelt(wanted)} & {
                    str(spelling),
                    spelt(spelling),
                }:
                    return level
        listed = ", ".join(map(spelt, levels[:20])) + ", ..." * (len(levels) > 20)
        raise FlowcarveError(f"{name} has no level {value!r}. Its levels are: {listed}.")

    def typical(self, name: str) -> Any:
        """Return a factor's commonest level, or a quantity's mean."""
        column = self.column(name).dropna()
        if not self.is_factor(name):
            return float(column.mean())
        return max(self.levels(name), key=lambda level: (column == level).sum())

    def variables(self, rows: pd.DataFrame) -> dict[str, Variable]:
        """Return these rows of the table's columns, as a formula's expressions see them."""
        return {name: self._variable(column) for name, column in rows.items()}

    def given(self, rows: Any, what: str) -> pd.DataFrame:
        """Return new rows as a frame. They may lack some predictors, and have other columns."""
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

    def encode(self, rows: pd.DataFrame, like: Design) -> tuple[Floats, Floats]:
        """Return the columns of `like` at new rows, and the offset that any formula gives them.

        `like` is the table's own encoding. A predictor that the rows lack takes the value of the
        table's first row.
        """
        whole = pd.DataFrame({name: self._values(name, rows) for name in self.table.columns})
        if self.formula is None:
            columns: dict[str, Any] = {}
            for name, values in whole.items():
                levels = [] if types.is_numeric_dtype(values) else self.levels(name)
                columns |= {f"{name}[{v}]": values == v for v in levels} or {name: values}
            matrix = np.column_stack([np.asarray(columns[name], float) for name in like.names])
            return matrix, np.zeros(len(rows))
        matrix = self.formula.encode(self.variables(whole), len(whole))
        offset = self.formula.offset(self.variables(whole), len(whole))
        self._check_row_by_row(whole, matrix, like)
        if not (is_finite := np.isfinite(matrix).all(axis=1) & np.isfinite(offset)).all():
            row = rows.index[is_finite.argmin()]
            raise FlowcarveError(f"The formula has no finite value at the new row {row}.")
        return matrix, offset

    def _check_row_by_row(self, rows: pd.DataFrame, matrix: Floats, like: Design) -> None:
        """Refuse a term, such as a rank, whose value in a row depends on the rows beside it."""
        assert self.formula
        old = self.table.iloc[:CHECKED_ROWS].apply(as_double)
        both = pd.concat([old, rows], ignore_index=True)
        together = self.formula.encode(self.variables(both), len(both))
        apart = np.vstack([like.matrix[: len(old)], matrix])
        differs = (np.abs(together - apart) > 1e-9 * np.abs(like.matrix).max(axis=0)).any(axis=0)
        if differs.any():
            raise FlowcarveError(NOT_BY_ROW.format(like.terms[differs.argmax()]))

    def _has_levels(self, name: str) -> bool:
        is_declared = bool(self.formula and name in self.formula.model.factor_columns)
        return is_declared or not types.is_numeric_dtype(self.column(name))

    def _with_codes(self, column: pd.Series) -> pd.Series:
        codes = self.codes.get(str(column.name))
        return column if codes is None else column.astype(object).map(codes).infer_objects()

    def _variable(self, column: pd.Series) -> Variable:
        name, column = str(column.name), column.reset_index(drop=True)
        levels, codes = _computable(column), self.codes.get(name)
        labels = self.value_labels.get(name, ValueLabels()).by_code
        value_of: dict[Any, Any] = {label: code for code, label in labels.items()}
        if codes is not None:
            level_of = {code: level for level, code in codes.items()}
            values = _computable(self._with_codes(column))
            return Variable(values, levels, value_of | dict(codes), level_of)
        if isinstance(levels.dtype, pd.CategoricalDtype):  # as in R, the level "205" equals 205
            texts = (level for level in levels.cat.categories if isinstance(level, str))
            value_of = {int(text): text for text in texts if text.isascii() and text.isdigit()}
        return Variable(levels, levels, value_of, value_of)

    def _values(self, name: str, rows: pd.DataFrame) -> pd.Series:
        own = self.column(name)
        if name not in rows.columns:
            return own.iloc[np.full(len(rows), own.notna().argmax())].reset_index(drop=True)
        if (
            gaps := missing(values := as_double(rows[name]), f"The new rows' column {name!r}")
        ).any():
            raise FlowcarveError(
                f"{name!r} is missing or infinite at the new row {rows.index[gaps.argmax()]}."
            )
        if self._has_levels(name) or types.is_bool_dtype(own):
            levels = {value: self.level(name, value) for value in values.unique()}
            return pd.Series([levels[value] for value in values], dtype=own.dtype, name=name)
        if name in self.value_labels:
            values = values.astype(object).map(self.value_labels[name].code_of)
        if (numbers := pd.to_numeric(values, errors="coerce")).hasnans:
            raise FlowcarveError(
                f"{name} must be numbers, and not {values[numbers.isna()].iloc[0]!r}."
            )
        return numbers.reset_index(drop=True)


def _computable(column: pd.Series) -> pd.Series:
    """Return numbers in double precision, in which bytes cannot overflow, and text as a factor."""
    column = as_double(column.infer_objects())
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if not types.is_numeric_dtype(column):
        is_text = column.dtype.kind in "OU" and not column.hasnans
        return column.astype(pd.CategoricalDtype(levels_of(column))) if is_text else column
    if types.is_bool_dtype(column):
        return column.astype(bool)
    floats = column.astype(float)
    is_too_large = types.is_integer_dtype(column) and floats.abs().max() >= LARGEST_EXACT
    return column.astype(np.int64) if is_too_large else floats
