"""What a formula such as "log(y) ~ a * b + C(site) | firm" asks for, before any row is read.

The response stands left of "~". On the right is a sum of terms, and each term is a product of
factors, such as `a` or `C(site)`. After "|" come the absorbed factors, whose fixed effects are
taken out of the fit. A random term, such as `(1 + time | id)`, is written in brackets as in lme4.

`Formula.of` reads the text alone. `Formula.resolved` then finds its names among a table's columns,
and returns the `ModelTerms`.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.expressions import Expression
from flowcarve.data.formula_text import (
    Token,
    check_unambiguous,
    factor_of,
    split_at,
    terms_of,
    tokens_of,
)
from flowcarve.data.random_terms import RandomTerm, split_random

# The calls that make a response of several columns: their family, and how they are written.
RESPONSES = {
    "Surv": ("cox", "Surv(time, event) or Surv(start, stop, event)"),
    "cbind": ("binomial", "cbind(successes, failures)"),
}
SURV_ARGUMENTS = "time", "time2", "event"  # as R names them, in order
GROUPING_CALLS = {"strata": "strata", "cluster": "clusters"}  # and the option that each stands for
GROUPING = Expression("strata()", ())  # stands for any of them among the terms
CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
# A comma that is outside brackets and backticks.
OUTER_COMMA = re.compile(r",(?![^()]*\))(?=(?:[^`]*`[^`]*`)*[^`]*$)")


@dataclass(frozen=True)
class ModelTerms:
    """A formula whose names have been found among the columns of a table.

    Attributes:
        response: An expression for each column of the response.
        terms: The factors of each term.
        offsets: The calls of offset().
        intercept: Whether the model has an intercept.
        notes: What the user should know about how the formula was read.
        random: For each of the formula's random terms, the terms that stand left of its "|".
    """

    response: tuple[Expression, ...]
    terms: tuple[tuple[Expression, ...], ...]
    offsets: tuple[Expression, ...]
    intercept: bool
    notes: tuple[str, ...] = ()
    random: tuple["ModelTerms", ...] = ()

    @property
    def factors(self) -> list[Expression]:
        """Return the factors of all the terms, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def response_columns(self) -> list[str]:
        """Return the names of the columns that the response uses."""
        return _columns(self.response)

    @property
    def predictor_columns(self) -> list[str]:
        """Return the names of the columns that the terms, the offsets and random slopes use."""
        slopes = [factor for part in self.random for factor in part.factors]
        return _columns([*self.factors, *self.offsets, *slopes])

    @property
    def factor_columns(self) -> list[str]:
        """Return the names of the columns that C() makes into factors."""
        names = (factor.factor_of for factor in self.factors)
        return [name for name in names if name is not None]


