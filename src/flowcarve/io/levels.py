"""The levels of a file's text column. Two spellings are merged only if they are plainly one."""

import re
import unicodedata

import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.encoding import MOST_LEVELS, levels_of
from flowcarve.data.text import folded, strays, tidy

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
