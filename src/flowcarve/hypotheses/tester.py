"""The tests of hypotheses about the fitted coefficients, as a table like the result's own.

A model's parameter, theta, has any intercept first and then a coefficient for each named column.
A hypothesis is about a linear combination of theta. Its line is the set of responses that differ
from the observed one only in the estimate of that combination. The regression's own method finds
the selection probability along that line, which gives the p-value and the interval.

Under the option target="selected", all the terms share one model. Under any other, each term has a
model of its own, and `targets.term_models` fits the model for any set of terms. The event is then
an `EachTerm`, whose `columns` gives the positions among the candidates of each column and each term
that is not kept.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve.analysis.plan import Plan
from flowcarve.analysis.select import Selection
from flowcarve.analysis.targets import Targets, bound_of_a_hypothesis
from flowcarve.analysis.term_models import TermFit
from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import progress_bar
from flowcarve.core.threads import in_threads
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.methods import Method, Scanning
from flowcarve.inference.simultaneous import Simultaneous
from flowcarve.inference.table import ENDS, row_of, status, table_of_rows, with_status
from flowcarve.models.base import Model, Target
from flowcarve.selection.event import EachTerm, Event

# The columns of a table that are on the scale of the estimate, and shift with it.
VALUES = ["estimate", "corrected_estimate", *ENDS]
MOST_HYPOTHESES = 2_000
# The row of a hypothesis whose weights are all 0. It has no uncertainty, and no p-value.
NO_CONTRAST = {"probes": 0, "status": "ok", "warning": ""} | dict.fromkeys(
    [*VALUES, "std_error", "p_error", "ci_low_error", "ci_high_error"], 0.0
)
NO_ESTIMATE = (
    "the data give it no finite estimate, since it rests on a cell with no rows, or on a separated "
    "or collinear level"
)


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis that `constant + weights @ theta` equals `null`.

    Attributes:
        label: The name of its row in the table.
        weights: The weight of each entry of theta.
        constant: A known amount that is added, such as an offset.
        null: The value that is tested.
        is_estimable: Whether the data give the combination a finite estimate.
    """

    label: str
    weights: Floats
    constant: float = 0.0
    null: float = 0.0
    is_estimable: bool = True


@dataclass(frozen=True)
class Subject:
    """What some hypotheses share.

    Attributes:
        columns: The names of the columns that they are about.
        fit: The fitted model in which they are tested. Its `condition`, if it has one, says which
            other responses would get the same model.
        event: The selection event that their inference conditions on.
    """

    columns: Collection[str]
    fit: TermFit
    event: Event

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self.fit.model


