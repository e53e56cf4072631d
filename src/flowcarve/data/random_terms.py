"""The random terms of a formula, such as `(1 | site)` and `(1 + time | id)`, as lme4 writes them.

Left of the bar are the columns whose coefficients vary between groups. They include an intercept
unless they start with "0 +". Right of it is the grouping. `a:b` has a group for each combination,
and `a/b` stands for two terms, of `a` and of `a:b`. A double bar makes the columns' effects
independent of each other.
"""

from dataclasses import dataclass

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.formula_text import Token, tokens_of

FORMS = "Write a random term as + (1 | site), + (1 + time | id) or + (1 | site/ward)."


@dataclass(frozen=True)
class RandomTerm:
    """One random term.

    Attributes:
        slopes: The text left of the bar.
        group: The columns whose combinations make the groups.
        is_correlated: Whether its effects may be correlated with each other.
    """

    slopes: str
    group: tuple[str, ...]
    is_correlated: bool


def split_random(right: str) -> tuple[str, tuple[RandomTerm, ...]]:
    """Return the right side of a formula without its random terms, and those terms."""
    terms: list[RandomTerm] = []
    while found := _first_random_term(right):
        opening, bar, closing = found
        before = right[: opening.start].rstrip()
        after = right[closing.start + 1 :].lstrip()
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-", "|"):
            text = right[opening.start : closing.start + 1]
            raise FlowcarveError(
                f"{text} must stand alone. {FORMS} To join two conditions, write them within I()."
            )
        slopes, _, grouping = right[opening.start + 1 : closing.start].partition(bar.text)
        if not slopes.strip():
            raise FlowcarveError(FORMS)
        terms += [RandomTerm(slopes, group, bar.text == "|") for group in _groups(grouping)]
        right = f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip() or "1"
    return right, tuple(terms)


def _first_random_term(text: str) -> tuple[Token, Token, Token] | None:
    """Return the opening bracket, the bar and the closing bracket of the first random term."""
    openings: list[Token] = []
    bar = None
    for token in tokens_of(text):
        if token.kind != "sign":
            continue
        if token.text == "(":
            openings.append(token)
        elif token.text in ("|", "||") and len(openings) == 1:
            bar = bar or token
        elif token.text == ")" and openings:
            opening = openings.pop()
            if bar and not openings:
                return opening, bar, token
    return None


def _groups(grouping: str) -> list[tuple[str, ...]]:
    """Return the columns of each grouping that the text right of a bar stands for."""
    tokens = tokens_of(grouping)
    names = tokens[::2]
    signs = [token.text for token in tokens[1::2]]
    is_readable = len(tokens) % 2 and all(token.kind == "name" for token in names)
    if not is_readable or not set(signs) <= {":", "/"}:
        raise FlowcarveError(
            f"In a random term, {grouping.strip()!r} must name the columns of the groups. {FORMS} "
            "To join two conditions, write them within I()."
        )
    ends = [k + 1 for k, sign in enumerate(signs) if sign == "/"]
    return [tuple(token.text for token in names[:end]) for end in (*ends, len(names))]
