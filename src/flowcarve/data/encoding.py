"""A frame's columns as numbers. Text becomes an indicator for each level but the first."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.data.design import Design
from flowcarve.data.limits import check_scale, check_size
from flowcarve.data.text import MISSING, NO_VALUE, disguised, strays
from flowcarve.errors import FlowcarveError

MOST_LEVELS = 100
FEW_LEVELS = 10  # this many dates or doses may be meant as categories


@dataclass(frozen=True)
class TextColumn:
    name: str
    levels: int
    reference: str


@dataclass(frozen=True)
class Term:
    """Columns that belong together. An interaction has several `factors`; other terms have one.

    It `needs` the terms, other than its parents, without which its coding lacks a column.
    """

    name: str
    factors: frozenset[str]
    needs: frozenset[str] = frozenset()

    @classmethod
    def plain(cls, name: object) -> "Term":
        return cls(str(name), frozenset([str(name)]))


@dataclass(frozen=True)
class Encoded:
    """Column j of `matrix` comes from the frame's column `sources[j]`, and is of term `owners[j]`.

    The two are the same, unless the frame was coded beforehand.

    `problems` says why each unusable column is so. One with missing values is still in the matrix,
    with its mean in their place, and `known` has its other rows. The rest are left out.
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
        return Design(self.matrix, self.names, tuple(self.terms[j].name for j in self.owners))

    def clean(self) -> "Encoded":
        for problem in self.problems.values():
            raise FlowcarveError(problem)
        return self


def encode(frame: pd.DataFrame, declared: Collection[str] = ()) -> Encoded:
    """Indicators are named "column[level]". Text in the columns `declared` is levels for sure."""
    usable: dict[int, tuple[pd.Series, list[Any] | None]] = {}
    known, problems, notes, text_columns = {}, {}, [], {}
    for j, (name, column) in enumerate(frame.items()):
        column, what = column.infer_objects(), f"Column {str(name)!r}"
        try:
            if (gaps := missing(column, what)).any():
                known[j], problems[j] = ~gaps, missing_message(column, gaps, what)
            if gaps.all():
                continue
            levels = None
            if not types.is_numeric_dtype(column):
                levels, doubts = _categories(column[~gaps], str(name), name in declared)
                text_columns[j] = TextColumn(str(name), len(levels), str(levels[0]))
                notes += doubts
            else:
                check_scale(np.abs(column.to_numpy(float, na_value=np.nan)[~gaps]).max(), what)
            usable[j] = column, levels
        except FlowcarveError as error:
            problems.setdefault(j, str(error))
    names, sources = [], []
    for j, (column, levels) in usable.items():
        own = [str(column.name)] if levels is None else [f"{column.name}[{v}]" for v in levels[1:]]
        names += own
        sources += [j] * len(own)
    check_size(len(frame), len(names), "X, with its text as indicators," if text_columns else "X")
    blocks = [_block(column, levels, known.get(j)) for j, (column, levels) in usable.items()]
    return Encoded(
        matrix=np.hstack([np.empty((len(frame), 0)), *blocks]),
        names=tuple(names),
        sources=np.array(sources, dtype=int),
        owners=np.array(sources, dtype=int),
        terms={j: Term.plain(name) for j, name in enumerate(frame.columns)},
        text_columns=text_columns,
        known=known,
        problems=problems,
        notes=tuple(notes),
    )


def missing(column: pd.Series, what: str) -> Bools:
    """The rows that are missing, blank or infinite. Refuses a type that has no real values."""
    if column.dtype.kind in "mMc":
        raise FlowcarveError(
            f"{what} holds dates, durations or complex numbers. Make it real numbers."
        )
    if types.is_numeric_dtype(column):
        return np.asarray(~np.isfinite(column.to_numpy(float, na_value=np.nan)))
    return is_empty(column)


def is_empty(column: pd.Series) -> Bools:
    """The rows that have no value, in a column of any type. An infinite one is a value."""
    gaps = column.isna()
    return np.asarray(
        gaps if types.is_numeric_dtype(column) else gaps | column.isin(_blanks(column))
    )


def _blanks(column: pd.Series) -> list[str]:
    try:
        return [v for v in column.unique() if isinstance(v, str) and NO_VALUE.fullmatch(v)]
    except TypeError:  # it holds lists, and is refused for that
        return []


def check_complete(column: pd.Series, what: str) -> None:
    if (gaps := missing(column, what)).any():
        raise FlowcarveError(missing_message(column, gaps, what))


def check_labels(column: pd.Series, what: str) -> None:
    """The same for values that are only compared with each other, and so may be of any type."""
    gaps = (column.isna() | column.isin([np.inf, -np.inf, *_blanks(column)])).to_numpy()
    if gaps.any():
        raise FlowcarveError(missing_message(column, gaps, what))


def missing_message(column: pd.Series, gaps: Bools, what: str) -> str:
    first = column.iloc[gaps.argmax()]
    holds = f", which holds {first!r}" if isinstance(first, str) else ""
    return (
        f"{what} is missing or infinite in {gaps.sum()} rows, first at row "
        f"{column.index[gaps.argmax()]}{holds}. Rows are never dropped silently: drop them, or "
        "fill them in, first. drop_missing=True drops those with a missing value."
    )


def levels_of(column: pd.Series) -> list[Any]:
    """In the categories' own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return sorted(
        column.unique(),
        key=lambda v: (str(v).casefold(), str(v)) if isinstance(v, str) else ("", v),
    )


def _categories(column: pd.Series, name: str, declared: bool) -> tuple[list[Any], list[str]]:
    """The levels, and doubts about them. A column declared categorical is taken at its word."""
    try:
        levels = levels_of(column)
    except TypeError:
        raise FlowcarveError(f"Column {name!r} holds lists, or values of mixed kinds.") from None
    declared = declared or isinstance(column.dtype, pd.CategoricalDtype)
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
            "row is one arm of a trial, make it categorical, with C() or --text."
        )
    doubts = [
        f"In column {name!r}, {stray.rare!r} and {stray.common!r} are different levels. If they "
        "are two spellings of one, correct the data."
        for stray in strays(column.astype(object).value_counts())
    ]
    doubts += [
        f"In column {name!r}, {level!r} was taken as a level. If it means missing, empty its cells."
        for level in levels
        if isinstance(level, str) and MISSING.fullmatch(level)
    ]
    if kind:
        doubts.append(
            f"Column {name!r} seems to hold {kind}, {example}. They were taken as levels."
        )
    return levels, doubts[:5]


def _block(column: pd.Series, levels: list[Any] | None, known: Bools | None) -> Floats:
    if levels is None:
        block = column.to_numpy(float, na_value=np.nan)[:, None]
    else:
        codes = pd.Index(levels, dtype=object).get_indexer(column.to_numpy(object))
        block = codes[:, None] == np.arange(1, len(levels))
    if known is None:
        return np.asarray(block)
    return np.where(known[:, None], block, block[known].mean(axis=0))
