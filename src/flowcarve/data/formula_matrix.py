"""One side of a formula as columns, by formulaic. Its factors are checked before any is coded.

formulaic evaluates the formula's own expressions. A column's name is only ever looked up.
"""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats
from flowcarve.data.encoding import Term, check_labels, levels_of
from flowcarve.data.formula_text import as_python, is_operand
from flowcarve.data.limits import check_size
from flowcarve.errors import FlowcarveError

# Beside formulaic's own. Its exp10 is the tenth power.
FUNCTIONS = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "exp10": lambda x: 10.0**x,
    "offset": np.asarray,
}
LARGEST_EXACT = 2**53  # whole number in a float


@dataclass(frozen=True)
class Matrix:
    """`terms` has an entry for each column. The intercept is not among them."""

    values: Floats
    names: list[str]
    terms: list[Term]
    intercept: bool
    side: str
    spec: Any  # formulaic's, which remembers the levels, knots and so on
    columns: list[int]  # of formulaic's matrix

    def again(self, data: pd.DataFrame) -> Floats:
        """The same columns for other rows."""
        with _explained(self.side):
            data = _all_computable(data, as_python(self.side, data.columns))
            matrix = self.spec.get_model_matrix(data, context=FUNCTIONS)
        return np.asarray(matrix, dtype=float)[:, self.columns]


@dataclass(frozen=True)
class Factor:
    """A categorical one is as wide as its levels less one."""

    width: int
    is_categorical: bool


def evaluate(side: str, data: pd.DataFrame, others: Sequence[str] = ()) -> Matrix:
    """A "." stands for the columns `others`. No row is dropped: a gap is an error, now or later."""
    import formulaic  # only formulas need it

    text = as_python(side, data.columns)
    data = _all_computable(data, text)
    with _explained(side):
        context = {"__formulaic_variables_available__": others}
        formula = formulaic.Formula.from_spec(text, context=context)
        terms = _terms(formula, data)
        matrix = formulaic.model_matrix(formula, data, context=FUNCTIONS, na_action="ignore")
        owners = {j: term for term, own in matrix.model_spec.term_indices.items() for j in own}
        columns = [j for j, term in owners.items() if term.degree]
        values = np.asarray(matrix, dtype=float)[:, columns]
    levels = {v for name in data.select_dtypes("category") for v in data[name].cat.categories}
    return Matrix(
        values=values,
        names=[_plain_name(matrix.columns[j], levels) for j in columns],
        terms=[terms[owners[j]] for j in columns],
        intercept=any(not term.degree for term in formula),
        side=side,
        spec=matrix.model_spec,
        columns=columns,
    )


def _all_computable(data: pd.DataFrame, side: str) -> pd.DataFrame:
    return pd.DataFrame({name: _computable(data[name], side) for name in data}, data.index)


def _computable(column: pd.Series, side: str) -> pd.Series:
    """formulaic computes in a column's own type, in which bytes overflow and True + True is 1."""
    column, name = column.infer_objects(), str(column.name)
    if not types.is_numeric_dtype(column):
        is_text = column.dtype.kind == "O" and not column.hasnans
        return column.astype(pd.CategoricalDtype(levels_of(column))) if is_text else column
    if not column.hasnans and types.is_bool_dtype(column):
        return column.astype(float if is_operand(side, name, "+-*/") else bool)
    floats = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=name)
    is_whole = not column.hasnans and types.is_integer_dtype(column)
    if is_whole and (is_operand(side, name, "&|") or floats.abs().max() >= LARGEST_EXACT):
        return column.astype(np.int64)
    return floats


def _terms(formula: Any, data: pd.DataFrame) -> dict[Any, Term]:
    """Refuses a formula with too many columns.

    A term spans one block of columns for each way of leaving out some of its categorical factors.
    It is coded with only those blocks that no earlier term spans.
    """
    used = {factor for term in formula for factor in term.factors if not _is_literal(factor)}
    factors = {factor.expr: _factor(factor, data) for factor in sorted(used, key=str)}
    spanned_by: dict[frozenset[str], Term] = {}
    terms = {}
    for term in formula:
        names = [factor.expr for factor in term.factors]
        own = frozenset(name for name in names if name in factors)
        choices = [[{name}, set()] if factors[name].is_categorical else [{name}] for name in own]
        blocks = [frozenset().union(*chosen) for chosen in itertools.product(*choices)]
        earlier = (spanned_by[block] for block in blocks if block in spanned_by)
        needs = frozenset(other.name for other in earlier if not other.factors < own)
        terms[term] = Term(":".join(names), own, needs)
        spanned_by = dict.fromkeys(blocks, terms[term]) | spanned_by
    width = sum(math.prod(factors[name].width for name in block) for block in spanned_by if block)
    check_size(len(data), width, "X, as the formula codes it,")
    return terms


def _is_literal(factor: Any) -> bool:
    return bool(factor.eval_method.value == "literal")


def _factor(factor: Any, data: pd.DataFrame) -> Factor:
    """Refuses a gap in a categorical one, which formulaic would code as the reference level."""
    from formulaic import ModelSpec
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    if factor.eval_method.value == "lookup":
        if factor.expr not in data:
            raise NameError(f"{factor.expr!r} is not a column of the data.")
        values = data[factor.expr]
    else:
        names = {**TRANSFORMS, **FUNCTIONS, **dict(data.items())}
        values = stateful_eval(factor.expr, names, {}, {}, ModelSpec(formula=[]))
    metadata = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):  # a basis
        return Factor(sum(not str(key).startswith("__") for key in values), False)
    if np.ndim(values) != 1:
        return Factor(math.prod(np.shape(values)[1:]), False)
    column = pd.Series(np.asarray(values), data.index)
    is_declared = metadata is not None and metadata.kind.value == "categorical"
    if not is_declared and types.is_numeric_dtype(getattr(values, "dtype", column.dtype)):
        return Factor(1, False)
    check_labels(column, factor.expr)
    return Factor(column.nunique() - 1, True)


@contextmanager
def _explained(side: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # an expression can raise anything
        reason = re.sub(r"\x1b\[[\d;]*m", "", " ".join(str(error).split()))
        raise FlowcarveError(f"The formula cannot be evaluated at {side!r}: {reason}") from error


def _plain_name(name: str, levels: set[Any]) -> str:
    """A name such as "site[T.2.0]" becomes "site[2]", unless "2.0" is one of the text `levels`."""
    return re.sub(
        r"(\[(?:[A-Z]\.)?)(-?\d+)\.0\]",
        lambda found: found[0] if f"{found[2]}.0" in levels else f"{found[1]}{found[2]}]",
        name.replace("[T.", "["),
    )
