"""The design matrix of a formula: its terms as columns of numbers.

A term is a product of factors, and each factor is one expression. The factors are evaluated and
checked here, and then formulaic codes them. The encoder that results gives the same columns for new
rows.

A factor may be numeric or categorical. A margin of an interaction is the term that remains when
some of its categorical factors are left out. So x:C(site) has the margin x. How an interaction is
coded depends on which of its margins the model already spans. Beside x, that interaction has no
column for the base site, and without x it has one for every site.

A `Variable` is one of the user's columns, as an expression sees it. `Learned` holds what an
expression took from the fitted data, such as a spline's knots, so that new rows use the same.
"""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.encoding import Term, check_complete, check_labels
from flowcarve.data.expressions import Expression, Learned, Variable
from flowcarve.data.formula import ModelTerms
from flowcarve.data.limits import check_scale, check_size

Variables = Mapping[str, Variable]
Factors = tuple[Expression, ...]  # of one term


@dataclass(frozen=True)
class Factor:
    """The values of one expression.

    Attributes:
        values: The values as formulaic takes them.
        column: The same values as a plain series, or None if they have several columns.
        width: The number of columns. For a categorical factor, it is the number of levels less one.
        is_categorical: Whether the values are levels.
    """

    values: Any
    column: pd.Series | None
    width: int
    is_categorical: bool


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    """Finds a formula's columns for any rows, by the levels, knots and medians of the fitted data.

    Attributes:
        model: The formula's terms.
        names: The name of each column. The intercept is not among them.
        terms: The term of each column.
        fitted: What each factor and offset learnt from the fitted data.
        spec: formulaic's specification of the model, which remembers the levels.
        columns: The positions of these columns in formulaic's matrix.
    """

    model: ModelTerms
    names: list[str]
    terms: list[Term]
    fitted: dict[Expression, Learned]
    spec: Any
    columns: list[int]

    def encode(self, variables: Variables, rows: int) -> Floats:
        """Return the formula's matrix for these variables, which have this many rows."""
        values = {
            factor.name: evaluate(factor, variables, self.fitted[factor])
            for factor in self.model.factors
        }
        with _explain_errors("the new rows"):
            matrix = self.spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
        return np.asarray(matrix, dtype=float)[:, self.columns]

    def offset(self, variables: Variables, rows: int) -> Floats:
        """Return the sum of the formula's offsets, which is 0 if it has none."""
        parts = (
            numbers_of(offset, variables, self.fitted[offset]) for offset in self.model.offsets
        )
        return sum(parts, np.zeros(rows))


def fit_formula(
    model: ModelTerms, variables: Variables, index: pd.Index, groups: Sequence[Ints]
) -> tuple[FormulaEncoder, Floats, dict[Expression, pd.Series]]:
    """Return the encoder, the matrix of these rows, and the values of each one-column factor.

    Each of the `groups` labels the rows by an absorbed factor or by their strata. The margins that
    they span are coded with the terms, and their columns are then dropped, as the intercept's is.
    """
    import formulaic  # only formulas need it
    from formulaic.parser import types as parsed

    fitted = {expression: Learned() for expression in (*model.factors, *model.offsets)}
    factors = {
        expression: _evaluate_factor(expression, variables, fitted[expression], index)
        for expression in model.factors
    }
    margins, needs = _absorbed_margins(model, factors, groups)
    intercept: list[Factors] = [()] if model.intercept else []  # the term that has no factors
    in_order = sorted([*intercept, *margins, *model.terms], key=len)
    terms = _describe_terms(in_order, factors, needs, len(index))
    # Each term in formulaic's own form, in which a factor is only a name to look up in `values`.
    by_parsed_term = {
        parsed.Term(
            [parsed.Factor(expression.name, eval_method="lookup") for expression in term]
            or [parsed.Factor("1", eval_method="literal")]
        ): term
        for term in in_order
    }
    values = {expression.name: factor.values for expression, factor in factors.items()}
    with _explain_errors("its terms"):
        empty = pd.DataFrame(index=range(len(index)))
        formula = formulaic.Formula.from_spec(list(by_parsed_term))
        matrix = formula.get_model_matrix(empty, context=values, na_action="ignore")
        # The term of each column of formulaic's matrix.
        owners = {
            j: by_parsed_term[term]
            for term, places in matrix.model_spec.term_indices.items()
            for j in places
        }
        columns = [j for j, term in owners.items() if term and term not in margins]
        numbers = np.asarray(matrix, dtype=float)[:, columns]
    single_columns = {
        expression: f.column for expression, f in factors.items() if f.column is not None
    }
    texts = {
        level
        for series in single_columns.values()
        if series.dtype.kind == "O"
        for level in series.unique()
    }
    names = [_plain_name(matrix.columns[j], texts) for j in columns]
    _check_numbers(numbers, names, index)
    column_terms = [terms[owners[j]] for j in columns]
    encoder = FormulaEncoder(model, names, column_terms, fitted, matrix.model_spec, columns)
    return encoder, numbers, single_columns


