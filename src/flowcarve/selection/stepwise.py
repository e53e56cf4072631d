"""Stepwise regression: add or drop one term at a time, for as long as that improves the model."""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.selection.base import Cost, Description, Procedure, Selector, Setting
from flowcarve.selection.terms import TermSelector
from flowcarve.solvers.kernels.steps import Search

MOST_STEPS = 1_000  # as in R
MOST_COLUMNS = 5_000


@dataclass(frozen=True)
class Stepwise(Procedure):
    """What R's `step()` selects: whole terms, and an interaction only with its parents.

    `criterion` is "aic", "bic", or a p-value below which a term enters and above which it leaves.
    `direction` is "both", "backward" or "forward". `start` is "full" or "empty"; a forward search
    always starts from the empty model. `steps` is the most that are taken, except that a forward
    search by AIC or BIC takes exactly that many.
    """

    criterion: str | float = "aic"
    direction: str = "both"
    start: str = "full"
    steps: int | None = None

    _takes_estimates = True

    def _bind(self, setting: Setting) -> Selector:
        if isinstance(self.criterion, str):
            check_among("criterion", self.criterion, ("aic", "bic"))
        else:
            check_between("criterion, as a p-value,", self.criterion, 0, 1)
        check_among("direction", self.direction, ("both", "backward", "forward"))
        check_among("start", self.start, ("full", "empty"))
        if self.steps is not None:
            check_whole("steps", self.steps, 1, 100 * MOST_STEPS)
        if self.direction == "backward" and self.start == "empty":
            raise FlowcarveError(
                'direction="backward" cannot be combined with start="empty". Use start="full".'
            )
        count = len(setting.candidates.names)
        if count > MOST_COLUMNS:
            raise FlowcarveError(f"stepwise takes {MOST_COLUMNS:,} columns; X has {count:,}.")
        return StepwiseTerms(self, setting)

    @property
    def _has_fixed_steps(self) -> bool:
        """Whether the search must take exactly `steps` steps: a forward one by AIC or BIC."""
        return bool(self.steps and self.direction == "forward" and isinstance(self.criterion, str))

    def _event(self) -> str:
        if self._has_fixed_steps:
            return f"{self.steps} forward steps ending with these terms"
        rule = self.criterion
        by = rule.upper() if isinstance(rule, str) else f"p < {rule:g}"
        way = "in both directions" if self.direction == "both" else self.direction
        return f"stepwise selection by {by} ({way}) ending with these terms"


class StepwiseTerms(TermSelector):
    """The selector of `Stepwise`. A choice is a mask of the terms that the search ends with.

    If there are too few observations for the full model, the search starts from the empty one, and
    is limited to `most` columns. The base class sets `X` to the usable candidates, and `sizes` and
    `starts` to each term's number of columns and first column. It also has `count`, the number of
    terms in every choice, which is 0 unless that is fixed.
    """

    def __init__(self, settings: Stepwise, setting: Setting) -> None:
        rows = setting.family.observations()  # for a survival response, the number of events
        fixed = setting.fitted  # the degrees of freedom of what is in every model
        self.units = "rows" if rows == len(setting.fixed) else "events"
        self.too_wide = len(setting.candidates.names) + fixed >= rows
        self.too_wide &= not setting.family.is_quadratic  # whose full model has been fitted
        self.wants_full = settings.start == "full" and settings.direction != "forward"
        full = self.wants_full and not self.too_wide
        super().__init__(setting, jointly=full, nested=True)
        # With too few rows, a search that nothing stops goes on to a perfect fit.
        self.most = max((rows - fixed) // 2, 1) if self.too_wide else self.X.shape[1]
        if settings._has_fixed_steps:
            check_whole("steps, in a forward search,", settings.steps, 1, len(self.terms))
            if self.too_wide and self.sizes.max() > 1:
                self.count = 0  # the limit on columns leaves the number of terms open
            else:
                self.count = min(settings.steps or 0, self.most)
        factors = [term.factors for term in self.terms]
        children = [t for t, term_factors in enumerate(factors) if len(term_factors) > 1]
        # Each pair is an interaction and one of its parents.
        pairs = [(t, k) for t in children for k, other in enumerate(factors) if other < factors[t]]
        search = Search(
            starts=self.starts,
            pairs=np.array(pairs, dtype=np.int64).reshape(-1, 2),
            full=full,
            forward=settings.direction != "backward" or not full,
            backward=settings.direction != "forward",
            # A column costs log(n) under BIC, and 2 under AIC. An alpha above 0 replaces that rule.
            penalty=float(np.log(rows)) if settings.criterion == "bic" else 2.0,
            alpha=0.0 if isinstance(settings.criterion, str) else float(settings.criterion),
            steps=int(settings.steps or MOST_STEPS),
            forced=settings._has_fixed_steps,
            most_columns=self.most,
        )
        self.stepper = setting.family.stepper(self.X, self.fixed, search)
        is_slow = self.stepper.costly or self.too_wide
        self.cost = Cost(batch_size=1 if self.too_wide else 16, is_slow=is_slow)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.stepper(Y).view(np.int8)

    def describe(self, choice: Ints) -> Description:
        notes = list(super().describe(choice).notes)
        if self.too_wide and self.wants_full:
            notes.append(
                f"There are too few {self.units} for the full model, so the search started from "
                "the empty one."
            )
        if self.too_wide and self.sizes @ choice + self.sizes.min() > self.most:
            notes.append(
                f"The search was stopped at {self.most} columns, half the {self.units}, on its way "
                "to a perfect fit. Fewer steps, or a small p-value as the criterion, would leave "
                "more to infer from."
            )
        return Description(notes)
