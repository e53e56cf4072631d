"""The user's own predictors, as they were before encoding, and the encoding of new rows.

Predictions and comparisons are asked for in the user's own columns and levels. `Predictors` looks
those up, and turns new rows into the columns of the fitted design. A variable is one of the user's
columns, or a factor that a formula derived from them.

A labelled column comes from Stata, SPSS or SAS. It holds codes, such as 1, and its value labels say
what they mean, such as "male". `ValueLabels.are_levels` decides whether it is a factor or a
quantity.
"""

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

CHECKED_ROWS = 200  # this many rows of the data are encoded again beside new ones, as a check
LARGEST_EXACT = 2**53  # a float holds every whole number up to this
NOT_BY_ROW = (
    "{} depends on all the rows together, so it cannot be found for new ones. In the formula, use "
    "center() or scale(), or write the numbers out."
)


@dataclass(frozen=True, eq=False)
class Predictors:
    """A table of the user's columns, which can encode new rows as its own were encoded.

    Attributes:
        table: The columns. A labelled column holds its labels if it is a factor, and otherwise its
            codes.
        codes: For each labelled column that is a factor, the code of each level.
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
        """Return the predictors of a table in which each labelled column holds its codes."""
        table = table.copy(deep=False)
        codes = {}
        for label in table.columns:
            labels = value_labels.get(str(label))
            if labels and labels.are_levels(table[label]):
                table[label], codes[str(label)] = labels.as_levels(table[label])
        table.columns = table.columns.map(str)
        return cls(table, codes, value_labels)

    def take(self, rows: Ints) -> "Predictors":
        """Return the predictors in the rows at these positions."""
        derived = {name: column.iloc[rows] for name, column in self.derived.items()}
        return replace(self, table=self.table.iloc[rows], derived=derived)

    def column(self, name: Any) -> pd.Series:
        """Return one of the user's columns."""
        if str(name) not in self.table.columns:
            listed = ", ".join(self.table.columns[:20])
            if self.table.shape[1] > 20:
                listed += ", ..."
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
        matching = (term.name for term in self.formula.terms if term.factors == names)
        return next(matching, ":".join(factor.name for factor in factors))

    def variables_in(self, term: Term) -> list[str]:
        """Return the names by which `variable` finds the factors of a term."""
        if not self.formula:
            return list(term.predictors)
        names: list[str] = []
        for factor in self.formula.model.factors:
            if factor.name in term.factors:
                names.extend([factor.name] if factor.name in self.derived else factor.columns)
        return names

    def numbers(self, name: str) -> pd.Series:
        """Return a variable, with a labelled column's codes in place of its labels."""
        return self._with_codes(self.variable(name))

    def is_factor(self, name: str) -> bool:
        """Return whether a column is a factor, and not a quantity. Two values make a factor."""
        column = self.column(name)
        return self._has_levels(name) or column.nunique() <= 2

    def levels(self, name: str) -> list[Any]:
        """Return the levels of a variable, in order."""
        return levels_of(self.variable(name).dropna())

    def level(self, name: str, value: Any) -> Any:
        """Return the level that `value` is or spells, or whose code or label it is."""
        levels = self.levels(name)
        codes = self.codes.get(name, {})
        code = self.value_labels.get(name, ValueLabels()).code_of(value)
        level_codes = [codes.get(level, level) for level in levels]
        # Look among the levels themselves first, and then among their codes.
        for wanted, spellings in ((value, levels), (code, level_codes)):
            for level, spelling in zip(levels, spellings, strict=True):
                if spelling == wanted or _are_spelt_alike(wanted, spelling):
                    return level
        listed = ", ".join(map(spelt, levels[:20]))
        if len(levels) > 20:
            listed += ", ..."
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
        """Return new rows as a frame. They may lack some predictors, and have other columns.

        `rows` may be a frame, a dict, a series, a list of dicts or an array. `what` names it in a
        message.
        """
        rows = to_pandas(rows)
        if isinstance(rows, Mapping | pd.Series):
            is_one_row = not any(map(np.ndim, dict(rows).values()))
            try:
                rows = pd.DataFrame([dict(rows)] if is_one_row else dict(rows))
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
        whole = pd.DataFrame({name: self._new_values(name, rows) for name in self.table.columns})
        if self.formula is None:
            columns: dict[str, Any] = {}
            for name, values in whole.items():
                levels = [] if types.is_numeric_dtype(values) else self.levels(name)
                if levels:
                    columns |= {f"{name}[{level}]": values == level for level in levels}
                else:
                    columns[name] = values
            matrix = np.column_stack([np.asarray(columns[name], float) for name in like.names])
            return matrix, np.zeros(len(rows))
        matrix = self.formula.encode(self.variables(whole), len(whole))
        offset = self.formula.offset(self.variables(whole), len(whole))
        self._check_row_by_row(whole, matrix, like)
        is_finite = np.isfinite(matrix).all(axis=1) & np.isfinite(offset)
        if not is_finite.all():
            row = rows.index[is_finite.argmin()]
            raise FlowcarveError(f"The formula has no finite value at the new row {row}.")
        return matrix, offset

    def _check_row_by_row(self, rows: pd.DataFrame, matrix: Floats, like: Design) -> None:
        """Refuse a term, such as a rank, whose value in a row depends on the rows beside it.

        `matrix` is the encoding of the new `rows` alone. It must not change when they are encoded
        together with some of the table's rows, and nor must the encoding of those.
        """
        assert self.formula
        old = self.table.iloc[:CHECKED_ROWS].apply(as_double)
        both = pd.concat([old, rows], ignore_index=True)
        together = self.formula.encode(self.variables(both), len(both))
        apart = np.vstack([like.matrix[: len(old)], matrix])
        differs = (np.abs(together - apart) > 1e-9 * np.abs(like.matrix).max(axis=0)).any(axis=0)
        if differs.any():
            raise FlowcarveError(NOT_BY_ROW.format(like.terms[differs.argmax()]))

    def _has_levels(self, name: str) -> bool:
        """Return whether a column is not numeric, or is put in C() by the formula."""
        is_declared = bool(self.formula and name in self.formula.model.factor_columns)
        return is_declared or not types.is_numeric_dtype(self.column(name))

    def _with_codes(self, column: pd.Series) -> pd.Series:
        """Return a column with its codes in place of its labels, if it has any."""
        codes = self.codes.get(str(column.name))
        return column if codes is None else column.astype(object).map(codes).infer_objects()

    def _variable(self, column: pd.Series) -> Variable:
        """Return a column as an expression sees it, with the other spellings of its values.

        A `Variable` takes the column for calculations, the column as levels, and then a map from
        other spellings to each of those. So `sex == "male"` and `sex == 1` can mean the same.
        """
        name = str(column.name)
        column = column.reset_index(drop=True)
        levels = _computable(column)
        codes = self.codes.get(name)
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

    def _new_values(self, name: str, rows: pd.DataFrame) -> pd.Series:
        """Return one predictor's checked values at new rows, in the form of the table's column.

        If the rows lack that predictor, they all get the first value that the table has.
        """
        original = self.column(name)
        if name not in rows.columns:
            return original.iloc[np.full(len(rows), original.notna().argmax())].reset_index(
                drop=True
            )
        values = as_double(rows[name])
        is_missing = missing(values, f"The new rows' column {name!r}")
        if is_missing.any():
            raise FlowcarveError(
                f"{name!r} is missing or infinite at the new row {rows.index[is_missing.argmax()]}."
            )
        if self._has_levels(name) or types.is_bool_dtype(original):
            levels = {value: self.level(name, value) for value in values.unique()}
            return pd.Series([levels[value] for value in values], dtype=original.dtype, name=name)
        if name in self.value_labels:
            values = values.astype(object).map(self.value_labels[name].code_of)
        numbers = pd.to_numeric(values, errors="coerce")
        if numbers.hasnans:
            raise FlowcarveError(
                f"{name} must be numbers, and not {values[numbers.isna()].iloc[0]!r}."
            )
        return numbers.reset_index(drop=True)


def _are_spelt_alike(a: Any, b: Any) -> bool:
    """Return whether two values can be written as the same text, as 2.0 and "2" can."""
    return bool({str(a), spelt(a)} & {str(b), spelt(b)})


def _computable(column: pd.Series) -> pd.Series:
    """Return a column in a type that is safe to calculate with.

    Text becomes a factor. Numbers become doubles, so that small integer types cannot overflow,
    unless they are integers too large for a double to hold exactly.
    """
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
