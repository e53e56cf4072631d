"""The options of a formula's analysis that name columns of its data."""

from typing import Any

import pandas as pd

from flowcarve.analysis.given import BESIDE, beside
from flowcarve.data.formula import Formula
from flowcarve.data.frequencies import repeated_rows
from flowcarve.data.gaps import dropped_notes, gaps_of
from flowcarve.data.labels import GROUPINGS, ONE_WAY, combined, names_in
from flowcarve.data.limits import check_size
from flowcarve.errors import FlowcarveError

Given = dict[str, Any]  # options of `infer`


def with_columns(options: Given, data: pd.DataFrame) -> tuple[Given, list[str]]:
    """The options with each name replaced by its column; and the names."""
    options, used = dict(options), []
    for option in BESIDE:
        texts: Any = [value] if isinstance(value := options.get(option), str) else value
        is_short = isinstance(texts, list | tuple) and 0 < len(texts) < max(len(data), 2)
        if not (is_short and all(isinstance(text, str) for text in texts)):
            continue
        if option == "clusters" and len(texts) > 1:
            raise FlowcarveError(ONE_WAY)
        groups = [names_in(text, data.columns) if option in GROUPINGS else [text] for text in texts]
        for name in (name for names in groups for name in names):
            if (count := list(data.columns).count(name)) != 1:
                problem = "the name of several columns" if count else "not a column"
                raise FlowcarveError(f"{option} names {name!r}, which is {problem} of the data.")
            used.append(name)
        options[option] = pd.concat([combined(data, names) for names in groups], axis=1)
    return options, used


def complete_rows(
    formula: Formula, data: pd.DataFrame, aside: list[str], options: Given
) -> tuple[pd.DataFrame, Given, list[str]]:
    """The data and the options without the rows that lack a value that is used; and notes."""
    names, frames = data.columns.map(str), beside(options, data)
    left, right = formula.columns(names, aside)
    gaps = gaps_of(data.loc[:, names.isin([*left, *right])], *frames.values())
    kept = ~gaps.any(axis=1).to_numpy()
    frames = {name: frame.set_axis(data.index)[kept] for name, frame in frames.items()}
    return data[kept], options | frames, dropped_notes(gaps)


def with_repeated_rows(data: pd.DataFrame, options: Given) -> tuple[pd.DataFrame, Given, str]:
    """Return the data and the options with each row as often as its frequency, and a note.

    That comes before a formula is built, since its knots and its means depend on every row.
    """
    frames = {name: frame.set_axis(data.index) for name, frame in beside(options, data).items()}
    places, note = repeated_rows(frames.pop("frequency_weights").iloc[:, 0])
    check_size(len(places), data.shape[1])
    frames = {name: frame.iloc[places] for name, frame in frames.items()}
    return data.iloc[places], options | frames | {"frequency_weights": None}, note
