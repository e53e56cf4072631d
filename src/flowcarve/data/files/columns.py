"""The levels of a file's text column. Two spellings are merged only if they are plainly one.

From a file's cells to typed columns. What is ambiguous is an error that names the line.
"""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.encoding import FEW_LEVELS, MOST_LEVELS, levels_of
from flowcarve.data.frames import as_double
from flowcarve.data.table import Roles
from flowcarve.data.text import CURRENCY, MISSING, NO_VALUE, folded, strays, tidy

# One or two letters after a number are a unit, in which case matters: mW is not MW.
WORD = re.compile(r"\b(?:(?<!\d )[^\W\d_]+|[^\W\d_]{3,})\b")
PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)
PADDED = re.compile(r"0\d{2,}", re.ASCII)


def levels(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Spellings that differ in spacing or encoding, or a word's case, become the commonest."""
    text = text.map({spelling: tidy(spelling) for spelling in text.unique()})
    spellings = list(text.value_counts().index)
    key = _as_seen if _case_matters(spellings) else lambda s: _as_seen(s).casefold()
    commonest = {key(spelling): spelling for spelling in spellings[::-1]}
    found = {spelling: commonest[key(spelling)] for spelling in spellings}
    if merged := [f"{old!r} as {new!r}" for old, new in found.items() if old != new]:
        notes.append(
            f"In column {name!r} we read {', '.join(merged[:5])}. --text would keep them apart."
        )
    text = text.map(found)
    if len(commonest) > MOST_LEVELS:  # it is refused for that
        return text
    for stray in strays(text.value_counts()):
        if stray.likely and folded(stray.rare) != folded(stray.common):
            raise FlowcarveError(
                f"Column {name!r}, line {(text == stray.rare).idxmax()}: {stray.rare!r} looks like "
                f"another spelling of {stray.common!r}. Correct it, or if it is a level of its "
                "own, name the column in --text."
            )
    return text


def as_written(text: pd.Series) -> pd.Series:
    """Every spelling is a level. They are sorted as in a frame, or as numbers if all are those."""
    found = levels_of(text)
    if all(map(PLAIN_NUMBER.fullmatch, found)):
        found.sort(key=float)
    return text.astype(pd.CategoricalDtype(found))


def padded_code(text: pd.Series) -> str | None:
    """An example, if these are digits and some begin with 0, as zip codes do and amounts do not."""
    padded = text[text.str.startswith("0") & (text.str.len() > 2)]
    example = next(filter(PADDED.fullmatch, padded), None)
    return example if example and text.str.isdigit().all() else None


def _as_seen(text: str) -> str:
    """Without invisible characters, wide forms and ligatures. A superscript stays one."""
    shown = (c for c in text if unicodedata.category(c) != "Cf")
    return tidy("".join(c if _is_raised(c) else unicodedata.normalize("NFKC", c) for c in shown))


def _is_raised(letter: str) -> bool:
    return unicodedata.decomposition(letter).startswith(("<super>", "<sub>", "<fraction>"))


def _case_matters(spellings: list[str]) -> bool:
    """Whether some that differ only in case are anything but the usual ways to write a word."""
    groups: dict[str, set[str]] = {}
    for seen in map(_as_seen, spellings):
        groups.setdefault(seen.casefold(), set()).add(seen)
    return any(len(group) > 1 and not _is_one_word(group) for group in groups.values())


def _is_one_word(spellings: set[str]) -> bool:
    word = min(spellings).lower()
    is_word = any(len(set(part)) > 1 for part in WORD.findall(word))
    usual = {word, word.upper(), word.title(), word.capitalize()}
    is_genotype = bool(re.fullmatch(r"(?:(\w)\1)+", word))
    return is_word and not is_genotype and len(spellings - usual) <= 1  # one may be McCoy


GROUPING = "[ \u00a0\u202f'\u2019]"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GROUPING})\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


