"""The text of one side of a formula: the columns that it names, and what R's users mean by it.

Within a call or braces the text is Python, and elsewhere it is the algebra of terms.
"""

import re
from collections.abc import Iterable
from itertools import pairwise

from flowcarve.errors import FlowcarveError

QUOTED = re.compile(r"`([^`]*)`")
LITERAL = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
EVERY_OTHER = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
EXPONENT = re.compile(r"\s*(?:-?\s*\.?\d|\([-+*/\d.\s]+\))")
POWER_OF_ONE_TERM = re.compile(r"(\(\s*[\w.:]+\s*\)|[\w.]+)\s*(?:\*\*|\^)\s*(\d+)")
PRODUCT = re.compile(r"(?<![\w.])(?=([\w.]+)\s*[*:]\s*([\w.]+))")
CONDITION = r"\([^()]*[<>=][^()]*\)"
ADDED_CONDITIONS = re.compile(rf"[(+{{]\s*({CONDITION}\s*\+\s*{CONDITION})(?!\s*[*/])")


def masked(text: str) -> str:
    """With what is in backticks or quotes blanked out."""
    return LITERAL.sub(lambda found: "_" * len(found[0]), text)


def terms_only(side: str) -> str:
    """With the Python blanked out too, so that each call looks like one name."""
    text, in_python, found = masked(side), [False], []
    for before, letter in zip(f" {text}", text, strict=False):
        if letter in "([{":
            in_python.append(in_python[-1] or letter == "{" or bool(re.match(r"[\w)\]]", before)))
        found.append("_" if in_python[-1] else letter)
        if letter in ")]}" and len(in_python) > 1:
            in_python.pop()
    return "".join(found)


def split_at(text: str, marks: str) -> list[str]:
    """The parts between these marks, where they stand outside any brackets or quotes."""
    depth, cuts = 0, [-1]
    for place, letter in enumerate(masked(text)):
        depth += (letter in "([{") - (letter in ")]}")
        if letter in marks and not depth:
            cuts.append(place)
    return [text[start + 1 : stop].strip() for start, stop in pairwise([*cuts, len(text)])]


def named(side: str, names: list[str]) -> list[str]:
    """The columns that this side of a formula names."""
    quoted, bare, found = set(QUOTED.findall(side)), QUOTED.sub(" ", side), []
    for name in filter(str.strip, names):
        if name in quoted:
            found.append(name)
        elif name in bare and re.search(_word(name), bare):
            if not re.fullmatch(r"[\w.]+", name):
                raise FlowcarveError(
                    f"{name!r} in the formula could be an expression, or the column of that name. "
                    f"For the column, write `{name}`, in backticks. Otherwise rename the column."
                )
            if not re.fullmatch(r"[\d.]+", name):
                found.append(name)
    return found


def arguments(side: str, function: str) -> list[str]:
    """The text within each call of this function."""
    text, found = masked(side), []
    for call in re.finditer(rf"(?<![\w.]){function}\(", text):
        depth, end = 1, call.end()
        while depth and end < len(text):
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            end += 1
        found.append(side[call.end() : end - 1])
    return found


def made_factors(side: str, names: Iterable[str]) -> list[str]:
    """The columns that stand alone as the first argument of C()."""
    firsts = {text[: f"{masked(text)},".index(",")].strip() for text in arguments(side, "C")}
    return [name for name in names if name in firsts or f"`{name}`" in firsts]


def is_operand(side: str, name: str, operators: str) -> bool:
    """Whether, within Python, the column stands beside one of these operators."""
    column, operator = rf"(?:`{re.escape(name)}`|{_word(name)})", f"[{re.escape(operators)}]"
    places = re.finditer(rf"({operator})\s*{column}|{column}\s*({operator})", side)
    return any(terms_only(side)[place.start(place.lastindex or 0)] == "_" for place in places)


def as_python(side: str, names: Iterable[str]) -> str:
    """Within calls, R's ^ becomes **, and a name with a dot in it gets backticks."""
    _check_powers(side)
    plain, terms = masked(side), terms_only(side)
    if added := ADDED_CONDITIONS.search(plain):
        text = side[slice(*added.span(1))]
        raise FlowcarveError(f'Python reads {text} as "or". For their sum, write 1 * {text}.')
    edits = {}
    for caret in re.finditer(r"\^", plain):
        if terms[caret.start()] != "^":
            if not EXPONENT.match(plain, caret.end()):
                raise FlowcarveError(
                    f"In {side!r}, ^ could be a power or exclusive or. Write ** or != for it."
                )
            edits[caret.span()] = "**"
    for name in (name for name in names if "." in name and name in plain):
        for place in re.finditer(_word(name), plain):
            if terms[slice(*place.span())] != name:
                edits[place.span()] = f"`{name}`"
    for (start, end), text in sorted(edits.items(), reverse=True):
        side = side[:start] + text + side[end:]
    return side


def _check_powers(side: str) -> None:
    """Among terms, a power crosses them with each other, so that of one term is the term itself."""
    terms = terms_only(side)
    powers = [
        (side[slice(*found.span(1))], found[2])
        for found in POWER_OF_ONE_TERM.finditer(terms)
        if found[1].strip("( )") != "." and found[2] != "1"
    ]
    pairs = [[side[slice(*found.span(k))] for k in (1, 2)] for found in PRODUCT.finditer(terms)]
    for base, power in powers + [(a, "2") for a, b in pairs if a == b != "."]:
        raise FlowcarveError(
            f"In a formula, {base} crossed with itself is just {base}. For its power, write "
            f"I({base} ** {power})."
        )


def _word(name: str) -> str:
    return rf"(?<![\w.]){re.escape(name)}(?![\w.(])"