def evaluate(expression: Expression, variables: Variables, fitted: Learned) -> Any:
    """Return an expression's values. A failure becomes an error that names the expression."""
    with _explain_errors(repr(expression.name)):
        return expression.evaluate(variables, fitted)


def numbers_of(expression: Expression, variables: Variables, fitted: Learned) -> Floats:
    """Return the values of a response or an offset, which must be one column of numbers."""
    values = np.asarray(evaluate(expression, variables, fitted))
    rows = len(next(iter(variables.values())).values)
    if values.dtype.kind not in "biuf" or values.shape not in ((), (rows,), (rows, 1)):
        raise FlowcarveError(f"{expression.name} must be one column of numbers.")
    return np.broadcast_to(values.ravel(), rows).astype(float)


def _evaluate_factor(
    expression: Expression, variables: Variables, fitted: Learned, index: pd.Index
) -> Factor:
    """Return an expression's values as a `Factor`.

    Refuses a missing value in a categorical factor, which formulaic would code as the reference.
    """
    values = evaluate(expression, variables, fitted)
    metadata = getattr(values, "__formulaic_metadata__", None)
    # formulaic wraps the result of a call such as C(), to attach its metadata.
    plain = getattr(values, "__wrapped__", values)
    if isinstance(plain, dict):  # a basis, such as a spline's
        width = sum(not str(key).startswith("__") for key in plain)
        return Factor(values, None, width, False)
    if np.shape(plain)[:1] != (len(index),):
        raise FlowcarveError(f"In the formula, {expression.name} must have a value for each row.")
    if np.ndim(plain) != 1:
        return Factor(values, None, math.prod(np.shape(plain)[1:]), False)
    column = pd.Series(plain).set_axis(index).rename(expression.name)
    is_declared = metadata is not None and metadata.kind.value == "categorical"
    if not is_declared and types.is_numeric_dtype(column):
        return Factor(values, column, 1, False)
    check_labels(column, expression.name)
    return Factor(values, column, column.nunique() - 1, True)


def _absorbed_margins(
    model: ModelTerms, factors: Mapping[Expression, Factor], groups: Sequence[Ints]
) -> tuple[list[Factors], dict[Factors, set[str]]]:
    """Return the margins of interactions that fixed effects stand in for, though no term has them.

    In `treated:C(year) | firm`, the firms' effects span `treated`. So the interaction is coded as
    if `treated` were a term, and lacks its base year. A factor among the terms, such as `C(firm)`,
    does the same for an interaction that names its base level, as `C(year, contr.treatment(2004))`
    does. The second value gives, for each such interaction, the names of the terms that span its
    margins. Its coding is complete only in a model that has them.
    """
    present = {frozenset(term) for term in model.terms}
    effects = [
        term[0] for term in model.terms if len(term) == 1 and factors[term[0]].is_categorical
    ]
    margins: dict[frozenset[Expression], Factors] = {}
    needs: dict[Factors, set[str]] = {}
    interactions = [term for term in model.terms if len(term) > 1]
    for term in interactions:
        has_base = any(factor.function == "C" and len(factor.arguments()) > 1 for factor in term)
        for block in _blocks(term, factors):
            if not block or block in present or any(factors[f].column is None for f in block):
                continue
            values = pd.concat([factors[factor].column for factor in block], axis=1)
            spanning = [
                effect.name
                for effect in effects
                if has_base and _is_constant_within(values, np.asarray(factors[effect].column))
            ]
            # The groups' effects are in every model, so a margin that they span needs no term.
            if any(_is_constant_within(values, labels) for labels in groups):
                spanning = []
            elif not spanning:
                continue
            margins.setdefault(block, tuple(factor for factor in term if factor in block))
            needs.setdefault(term, set()).update(spanning[:1])
    return list(margins.values()), needs


