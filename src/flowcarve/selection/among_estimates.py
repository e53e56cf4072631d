"""Selection among estimates, by a built-in rule or by a user's function.

Here a response is a vector of estimates, and `Y` is a batch of them, of shape (batch, estimates).
The built-in rules take the top k estimates, or those that are significant. A user's function may
also report contrasts, which are weighted sums of estimates. A `Reporter` records what was reported
for the observed estimates, and tells which of those items another response would report again.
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

# What a user's function may return, for error messages.
FORMS = (
    "It must return positions, names or a mask; or contrasts, as a dict by name, or as the rows of "
    "a frame or a matrix."
)


class Rule(ABC):
    """A built-in rule that chooses which estimates to report."""

    @abstractmethod
    def _masks(self, Y: Floats, errors: Floats, count: int, degrees_of_freedom: float) -> Bools:
        """Return a mask of the chosen estimates for each row of `Y`.

        `errors` are their standard errors. `count` is the total number of estimates, of which `Y`
        may hold only some.
        """

    @abstractmethod
    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        """Return the positions that decide if a chosen estimate stays so when it alone moves."""

    @abstractmethod
    def _event(self) -> str:
        """Return what is conditioned on, in words."""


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
        kth_best = np.partition(scores, -self.k, axis=1)[:, [-self.k]]
        above = scores > kth_best
        tied = scores == kth_best
        places_left = self.k - above.sum(axis=1, keepdims=True)
        # Among tied estimates, the first ones take the places that are left.
        return above | (tied & (tied.cumsum(axis=1) <= places_left))

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        next_best = np.where(chosen, -np.inf, self._scores(y, errors)).argmax()
        return np.union1d(np.flatnonzero(chosen), [next_best])

    def _scores(self, Y: Floats, errors: Floats) -> Floats:
        """Return the scores by which the estimates are ranked, where higher is better."""
        check_among("by", self.by, ("highest", "lowest", "size"))
        Y = Y / errors if self.standardize else Y
        if self.by == "size":
            return np.abs(Y)
        return Y if self.by == "highest" else -Y

    def _event(self) -> str:
        end = {"size": "furthest from 0"}.get(self.by, self.by)
        place = f"the {end}" if self.k == 1 else f"among the {self.k} {end}"
        units = ", in standard errors" if self.standardize else ""
        return f"being {place}{units}"


@dataclass(frozen=True)
class Significant(Rule):
    """The estimates whose two-sided p-values are at most `alpha`.

    `adjust` may be "bonferroni", or "bh" for Benjamini and Hochberg's false discovery rate.
    """

    alpha: float = 0.05
    adjust: str | None = None

    def _masks(self, Y: Floats, errors: Floats, count: int, degrees_of_freedom: float) -> Bools:
        check_between("alpha", self.alpha, 0, 1)
        # `lengths.quantile(p, 1, ...)` is the size that a t statistic exceeds with probability p.
        sizes = np.abs(Y) / errors
        if self.adjust is None:
            return sizes >= lengths.quantile(self.alpha, 1, degrees_of_freedom)
        check_among("adjust", self.adjust, ("bonferroni", "bh"))
        if self.adjust == "bonferroni":
            return sizes >= lengths.quantile(self.alpha / count, 1, degrees_of_freedom)
        # Benjamini and Hochberg's procedure can reject only what the unadjusted test rejects.
        unadjusted = sizes >= lengths.quantile(self.alpha, 1, degrees_of_freedom)
        most = unadjusted.sum(axis=1).max(initial=1)
        levels = self.alpha * np.arange(1, most + 1) / count
        limits = lengths.quantile(levels, 1, degrees_of_freedom)
        descending = -np.sort(-sizes, axis=1)[:, :most]
        passes = descending >= limits
        # The last rank that passes its limit sets the threshold for every estimate.
        return sizes >= np.where(passes, limits, np.inf).min(axis=1, keepdims=True)

    def _deciding(self, y: Floats, errors: Floats, chosen: Bools) -> Ints:
        return np.flatnonzero(chosen)

    def _event(self) -> str:
        by = {"bonferroni": " after Bonferroni's adjustment", "bh": " as a false discovery rate"}
        return f"being significant at {self.alpha:g}{by.get(self.adjust or '', '')}"


RULES = {"top": Top, "significant": Significant}


@dataclass(frozen=True)
class Reported:
    """A reported contrast, which gives `weights` to the estimates at the positions `places`.

    A single estimate is the simplest case.
    """

    places: tuple[int, ...]
    weights: tuple[float, ...] = (1.0,)


class Reporter(Selector):
    """A selector among estimates, whose choice is a mask over the items in `reported`.

    Those are the estimates or contrasts that were reported for the observed data, by name. If
    `places` is set, the selector is given only the estimates at those positions. `has_contrasts`
    says that a user's function returned contrasts, and did not pick single estimates.
    """

    places: Ints | None = None
    has_contrasts = False

    def __init__(self, reported: dict[str, Reported]) -> None:
        self.reported = reported
        # Estimates have no matrix of features, so this design has no rows and only carries names.
        self.candidates = Design(np.empty((0, len(reported))), tuple(reported))

    def design(self, choice: Ints) -> Design:
        assert self.candidates
        return self.candidates.part(np.flatnonzero(choice))

    def largest(self, choice: Ints) -> Floats:
        return self.design(choice).matrix


class ByRule(Reporter):
    """The selector of a built-in rule. `seen` holds the estimates that the rule was applied to.

    If the estimates are independent, inference moves one at a time, so the selector keeps only
    those that can decide the outcome.
    """

    def __init__(
        self, rule: Rule, data: Estimates, seen: Floats, degrees_of_freedom: float
    ) -> None:
        self.rule = rule
        self.count = len(seen)
        self.degrees_of_freedom = degrees_of_freedom
        chosen: Bools = rule._masks(seen[None], data.errors, self.count, degrees_of_freedom)[0]
        if data.is_independent:
            self.places = rule._deciding(seen, data.errors, chosen)
            data = data.take(self.places)
            chosen = chosen[self.places]
        self.errors = data.errors
        self.chosen = np.flatnonzero(chosen)
        super().__init__(_named(self.chosen, data))

    def select(self, Y: Floats, rng: Rng) -> Ints:
        masks = self.rule._masks(Y, self.errors, self.count, self.degrees_of_freedom)
        return 1 * masks[:, self.chosen]


class ByFunction(Reporter):
    """The selector of a user's function, which returns some of the estimates or contrasts."""

    is_users_own = True
    cost = Cost(is_batched=False, batch_size=1, is_thread_safe=False)

    def __init__(self, function: Callable[[Any], Any], data: Estimates, seen: Floats) -> None:
        self.function = function
        self.data = data
        answer = self._ask(seen, "your estimates")
        self.has_contrasts = _is_contrasts(answer)
        reported = self._read(answer)
        super().__init__(reported)
        if self._read(self._ask(seen, "your estimates")) != reported:
            raise FlowcarveError(
                "The selector answers differently for the same estimates. Fix its seed."
            )

    def select(self, Y: Floats, rng: Rng) -> Ints:
        answers = (self._ask(y, "other estimates; it must answer for any") for y in Y)
        reports = (set(self._read(answer).values()) for answer in answers)
        recurs = [[item in report for item in self.reported.values()] for report in reports]
        return np.array(recurs, dtype=int)

    def _ask(self, y: Floats, what: str) -> Any:
        """Return the function's answer for a copy of `y`. `what` describes `y` in an error."""
        try:
            return self.function(
                pd.Series(y.copy(), self.data.labels) if self.data.is_named else y.copy()
            )
        except Exception as error:
            raise FlowcarveError(
                f"The selector raised {type(error).__name__} ({error}) on {what}."
            ) from error

    def _read(self, answer: Any) -> dict[str, Reported]:
        """Return the estimates or contrasts that an answer reports, by name."""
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
        """Return the positions of the estimates that an answer picks."""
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
        """Return the contrast with these weights, given in order or by the estimates' names."""
        try:
            if isinstance(weights, Mapping | pd.Series):
                pairs = sorted(
                    (self._labels[label], float(weight)) for label, weight in weights.items()
                )
            else:
                pairs = list(zip(range(len(self.data.values)), map(float, weights), strict=True))
            nonzero = ((place, weight) for place, weight in pairs if weight)
            places, values = zip(*nonzero, strict=True)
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
        """The position of each estimate, by its label."""
        return {label: place for place, label in enumerate(self.data.labels)}

    @cached_property
    def _has_other_numbers(self) -> bool:
        """Whether the labels are whole numbers that differ from the positions."""
        labels = self.data.labels
        return labels.dtype.kind in "iu" and not labels.equals(pd.RangeIndex(len(labels)))


def _is_contrasts(answer: Any) -> bool:
    """Return whether an answer holds contrasts, as opposed to picking single estimates."""
    if isinstance(answer, Mapping | pd.DataFrame):
        return True
    # Only a list can hold rows of weights, since np.where returns its positions in a tuple.
    is_rows = isinstance(answer, list) and len(answer) > 0 and np.ndim(answer[0]) == 1
    return bool(is_rows or (isinstance(answer, np.ndarray) and answer.ndim == 2))


def _named(places: Ints, data: Estimates) -> dict[str, Reported]:
    """Return the single estimates at these positions, by name."""
    return {
        str(label): Reported((int(j),))
        for label, j in zip(data.labels[places], places, strict=True)
    }
