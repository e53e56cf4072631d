"""Checks on text that may not be a plain set of categories.

A text column may really hold dates, numbers with a unit, words for a missing value, or several
spellings of one level. The patterns and functions here recognise each of those.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

CURRENCY = (
    r"(?:(?:US|CA|AU|NZ|HK|[ACR])?\$|[\u00a2-\u00a5\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR)"
)
_DIGITS = r"(?:\d[\d.,'\u2019 \u00a0\u202f]*|\.\d+)"
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DAYS = [
    r"\d{4}[-/. ]+\d{1,2}[-/. ]+\d{1,2}\.?",  # 2020-01-31
    r"\d{1,2}[-/.] ?\d{1,2}[-/.] ?\d{2,4}",  # 31/01/2020
    r"(?:19|20)\d\d[-/ ]?(?:[-/]\d\d|q[1-4]|w\d\d)|\d\d?/(?:19|20)\d\d",  # 2020-01, 2020Q1
    rf"\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}(?:[-/, ]*\d{{1,4}})?",  # 31 Jan 2020
    rf"{_MONTH}[-/ ]\d{{1,4}}(?:st|nd|rd|th)?(?:[-/, ]+\d{{2,4}})?",  # January 31, 2020
]
DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DAYS)})(?:[t, ]+{_TIME}(?: \d{{4}})?)?|{_TIME}",
    re.IGNORECASE,
)
# A sign, a currency or a bracket, the digits, then a unit such as kg, %, m/s or °C.
WITH_UNIT = re.compile(
    rf"[-+\u2212<>~(]? ?(?:{CURRENCY} ?)?[-\u2212]?{_DIGITS}"
    rf"(?:{CURRENCY}|[%\u2030'\"-]|°?[^\W\d_][\w/^]{{0,11}}\.?(?: [a-z]+)?|°)?\)?"
)
# Blank text, or a spreadsheet's error. Neither is ever a level.
NO_VALUE = re.compile(r"\s*|#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|Err:\d{3}")
# How programs write a missing value, Stata's and SAS's ".a" among them. A level may be spelt so.
MISSING = re.compile(r"na|#?n/a|nan|null|<na>|\.[a-z_]?", re.IGNORECASE)
# How a survey labels an answer that was not given, and one that may be a group of its own.
DECLINED = (
    r"refus(?:ed|al|es?)?|declined?|dk|rf|(?:do ?n[o']?t|does ?n[o']?t|did ?n[o']?t) know|"
    r"no (?:answer|response|reply)|not (?:answered|asked|ascertained|stated|reported)|"
    r"non-?response|missing|skipped|(?:prefer|rather) not(?: say)?|can(?:'|no)?t (?:say|choose)|"
    r"weiss nicht|keine angabe|verweigert|ne sait pas|no sabe|no contesta"
)
UNKNOWN = r"unknown|not sure|not applicable|inapplicable|does not apply|iap|na|niu|(?:\w+ )?skip"
DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
SAMPLE = 500  # the most values that `disguised` looks at
RARE = 5  # a possible typing error has at most a fifth as many rows as the level that it is near


def disguised(values: Sequence[Any]) -> str | None:
    """Return what most of these different values really are, such as "dates or times".

    Returns None if they look like the names of categories.
    """
    values = values[:SAMPLE]
    texts = [tidy(str(value)) for value in values]
    dates = [
        isinstance(v, DATE_TYPES) or DATE.fullmatch(t) for v, t in zip(values, texts, strict=True)
    ]
    # A unit recurs with other numbers, which tells "4 kg" from labels such as "4. Other" or "4B".
    units = Counter(re.sub(r"[\d.,\s-]", "", text) for text in texts if WITH_UNIT.fullmatch(text))
    counts = {
        "numbers stored as text": pd.to_numeric(pd.Series(texts), errors="coerce").notna().sum(),
        "dates or times": sum(map(bool, dates)),
        "numbers with a unit or a sign": sum(n for _, n in units.most_common(2) if n > 1),
    }
    return next((kind for kind, count in counts.items() if count > len(texts) / 2), None)


def says(label: str, *patterns: str) -> bool:
    """Return whether a label is one of these phrases, or a list of them such as "DK/Refused"."""
    text = folded(label).replace("\u2019", "'").replace("n/a", "na")
    # Drop a survey's "(vol.)" for a volunteered answer, any leading number, any final punctuation,
    # and endings such as " to answer".
    text = re.sub(r"\(vol\.?\)|^[\W\d]+|\W+$| to (?:answer|say)| (?:value|data)$", "", text)
    parts = re.split(r" ?(?:[/,;(]|\bor\b) ?", text)
    is_phrase = re.compile("|".join(patterns)).fullmatch
    is_related = re.compile(f"{DECLINED}|{UNKNOWN}|no opinion|").fullmatch
    # One part must be a wanted phrase, and every part must be a kind of non-answer or be empty.
    return any(map(is_phrase, parts)) and all(map(is_related, parts))


def spelt(value: Any) -> str:
    """Return a value as text, in which a whole number has no decimal point."""
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)


def tidy(text: str) -> str:
    """Return the text with single spaces, and with one code point for each accented letter."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def folded(text: object) -> str:
    """Return a form of the text that ignores case, spacing, width and invisible characters."""
    # Unicode's category Cf holds the invisible characters, such as a zero-width space.
    shown = "".join(c for c in str(text) if unicodedata.category(c) != "Cf")
    return tidy(unicodedata.normalize("NFKC", shown)).casefold()


