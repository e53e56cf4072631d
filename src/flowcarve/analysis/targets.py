"""What the table asks under each target: its rows, their models, and the event."""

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
    """The table has a row for each column of `design`.

    The targets of the `fits` are the columns of `tested`: those, and the rest of their terms.
    `term_models` can fit more. It is None for the selected target, which has just one model.
    """

    design: Design
    tested: Design
    fits: list[TermFit]
    event: Event
    term_models: TermModels | None = None

    @property
    def models(self) -> list[Model]:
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
    """Return the questions of a target under which each term has its own model."""
    candidates, event = models.candidates, models.event
    design = models.design_of(models.chosen)
    terms = list(dict.fromkeys(design.terms))
    fits = []
    conditions: dict[str, Condition | None] = {}
    for group in models.groups(terms):
        fits.append(fit := models.fit(group))
        conditions |= dict.fromkeys([*group, *(t.name for t in fit.model.targets)], fit.condition)
    whole = models.design_of(models.columns_of(terms))
    targets = [target.name for fit in fits for target in fit.model.targets]
    tested = whole.part(np.flatnonzero(np.isin(whole.names, targets)))
    columns: dict[str, Ints] = {}
    for j in np.flatnonzero(models.chosen & (not event.selector.by_eye)):
        columns[candidates.terms[j]] = np.flatnonzero(models.columns_of([candidates.terms[j]]))
        columns[candidates.names[j]] = np.array([j])
    each = EachTerm(event.selector, event.choice, columns, conditions, rows_recur=event.rows_recur)
    return Targets(design, tested, fits, each, models)


def hybrid_bounds(asked: Targets, setting: Setting) -> dict[str, Bound]:
    """Return the bound of each column and each term.

    A kept column has one target for each choice, and any other is one of that choice's columns.
    """
    columns = asked.event.selector.dimension(asked.event.choice)
    log_choices, widest = asked.event.selector.possible(columns)
    dimension = min(columns, len(setting.fixed) - setting.fitted)
    if asked.term_models:
        log_choices, widest = asked.term_models.log_models(), columns
    bounds, kept, is_sandwich = {}, Counter(setting.kept_columns.terms), setting.family.is_sandwich
    for name, term in zip(asked.tested.names, asked.tested.terms, strict=True):
        log_targets = log_choices + (0 if term in kept else np.log(widest))
        bounds[name] = Bound(log_targets, dimension + (term in kept), is_sandwich)
        bounds[term] = Bound(log_targets, dimension + kept[term], is_sandwich)
    return bounds


def bound_of_a_hypothesis(event: Event, setting: Setting) -> Bound:
    """Each choice has its own, which may draw on every coefficient and on the intercept."""
    columns = event.selector.dimension(event.choice)
    log_choices, widest = event.selector.possible(columns)
    dimension = min(columns + setting.fixed.shape[1], len(setting.fixed))
    return Bound(log_choices or widest * np.log(2), dimension, setting.family.is_sandwich)


def simultaneous_bounds(asked: Targets, setting: Setting) -> dict[str, Simultaneous]:
    """Return the bound of each column and each term that was chosen by eye.

    A kept term was fixed in advance, and has none.
    """
    model, kept = asked.models[0], setting.kept_columns
    names = [name for name in model.names if name not in kept.names]
    bound = Simultaneous(model.correlations(names), len(set(setting.candidates.terms)))
    free = {*asked.tested.names, *asked.tested.terms} - {*kept.names, *kept.terms}
    return dict.fromkeys(free, bound)
