"""The encoding of a frame's columns as a matrix of numbers.

A numeric column stays as it is. A text column becomes an indicator for each of its levels but the
first, which is the reference. The columns that come from one predictor form a term.

A column that cannot be used does not stop the encoding. Its problem is recorded, and the caller
decides whether to raise it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import stored
from flowcarve.data.design import Design
from flowcarve.data.frames import row_name
from flowcarve.data.limits import WIDEST, check_scale, check_size
from flowcarve.data.text import DECLINED, MISSING, NO_VALUE, disguised, says, strays

MOST_LEVELS = 100  # of one text column
FEW_LEVELS = 10  # this many dates or doses may be meant as categories
IMPUTE = (
    "Drop the rows that have one with drop_missing=True (--drop-missing). Or keep them with "
    'impute=20 (--impute 20), which takes a selector such as "stepwise" or "lasso-ic".'
)
NOT_IMPUTED = (
    "This column cannot be imputed. Fill it in, or drop those rows with drop_missing=True "
    "(--drop-missing)."
)


@stored("TextColumn")
@dataclass(frozen=True)
class TextColumn:
    """A text column that became indicators: its name, number of levels and reference level."""

    name: str
    levels: int
    reference: str


@dataclass(frozen=True)
class Term:
    """Columns of the matrix that belong together, such as the indicators of one factor.

    Attributes:
        name: The term's name, such as "age" or "age:sex".
        factors: The names of its factors. An interaction has several, and other terms have one.
        needs: The names of other terms that a model must have for this one's coding to be complete.
            Its parents, as "age" and "sex" are of "age:sex", are not listed.
        predictors: The user's columns that it is made from.
    """

    name: str
    factors: frozenset[str]
    needs: frozenset[str] = frozenset()
    predictors: tuple[str, ...] = ()

    @classmethod
    def plain(cls, name: object) -> "Term":
        """Return the term that is just the predictor of this name."""
        return cls(str(name), frozenset([str(name)]), predictors=(str(name),))


@dataclass(frozen=True)
class Encoded:
    """A frame as a matrix of numbers, with the origin of each column and any problems.

    An unusable column is left out of the matrix, unless its only problem is some missing values.
    Then it stays, with its mean in their place.

    Suppose that the frame has age, and a site with the levels a, b and c. The matrix then has age,
    site[b] and site[c], and both `sources` and `owners` are [0, 1, 1]. If the matrix itself serves
    as the frame, as after `of_matrix`, `sources` is [0, 1, 2] and `owners` is still [0, 1, 1].

    Attributes:
        matrix: The numbers, with a row for each row of the frame.
        names: The name of each column of the matrix.
        sources: For each column of the matrix, the position of the frame's column that it comes
            from.
        owners: For each column of the matrix, the key of its term in `terms`.
        terms: Each term, by its key.
        text_columns: A description of each text column, by its position in the frame.
        known: For each column of the frame with missing values, a mask of the rows that have a
            value.
        problems: For each unusable column of the frame, a message that says why.
        notes: What the user should know about doubtful levels.
    """

    matrix: Floats
    names: tuple[str, ...]
    sources: Ints
    owners: Ints
    terms: dict[int, Term]
    text_columns: dict[int, TextColumn]
    known: dict[int, Bools]
    problems: dict[int, str]
    notes: tuple[str, ...]

    @property
    def design(self) -> Design:
        """Return the matrix as a `Design`, with the name and the term of each column."""
        return Design(self.matrix, self.names, tuple(self.terms[j].name for j in self.owners))

    def clean(self) -> "Encoded":
        """Return this encoding if every column is usable, and otherwise raise the first problem."""
        if self.problems:
            raise FlowcarveError(next(iter(self.problems.values())))
        return self

    @classmethod
    def of_matrix(cls, matrix: Floats, names: Sequence[str], terms: Sequence[Term]) -> "Encoded":
        """Return the encoding of columns that are numbers already, given the term of each."""
        first: dict[Term, int] = {}  # a term is numbered by its first column
        owners = np.array([first.setdefault(term, j) for j, term in enumerate(terms)], dtype=int)
        by_owner = {owner: term for term, owner in first.items()}
        return cls(matrix, tuple(names), np.arange(len(names)), owners, by_owner, {}, {}, {}, ())

    def as_own_frame(self) -> "Encoded":
        """Return the same encoding, for a selector that gets the matrix in place of the frame."""
        for source, problem in self.problems.items():
            # Only a column that is in the matrix despite some missing values may have a problem.
            if source not in self.known or source not in self.sources:
                raise FlowcarveError(problem)
        of_matrix = Encoded.of_matrix(self.matrix, self.names, [self.terms[j] for j in self.owners])
        # Pairs of a column of the matrix and the frame's column, with gaps, that it comes from.
        incomplete = [(j, source) for j, source in enumerate(self.sources) if source in self.known]
        return replace(
            of_matrix,
            text_columns=self.text_columns,
            known={j: self.known[source] for j, source in incomplete},
            problems={j: self.problems[source] for j, source in incomplete},
            notes=self.notes,
        )

    def frame(self, index: pd.Index) -> pd.DataFrame:
        """Return the matrix with its names, and with its missing values back in place."""
        matrix = self.matrix.copy()
        for source, known in self.known.items():
            matrix[np.ix_(~known, self.sources == source)] = np.nan
        return pd.DataFrame(matrix, index, list(self.names), copy=False)


def encode(frame: pd.DataFrame) -> Encoded:
    """Return the frame as numbers. Indicators are named "column[level]"."""
    plain = _plain_columns(frame)
    # By position in the frame, each other usable column with its levels, or None if it is numeric.
    usable: dict[int, tuple[pd.Series, list[Any] | None]] = {}
    known: dict[int, Bools] = {}
    problems: dict[int, str] = {}
    notes: list[str] = []
    text_columns: dict[int, TextColumn] = {}
    for j, name in enumerate(frame.columns):
        if j in plain:
            continue
        column = frame.iloc[:, j].infer_objects()
        what = f"Column {str(name)!r}"
        try:
            is_missing = missing(column, what)
            if is_missing.any():
                known[j] = ~is_missing
                problems[j] = missing_message(column, is_missing, what)
            if is_missing.all():
                continue
            levels = None
            if not types.is_numeric_dtype(column):
                levels, doubts = checked_levels(column[~is_missing])
                text_columns[j] = TextColumn(str(name), len(levels), str(levels[0]))
                notes += doubts
            else:
                present = column.to_numpy(float, na_value=np.nan)[~is_missing]
                check_scale(np.abs(present).max(), what)
            usable[j] = column, levels
        except FlowcarveError as error:
            problems.setdefault(j, str(error))
    names = []
    sources = []
    for j, name in enumerate(frame.columns):
        if j not in plain and j not in usable:
            continue
        levels = usable[j][1] if j in usable else None
        new_names = [str(name)] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        names += new_names
        sources += [j] * len(new_names)
    check_size(len(frame), len(names), "X, with its text as indicators," if text_columns else "X")
    blocks = plain | {j: _encode_column(*usable[j], known.get(j)) for j in usable}
    return Encoded(
        matrix=np.hstack([np.empty((len(frame), 0)), *(blocks[j] for j in sorted(blocks))]),
        names=tuple(names),
        sources=np.array(sources, dtype=int),
        owners=np.array(sources, dtype=int),
        terms={j: Term.plain(name) for j, name in enumerate(frame.columns)},
        text_columns=text_columns,
        known=known,
        problems=problems,
        notes=tuple(notes),
    )


def _plain_columns(frame: pd.DataFrame) -> dict[int, Floats]:
    """Return, by position, the columns of numbers that have no problem, each as a matrix.

    They are checked all at once, since thousands of columns would be slow to take one by one.
    """
    is_number = [isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes]
    positions = np.flatnonzero(is_number)
    numbers = (frame if all(is_number) else frame.iloc[:, positions]).to_numpy(float)
    sizes = np.maximum(numbers.max(axis=0, initial=0), -numbers.min(axis=0, initial=0))
    is_plain = (sizes >= 1 / WIDEST) & (sizes <= WIDEST)  # which NaN is not
    return {int(positions[k]): numbers[:, k, None] for k in np.flatnonzero(is_plain)}


def missing(column: pd.Series, what: str) -> Bools:
    """Return a mask of the rows that are missing, blank or infinite.

    Refuses dates, durations and complex numbers. `what` names the column in the message.
    """
    if column.dtype.kind in "mMc":
        raise FlowcarveError(
            f"{what} holds dates, durations or complex numbers. Make it real numbers."
        )
    if types.is_numeric_dtype(column):
        return np.asarray(~np.isfinite(column.to_numpy(float, na_value=np.nan)))
    return is_empty(column)


def is_empty(column: pd.Series) -> Bools:
    """Return a mask of the rows with no value, in a column of any type. Infinity is a value."""
    is_missing = column.isna()
    if types.is_numeric_dtype(column):
        return np.asarray(is_missing)
    return np.asarray(is_missing | column.isin(_blanks(column)))


def _blanks(column: pd.Series) -> list[str]:
    """Return the column's texts that are blank, or are a spreadsheet's error."""
    try:
        return [v for v in column.unique() if isinstance(v, str) and NO_VALUE.fullmatch(v)]
    except TypeError:  # it holds lists, and is refused for that
        return []


def check_complete(column: pd.Series, what: str) -> None:
    """Refuse a column that has a missing, blank or infinite value."""
    is_missing = missing(column, what)
    if is_missing.any():
        raise FlowcarveError(missing_message(column, is_missing, what))


def check_labels(column: pd.Series, what: str, remedy: str = IMPUTE) -> None:
    """Refuse a missing, blank or infinite value in a column of labels.

    Labels are only compared with each other, so they may be of any type.
    """
    is_missing = missing(column, what) if column.dtype.kind in "fiub" else is_empty(column)
    if column.dtype == object:
        is_missing = is_missing | column.isin([np.inf, -np.inf]).to_numpy()
    if is_missing.any():
        raise FlowcarveError(missing_message(column, is_missing, what, remedy))


def missing_message(column: pd.Series, gaps: Bools, what: str, remedy: str = IMPUTE) -> str:
    """Return the message for a column whose values are missing in the rows of the mask `gaps`."""
    first = column.iloc[gaps.argmax()]
    holds = f", which holds {first!r}" if isinstance(first, str) else ""
    if isinstance(first, float) and np.isinf(first):
        remedy = "Correct the infinite values, or make them missing."
    plural = "s" if gaps.sum() > 1 else ""
    return (
        f"{what} is missing or infinite in {gaps.sum()} row{plural}, first at "
        f"{row_name(column.index, gaps.argmax())}{holds}. Rows are never dropped silently. {remedy}"
    )


def levels_of(column: pd.Series) -> list[Any]:
    """Return the levels that occur in a column: in the categories' own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return sorted(
        column.unique(),
        key=lambda v: (str(v).casefold(), str(v)) if isinstance(v, str) else ("", v),
    )