@dataclass(frozen=True)
class Stray:
    """A level that may be a misspelling of another.

    Attributes:
        rare: The level with fewer rows.
        common: The level that it resembles.
        likely: Whether only their punctuation, accents, case or spacing differ.
    """

    rare: str
    common: str
    likely: bool


def strays(counts: pd.Series) -> Iterator[Stray]:
    """Yield each level that may be a misspelling of a commoner one.

    `counts` has the number of rows of each level, the commonest first.
    """
    bare = {level: _bare(level) for level in counts.index if isinstance(level, str)}
    for common, rare in combinations(bare, 2):
        if bare[common] == bare[rare] != "":
            yield Stray(rare, common, True)
        elif counts[rare] <= min(3, counts[common] / RARE) and _is_typing_error(
            bare[rare], bare[common]
        ):
            yield Stray(rare, common, False)


def lookalikes(labels: Iterable[Any]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of labels that differ only in case, punctuation, accents or a final ".0".

    It takes one pass, so there may be many labels.
    """
    first_spellings: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        first = first_spellings.setdefault(_bare(label).removesuffix(".0"), label)
        if first != label:
            yield first, label


def _bare(level: str) -> str:
    """Return a level without its case, accents and punctuation, for comparing spellings.

    Signs such as + and <, and marks beside a digit, carry meaning, and stay.
    """
    letters = unicodedata.normalize("NFD", folded(level))
    # In turn, drop the accents, the quotes and stops at the ends, and the marks between letters.
    letters = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", letters)
    letters = re.sub(r"^[\"'`\u2018\u201c]+|[.,;:!\"'`\u2019\u201d ]+$", "", letters)
    return re.sub(r"(?<=[^\W\d])[\s_.'\u2019\u2010-\u2015-]+(?=[^\W\d])", "", letters)


def _is_typing_error(a: str, b: str) -> bool:
    """Return whether `a` is `b` with something around it, or with one letter wrong or misplaced."""
    if max(len(a), len(b)) < 3:
        return False
    if len(b) > 2 and b in a and not b[-1].isdigit():
        return True
    # Strip what the two share at each end, which leaves only their difference.
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    one_edit = max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1])
    return one_edit and not any(c.isdigit() for c in a + b)
