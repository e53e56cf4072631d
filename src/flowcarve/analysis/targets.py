"""What the table reports under each target: its rows, their models, and the event.

The target says which model a coefficient belongs to. Under the selected target there is one model,
of the selected terms, and the event is that the selector makes the same choice. Under the others
each term has a model of its own, from `term_models`, and the event is only that the term is
selected again and keeps that model.

The bounds here hold for all the coefficients that could have been reported at once. The hybrid uses
them to limit an interval's length, and a choice by eye rests on them alone.

A `Design` is a matrix with the name and the term of each column. A model's own `targets` are the
coefficients that it tests. A choice by eye is a list of terms that the user picked after looking at
the data.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flowcarve.analysis.select import Selection
from flowcarve.analysis.term_models import Adjusted, Full, Marginal, TermFit, TermModels
from flowcarve.core.arrays import Ints
from flowcarve.data.design import Design, factorise
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.simultaneous import Simultaneous
from flowcarve.models.base import Model
from flowcarve.selection.base import Setting
from flowcarve.selection.event import Condition, EachTerm, Event

TERM_MODELS: dict[str, type[TermModels]] = {
    "full": Full,
    "adjusted": Adjusted,
    "marginal": Marginal,
}


@dataclass(frozen=True)
class Targets:
    """The coefficients that a regression reports, with their models and the event.

    Attributes:
        design: The columns that have a row in the table.
        tested: The columns that the `fits` test: those of `design`, and the rest of their terms.
        fits: The fitted models.
        event: What the inference conditions on.
        term_models: What can fit further models. It is None for the selected target, which has just
            one.
    """

    design: Design
    tested: Design
    fits: list[TermFit]
    event: Event
    term_models: TermModels | None = None

    @property
    def models(self) -> list[Model]:
        """The model of each fit."""
        return [fit.model for fit in self.fits]


def targets_of(selection: Selection) -> Targets:
    """Return the models and the event that the selection's target asks for."""
    design = selection.design
    event = selection.event
    family = selection.setting.family
    noise = selection.noise
    kind = TERM_MODELS.get(selection.details.target)
    if kind is None:  # the selected target
        model = event.selector.model(design, event.choice, family, noise, selection.largest)
        return Targets(design, design, [TermFit(model, design, noise, selection.largest)], event)
    if kind is not Marginal and len(design.names) < len(design.matrix):
        factorise(design, family.intercept)  # which refuses collinear terms
    models = kind(selection.setting, event, selection.response.y, noise, selection.largest)
    return _one_model_a_term(models)


def _one_model_a_term(models: TermModels) -> Targets:
    """Return the models and the event of a target under which each term has its own model."""
    candidates = models.candidates
    event = models.event
    design = models.design_of(models.chosen)
    terms = list(dict.fromkeys(design.terms))
    fits = []
    # By the name of a term or a column: the test that another response gives it the same model.
    conditions: dict[str, Condition | None] = {}
    for group in models.groups(terms):
        fit = models.fit(group)
        fits.append(fit)
        column_names = [target.name for target in fit.model.targets]
        conditions |= dict.fromkeys([*group, *column_names], fit.condition)
    whole = models.design_of(models.columns_of(terms))
    targets = [target.name for fit in fits for target in fit.model.targets]
    tested = whole.part(np.flatnonzero(np.isin(whole.names, targets)))
    columns: dict[str, Ints] = {}  # the candidates of each selected term and each selected column
    if not event.selector.by_eye:  # a choice by eye cannot be conditioned on
        for j in np.flatnonzero(models.chosen):
            term = candidates.terms[j]
            columns[term] = np.flatnonzero(models.columns_of([term]))
            columns[candidates.names[j]] = np.array([j])
    # On each line, this event asks that one of its `columns` is selected, and its condition holds.
    each_term = EachTerm(
        event.selector, event.choice, columns, conditions, rows_recur=event.rows_recur
    )
    return Targets(design, tested, fits, each_term, models)


def hybrid_bounds(asked: Targets, setting: Setting) -> dict[str, Bound]:
    """Return the hybrid's bound for each column and each term.

    A bound counts the coefficients that could have been reported. A kept column has one for each
    choice that the selector could make. Any other could have been any column of any choice.

    A `Bound` takes the log of that count, and the dimension of the space that they span.
    """
    # `columns` bounds the dimension that all the possible models span together. `log_choices`
    # bounds the log of their number, and `widest` the columns of any one.
    columns = asked.event.selector.dimension(asked.event.choice)
    log_choices, widest = asked.event.selector.possible(columns)
    # The dimension cannot exceed the rows, less the degrees of freedom that every model spends.
    dimension = min(columns, len(setting.fixed) - setting.fitted)
    if asked.term_models:
        log_choices = asked.term_models.log_models()
        widest = columns
    kept = Counter(setting.kept_columns.terms)  # the number of columns of each kept term
    is_sandwich = setting.family.is_sandwich
    bounds = {}
    for name, term in zip(asked.tested.names, asked.tested.terms, strict=True):
        log_targets = log_choices + (0 if term in kept else np.log(widest))
        bounds[name] = Bound(log_targets, dimension + (term in kept), is_sandwich)
        bounds[term] = Bound(log_targets, dimension + kept[term], is_sandwich)
    return bounds


def bound_of_a_hypothesis(event: Event, setting: Setting) -> Bound:
    """Return the hybrid's bound for a hypothesis that is stated after the selection.

    Each choice has its own hypothesis, which may draw on every coefficient and on the intercept.
    """
    columns = event.selector.dimension(event.choice)
    log_choices, widest = event.selector.possible(columns)
    dimension = min(columns + setting.fixed.shape[1], len(setting.fixed))
    # If the selector has only one possible choice, count every subset of its columns instead.
    log_targets = log_choices if log_choices else widest * np.log(2)
    return Bound(log_targets, dimension, setting.family.is_sandwich)


def simultaneous_bounds(asked: Targets, setting: Setting) -> dict[str, Simultaneous]:
    """Return the bound of each column and each term that was chosen by eye.

    A kept term was fixed in advance, and has none.
    """
    model = asked.models[0]
    kept = setting.kept_columns
    names = [name for name in model.names if name not in kept.names]
    bound = Simultaneous(model.correlations(names), len(set(setting.candidates.terms)))
    free = {*asked.tested.names, *asked.tested.terms} - {*kept.names, *kept.terms}
    return dict.fromkeys(free, bound)
