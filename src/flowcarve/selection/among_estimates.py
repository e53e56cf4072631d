"""The built-in rules for estimates: the top k, and those that are significant.

What a rule or a user's function reports of some estimates, and whether it would again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core import lengths
from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.data.design import Design
from flowcarve.data.estimates import Estimates
from flowcarve.selection.base import Cost, Selector
from flowcarve.selection.users.answers import as_columns


class Rule(ABC):
    """`count` is the number of estimates in all, of which the rows of Y may have only some."""

    @abstractmethod
    def _masks(self, Y: Floats, errors: Floats, count: int, degrees_of_freedom: float) -> Bools: ...

    @abstractmethod
    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        """Those that decide whether a chosen one still is, if it alone moves."""

    @abstractmethod
    def _event(self) -> str: ...


@dataclass(frozen=True)
class Top(Rule):
    """The `k` highest estimates. `by` may also be "lowest", or "size" for the furthest from 0.

    With `standardize`, each is first divided by its standard error.
    """

    k: int = 1
    by: str = "highest"
    standardize: bool = False

    def _masks(self, Y: Floats, errors: Floats, count: int, degrees_of_freedom: float) -> Bools:
        check_whole("k", self.k, 1, count)
        scores = self._scores(Y, errors)
        last = np.partition(scores, -self.k, axis=1)[:, [-self.k]]
        above, tied = scores > last, scores == last  # of those that tie, the first win
        return above | (tied & (tied.cumsum(axis=1) <= self.k - above.sum(axis=1, keepdims=True)))

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        next_best = np.where(chosen, -np.inf, self._scores(y, errors)).argmax()
        return np.union1d(np.flatnonzero(chosen), [next_best])

    def _scores(self, Y: Floats, errors: Floats) -> Floats:
        check_among("by", self.by, ("highest", "lowest", "size"))
        Y = Y / errors if self.standardize else Y
        return np.abs(Y) if self.by == "size" else Y if self.by == "highest" else -Y

    def _event(self) -> str:
        end = {"size": "furthest from 0"}.get(self.by, self.by)
        place = f"the {end}" if self.k == 1 else f"among the {self.k} {end}"
        return f"being {place}{', in standard errors' * bool(self.standardize)}"


@dataclass(frozen=True)
class Significant(Rule):
    """The estimates whose two-sided p-values are at most `alpha`.

    `adjust` may be "bonferroni", or "bh" for Benjamini and Hochberg's false discovery rate.
    """

    alpha: float = 0.05
    adjust: str | None = None

    def _masks(self, Y: Floats, errors: Floats, count: int, degrees_of_freedom: float) -> Bools:
        check_between("alpha", self.alpha, 0, 1)
        sizes = np.abs(Y) / errors
        if self.adjust is None:
            return sizes >= lengths.quantile(self.alpha, 1, degrees_of_freedom)
        check_among("adjust", self.adjust, ("bonferroni", "bh"))
        if self.adjust == "bonferroni":
            return sizes >= lengths.quantile(self.alpha / count, 1, degrees_of_freedom)
        most = (
            (sizes >= lengths.quantile(self.alpha, 1, degrees_of_freedom))
            .sum(axis=1)
            .max(initial=1)
        )
        limits = lengths.quantile(
            self.alpha * np.arange(1, most + 1) / count, 1, degrees_of_freedom
        )
        passes = -np.sort(-sizes, axis=1)[:, :most] >= limits
        return sizes >= np.where(passes, limits, np.inf).min(axis=1, keepdims=True)

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        return np.flatnonzero(chosen)

    def _event(self) -> str:
        by = {"bonferroni": " after Bonferroni's adjustment", "bh": " as a false discovery rate"}
        return f"being significant at {self.alpha:g}{by.get(self.adjust or '', '')}"


RULES = {"top": Top, "significant": Significant}


FORMS = (
    "It must return positions, names or a mask; or contrasts, as a dict by name, or as the rows of "
    "a frame or a matrix."
)


@dataclass(frozen=True)
class Reported:
    """A contrast, with `weights` in these `places`. One estimate is the simplest."""

    places: tuple[int, ...]
    weights: tuple[float, ...] = (1.0,)


class Reporter(Selector):
    """A choice is a mask over what was `reported` of the observed estimates, by name.

    Only the estimates in `places` need be given to it.
    """

    places: Ints | None = None
    has_contrasts = False

    def __init__(self, reported: dict[str, Reported]) -> None:
        self.reported = reported
        self.candidates = Design(np.empty((0, len(reported))), tuple(reported))

    def design(self, choice: Ints) -> Design:
        assert self.candidates
        return self.candidates.part(np.flatnonzero(choice))

    def largest(self, choice: Ints) -> Floats:
        return self.design(choice).matrix


class ByRule(Reporter):
    """Among independent estimates one moves at a time, so most of them can be left out."""

    def __init__(
        self, rule: Rule, data: Estimates, seen: Floats, degrees_of_freedom: float
    ) -> None:
        self.rule, self.count, self.degrees_of_freedom = rule, len(seen), degrees_of_freedom
        chosen: Bools = rule._masks(seen[None], data.errors, self.count, degrees_of_freedom)[0]
        if data.is_independent:
            self.places = rule._deciding(seen, data.errors, chosen)
            data, chosen = data.take(self.places), chosen[self.places]
        self.errors, self.chosen = data.errors, np.flatnonzero(chosen)
        super().__init__(_named(self.chosen, data))

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return (
            1
            * self.rule._masks(Y, self.errors, self.count, self.degrees_of_freedom)[:, self.chosen]
        )


class ByFunction(Reporter):
    is_users_own = True
    cost = Cost(is_batched=False, batch_size=1, is_thread_safe=False)

    def __init__(self, function: Callable[[Any], Any], data: Estimates, seen: Floats) -> None:
        self.function, self.data = function, data
        answer = self._ask(seen, "your estimates")
        self.has_contrasts = _is_contrasts(answer)
        super().__init__(reported := self._read(answer))
        if self._read(self._ask(seen, "your estimates")) != reported:
            raise FlowcarveError(
                "The selector answers differently for the same estimates. Fix its seed."
            )

    def select(self, Y: Floats, rng: Rng) -> Ints:
        answers = (self._ask(y, "other estimates; it must answer for any") for y in Y)
        found = (set(self._read(answer).values()) for answer in answers)
        return np.array(
            [[each in own for each in self.reported.values()] for own in found], dtype=int
        )

    def _ask(self, y: Floats, what: str) -> Any:
        try:
            return self.function(
                pd.Series(y.copy(), self.data.labels) if self.data.is_named else y.copy()
            )
        except Exception as error:
            raise FlowcarveError(
                f"The selector raised {type(error).__name__} ({error}) on {what}."
            ) from error

    def _read(self, answer: Any) -> dict[str, Reported]:
        if not _is_contrasts(answer):
            return _named(self._places(answer), self.data)
        if not self.has_contrasts and len(answer):
            raise FlowcarveError("The selector must always return contrasts, or never.")
        if isinstance(answer, pd.DataFrame):
            answer = dict(answer.iterrows())
        elif not isinstance(answer, Mapping):
            answer = {f"contrast {k + 1}": row for k, row in enumerate(answer)}
        return {str(name): self._contrast(weights, name) for name, weights in answer.items()}

    def _places(self, answer: Any) -> Ints:
        is_label = isinstance(answer, pd.Index | str) or np.asarray(answer).dtype.kind in "UO"
        if not is_label and np.asarray(answer).dtype.kind in "iu" and self._has_other_numbers:
            raise FlowcarveError(
                "The estimates' names are whole numbers, so the selector's could be names or "
                "positions. Return a boolean mask, or names as a pandas Index."
            )
        try:
            return np.array(as_columns(answer, self._labels), dtype=int)
        except FlowcarveError:
            raise FlowcarveError(
                f"The selector returned {str(answer)[:60]!r}, which does not pick among the "
                f"estimates. {FORMS}"
            ) from None

    def _contrast(self, weights: Any, name: object) -> Reported:
        try:
            if isinstance(weights, Mapping | pd.Series):
                pairs = sorted(
                    (self._labels[label], float(weight)) for label, weight in weights.items()
                )
            else:
                pairs = list(zip(range(len(self.data.values)), map(float, weights), strict=True))
            places, values = zip(
                *((place, weight) for place, weight in pairs if weight), strict=True
            )
            if np.isfinite(values).all():
                return Reported(places, values)
        except (KeyError, TypeError, ValueError):
            pass
        raise FlowcarveError(
            f"The contrast {name!r} must have a finite weight for each estimate, or weights by the "
            "estimates' names, and not only 0."
        )

    @cached_property
    def _labels(self) -> dict[Any, int]:
        return {label: place for place, label in enumerate(self.data.labels)}

    @cached_property
    def _has_other_numbers(self) -> bool:
        labels = self.data.labels
        return labels.dtype.kind in "iu" and not labels.equals(pd.RangeIndex(len(labels)))


def _is_contrasts(answer: Any) -> bool:
    if isinstance(answer, Mapping | pd.DataFrame):
        return True
    # np.where and np.nonzero return a tuple of one array.
    is_rows = isinstance(answer, list) and len(answer) and np.ndim(answer[0]) == 1
    return bool(is_rows or (isinstance(answer, np.ndarray) and answer.ndim == 2))


def _named(places: Ints, data: Estimates) -> dict[str, Reported]:
    return {
        str(label): Reported((int(j),))
        for label, j in zip(data.labels[places], places, strict=True)
    }