def checked_levels(column: pd.Series, declared: bool = False) -> tuple[list[Any], list[str]]:
    """Return the levels of a text column, and notes on any that are doubtful.

    Refuses dates, numbers and identifiers, unless the column is categorical or `declared` a factor.
    """
    name = str(column.name)
    try:
        levels = levels_of(column)
    except TypeError:
        raise FlowcarveError(f"Column {name!r} holds lists, or values of mixed kinds.") from None
    declared = declared or isinstance(column.dtype, pd.CategoricalDtype)
    # What the text really seems to be, such as "dates or times", or None for plain categories.
    kind = None if declared else disguised(levels)
    example = f"such as {str(levels[-1])!r}"
    if kind and len(levels) > FEW_LEVELS:
        raise FlowcarveError(
            f"Column {name!r} holds {kind}, {example}. Make it plain numbers, or leave it out. If "
            f"its {len(levels)} values are categories, make it categorical, with C() or --text."
        )
    if len(levels) > MOST_LEVELS or (len(levels) == len(column) and not declared):
        raise FlowcarveError(
            f"The text column {name!r} has {len(levels)} different values, {example}, like an "
            "identifier or a date. Leave it out of the predictors, or make it numeric. If each "
            "row is a level of its own, make it categorical, with C() or --text."
        )
    doubts = [
        f"In column {name!r}, {stray.rare!r} and {stray.common!r} are different levels. If they "
        "are two spellings of one, correct the data."
        for stray in strays(column.astype(object).value_counts())
    ]
    doubts += [
        f"In column {name!r}, {level!r} was taken as a level. If it means missing, list it in "
        "missing_values."
        for level in levels
        if isinstance(level, str) and (MISSING.fullmatch(level) or says(level, DECLINED))
    ]
    if kind:
        doubts.append(
            f"Column {name!r} seems to hold {kind}, {example}. They were taken as levels."
        )
    return levels, doubts[:5]


def _encode_column(column: pd.Series, levels: list[Any] | None, known: Bools | None) -> Floats:
    """Return the matrix's columns for one column of the frame: its numbers, or its indicators.

    The rows that are not `known` get the mean of those that are.
    """
    if levels is None:
        block = column.to_numpy(float, na_value=np.nan)[:, None]
    else:
        codes = pd.Index(levels, dtype=object).get_indexer(column.to_numpy(object))
        block = codes[:, None] == np.arange(1, len(levels))
    if known is None:
        return np.asarray(block)
    return np.where(known[:, None], block, block[known].mean(axis=0))