SIGN = re.compile(rf"(?:^|(?<=^[+-]))\s*{CURRENCY}\s*|\s*(?:{CURRENCY}|%)$")
NUMBER = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def typed(
    cells: pd.DataFrame,
    delimiter: str,
    declared_text: Collection[str],
    roles: Roles,
    notes: list[str],
) -> pd.DataFrame:
    """Return each column as numbers or levels, and add to `notes`.

    A column that the file itself calls numbers or categories stays so, and so do digits that it
    calls text.
    """
    cells = _without_listed_words(cells, roles)
    texts = {
        name: _without_sign(name, present(column), notes)
        for name, column in cells.items()
        if column.dtype == object and name not in roles.text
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

    def read(name: str, column: pd.Series) -> pd.Series:
        if column.dtype != object:
            return _of_own_type(column, name in roles.text)
        if name in roles.text:
            return as_written(written(column))
        text, fit = texts[name], fits[name]
        share = (fit["."] | fit[","]).mean()
        if name in roles.factors:
            if share < 1:
                return as_written(written(column))
            with suppress(FlowcarveError):
                numbers = _numbers(name, text, fit, seen, delimiter)
                if numbers.nunique() == text.nunique() and not padded_code(text):
                    return numbers
            return as_written(written(column)[text.index])
        if share == 1 and name not in roles.quantities and (code := padded_code(text)):
            notes.append(
                f"Column {name!r} holds codes such as {code!r}, and was taken as levels. If it is "
                "a quantity, remove the leading zeros."
            )
            return as_written(text)
        is_code = name in declared_text and name not in roles.quantities and share == 1
        if is_code and text.str.isdigit().all():
            return _declared_digits(name, text, notes)
        if share > 0.5:
            return _numbers(name, text, fit, seen, delimiter)
        return levels(name, written(column)[text.index], notes)

    found = {name: read(name, column).reindex(cells.index) for name, column in cells.items()}
    return pd.DataFrame(found, cells.index)


def is_mostly_numbers(column: pd.Series) -> bool:
    text = _without_sign("", present(column), [])
    return bool((text.str.fullmatch(NUMBER["."]) | text.str.fullmatch(NUMBER[","])).mean() > 0.5)


def _without_listed_words(cells: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Empty the cells of a listed word such as "refused", which would stop a column of numbers."""
    if not roles.missing.by_column:
        return cells
    words = {
        name: column.mask(roles.missing.among(column) & pd.to_numeric(column, "coerce").isna(), "")
        for name, column in cells.items()
        if column.dtype == object
    }
    return cells.assign(**words)


def _declared_digits(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Return digits as levels, unless they are so many that they may be a quantity after all."""
    if (count := text.nunique()) > max(FEW_LEVELS, min(MOST_LEVELS, len(text) / 5)):
        raise FlowcarveError(
            f"The file calls column {name!r} text, but it holds {count:,} different numbers. If it "
            "is a quantity, save it as numbers. If they are levels, name it in --text."
        )
    notes.append(f"The file calls column {name!r} text, so its digits were taken as levels.")
    return as_written(text)


def written(column: pd.Series) -> pd.Series:
    """The text of the cells that are not empty, and hold no spreadsheet's error."""
    return _without(column.dropna().astype(str).astype(object), NO_VALUE)


def present(column: pd.Series) -> pd.Series:
    """Of those, the ones that do not say that the value is missing."""
    return _without(written(column), MISSING).str.replace("\u2212", "-")


def _without(text: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    return text[~text.isin(list(filter(pattern.fullmatch, text.unique())))]


def _of_own_type(column: pd.Series, is_text: bool) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.where(column.index.isin(written(column).index))
    column = as_double(column)
    if is_text:
        return as_written(written(column).str.removesuffix(".0"))
    exact = types.is_integer_dtype(column) and not column.hasnans
    return column if exact else column.astype(float)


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
            "Correct it, or leave the cell empty if it is missing. If the values are levels, name "
            "the column in --text."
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
