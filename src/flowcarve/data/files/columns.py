"""Turning a file's cells into typed columns: numbers, or the levels of a factor.

`typed` is the way in. A column of text becomes numbers if most of its cells look like numbers,
with either "." or "," as the decimal mark. Otherwise it becomes levels, and two spellings are
merged only if they are plainly the same level. What is ambiguous is an error that names the line.

Every series here is indexed by the line in the file. A function that drops some cells keeps the
lines of the others, and `typed` fills the dropped ones with missing values.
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

# A run of letters. One or two after a number are a unit, in which case matters: mW is not MW.
WORD = re.compile(r"\b(?:(?<!\d )[^\W\d_]+|[^\W\d_]{3,})\b")
PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)
PADDED = re.compile(r"0\d{2,}", re.ASCII)  # digits with a leading zero, such as 02139
GROUPING = "[ \u00a0\u202f'\u2019]"  # the spaces and apostrophes that may separate thousands
# A currency before a number, or a currency or a percent sign after it.
SIGN = re.compile(rf"(?:^|(?<=^[+-]))\s*{CURRENCY}\s*|\s*(?:{CURRENCY}|%)$")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark and this thousands separator."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{GROUPING})\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}  # by decimal mark


def typed(
    cells: pd.DataFrame,
    delimiter: str,
    declared_text: Collection[str],
    roles: Roles,
    notes: list[str],
) -> pd.DataFrame:
    """Return each column as numbers or levels, and add to `notes` how they were read.

    A column that the file itself calls numbers or categories stays so. Digits in a column that it
    calls text, one of `declared_text`, stay text. `roles` holds what the user said of the columns.
    """
    cells = _without_listed_words(cells, roles)
    # The cells that hold values, without a currency or percent sign, of each column to be parsed.
    texts = {
        name: _without_sign(name, present(column), notes)
        for name, column in cells.items()
        if column.dtype == object and name not in roles.text
    }
    # For each column and each decimal mark, whether each cell is a number with that mark.
    matches_by_column = {
        name: {mark: text.str.fullmatch(NUMBER[mark]) for mark in NUMBER}
        for name, text in texts.items()
    }
    # A column that can be read in only one way shows which decimal mark the file uses.
    file_marks = {
        mark
        for matches in matches_by_column.values()
        for mark in NUMBER
        if matches[mark].all() and not matches[_other_mark(mark)].all()
    }

    def read(name: str, column: pd.Series) -> pd.Series:
        if column.dtype != object:
            return _read_declared_type(column, name in roles.text)
        if name in roles.text:
            return as_written(written(column))
        text = texts[name]
        matches = matches_by_column[name]
        numeric_share = (matches["."] | matches[","]).mean()
        if name in roles.factors:
            if numeric_share < 1:
                return as_written(written(column))
            # A factor's levels are numbers only if no two spellings give the same number.
            with suppress(FlowcarveError):
                numbers = _parse_numbers(name, text, matches, file_marks, delimiter)
                if numbers.nunique() == text.nunique() and not padded_code(text):
                    return numbers
            return as_written(written(column)[text.index])
        if numeric_share == 1 and name not in roles.quantities:  # the digits may be codes
            code = padded_code(text)
            if code:
                notes.append(
                    f"Column {name!r} holds codes such as {code!r}, and was taken as levels. If it "
                    "is a quantity, remove the leading zeros."
                )
                return as_written(text)
            if name in declared_text and text.str.isdigit().all():
                return _digits_as_levels(name, text, notes)
        if numeric_share > 0.5:
            return _parse_numbers(name, text, matches, file_marks, delimiter)
        return levels(name, written(column)[text.index], notes)

    columns = {name: read(name, column).reindex(cells.index) for name, column in cells.items()}
    return pd.DataFrame(columns, cells.index)


def _read_declared_type(column: pd.Series, is_text: bool) -> pd.Series:
    """Return a column that the file stores as categories or as numbers.

    Numbers become levels if the user asked for text. Otherwise they become floats, unless they are
    integers with no missing values.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.where(column.index.isin(written(column).index))
    column = as_double(column)
    if is_text:
        return as_written(written(column).str.removesuffix(".0"))
    if types.is_integer_dtype(column) and not column.hasnans:
        return column
    return column.astype(float)


# Missing values


