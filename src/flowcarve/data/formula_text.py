"""The algebra of terms on the right of a formula, by formulaic's parser.

The algebra expands a text such as "a * b" into the terms a, b and a:b. The parser sees a
placeholder, f0, f1 and so on, for each column and each call. So it never meets a user's names, or
an expression that only R would take: `expressions.py` reads those.

A factor is one part of a term's product, such as a or b in a:b. It need not be categorical.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.expressions import LITERAL, Expression

Factor = TypeVar("Factor")
# These two match the algebra as it is written with placeholders, as in "f0 ^ 2" and "f0 * f0".
POWER_OF_ONE_TERM = re.compile(r"(\( f\d+(?: : f\d+)* \)|f\d+) (?:\*\*|\^) (\d+)")
PRODUCT_WITH_ITSELF = re.compile(r"\b(f\d+) [*:] \1\b")


@dataclass(frozen=True)
class Token:
    """A column's name, an expression, or a sign of the algebra, and where it starts in the text."""

    text: str
    kind: str  # "name", "python" for an expression such as log(x), or "sign"
    start: int


@dataclass(frozen=True)
class Terms(Generic[Factor]):
    """The factors of each term, with main effects first, and whether there is an intercept."""

    factors: list[tuple[Factor, ...]]
    intercept: bool


def tokens_of(text: str) -> list[Token]:
    """Return the names, expressions and signs of a formula's text, in order."""
    from formulaic.errors import FormulaParsingError  # only formulas need it
    from formulaic.parser.algos.tokenize import tokenize

    # A bracket within a name or a string would end a call early, so those are blanked out.
    masked = re.sub(LITERAL, lambda match: "_" * len(match[0]), text)
    tokens = []
    try:
        for token in tokenize(masked):
            kind = token.kind.value
            start, end = token.source_start, token.source_end + 1
            if kind == "python":
                tokens.append(Token(text[end - len(token.token) : end], kind, start))
            elif kind == "name":
                tokens.append(Token(text[start:end].strip("`"), kind, start))
            else:
                sign = "%in%" if token.token == "in" else token.token
                tokens.append(Token(sign, "sign", start))
    except FormulaParsingError as error:
        raise _unreadable(text, error) from None
    return tokens


def split_at(text: str, sign: str) -> list[str]:
    """Return the parts between the places where this sign stands outside any call."""
    signs = (token for token in tokens_of(text) if token.kind == "sign")
    cuts = [text.index(sign, token.start) for token in signs if sign in token.text]
    edges = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[start + 1 : stop].strip() for start, stop in edges]


def factor_of(token: Token, names: Collection[str]) -> Expression:
    """Return the expression of a name or a call, in which these `names` are columns."""
    if token.kind == "name":
        return Expression.of_column(token.text)
    return Expression.parse(token.text, names)


def terms_of(
    text: str, read: Callable[[Token], Factor], others: Sequence[Factor] = ()
) -> Terms[Factor]:
    """Return the terms that the algebra expands to.

    `read` turns each name or call into a factor, and "." stands for the `others`.
    """
    import formulaic  # only formulas need it

    placeholders = {factor: f"f{k}" for k, factor in enumerate(others)}
    # formulaic expands "." into the names under this key.
    context = {"__formulaic_variables_available__": list(placeholders.values())}
    words = []
    spellings = {}
    for token in tokens_of(text):
        if token.kind == "sign":
            words.append(token.text)
        else:
            words.append(placeholders.setdefault(read(token), f"f{len(placeholders)}"))
            spellings[words[-1]] = token.text
    algebra = " ".join(words)
    _check_powers(algebra, spellings)
    try:
        parsed: Any = formulaic.Formula.from_spec(algebra, context=context)
    except formulaic.errors.FormulaicError as error:
        raise _unreadable(text, error) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FlowcarveError(f"{text!r} must be a sum of terms.")
    factors = {placeholder: factor for factor, placeholder in placeholders.items()}
    # The intercept is the one term of degree 0.
    terms = [term for term in parsed if term.degree]
    if any(factor.expr not in factors for term in terms for factor in term.factors):
        raise FlowcarveError(f"In {text!r}, write a multiple of a column within I(), as I(2 * x).")
    return Terms(
        factors=[tuple(factors[factor.expr] for factor in term.factors) for term in terms],
        intercept=len(terms) < len(parsed),
    )


def check_unambiguous(text: str, names: Sequence[str]) -> None:
    """Refuse a text that spells a column such as "a-b", which could also be an expression."""
    # `bare` lacks the strings and the names in backticks, and `unquoted` lacks only those names.
    bare = re.sub(LITERAL, " ", text)
    unquoted = re.sub(r"`[^`]*`", " ", text)
    for name in names:
        searched = unquoted if re.search("[\"']", name) else bare
        is_word = re.fullmatch(r"[\w.]*|\s*", name)
        if is_word or name not in searched:
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", searched):
            raise FlowcarveError(
                f"{name!r} in the formula could be an expression, or the column of that name. "
                f"For the column, write `{name}`, in backticks. Otherwise rename the column."
            )


def _check_powers(algebra: str, spellings: dict[str, str]) -> None:
    """Refuse a power of one term, such as "a^2", which the algebra would read as just "a".

    Among terms, a power crosses them with each other. `spellings` has each placeholder's own text.
    """
    powers = [match.groups() for match in POWER_OF_ONE_TERM.finditer(algebra) if match[2] != "1"]
    powers += [(match[1], "2") for match in PRODUCT_WITH_ITSELF.finditer(algebra)]
    if powers:
        base, power = powers[0]
        base = re.sub(r"f\d+", lambda match: spellings[match[0]], base.replace(" ", ""))
        raise FlowcarveError(
            f"In a formula, {base} crossed with itself is just {base}. For its power, write "
            f"I({base} ** {power})."
        )


def _unreadable(text: str, error: Exception) -> FlowcarveError:
    """Return the error for a text that formulaic's parser refused, without any placeholder."""
    reason = re.sub(r"`f\d+`", "a term", str(error).split("\n")[0])
    if reason.startswith("Unknown operator"):
        reason += " Write a condition or a calculation within I(), as in I(a > 0 & b > 0)."
    return FlowcarveError(f"The formula cannot be read at {text!r}: {reason}")
