"""From a formula such as "log(y) ~ a * b + C(site)" to a response and coded predictors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from flowcarve.data.dataset import Coded
from flowcarve.data.encoding import check_complete, encode
from flowcarve.data.formula_matrix import evaluate
from flowcarve.data.formula_text import (
    EVERY_OTHER,
    QUOTED,
    arguments,
    made_factors,
    masked,
    named,
    split_at,
    terms_only,
)
from flowcarve.data.predictors import Predictors
from flowcarve.data.suspects import suspects
from flowcarve.errors import FlowcarveError

CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
# The calls that make a response of several columns: their family, and how they are written.
RESPONSES = {
    "Surv": ("cox", "Surv(time, event) or Surv(start, stop, event)"),
    "cbind": ("binomial", "cbind(successes, failures)"),
}
GROUPING_CALLS = {"strata": "strata", "cluster": "clusters"}  # and the option that each stands for


@dataclass(frozen=True)
class Built:
    """What a formula makes of the data. `y` is a frame if it has several columns."""

    X: Coded
    y: pd.Series | pd.DataFrame
    intercept: bool = True
    offset: pd.Series | None = None

    def only_offset(self, other: Any) -> Any:
        """The formula's own offset, or the one that was given beside it."""
        if self.offset is not None and other is not None:
            raise FlowcarveError("There is an offset in the formula, and another beside it.")
        return other if self.offset is None else self.offset


@dataclass(frozen=True)
class Formula:
    """`groupings` has what it names as "clusters", "strata" or "absorb". `right` lacks those."""

    left: str
    right: str
    groupings: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, text: Any) -> "Formula":
        plain = masked(text) if isinstance(text, str) else ""
        if [bool(side.strip()) for side in plain.split("~")] != [True, True]:
            raise FlowcarveError(f'A formula looks like "y ~ a + b", not {text!r}.')
        cut = plain.index("~")
        return cls(text[:cut].strip(), *_without_groupings(text[cut + 1 :].strip()))

    def left_words(self) -> list[str]:
        """What may be the name of the response's column."""
        return [*QUOTED.findall(self.left), *re.findall(r"[\w.]+", self.left)[::-1], self.left]

    @property
    def family(self) -> str | None:
        """That of its response, if it shows one."""
        call = CALL.fullmatch(self.left)
        return RESPONSES[call[1]][0] if call and call[1] in RESPONSES else None

    def for_family(self, family: object) -> "Formula":
        """statsmodels reads a binomial "s + f ~" as successes and failures, and R as their sum."""
        if self.family and family not in (None, self.family):
            raise FlowcarveError(f'The response {self.left} is for family="{self.family}".')
        if family != "binomial" or not self._adds:
            return self
        if len(counts := split_at(self.left, "+")) != 2 or len(split_at(self.left, "-<>=")) > 1:
            raise FlowcarveError(
                f"The response, {self.left}, could be one column or two. For successes and "
                "failures, write cbind(s, f). For one column, write it within I()."
            )
        return replace(self, left=f"cbind({', '.join(counts)})")

    def with_groupings(self, options: dict[str, Any]) -> dict[str, Any]:
        """These options, and those that it stands for."""
        for name in self.groupings:
            if options.get(name) is not None:
                raise FlowcarveError(
                    f"The formula gives {name}, and so does an argument beside it."
                )
        return options | self.groupings

    def columns(
        self, names: Iterable[Any], aside: Iterable[str] = ()
    ) -> tuple[list[str], list[str]]:
        """Those that each side uses."""
        names = [name for name in names if isinstance(name, str)]
        left, right = named(self.left, names), named(self.right, names)
        if not left:
            raise FlowcarveError(f"The formula's response, {self.left}, names no column.")
        if set(left) <= set(right):
            raise FlowcarveError(f"{left[0]!r} is both the response and a predictor.")
        used = {*right, *self._others(names, aside)}
        return left, [name for name in names if name in used]

    def build(self, data: pd.DataFrame, aside: Iterable[str] = ()) -> Built:
        data = data.rename(columns=str)
        left, right = self.columns(data.columns, aside)
        used = data.loc[:, data.columns.isin([*left, *right])]
        if used.columns.has_duplicates:
            name = used.columns[used.columns.duplicated()][0]
            raise FlowcarveError(f"The data have more than one column named {name!r}.")
        factors = made_factors(self.right, right)
        encoded = encode(data[right], declared=factors).clean()
        matrix = evaluate(self.right, data[right], self._others(list(data.columns), aside))
        offsets, columns = {}, []
        for j, term in enumerate(matrix.terms):
            if not any(factor.startswith("offset(") for factor in term.factors):
                columns.append(j)
            elif len(term.factors) > 1 or matrix.terms.count(term) > 1:
                raise FlowcarveError(f"An offset must stand alone, unlike {term.name}.")
            else:
                offsets[term.name[len("offset(") : -1]] = matrix.values[:, j]
        if not columns:
            raise FlowcarveError(f"The formula's right side, {self.right}, has no predictors.")
        frame = pd.DataFrame(matrix.values[:, columns], data.index)
        frame.columns = [matrix.names[j] for j in columns]
        terms = tuple(matrix.terms[j] for j in columns)
        # Which level is the reference can be set in C(), so only bare text columns are listed.
        bare = {term.name for term in terms} if matrix.intercept else set()
        listed = tuple(c for c in encoded.text_columns.values() if c.name in bare)
        offset = pd.Series(sum(offsets.values()), data.index, name=" + ".join(offsets))
        notes = [*encoded.notes, *suspects(data[right], factors)]
        if self._adds and len(left) > 1:
            notes.append(f"The response is the sum {self.left}, and not successes and failures.")
        source = Predictors(
            data[right], replace(matrix, values=matrix.values[:0].copy()), tuple(factors)
        )
        X = Coded(frame, terms, source, listed, tuple(notes))
        return Built(X, self._response(data[left]), matrix.intercept, offset if offsets else None)

    @property
    def _adds(self) -> bool:
        return "+" in terms_only(self.left)

    def _others(self, names: list[str], aside: Iterable[str]) -> list[str]:
        """What a "." stands for: all but the response, the offset and the columns set `aside`."""
        if not EVERY_OTHER.search(terms_only(self.right)):
            return []
        taken = {*aside, *named(" ".join([self.left, *arguments(self.right, "offset")]), names)}
        return [name for name in names if name not in taken]

    def _response(self, data: pd.DataFrame) -> pd.Series | pd.DataFrame:
        if not (self.family and (call := CALL.fullmatch(self.left))):
            return _column(self.left, data)
        parts = split_at(call[2], ",")
        if len(parts) != 2 and (call[1], len(parts)) != ("Surv", 3):
            raise FlowcarveError(f"Write {RESPONSES[call[1]][1]}, and not {self.left}.")
        return pd.concat([_column(part, data) for part in parts], axis=1)


