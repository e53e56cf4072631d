"""The first half of an analysis: select, fit the selected model, and say how that was done."""

from dataclasses import dataclass, field, replace

import numpy as np

from flowcarve.analysis import defaults
from flowcarve.analysis.describing import details_of, with_models
from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import Meaning
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Plan, RandomisedResponse, approach_for, scan_for
from flowcarve.analysis.targets import (
    TERM_MODELS,
    Targets,
    about_each,
    hybrid_bounds,
    simultaneous_bounds,
)
from flowcarve.analysis.term_models import Marginal, TermFit
from flowcarve.core.arrays import Floats, Ints, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design, factorise
from flowcarve.inference.methods import Bounds, Scanning
from flowcarve.models.families.base import Family, Noise
from flowcarve.models.randomisation import Randomisation
from flowcarve.selection.base import Procedure, Selector, Setting
from flowcarve.selection.event import Watched
from flowcarve.selection.kept import kept_columns, with_kept

MOST_TERMS = 1_000
MOST_TERMS_IN_A_FLOW = 50
LEFT_OUT = (
    "The selected terms alone do not fit the response, so the inference also conditions on the "
    "scores of {} of the columns that were left out. The coefficients are not adjusted for those."
)
FEWER_FOLDS = "A cluster's rows stay in one fold, so there were {} folds, one for each cluster."


@dataclass(frozen=True)
class Selection:
    """What the selection leaves to infer from.

    If nothing was selected, there is no `approach` and nothing is `asked`.
    """

    details: Details
    design: Design
    event: Watched
    setting: Setting
    noise: Noise
    largest: Floats
    approach: Plan | None = None
    asked: Targets | None = None
    warnings: dict[str, str] = field(default_factory=dict)  # for some of the design's columns


def bind(procedure: Procedure, dataset: Dataset, options: Options) -> Setting:
    family = defaults.family_for(procedure, dataset.data, options)
    family.check_predictors()
    return Setting(dataset, family, options.jobs, kept_columns(options.keep, dataset))


def select(procedure: Procedure, dataset: Dataset, options: Options) -> Selection:
    if not procedure._is_users:
        dataset.encoded.clean()
    options.check_selector(type(procedure).__name__.lower(), procedure._not_with)
    setting, rng = bind(procedure, dataset, options), stream(options.seed, "selection")
    if rows := procedure._choose_rows(setting, rng):
        setting = rows.setting
    selector, y = procedure._bind(setting), setting.dataset.data.y
    scan = scan_for(setting.family, selector, options)
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    largest, largest_notes = selector.largest(choice), selector.describe(choice).omissions
    if setting.is_kept.any():
        largest = np.hstack([setting.kept, largest])
    target = defaults.target_for(procedure, selector, setting, options)
    setting = defaults.for_few_rows(setting, largest, target, options)
    family = setting.family
    noise = rows.noise if rows else family.noise(largest)
    if target == "adjusted":  # each model has its own sandwich, and its own notes
        noise = replace(noise, covariance=None, notes=(), doubts=())
    seen = RandomisedResponse(y)
    if options.randomize:
        added = Randomisation.drawn(family.spread(noise, largest), options.randomize, rng)
        added = replace(added, draws=rows.draws) if rows else added
        seen = RandomisedResponse(y + added.values, added)
        choice = selector.choose(seen.y, rng)
        if selector.candidates is None:  # a user's selector may only now have built its own
            target = defaults.target_for(procedure, selector, setting, options)
    notes = [*_selection_notes(procedure, selector, choice, setting), *noise.notes]
    if noise.source and options.sigma is None:
        notes += largest_notes
    details = replace(
        details_of(procedure, dataset, setting, noise, options),
        target=target,
        hybrid=defaults.is_hybrid(procedure, selector, setting, target, options),
        simultaneous=selector.by_eye,
        dropped_rows=rows.dropped if rows else None,
        **selector.describe(choice).facts,
    )
    design = with_kept(selector.design(choice), setting)
    event = Watched(selector, choice, rows_recur=rows.recurs if rows else None)
    found = Selection(details.with_notes(*notes), design, event, setting, noise, largest)
    if design.names:
        return _with_approach(found, seen, scan, options)
    doubts = (f"Check the selection: {doubt}." for doubt in noise.doubts)
    return replace(found, details=_by(found.details, bool(scan), family).with_notes(*doubts))


def _selection_notes(
    procedure: Procedure, selector: Selector, choice: Ints, setting: Setting
) -> list[str]:
    notes, clusters = list(selector.describe(choice).notes), setting.dataset.data.clusters
    if clusters is not None and getattr(procedure, "folds", 0) > clusters.max() + 1:
        notes.append(FEWER_FOLDS.format(clusters.max() + 1))
    if setting.family.obstacle == defaults.NO_RESIDUALS:
        notes.append(defaults.NO_SANDWICH)
    return notes


def _with_approach(
    found: Selection, seen: RandomisedResponse, scan: str, options: Options
) -> Selection:
    """With the models that the target asks for, and the method that will infer from them."""
    setting, target, selector = found.setting, found.details.target, found.event.selector
    _check_terms(len(found.design.names), options)
    asked = _questions(found, seen)
    bounds: Bounds = {}
    if selector.by_eye:
        bounds = simultaneous_bounds(asked, setting)
    elif found.details.hybrid:
        bounds = hybrid_bounds(asked, setting)
    approach = approach_for(asked, seen, options, scan, bounds)
    details = _by(found.details, isinstance(approach.method, Scanning), setting.family)
    if target == "selected" and selector.predicts:
        left_out = (asked.models[0] if options.global_test else approach.model).left_out
        if left_out and left_out.matters and left_out.count:
            details = details.with_notes(LEFT_OUT.format(left_out.count))
    meaning = Meaning.of_targets(target, asked, setting)
    return replace(
        found,
        details=with_models(details, asked, setting).with_notes(*meaning.notes),
        design=asked.design,
        approach=approach,
        asked=asked,
        warnings=meaning.warnings,
    )


def _questions(found: Selection, seen: RandomisedResponse) -> Targets:
    design, event, noise, largest = found.design, found.event, found.noise, found.largest
    if models := TERM_MODELS.get(found.details.target):
        if models is not Marginal and len(design.names) < len(design.matrix):
            factorise(design, found.setting.family.intercept)  # which refuses collinear terms
        return about_each(models(found.setting, event, seen.y, noise, largest))
    model = event.selector.model(design, event.choice, found.setting.family, noise, largest)
    return Targets(design, design, [TermFit(model, design, noise, largest)], event)


def _by(details: Details, scanning: bool, family: Family) -> Details:
    """With the name of the method that "auto" stood for."""
    method = details.method.replace("auto", "direct" if scanning else "probes")
    return replace(details, exact=scanning and family.is_linear, method=method)


def _check_terms(count: int, options: Options) -> None:
    most, where = MOST_TERMS, ""
    if options.method == "flow" or options.global_test or options.mle or options.joint:
        most, where = MOST_TERMS_IN_A_FLOW, " for a flow, a global test, a joint set or the MLE"
    if count > most:
        raise FlowcarveError(f"{count} terms were selected; the limit is {most}{where}.")
