"""What is asked of the selected terms: which model each coefficient is in, and given what.

In the model with every candidate, or beside the kept terms alone, a term's coefficient does not
depend on what else was selected. It is then enough to condition on that term's being selected
(Liu, Markovic and Tibshirani, 2018), and a kept term needs no correction.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Ints, standardise
from flowcarve.data.dataset import Design
from flowcarve.errors import FlowcarveError
from flowcarve.inference.hybrid import Bound
from flowcarve.models.base import Model
from flowcarve.models.residuals import LEAST_FREEDOM
from flowcarve.selection.base import Setting
from flowcarve.selection.event import EachTerm, Event
from flowcarve.selection.kept import with_kept
from flowcarve.selection.terms import independent

Fit = Callable[[Design], Model]
NEEDS_FULL = (
    'target="full" needs the model with every candidate. {} randomize, hybrid and '
    'target="marginal" do without it.'
)


@dataclass(frozen=True)
class Questions:
    """The table has a row for each column of `design`.

    The targets of the `models` are the columns of `tested`: those, and the rest of their terms.
    """

    design: Design
    tested: Design
    models: list[Model]
    event: Event


def about_selected(design: Design, event: Event, fit: Fit) -> Questions:
    return Questions(design, design, [fit(design)], event)


def about_each(target: str, setting: Setting, event: Event, chosen: Bools, fit: Fit) -> Questions:
    """`chosen` is a mask over the selector's candidates."""
    candidates = event.selector.candidates
    assert candidates
    owners = np.array(candidates.terms, dtype=object)
    terms = {term: np.flatnonzero(owners == term) for term in owners[chosen]}
    is_tested = np.isin(owners, list(terms))
    tested = with_kept(candidates.part(np.flatnonzero(is_tested)), setting)
    if target == "full":
        models = [_full(tested, candidates.part(np.flatnonzero(~is_tested)), setting, fit)]
    else:
        parts = map(candidates.part, terms.values())
        models = [fit(with_kept(own, setting)).only(own.names) for own in parts]
        models += [fit(setting.kept_columns)] if setting.is_kept.any() else []
    columns: dict[str, Ints] = {candidates.names[j]: np.array([j]) for j in np.flatnonzero(chosen)}
    design = with_kept(candidates.part(np.flatnonzero(chosen)), setting)
    each = EachTerm(event.selector, event.choice, columns | terms, rows_recur=event.rows_recur)
    return Questions(design, tested, models, each)


def check_target(target: str, setting: Setting, candidates: Design | None) -> None:
    if candidates is None:
        raise FlowcarveError(
            f'target="{target}" is for a selector that chooses among fixed columns, and this one '
            "builds its own. randomize and hybrid work with it."
        )
    rows, columns = len(setting.fixed), len(candidates.names) + int(setting.is_kept.sum())
    columns += setting.family.whitening.absorbed
    if target == "full" and rows - columns - setting.family.intercept < LEAST_FREEDOM:
        raise FlowcarveError(NEEDS_FULL.format(f"{rows} rows are too few for {columns} columns."))


def bounds_for(asked: Questions, setting: Setting, is_sandwich: bool) -> dict[str, Bound]:
    """For each column and each term.

    A kept column has one target for each choice, and any other is one of that choice's columns.
    """
    columns = asked.event.selector.dimension(asked.event.choice)
    log_choices, widest = asked.event.selector.possible(columns)
    dimension = min(columns, len(setting.fixed) - setting.fitted)
    if isinstance(asked.event, EachTerm):
        log_choices, widest = 0.0, columns
    bounds, kept = {}, Counter(setting.kept_columns.terms)
    for name, term in zip(asked.tested.names, asked.tested.terms, strict=True):
        log_targets = log_choices + (0 if term in kept else np.log(widest))
        bounds[name] = Bound(log_targets, dimension + (term in kept), is_sandwich)
        bounds[term] = Bound(log_targets, dimension + kept[term], is_sandwich)
    return bounds


def bound_of_a_question(event: Event, setting: Setting, is_sandwich: bool) -> Bound:
    """Each choice has its own, which may draw on every coefficient and on the intercept."""
    columns = event.selector.dimension(event.choice)
    log_choices, widest = event.selector.possible(columns)
    dimension = min(columns + setting.fixed.shape[1], len(setting.fixed))
    return Bound(log_choices or widest * np.log(2), dimension, is_sandwich)


def _full(tested: Design, others: Design, setting: Setting, fit: Fit) -> Model:
    """The others are only adjusted for, so they may be collinear among themselves."""
    centred = setting.family.whitening.centred(others.matrix)
    unit = standardise(centred, centre=False) / np.sqrt(len(centred))
    try:
        return fit(others.part(np.flatnonzero(independent(unit))).beside(tested)).only(tested.names)
    except FlowcarveError as error:
        raise type(error)(NEEDS_FULL.format(error)) from None