def _without_groupings(right: str) -> tuple[str, dict[str, list[str]]]:
    groupings: dict[str, list[str]] = {}
    if len(sides := split_at(right, "|")) == 2:
        right, groupings["absorb"] = sides[0], split_at(sides[1], "+")
    if "|" in terms_only(right):
        raise FlowcarveError(
            f"In {right!r}, '|' may only come once, before the absorbed factors, as in "
            "y ~ x | firm + year. Random effects are not supported."
        )
    if not any(arguments(right, call) for call in GROUPING_CALLS):
        return right, groupings
    rest = []
    for term in split_at(right, "+"):
        first = split_at(term, "-")[0]
        if (
            (call := CALL.fullmatch(first))
            and call[1] in GROUPING_CALLS
            and len(split_at(first, ":*/")) == 1
        ):
            groupings.setdefault(GROUPING_CALLS[call[1]], []).extend(split_at(call[2], ","))
            rest += [f"1{term[len(first) :]}"] * (term != first)
        elif any(arguments(term, name) for name in GROUPING_CALLS):
            raise FlowcarveError(f"strata() and cluster() must stand alone, unlike {term}.")
        else:
            rest.append(term)
    return " + ".join(rest) or "1", groupings


def _column(text: str, data: pd.DataFrame) -> pd.Series:
    if (name := text.strip("`")) in data.columns:
        return data[name]
    for name, column in data.items():  # a comparison would turn a gap into False
        check_complete(column, f"The response's {name!r}")
    values = evaluate(f"0 + I({text})", data).values
    if values.shape[1] != 1:
        raise FlowcarveError(f"The response, {text}, must be one column of numbers.")
    return pd.Series(values[:, 0], data.index, name=text)
