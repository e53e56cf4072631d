"""From a file's cells to typed columns. What is ambiguous is an error that names the line."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.data.encoding import MOST_LEVELS
from flowcarve.data.text import CURRENCY, folded, strays, tidy
from flowcarve.errors import FlowcarveError

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "."}
GROUPING = "[ \u00a0\u202f'\u2019]"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GROUPING})\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


SIGN = re.compile(rf"(?:^|(?<=^[+-]))\s*{CURRENCY}\s*|\s*(?:{CURRENCY}|%)$")
NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def typed(cells: pd.DataFrame, delimiter: str, notes: list[str]) -> pd.DataFrame:
    """Columns that the file itself calls numbers or categories stay so. Adds to `notes`."""
    texts = {
        name: _without_sign(name, present(column), notes)
        for name, column in cells.items()
        if column.dtype == object
    }
    fits = {
        name: {mark: text.str.fullmatch(NUMBER[mark]) for mark in NUMBER}
        for name, text in texts.items()
    }
    # A number that can be read in only one way shows which decimal mark the file uses.
    seen = {
        mark
        for fit in fits.values()
        for mark in NUMBER
        if fit[mark].all() and not fit[_other(mark)].all()
    }
    columns = {}
    for name, column in cells.items():
        if name not in texts:
            columns[name] = column.astype(float) if types.is_numeric_dtype(column) else column
        elif (fits[name]["."] | fits[name][","]).mean() > 0.5:
            columns[name] = _numbers(name, texts[name], fits[name], seen, delimiter).reindex(
                cells.index
            )
        else:
            columns[name] = _levels(name, column.astype(str)[texts[name].index], notes).reindex(
                cells.index
            )
    return pd.DataFrame(columns)


def present(column: pd.Series) -> pd.Series:
    text = column.astype(str).str.replace("\u2212", "-")
    return text[~text.str.lower().isin(MISSING)]


def _without_sign(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Amounts in one currency, or all in percent, are numbers in that unit."""
    signs = {sign.strip() for sign in re.findall(f"{CURRENCY}|%", " ".join(text))}
    if len(signs) != 1:
        return text
    (sign,), bare = signs, text.str.replace(SIGN, "", regex=True)
    numbers = bare.str.fullmatch(NUMBER["."]) | bare.str.fullmatch(NUMBER[","])
    # Beside 5%, a plain 0.07 could be a share or a percentage.
    if numbers.mean() <= 0.5 or (sign == "%" and (bare == text)[numbers].any()):
        return text
    notes.append(f"Column {name!r} was read as numbers in {sign}.")
    return bare


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _numbers(
    name: str, text: pd.Series, fit: dict[str, pd.Series], seen: set[str], delimiter: str
) -> pd.Series:
    marks = [mark for mark in NUMBER if fit[mark].all()]
    if not marks:
        line = (~max(fit.values(), key=np.sum)).idxmax()
        raise FlowcarveError(
            f"Column {name!r} is mostly numbers, but line {line} holds {text[line]!r}. "
            "Correct it, or leave the cell empty if it is missing."
        )
    if len(marks) == 2 and (marked := text.str.contains("[.,]")).any():
        commas = text.str.contains(",").any()
        # 1.234 is a decimal unless the file hints otherwise. 1,234 needs evidence either way.
        if not commas and "," not in seen and (seen or delimiter != ";"):
            marks = ["."]
        elif commas and seen == {","}:
            marks = [","]
        elif commas and seen == {"."} and delimiter == ",":
            marks = ["."]
        else:
            line = marked.idxmax()
            raise FlowcarveError(
                f"Column {name!r}, line {line}: {text[line]!r} could have a decimal mark or a "
                "thousands separator. Save the file with decimal points and no separators."
            )
    plain = text.str.replace(f"{GROUPING}|[{_other(marks[0])}]", "", regex=True)
    return plain.str.replace(",", ".").astype(float)


def _levels(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Spellings that differ only in case, spacing or encoding are one level, the commonest."""
    text = text.map({spelling: tidy(spelling) for spelling in text.unique()})
    spellings = text.value_counts().index
    commonest = {folded(spelling): spelling for spelling in spellings[::-1]}
    levels = {spelling: commonest[folded(spelling)] for spelling in spellings}
    if merged := [f"{old!r} as {new!r}" for old, new in levels.items() if old != new]:
        notes.append(f"In column {name!r} we read {', '.join(merged[:5])}.")
    text = text.map(levels)
    if len(commonest) > MOST_LEVELS:  # it is refused for that
        return text
    for stray in strays(text.value_counts()):
        if stray.likely:
            raise FlowcarveError(
                f"Column {name!r}, line {(text == stray.rare).idxmax()}: {stray.rare!r} looks like "
                f"another spelling of {stray.common!r}. Correct it, or if it is a level of its "
                "own, give it a clearly different name."
            )
    return text
