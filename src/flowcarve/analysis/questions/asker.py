"""From questions about the fitted coefficients to a table like the result's own."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve.analysis.choosing import Selected
from flowcarve.analysis.methods import Approach
from flowcarve.analysis.options import Options
from flowcarve.analysis.progress import progress_bar
from flowcarve.analysis.targets import bound_of_a_question
from flowcarve.core.arrays import Floats
from flowcarve.core.threads import in_threads
from flowcarve.errors import FlowcarveError
from flowcarve.inference.methods import Method, Scanning
from flowcarve.inference.table import COLUMNS, row_of
from flowcarve.models.base import Model, Target
from flowcarve.selection.event import EachTerm, Event

VALUES = ["estimate", "ci_low", "ci_high", "naive_ci_low", "naive_ci_high"]
MOST_QUESTIONS = 2_000
NO_CONTRAST = {"in_range": True, "probes": 0, "status": "ok", "warning": ""} | dict.fromkeys(
    [*VALUES, "p_error", "ci_low_error", "ci_high_error"], 0.0
)


@dataclass(frozen=True)
class Question:
    """About `constant` + `weights` @ theta, which is tested against `null`."""

    label: str
    weights: Floats
    constant: float = 0.0
    null: float = 0.0


@dataclass(frozen=True)
class Asker:
    selected: Selected
    options: Options

    @property
    def approach(self) -> Approach:
        if not self.selected.approach:
            raise FlowcarveError("Nothing was selected, so there is nothing to ask about.")
        return self.selected.approach

    @property
    def tested(self) -> dict[str, str]:
        """The term of each column that can be asked about."""
        return {line.name: term for term, lines in self.approach.terms.items() for line in lines}

    def model_of(self, columns: Collection[str]) -> Model:
        """The smallest that has these columns."""
        models = [model for model in self.approach.models if set(columns) <= set(model.names)]
        if not models:
            raise FlowcarveError(
                'With target="marginal" each term has a model of its own, and this question needs '
                'several terms in one. Use target="full".'
            )
        return min(models, key=lambda model: model.dimension)

    def event_of(self, columns: Collection[str], every: bool) -> Event:
        """That `every` one of these columns is selected, or else that some one of them is.

        That is enough if their coefficients do not depend on what else was selected.
        """
        if not isinstance(event := self.approach.method.event, EachTerm):
            return event
        names = [name if every and name in event.columns else self.tested[name] for name in columns]
        groups = [event.columns[name] for name in names if name in event.columns]
        if every:
            return event.selecting(*groups)
        is_certain = len(groups) < len(names) or not groups
        return event.selecting() if is_certain else event.selecting(np.concatenate(groups))

    def table(self, model: Model, event: Event, questions: Sequence[Question]) -> pd.DataFrame:
        """A row for each. One that no coefficient bears on has no p-value."""
        if len(questions) > MOST_QUESTIONS:
            raise FlowcarveError(
                f"That is {len(questions):,} rows; the limit is {MOST_QUESTIONS:,}."
            )
        method, options = self._method(event), self.options

        def key(question: Question) -> tuple[bytes, float]:
            return question.weights.tobytes(), question.null - question.constant

        distinct, rows = {key(question): question for question in questions}, {}
        with threadpool_limits(1), progress_bar(options.progress) as report:
            found = in_threads(
                lambda q: self._row(method, model, q), distinct.values(), self.approach.threads
            )
            for each, row in zip(distinct, found, strict=True):
                rows[each] = row
                report("inference", len(rows) / len(distinct))
        table = pd.DataFrame([rows[key(question)] for question in questions], columns=COLUMNS)
        table[VALUES] = table[VALUES].add([question.null for question in questions], axis=0)
        return table.assign(term=[question.label for question in questions])

    def name_of(self, is_relative: bool, scale: str) -> str:
        """What the estimates are, on this scale. A table has it as `attrs["estimate"]`."""
        words, is_log = self.selected.setting.family.words, scale == "link"
        if not words.ratio:
            return "difference" if is_relative else words.mean
        if is_relative:
            return f"{'log ' * is_log}{words.ratio}"
        return f"log {words.level}" if is_log else words.mean

    def _method(self, event: Event) -> Method:
        method = self.approach.method
        if isinstance(method, Scanning) and method.twin:
            method = replace(method, twin=replace(event, selector=method.twin.selector))
        return replace(method, event=event)

    def _row(self, method: Method, model: Model, question: Question) -> dict[str, Any]:
        """Its values are measured from the null."""
        null, own = question.null - question.constant, question.weights[-len(model.names) :]
        if not question.weights.any():
            return NO_CONTRAST | dict.fromkeys(VALUES, -null)
        used = [model.names[j] for j in np.flatnonzero(own)]
        if method.bounds:
            selected, is_plain = self.selected, np.count_nonzero(question.weights) == len(used) == 1
            bound = bound_of_a_question(
                method.event, selected.setting, bool(selected.noise.covariance)
            )
            bound = method.bounds.get(used[0], bound) if is_plain else bound
            method = replace(method, bounds={question.label: bound})
        line = model.line(Target(question.label, question.weights, null))
        row = row_of(method, line, self.options.level, self.options.seed)[0]
        warnings = [row["warning"], *(self.selected.warnings.get(name, "") for name in used)]
        text = "; ".join(filter(None, dict.fromkeys(warnings)))
        return row | {"status": "check" if text else "ok", "warning": text}


def in_theta(model: Model, weights: Floats, intercept: float = 0.0) -> Floats:
    """Weights of the model's named columns, after that of any intercept."""
    return np.append([intercept] * (model.dimension - len(model.names)), weights)
