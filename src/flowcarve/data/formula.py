"""From a formula such as "log(y) ~ a * b + C(site)" to a response and coded predictors.

formulaic evaluates the formula's own expressions. A column's name is only ever looked up.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.data.coded import Coded
from flowcarve.data.encoding import Term, encode, levels_of
from flowcarve.errors import FlowcarveError

# Beside formulaic's own.
FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "offset": np.asarray}
SURVIVAL = re.compile(r"Surv\((.*)\)", re.DOTALL)
QUOTED = re.compile(r"`([^`]*)`")
EVERY_OTHER = re.compile(r"(?<![\w.)\]])\.(?![\w.])")


@dataclass(frozen=True)
class Built:
    """What a formula makes of the data. `y` is a frame if it has times and events."""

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
    left: str
    right: str

    @classmethod
    def of(cls, text: Any) -> "Formula":
        masked = _masked(text) if isinstance(text, str) else ""
        if [bool(side.strip()) for side in masked.split("~")] != [True, True]:
            raise FlowcarveError(f'A formula looks like "y ~ a + b", not {text!r}.')
        cut = masked.index("~")
        return cls(text[:cut].strip(), text[cut + 1 :].strip())

    def left_words(self) -> list[str]:
        """What may be the name of the response's column."""
        return [*QUOTED.findall(self.left), *re.findall(r"[\w.]+", self.left)[::-1], self.left]

    def columns(
        self, names: Iterable[Any], aside: Iterable[str] = ()
    ) -> tuple[list[str], list[str]]:
        """Those that each side uses. A "." stands for all but the left's and those set `aside`."""
        names = [name for name in names if isinstance(name, str)]
        left, right = _named(self.left, names), _named(self.right, names)
        if not left:
            raise FlowcarveError(f"The formula's response, {self.left}, names no column.")
        if set(left) <= set(right):
            raise FlowcarveError(f"{left[0]!r} is both the response and a predictor.")
        if EVERY_OTHER.search(QUOTED.sub("_", self.right)):
            right = [name for name in names if name in right or name not in (*left, *aside)]
        return left, right

    def build(self, data: pd.DataFrame, aside: Iterable[str] = ()) -> Built:
        data = data.rename(columns=str)
        left, right = self.columns(data.columns, aside)
        used = data.loc[:, data.columns.isin([*left, *right])]
        if used.columns.has_duplicates:
            name = used.columns[used.columns.duplicated()][0]
            raise FlowcarveError(f"The data have more than one column named {name!r}.")
        encoded = encode(data[right]).clean()
        text = [column.name for column in encoded.text_columns.values()]
        kinds = {name: pd.CategoricalDtype(levels_of(data[name])) for name in text}
        matrix = _evaluate(self.right, data[right].astype(kinds))
        columns, terms, intercept, offsets = [], [], False, {}
        for term, own in matrix.model_spec.term_indices.items():
            if term.degree == 0:
                intercept = True
                continue
            factors = [factor.expr for factor in term.factors]
            if any(factor.startswith("offset(") for factor in factors):
                if len(factors) > 1 or len(own) > 1:
                    raise FlowcarveError(f"An offset must stand alone, unlike {term}.")
                offsets[factors[0][len("offset(") : -1]] = np.asarray(matrix, float)[:, own[0]]
                continue
            columns += own
            terms += [Term(":".join(factors), frozenset(factors))] * len(own)
        if not columns:
            raise FlowcarveError(f"The formula's right side, {self.right}, has no predictors.")
        frame = pd.DataFrame(np.asarray(matrix, dtype=float)[:, columns], data.index)
        frame.columns = [_plain_name(matrix.columns[j]) for j in columns]
        # Which level is the reference can be set in C(), so only bare text columns are listed.
        bare = {term.name for term in terms} if intercept else set()
        listed = tuple(c for c in encoded.text_columns.values() if c.name in bare)
        offset = pd.Series(sum(offsets.values()), data.index, name=" + ".join(offsets))
        X = Coded(frame, tuple(terms), listed, encoded.notes)
        return Built(X, self._response(data[left]), intercept, offset if offsets else None)

    def _response(self, data: pd.DataFrame) -> pd.Series | pd.DataFrame:
        if not (found := SURVIVAL.fullmatch(self.left)):
            return _column(self.left, data)
        commas = [comma.start() for comma in re.finditer(r",(?![^()]*\))", _masked(found[1]))]
        if len(commas) != 1:
            raise FlowcarveError(f"Write Surv(time, event), with those two alone: {self.left}.")
        time, event = found[1][: commas[0]].strip(), found[1][commas[0] + 1 :].strip()
        return pd.concat([_column(time, data), _column(event, data)], axis=1)


def _masked(text: str) -> str:
    """With what is in backticks blanked out."""
    return QUOTED.sub(lambda found: "_" * len(found[0]), text)


def _column(text: str, data: pd.DataFrame) -> pd.Series:
    if (name := text.strip("`")) in data.columns:
        return data[name]
    matrix = _evaluate(f"0 + I({text})", data)
    if matrix.shape[1] != 1:
        raise FlowcarveError(f"The response, {text}, must be one column of numbers.")
    return pd.Series(np.asarray(matrix, dtype=float)[:, 0], data.index, name=text)


def _plain_name(name: str) -> str:
    """A name such as "site[T.2.0]" becomes "site[2]", as for a frame."""
    return re.sub(r"\[(-?\d+)\.0\]", r"[\1]", name.replace("[T.", "["))


def _named(side: str, names: list[str]) -> list[str]:
    """The columns that this side of a formula names."""
    quoted, bare, found = set(QUOTED.findall(side)), QUOTED.sub(" ", side), []
    for name in filter(str.strip, names):
        if name in quoted:
            found.append(name)
        elif name in bare and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", bare):
            if not re.fullmatch(r"[\w.]+", name):
                raise FlowcarveError(
                    f"{name!r} in the formula could be an expression, or the column of that name. "
                    f"For the column, write `{name}`, in backticks. Otherwise rename the column."
                )
            if not re.fullmatch(r"[\d.]+", name):
                found.append(name)
    return found


def _evaluate(side: str, data: pd.DataFrame) -> Any:
    """No row is dropped: a value that is not finite is refused later, with its row."""
    import formulaic  # only formulas need it

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = formulaic.model_matrix(side, data, context=FUNCTIONS, na_action="ignore")
    except Exception as error:  # an expression can raise anything
        reason = re.sub(r"\x1b\[[\d;]*m", "", " ".join(str(error).split()))
        raise FlowcarveError(f"The formula cannot be evaluated at {side!r}: {reason}") from error
    if not isinstance(matrix, formulaic.ModelMatrix):
        raise FlowcarveError(f"The formula must have one right side, with no '|': {side!r}.")
    return matrix