def written(column: pd.Series) -> pd.Series:
    """Return the text of the cells that are not empty, and hold no spreadsheet's error."""
    return _without_matches(column.dropna().astype(str).astype(object), NO_VALUE)


def present(column: pd.Series) -> pd.Series:
    """Return the text of the `written` cells, except those such as "NA" that mean a missing value.

    A typographic minus sign becomes a hyphen.
    """
    return _without_matches(written(column), MISSING).str.replace("\u2212", "-")


def _without_matches(text: pd.Series, pattern: re.Pattern[str]) -> pd.Series:
    """Return the cells that do not match `pattern` in full."""
    matching = list(filter(pattern.fullmatch, text.unique()))
    return text[~text.isin(matching)]


def _without_listed_words(cells: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Return the cells, with any word that the user listed as a missing value made empty.

    A word such as "refused" would otherwise stop a column from being read as numbers.
    """
    if not roles.missing.by_column:
        return cells
    emptied = {
        name: column.mask(roles.missing.among(column) & pd.to_numeric(column, "coerce").isna(), "")
        for name, column in cells.items()
        if column.dtype == object
    }
    return cells.assign(**emptied)


# Numbers


def is_mostly_numbers(column: pd.Series) -> bool:
    """Return whether more than half of the values in a column of text look like numbers."""
    # No note is wanted, so the name and the list of notes are empty.
    text = _without_sign("", present(column), [])
    return bool(_are_numbers(text).mean() > 0.5)


def _are_numbers(text: pd.Series) -> pd.Series:
    """Return whether each cell is a number, with either decimal mark."""
    return text.str.fullmatch(NUMBER["."]) | text.str.fullmatch(NUMBER[","])


def _without_sign(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Return amounts in one currency, or all in percent, without that sign, and add a note.

    Any other text is returned as it is.
    """
    signs = {sign.strip() for sign in re.findall(f"{CURRENCY}|%", " ".join(text))}
    if len(signs) != 1:
        return text
    (sign,) = signs
    bare = text.str.replace(SIGN, "", regex=True)
    is_number = _are_numbers(bare)
    if is_number.mean() <= 0.5:
        return text
    # Beside 5%, a plain 0.07 could be a share or a percentage.
    if sign == "%" and (bare == text)[is_number].any():
        return text
    notes.append(f"Column {name!r} was read as numbers in {sign}.")
    return bare


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _parse_numbers(
    name: str, text: pd.Series, matches: dict[str, pd.Series], file_marks: set[str], delimiter: str
) -> pd.Series:
    """Return the text as floats, or raise an error if a cell is no number or is ambiguous.

    `matches` says, for each decimal mark, which cells are numbers with it. If both marks fit every
    cell, the file decides, by its `delimiter` and by `file_marks`, which its other columns use.
    """
    marks = [mark for mark in NUMBER if matches[mark].all()]
    if not marks:
        best_matches = max(matches.values(), key=np.sum)
        line = (~best_matches).idxmax()
        raise FlowcarveError(
            f"Column {name!r} is mostly numbers, but line {line} holds {text[line]!r}. "
            "Correct it, or leave the cell empty if it is missing. If the values are levels, name "
            "the column in --text."
        )
    mark = marks[0]
    if len(marks) == 2:
        has_mark = text.str.contains("[.,]")
        if has_mark.any():
            has_commas = text.str.contains(",").any()
            # 1.234 is a decimal unless the file hints otherwise, as a delimiter of ";" does.
            # 1,234 needs evidence either way.
            if not has_commas and "," not in file_marks and (file_marks or delimiter != ";"):
                mark = "."
            elif has_commas and file_marks == {","}:
                mark = ","
            elif has_commas and file_marks == {"."} and delimiter == ",":
                mark = "."
            else:
                line = has_mark.idxmax()
                raise FlowcarveError(
                    f"Column {name!r}, line {line}: {text[line]!r} could have a decimal mark or a "
                    "thousands separator. Save the file with decimal points and no separators."
                )
    ungrouped = text.str.replace(f"{GROUPING}|[{_other_mark(mark)}]", "", regex=True)
    return ungrouped.str.replace(",", ".").astype(float)


# Levels


def levels(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Return the text with one spelling for each level, and add a note on any that were merged.

    Spellings that differ in spacing, in encoding, or in a word's case become the commonest of them.
    Two that differ only in punctuation or accents are an error.
    """
    text = text.map({spelling: tidy(spelling) for spelling in text.unique()})
    spellings = list(text.value_counts().index)  # the commonest first
    keeps_case = _case_matters(spellings)

    def key(spelling: str) -> str:
        visible = _visible_form(spelling)
        return visible if keeps_case else visible.casefold()

    # The order is reversed, so that the commonest spelling is the last to be stored for its key.
    commonest = {key(spelling): spelling for spelling in spellings[::-1]}
    level_of = {spelling: commonest[key(spelling)] for spelling in spellings}
    merged = [f"{old!r} as {new!r}" for old, new in level_of.items() if old != new]
    if merged:
        notes.append(
            f"In column {name!r} we read {', '.join(merged[:5])}. --text would keep them apart."
        )
    text = text.map(level_of)
    if len(commonest) > MOST_LEVELS:  # it is refused later, for having too many levels
        return text
    # A stray is a level that resembles a commoner one. It is `likely` if only their punctuation,
    # accents, case or spacing differ. Those that differ only in case were kept apart on purpose.
    for stray in strays(text.value_counts()):
        if stray.likely and folded(stray.rare) != folded(stray.common):
            raise FlowcarveError(
                f"Column {name!r}, line {(text == stray.rare).idxmax()}: {stray.rare!r} looks like "
                f"another spelling of {stray.common!r}. Correct it, or if it is a level of its "
                "own, name the column in --text."
            )
    return text


def as_written(text: pd.Series) -> pd.Series:
    """Return the text as a factor in which every spelling is a level.

    The levels are sorted as they would be in a frame, or by value if they are all numbers.
    """
    categories = levels_of(text)
    if all(map(PLAIN_NUMBER.fullmatch, categories)):
        categories.sort(key=float)
    return text.astype(pd.CategoricalDtype(categories))


def padded_code(text: pd.Series) -> str | None:
    """Return a value with a leading zero, if there is one and all the values are digits.

    Zip codes have such zeros, and amounts do not. The result is otherwise None.
    """
    candidates = text[text.str.startswith("0") & (text.str.len() > 2)]
    example = next(filter(PADDED.fullmatch, candidates), None)
    return example if example and text.str.isdigit().all() else None


def _digits_as_levels(name: str, text: pd.Series, notes: list[str]) -> pd.Series:
    """Return digits that the file calls text as levels. Too many are refused, as a quantity."""
    count = text.nunique()
    if count > max(FEW_LEVELS, min(MOST_LEVELS, len(text) / 5)):
        raise FlowcarveError(
            f"The file calls column {name!r} text, but it holds {count:,} different numbers. If it "
            "is a quantity, save it as numbers. If they are levels, name it in --text."
        )
    notes.append(f"The file calls column {name!r} text, so its digits were taken as levels.")
    return as_written(text)


def _visible_form(text: str) -> str:
    """Return the text without invisible characters, wide forms or ligatures.

    Superscripts, subscripts and fractions stay as they are.
    """
    visible = (letter for letter in text if unicodedata.category(letter) != "Cf")
    plain = (
        letter if _is_script_or_fraction(letter) else unicodedata.normalize("NFKC", letter)
        for letter in visible
    )
    return tidy("".join(plain))


def _is_script_or_fraction(letter: str) -> bool:
    """Return whether a character is a superscript, a subscript or a fraction."""
    return unicodedata.decomposition(letter).startswith(("<super>", "<sub>", "<fraction>"))


def _case_matters(spellings: list[str]) -> bool:
    """Return whether some spellings differ only in case, yet are not ways to write one word."""
    groups: dict[str, set[str]] = {}
    for visible in map(_visible_form, spellings):
        groups.setdefault(visible.casefold(), set()).add(visible)
    return any(len(group) > 1 and not _is_one_word(group) for group in groups.values())


def _is_one_word(spellings: set[str]) -> bool:
    """Return whether spellings that differ only in case are the usual ways to write one word.

    A word has at least two different letters. Genotypes, such as AaBb and AABB, are not words.
    """
    word = min(spellings).lower()
    is_word = any(len(set(part)) > 1 for part in WORD.findall(word))
    usual = {word, word.upper(), word.title(), word.capitalize()}
    is_genotype = bool(re.fullmatch(r"(?:(\w)\1)+", word))
    return is_word and not is_genotype and len(spellings - usual) <= 1  # one may be McCoy