@dataclass(frozen=True)
class Formula:
    """A formula's text, split into its parts.

    Attributes:
        left: The text of the response.
        right: The text of the terms, without any absorbed factors or random terms.
        family: The family that the user gave or that the response shows, if any.
        intercept: Whether the model has an intercept.
        groupings: What the formula names as "clusters", "strata" or "absorb", under those keys.
        random: The random terms.
    """

    left: str
    right: str
    family: str | None = None
    intercept: bool = True
    groupings: Mapping[str, list[str]] = field(default_factory=dict)
    random: tuple[RandomTerm, ...] = ()

    @classmethod
    def of(cls, text: Any, family: str | None = None) -> "Formula":
        """Return the formula in a text. Without a `family`, the response may show one."""
        sides = split_at(text, "~") if isinstance(text, str) else []
        if len(sides) != 2 or not all(sides):
            raise FlowcarveError(f'A formula looks like "y ~ a + b", not {text!r}.')
        left = sides[0]
        right, random = split_random(sides[1])
        right, groupings = _split_absorbed(right)
        response_call = CALL.fullmatch(left)
        if response_call and response_call[1] in RESPONSES:
            implied = RESPONSES[response_call[1]][0]
            if family not in (None, implied):
                raise FlowcarveError(f'The response {left} is for family="{implied}".')
            family = implied
        # No column is known yet, so each factor stays as its text, and "." stands for itself.
        terms = terms_of(right, lambda token: token.text, others=["."])
        for factors in terms.factors:
            for call in map(CALL.fullmatch, factors):
                if not call or call[1] not in GROUPING_CALLS:
                    continue
                if len(factors) > 1:
                    raise FlowcarveError(
                        f"strata() and cluster() must stand alone, unlike {':'.join(factors)}."
                    )
                named = groupings.setdefault(GROUPING_CALLS[call[1]], [])
                named += [part.strip() for part in OUTER_COMMA.split(call[2])]
        return cls(left, right, family, terms.intercept, groupings, random)

    def left_words(self) -> list[str]:
        """Return the words that may be the name of the response's column."""
        return [*re.findall("`([^`]*)`", self.left), *re.findall(r"[\w.]+", self.left)[::-1]]

    def with_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return these options of `infer`, with those that the formula stands for."""
        if "intercept" in options:
            raise FlowcarveError(
                'intercept cannot be combined with a formula. For none, add "- 1".'
            )
        for name in self.groupings:
            if options.get(name) is not None:
                raise FlowcarveError(
                    f"The formula gives {name}, and so does an argument beside it. Remove one."
                )
        family = {"family": self.family} if self.family else {}
        return options | family | {"intercept": self.intercept, **self.groupings}

    def resolved(self, names: Sequence[str], aside: Collection[str]) -> ModelTerms:
        """Return the formula's terms, with its names found among these columns.

        A "." stands for the columns that are not in the response or an offset, nor set `aside`.
        Those set aside are the row names, and the columns of options such as `weights`.
        """
        check_unambiguous(f"{self.left} ~ {self.right}", names)
        known = frozenset(names)
        response, notes = self._response(Expression.parse(self.left, known))
        left = _columns(response)
        if not left:
            raise FlowcarveError(f"The formula's response, {self.left}, names no column.")

        def read(token: Token) -> Expression:
            is_grouping = token.kind == "python" and token.text.split("(")[0] in GROUPING_CALLS
            return GROUPING if is_grouping else factor_of(token, known)

        calls = [read(token) for token in tokens_of(self.right) if token.kind == "python"]
        taken = {*aside, *left, *_columns([call for call in calls if call.function == "offset"])}
        others = [Expression.of_column(name) for name in names if name not in taken]
        has_dot = any(token.text == "." for token in tokens_of(self.right))
        terms = []
        offsets = []
        for factors in terms_of(self.right, read, others if has_dot else []).factors:
            functions = [factor.function for factor in factors]
            if "offset" in functions and len(factors) > 1:
                name = ":".join(factor.name for factor in factors)
                raise FlowcarveError(f"An offset must stand alone, unlike {name}.")
            if "offset" in functions:
                offsets.append(factors[0])
            elif factors != (GROUPING,):
                terms.append(factors)
        slopes = (terms_of(term.slopes, read) for term in self.random)
        random = tuple(ModelTerms((), tuple(each.factors), (), each.intercept) for each in slopes)
        model = ModelTerms(response, tuple(terms), tuple(offsets), self.intercept, notes, random)
        self._check(model, known)
        return model

    def _response(self, left: Expression) -> tuple[tuple[Expression, ...], tuple[str, ...]]:
        """Return an expression for each column of the response, and any note on it."""
        if left.function in RESPONSES:
            return _response_arguments(left), ()
        if left.factor_of is not None:
            return (Expression.of_column(left.factor_of),), ()
        if not left.has_a_sum:
            return (left,), ()
        # statsmodels reads a binomial "s + f ~" as successes and failures, and R as their sum.
        if self.family != "binomial":
            note = f"The response is the sum {self.left}, and not successes and failures."
            notes = (note,) if len(left.columns) > 1 else ()
            return (left,), notes
        starts_with_a_difference = re.match(r"[^(+]*-", self.left)
        parts = left.summands
        if len(parts) != 2 or starts_with_a_difference:
            raise FlowcarveError(
                f"The response, {self.left}, could be one column or two. For successes and "
                "failures, write cbind(s, f). For one column, write it within I()."
            )
        return tuple(parts), ()

    def _check(self, model: ModelTerms, known: Collection[str]) -> None:
        """Refuse a model with no terms, an unknown column, or its response as a predictor."""
        if not model.terms:
            raise FlowcarveError(f"The formula's right side, {self.right}, has no predictors.")
        for factor in (*model.factors, *model.offsets):
            if not factor.columns:
                raise FlowcarveError(
                    f"The formula cannot be evaluated, since {factor.name} names no column."
                )
        for name in model.predictor_columns:
            if name not in known:
                raise FlowcarveError(
                    f"The formula cannot be evaluated, since {name!r} is not a column of the data."
                )
        left = model.response_columns
        # Some of the response's columns may be predictors, as in I(after - before) ~ before.
        if set(left) <= set(model.predictor_columns):
            raise FlowcarveError(f"{left[0]!r} is both the response and a predictor.")


def grouped_columns(text: str, names: Collection[str]) -> list[str]:
    """Return the columns of one grouping: a name, or several joined by : or ^ to combine them."""
    if text in names or not re.search(r"[:^`(]", text):
        return [text]
    tokens = [token for token in tokens_of(text) if token.kind != "sign"]
    return [
        token.text if token.kind == "name" else _factor_column(token.text, names)
        for token in tokens
    ]


def _factor_column(call: str, names: Collection[str]) -> str:
    """Return the column's name if the call is C() of a column, and otherwise the call's text."""
    return Expression.parse(call, names).factor_of or call


def _split_absorbed(right: str) -> tuple[str, dict[str, list[str]]]:
    """Return the terms that stand before any "|", and the absorbed factors after it."""
    terms, *absorbed = split_at(right, "|")
    if not absorbed:
        return right, {}
    signs = [token.text for token in tokens_of(terms)]
    if len(absorbed) > 1 or signs.count("(") != signs.count(")"):
        raise FlowcarveError(
            f"In {right!r}, '|' may only come once, before the absorbed factors, as in "
            "y ~ x | firm + year; or in a random term of its own, as in y ~ x + (1 | site). To "
            "join two conditions, write them within I()."
        )
    factors = split_at(absorbed[0], "+")
    for factor in factors:
        signs = [token.text for token in tokens_of(factor) if token.kind == "sign"]
        if not factor or not set(signs) <= {":", "^"}:
            raise FlowcarveError(
                f"After '|' come absorbed factors, as in firm + state:year, and not {factor!r}. "
                "To join two conditions, write them within I()."
            )
    return terms, {"absorb": factors}


def _response_arguments(call: Expression) -> tuple[Expression, ...]:
    """Return the columns of Surv() or cbind() in order. Surv() may name them, as in R."""
    given = call.arguments()
    is_surv = call.function == "Surv"
    parts = [value for _, value in given]
    if is_surv:
        # R's argument `type` is ignored if it only confirms what the columns show.
        usual = [("type", "'right'"), ("type", "'counting'")]
        named = {key: value for key, value in given if key and (key, value.code) not in usual}
        unnamed = [value for key, value in given if not key]
        # As in R, the arguments without names fill the places that remain, in order.
        places = [key for key in SURV_ARGUMENTS if key not in named]
        named |= dict(zip(places, unnamed, strict=False))
        is_understood = len(unnamed) <= len(places) and {"time"} <= set(named) <= {*SURV_ARGUMENTS}
        parts = [named[key] for key in SURV_ARGUMENTS if key in named and is_understood]
    if len(parts) not in ((2, 3) if is_surv else (2,)):
        raise FlowcarveError(f"Write {RESPONSES[str(call.function)][1]}, and not {call.name}.")
    return tuple(parts)


def _columns(expressions: Sequence[Expression]) -> list[str]:
    """Return the names of the columns that these expressions use, each once."""
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))
