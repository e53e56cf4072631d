"""The columns of a table file that an analysis uses: X, y, and those of its design."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.data.dataset import Coded
from flowcarve.data.formula import Built, Formula
from flowcarve.data.formula_text import made_factors
from flowcarve.data.frequencies import repeated_rows
from flowcarve.data.labels import ONE_WAY, combined, names_in
from flowcarve.data.limits import check_size
from flowcarve.data.response import as_truth
from flowcarve.errors import FlowcarveError
from flowcarve.io.columns import Roles, present, typed, written
from flowcarve.io.incomplete import complete_rows
from flowcarve.io.tables import find_name, read_cells

ROW_NAMES = ("", "Unnamed: 0", "rownames", "...1")
NOT_UTF8 = (
    "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
)


@dataclass(frozen=True)
class Named:
    """The columns that the user named for each part, as typed."""

    keep: Sequence[str] = ()
    text: Sequence[str] = ()  # taken as written
    event: str | None = None
    entry: str | None = None
    trials: str | None = None
    offset: str | None = None
    exposure: str | None = None
    weights: str | None = None
    frequency_weights: str | None = None
    clusters: str | None = None
    strata: Sequence[str] = ()
    absorb: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.offset and self.exposure:
            raise FlowcarveError("Give offset or exposure, and not both.")
        if self.trials and (self.event or self.entry):
            raise FlowcarveError("trials cannot be combined with event or entry.")
        if self.entry and not self.event:
            raise FlowcarveError("entry is for survival times: give event too.")


@dataclass(frozen=True)
class FileData:
    """The notes of `X` say what was done to the file. `options` are for `infer`."""

    X: Coded
    y: pd.Series | pd.DataFrame
    options: dict[str, Any]
    intercept: bool = True  # a formula may leave it out


@dataclass(frozen=True)
class FileParts:
    """The file's own names of the columns that play each part."""

    left: list[str]  # of the response
    names: list[str]  # of the predictors
    scale: list[str]  # the offset or the exposure, if any
    weights: list[str]  # of either kind
    keep: list[str]
    grouping: list[str]  # all those in `groupings`
    groupings: dict[str, list[list[str]]]
    roles: Roles


def read_analysis(
    path: Path,
    response: str | Formula,
    predictors: Sequence[str] = (),
    *,
    drop_missing: bool = False,
    keep_missing: bool = False,
    family: str | None = None,
    **columns: Any,
) -> FileData:
    """`columns` are the fields of `Named`.

    With `keep_missing`, gaps in the predictors stay as NaN, for a selector that fills them.
    """
    named, formula = Named(**columns), response if isinstance(response, Formula) else None
    cells = read_cells(path, expected=formula.left_words() if formula else [str(response)])
    check_size(len(cells), cells.shape[1], str(path))
    notes = [NOT_UTF8] if cells.attrs.get("encoding") == "cp1252" else []
    parts = _parts(cells, path, response, predictors, named, notes)
    left, names, scale, weights, roles = (
        parts.left,
        parts.names,
        parts.scale,
        parts.weights,
        parts.roles,
    )
    by_label = formula and re.search("[\"']", formula.left)
    is_class = len(left) == 1 and (
        family == "binomial" or (not family and cells[left[0]].nunique() == 2)
    )
    cells = _with_codes(cells, scale + weights + ([] if by_label or is_class else left))
    used = list(dict.fromkeys(left + scale + weights + names))
    notes += [
        text
        for name, text in cells.attrs.get("notes", {}).items()
        if name in used and name not in {*roles.text, *roles.factors}
    ]
    table = typed(cells[used], cells.attrs.get("delimiter", ""), notes, roles)
    # A group's label is only compared with the others, so it stays as it was typed.
    labels = pd.DataFrame(
        {
            name: (written if name in roles.text else present)(cells[name])
            for name in parts.grouping
        },
        cells.index,
    )
    may_have_gaps = keep_missing and not (drop_missing or formula)
    needed = table[list(dict.fromkeys(roles.quantities))] if may_have_gaps else table
    rows = complete_rows(needed.assign(**labels), cells, path, drop_missing, notes)
    table, labels = table[rows], labels[rows]  # their index is the line, which any error will give
    if named.frequency_weights:
        places, note = repeated_rows(table[weights[-1]])
        check_size(len(places), table.shape[1], str(path))
        table, labels = table.iloc[places], labels.iloc[places]
        notes.append(note)
    if formula:
        built = formula.build(table, scale + [name for name in weights if name not in names])
    else:
        built = Built(Coded.of(table[names]), _response(table[left], bool(named.trials)))
    if isinstance(built.y, pd.DataFrame):  # a user's selector gets the events too
        built = replace(built, y=built.y.apply(as_truth))
    beside = {
        "offset": built.only_offset(
            _offset(table[scale[0]], bool(named.exposure)) if scale else None
        ),
        "weights": table[weights[0]] if named.weights else None,
    }
    for option, groups in parts.groupings.items():
        beside[option] = pd.concat([combined(labels, names) for names in groups], axis=1)
    may_fail = formula or not np.isfinite(built.X.frame).all(axis=None)
    index = table.index if may_fail else pd.RangeIndex(len(table))
    X = replace(built.X, frame=built.X.frame.set_axis(index), lines=table.index)
    options = {name: each.set_axis(index) for name, each in beside.items() if each is not None}
    X = replace(X, notes=(*notes, *X.notes))
    return FileData(X, built.y.set_axis(index), options | {"keep": parts.keep}, built.intercept)


