"""From questions about the fitted coefficients to a table like the result's own."""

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
from flowcarve.inference.table import COLUMNS, ENDS, row_of, status, with_status
from flowcarve.models.base import Model, Target
from flowcarve.selection.event import EachTerm, Event

VALUES = ["estimate", "corrected_estimate", *ENDS]
MOST_HYPOTHESES = 2_000
NO_CONTRAST = {"probes": 0, "status": "ok", "warning": ""} | dict.fromkeys(
    [*VALUES, "std_error", "p_error", "ci_low_error", "ci_high_error"], 0.0
)
NO_ESTIMATE = (
    "the data give it no finite estimate, since it rests on a cell with no rows, or on a separated "
    "or collinear level"
)


@dataclass(frozen=True)
class Hypothesis:
    """About `constant` + `weights` @ theta, which is tested against `null`."""

    label: str
    weights: Floats
    constant: float = 0.0
    null: float = 0.0
    is_estimable: bool = True


@dataclass(frozen=True)
class Subject:
    """The `columns` that some questions are about, their fit, and the event that they are given."""

    columns: Collection[str]
    fit: TermFit
    event: Event

    @property
    def model(self) -> Model:
        return self.fit.model


@dataclass(frozen=True)
class HypothesisTester:
    """Tests hypotheses after a regression, each by one more line and the plan's own method.

    Attributes:
        plan: The plan of the regression.
        selection: Its selection.
        targets: What its table reports.
        warnings: What a hypothesis about each of these columns must warn of.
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
        """The term of each column that can be asked about."""
        return {line.name: term for term, lines in self.plan.terms.items() for line in lines}

    def about(self, columns: Collection[str], every: bool) -> Subject:
        """Return the model that the target gives these columns together, and their event.

        That is that `every` one of them is selected, or else that some one is, and that they keep
        this model. Under the selected target it is the whole selection.
        """
        event, asked = self.plan.method.event, self.targets
        if not (asked.term_models and isinstance(event, EachTerm)):
            return Subject(columns, replace(asked.fits[0], model=self.plan.model), event)
        terms = {self.tested[name] for name in columns}
        details = self.plan.details
        if details.target == "marginal" and len(terms - set(details.kept)) > 1:
            raise FlowcarveError(
                'With target="marginal" each term has a model of its own, and this question needs '
                "several terms in one. Leave out target."
            )
        fit = asked.term_models.fit(terms)
        fit = replace(fit, model=self.plan.for_method(fit.model))
        names = [name if every and name in event.columns else self.tested[name] for name in columns]
        groups = [event.columns[name] for name in names if name in event.columns]
        if not every:
            is_certain = len(groups) < len(names) or not groups
            groups = [] if is_certain else [np.concatenate(groups)]
        return Subject(columns, fit, event.selecting(*groups, condition=fit.condition))

    def table(self, subject: Subject, questions: Sequence[Hypothesis]) -> pd.DataFrame:
        """A row for each. One that no coefficient bears on has no p-value."""
        if len(questions) > MOST_HYPOTHESES:
            raise FlowcarveError(
                f"That is {len(questions):,} rows; the limit is {MOST_HYPOTHESES:,}."
            )
        method, options = self._method(subject.event), self.plan.options

        def key(question: Hypothesis) -> tuple[bytes, float, bool]:
            null = question.null - question.constant
            return question.weights.tobytes(), null, question.is_estimable

        distinct, rows = {key(question): question for question in questions}, {}
        with threadpool_limits(1), progress_bar(options.progress) as report:
            found = in_threads(
                lambda q: self._row(method, subject, q), distinct.values(), self.plan.threads
            )
            for each, row in zip(distinct, found, strict=True):
                rows[each] = row
                report("inference", len(rows) / len(distinct))
        table = pd.DataFrame([rows[key(question)] for question in questions], columns=COLUMNS)
        table[VALUES] = table[VALUES].add([question.null for question in questions], axis=0)
        return table.assign(term=[question.label for question in questions])

    def name_of(self, is_relative: bool, scale: str) -> str:
        """What the estimates are, on this scale. A table has it as `attrs["estimate"]`."""
        words, is_log = self.selection.setting.family.words, scale == "link"
        if not words.ratio:
            return "difference" if is_relative else words.mean
        if is_relative:
            return f"{'log ' * is_log}{words.ratio}"
        return f"log {words.level}" if is_log else words.mean

    def _method(self, event: Event) -> Method:
        method = self.plan.method
        if isinstance(method, Scanning) and method.surrogate:
            method = replace(method, surrogate=replace(event, selector=method.surrogate.selector))
        return replace(method, event=event)

    def _row(self, method: Method, subject: Subject, question: Hypothesis) -> dict[str, Any]:
        """Its values are measured from the null."""
        model, null = subject.model, question.null - question.constant
        if not question.is_estimable:
            return {"probes": 0} | status([NO_ESTIMATE])
        if not question.weights.any():
            return NO_CONTRAST | dict.fromkeys(VALUES, -null)
        own = question.weights[model.dimension - len(model.names) :]
        used = [model.names[j] for j in np.flatnonzero(own)]
        is_plain = np.count_nonzero(question.weights) == len(used) == 1
        bound = (is_plain and method.bounds.get(used[0])) or self._bound(method, subject)
        method = replace(method, bounds={question.label: bound} if bound else {})
        line = model.line(Target(question.label, question.weights, null))
        row = row_of(method, line, self.plan.options.level, self.plan.options.seed)[0]
        warnings = [self.warnings.get(name, "") for name in used]
        return with_status(row, [row["warning"], subject.fit.warning, *warnings])

    def _bound(self, method: Method, subject: Subject) -> Bound | Simultaneous | None:
        """Return the bound of a question that draws on several coefficients, if it needs one."""
        if self.plan.details.hybrid:
            return bound_of_a_hypothesis(method.event, self.selection.setting)
        for name in subject.columns:
            if isinstance(bound := method.bounds.get(name), Simultaneous):
                return replace(bound, any_contrast=True)
        return None


def in_theta(model: Model, weights: Floats, intercept: float = 0.0) -> Floats:
    """Weights of the model's named columns, after that of any intercept."""
    return np.append([intercept] * (model.dimension - len(model.names)), weights)