@dataclass(frozen=True)
class HypothesisTester:
    """Tests hypotheses after a regression, each by one more line and the plan's own method.

    Attributes:
        plan: The plan of the regression.
        selection: Its selection.
        targets: The columns that its table reports, and their fitted models.
        warnings: For some columns, a warning that any hypothesis with a weight on them repeats.
    """

    plan: Plan
    selection: Selection
    targets: Targets
    warnings: dict[str, str]

    @classmethod
    def of(cls, plan: Plan, warnings: dict[str, str]) -> "HypothesisTester":
        """Return the tester of a regression in which something was selected."""
        if not (plan.selection and plan.targets):
            raise FlowcarveError("Nothing was selected, so there is nothing to ask about.")
        return cls(plan, plan.selection, plan.targets, warnings)

    @property
    def tested(self) -> dict[str, str]:
        """The term of each column that a hypothesis may be about, by the column's name."""
        return {line.name: term for term, lines in self.plan.terms.items() for line in lines}

    def about(self, columns: Collection[str], every: bool) -> Subject:
        """Return the model in which these columns are tested together, and their event.

        Under the selected target the event is the whole selection. Otherwise it is that the columns
        are selected and get this model again. With `every`, each of them must be selected. Without
        it, any one column of their terms is enough.
        """
        event = self.plan.method.event
        targets = self.targets
        if not (targets.term_models and isinstance(event, EachTerm)):
            return Subject(columns, replace(targets.fits[0], model=self.plan.model), event)
        terms = {self.tested[name] for name in columns}
        details = self.plan.details
        if details.target == "marginal" and len(terms - set(details.kept)) > 1:
            raise FlowcarveError(
                'With target="marginal" each term has a model of its own, and this question needs '
                "several terms in one. Leave out target."
            )
        fit = targets.term_models.fit(terms)
        fit = replace(fit, model=self.plan.for_method(fit.model))
        # The event needs some candidate of each group. A kept term is in every model, and has none.
        names = [name if every and name in event.columns else self.tested[name] for name in columns]
        groups = [event.columns[name] for name in names if name in event.columns]
        if not every:
            # One group of them all will do. If any term is kept, the event needs no candidate.
            is_certain = len(groups) < len(names) or not groups
            groups = [] if is_certain else [np.concatenate(groups)]
        return Subject(columns, fit, event.selecting(*groups, condition=fit.condition))

    def table(self, subject: Subject, questions: Sequence[Hypothesis]) -> pd.DataFrame:
        """Return a table with a row for each hypothesis.

        Equivalent hypotheses are tested only once. One whose weights are all 0 has no p-value.
        """
        if len(questions) > MOST_HYPOTHESES:
            raise FlowcarveError(
                f"That is {len(questions):,} rows; the limit is {MOST_HYPOTHESES:,}. Ask for fewer "
                "at a time."
            )
        method = self._method_given(subject.event)

        def key(hypothesis: Hypothesis) -> tuple[bytes, float, bool]:
            null = hypothesis.null - hypothesis.constant
            return hypothesis.weights.tobytes(), null, hypothesis.is_estimable

        def test(hypothesis: Hypothesis) -> dict[str, Any]:
            return self._test(method, subject, hypothesis)

        distinct = {key(hypothesis): hypothesis for hypothesis in questions}
        rows = {}
        with threadpool_limits(1), progress_bar(self.plan.options.progress) as report:
            answers = in_threads(test, distinct.values(), self.plan.threads)
            for row_key, row in zip(distinct, answers, strict=True):
                rows[row_key] = row
                report("inference", len(rows) / len(distinct))
        table = table_of_rows([rows[key(hypothesis)] for hypothesis in questions])
        table[VALUES] = table[VALUES].add([hypothesis.null for hypothesis in questions], axis=0)
        return table.assign(term=[hypothesis.label for hypothesis in questions])

    def name_of(self, is_relative: bool, scale: str) -> str:
        """Return what the estimates are called on this scale, for a table's `attrs["estimate"]`.

        Relative estimates compare two rows of predictors, and so are differences or ratios.
        """
        # These are the family's names, such as "odds ratio" for `ratio`, "odds" for `level` and
        # "probability" for `mean`. `ratio` is empty unless the coefficients are logarithms.
        words = self.selection.setting.family.words
        is_log = scale == "link"
        if not words.ratio:
            return "difference" if is_relative else words.mean
        if is_relative:
            return f"log {words.ratio}" if is_log else words.ratio
        return f"log {words.level}" if is_log else words.mean

    def _method_given(self, event: Event) -> Method:
        """Return the plan's method, set to condition on this event.

        A scan may have a `surrogate`, which is its event with a quicker imitation of the selector.
        That must change too.
        """
        method = self.plan.method
        if isinstance(method, Scanning) and method.surrogate:
            method = replace(method, surrogate=replace(event, selector=method.surrogate.selector))
        return replace(method, event=event)

    def _test(self, method: Method, subject: Subject, hypothesis: Hypothesis) -> dict[str, Any]:
        """Return the row of one hypothesis, with its `VALUES` measured from the null."""
        model = subject.model
        null = hypothesis.null - hypothesis.constant
        if not hypothesis.is_estimable:
            return {"probes": 0} | status([NO_ESTIMATE])
        if not hypothesis.weights.any():
            return NO_CONTRAST | dict.fromkeys(VALUES, -null)
        column_weights = hypothesis.weights[model.dimension - len(model.names) :]
        used = [model.names[j] for j in np.flatnonzero(column_weights)]
        is_one_coefficient = np.count_nonzero(hypothesis.weights) == len(used) == 1
        # A single coefficient keeps the simultaneous bound that it has in the result's table.
        bound = method.bounds.get(used[0]) if is_one_coefficient else None
        if not bound:
            bound = self._bound_of_a_combination(method, subject)
        method = replace(method, bounds={hypothesis.label: bound} if bound else {})
        line = model.line(Target(hypothesis.label, hypothesis.weights, null))
        row = row_of(method, line, self.plan.options.level, self.plan.options.seed)[0]
        warnings = [self.warnings.get(name, "") for name in used]
        return with_status(row, [row["warning"], subject.fit.warning, *warnings])

    def _bound_of_a_combination(
        self, method: Method, subject: Subject
    ) -> Bound | Simultaneous | None:
        """Return the simultaneous bound of a combination, if it needs one.

        A hybrid needs a `Bound`. Terms that were chosen by eye need a `Simultaneous`, which must
        then hold for every contrast.
        """
        if self.plan.details.hybrid:
            return bound_of_a_hypothesis(method.event, self.selection.setting)
        for name in subject.columns:
            bound = method.bounds.get(name)
            if isinstance(bound, Simultaneous):
                return replace(bound, any_contrast=True)
        return None


def in_theta(model: Model, weights: Floats, intercept: float = 0.0) -> Floats:
    """Return the weights of theta: that of any intercept, and then those of the named columns."""
    intercepts = model.dimension - len(model.names)
    return np.append([intercept] * intercepts, weights)