def _is_constant_within(values: pd.DataFrame, labels: np.ndarray) -> bool:
    """Return whether each column has just one value within each group of these labels."""
    return bool((values.groupby(labels).nunique() == 1).all(axis=None))


def _blocks(term: Factors, factors: Mapping[Expression, Factor]) -> list[frozenset[Expression]]:
    """Return the term's factors once for each way of leaving out some of the categorical ones.

    For x:C(a), these are {x, C(a)} and {x}. Each stands for a block of columns, which has the
    product of its factors' widths.
    """
    choices = [
        [{factor}, set()] if factors[factor].is_categorical else [{factor}] for factor in term
    ]
    return [frozenset().union(*chosen) for chosen in itertools.product(*choices)]


def _describe_terms(
    in_order: list[Factors],
    factors: Mapping[Expression, Factor],
    needs: Mapping[Factors, set[str]],
    rows: int,
) -> dict[Factors, Term]:
    """Return the description of each term. Refuses a formula with too many columns.

    A term spans one block of columns for each of its `_blocks`. It is coded with only those that
    no earlier term spans. It therefore `needs` any such earlier term that is not made of its own
    factors. In a:b + a:c, all categorical, a:b spans the block of a, so a:c needs a:b.
    """
    spanned_by: dict[frozenset[Expression], Term] = {}
    terms = {}
    for term_factors in in_order:
        names = [factor.name for factor in term_factors]
        predictors = tuple(
            dict.fromkeys(name for factor in term_factors for name in factor.columns)
        )
        term = Term(":".join(names), frozenset(names), predictors=predictors)
        earlier = (
            spanned_by[block] for block in _blocks(term_factors, factors) if block in spanned_by
        )
        standing_in = {other.name for other in earlier if not other.factors < term.factors}
        terms[term_factors] = replace(
            term, needs=frozenset(standing_in | needs.get(term_factors, set()))
        )
        for block in _blocks(term_factors, factors):
            spanned_by.setdefault(block, terms[term_factors])
    width = sum(
        math.prod(factors[factor].width for factor in block) for block in spanned_by if block
    )
    check_size(rows, width, "X, as the formula codes it,")
    return terms


def _check_numbers(matrix: Floats, names: list[str], index: pd.Index) -> None:
    """Refuse a column that has a missing or infinite value, or is of an extreme size."""
    for name, values in zip(names, matrix.T, strict=True):
        if not np.isfinite(values).all():
            check_complete(pd.Series(values, index), f"Column {name!r}")
        check_scale(np.abs(values).max(), f"Column {name!r}")


@contextmanager
def _explain_errors(where: str) -> Iterator[None]:
    """Turn a failure within this block into a `FlowcarveError` that says `where` it happened."""
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FlowcarveError, MemoryError):
        raise
    except Exception as error:  # an expression can raise anything
        one_line = " ".join(str(error).split())
        reason = re.sub(r"\x1b\[[\d;]*m", "", one_line)  # without a terminal's colour codes
        raise FlowcarveError(f"The formula cannot be evaluated at {where}: {reason}") from error


def _plain_name(name: str, levels: set[Any]) -> str:
    """Return formulaic's name for a column in a plainer form: "site[T.2.0]" becomes "site[2]".

    The ".0" stays if "2.0" is one of the text `levels`.
    """
    return re.sub(
        r"(\[(?:[A-Z]\.)?)(-?\d+)\.0\]",
        lambda match: match[0] if f"{match[2]}.0" in levels else f"{match[1]}{match[2]}]",
        name.replace("[T.", "["),
    )