def _parts(
    cells: pd.DataFrame,
    path: Path,
    response: str | Formula,
    predictors: Sequence[str],
    named: Named,
    notes: list[str],
) -> FileParts:
    formula = response if isinstance(response, Formula) else None
    find = partial(find_name, names=cells.columns, what=f"column of {path}")
    row_names = cells.attrs.get("row_names") or [n for n in cells.columns[:1] if n in ROW_NAMES]
    groupings = _groupings(named, formula, cells.columns, find)
    grouping = [name for groups in groupings.values() for names in groups for name in names]
    scale = [find(name) for name in (named.offset, named.exposure) if name]
    weights = [find(name) for name in (named.weights, named.frequency_weights) if name]
    aside, keep = [*row_names, *grouping, *scale, *weights], _listed(named.keep, cells.columns)
    if formula:
        left, names = formula.columns(cells.columns, aside)
    else:
        left = [
            find(name) for name in (named.entry, str(response), named.event, named.trials) if name
        ]
        keep, wanted = list(map(find, keep)), set(map(find, _listed(predictors, cells.columns)))
        for name in set(left) & {*wanted, *keep}:
            raise FlowcarveError(f"{name!r} is both the response and a predictor.")
        if row_names and not wanted:
            which = "The index" if cells.attrs.get("row_names") else "The first column"
            notes.append(f"{which} was taken as row names.")
        wanted = wanted or set(cells.columns) - {*left, *aside}
        names = [name for name in cells.columns if name in wanted or name in keep]
    if len({*left, *scale}) < len(left + scale):
        raise FlowcarveError("The response, the event and the offset must be different columns.")
    roles = Roles(
        text=[find(name) for name in _listed(named.text, cells.columns)],
        factors=made_factors(formula.right, names) if formula else (),
        quantities=left + scale + weights,
    )
    return FileParts(left, names, scale, weights, keep, grouping, groupings, roles)


def _groupings(
    named: Named, formula: Formula | None, columns: pd.Index, find: Callable[[str], str]
) -> dict[str, list[list[str]]]:
    """For each option that has any: its factors, each with the columns that it combines."""
    texts: dict[str, Any] = {
        "clusters": [named.clusters] if named.clusters else None,
        "strata": _listed(named.strata, columns) or None,
        "absorb": _listed(named.absorb, columns) or None,
    }
    texts = formula.with_groupings(texts) if formula else texts
    if len(texts["clusters"] or ()) > 1:
        raise FlowcarveError(ONE_WAY)
    return {
        option: [list(map(find, names_in(text, columns))) for text in own]
        for option, own in texts.items()
        if own
    }


def _with_codes(cells: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """In these columns, a statistical program's value labels give way to their codes."""
    codes = cells.attrs.get("codes", {})
    own = {name: cells[name].astype(object).map(codes[name]) for name in names if name in codes}
    return cells.assign(**own) if own else cells


def _response(columns: pd.DataFrame, has_trials: bool) -> pd.Series | pd.DataFrame:
    if not has_trials:
        return columns if columns.shape[1] > 1 else columns.iloc[:, 0]
    successes, trials = (column for _, column in columns.items())
    for column in (successes, trials):
        if not types.is_numeric_dtype(column):
            raise FlowcarveError(f"Successes and trials must be numbers; {column.name!r} is text.")
    if (bad := successes > trials).any():
        line = bad.idxmax()
        raise FlowcarveError(
            f"Line {line} has more successes than trials: {successes.name!r} is "
            f"{successes[line]:g}, and {trials.name!r} is {trials[line]:g}."
        )
    failures = trials.astype(float) - successes.astype(float)
    return pd.concat([successes, failures.rename(f"{trials.name} - {successes.name}")], axis=1)


def _offset(column: pd.Series, is_exposure: bool) -> pd.Series:
    if not types.is_numeric_dtype(column):
        raise FlowcarveError(f"An offset or exposure must be numbers; {column.name!r} is text.")
    if not is_exposure:
        return column
    if (bad := column <= 0).any():
        raise FlowcarveError(
            f"An exposure must be above 0; {column.name!r} is {column[bad].iloc[0]:g} at line "
            f"{bad.idxmax()}."
        )
    return np.log(column.astype(float)).rename(f"log({column.name})")


def _listed(names: Sequence[str], columns: pd.Index) -> list[str]:
    """A comma separates names, unless it is part of a column's, or within a term's brackets."""
    parts = ([name] if name in columns else re.split(r",(?![^()]*\))", name) for name in names)
    return [name for part in parts for name in part]
