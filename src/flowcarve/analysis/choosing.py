"""The first half of an analysis: select, fit the selected model, and say how that was done."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from flowcarve.analysis.describing import details_of, references
from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import Meaning
from flowcarve.analysis.methods import Approach, Seen, approach_for, scan_for
from flowcarve.analysis.options import Options
from flowcarve.analysis.targets import about_each, about_selected, bounds_for, check_target
from flowcarve.core.arrays import Floats, stream
from flowcarve.data.dataset import Design
from flowcarve.data.inputs import Inputs
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family, Noise
from flowcarve.inference.methods import Scanning
from flowcarve.models.randomisation import Randomisation
from flowcarve.selection.base import Procedure, Setting
from flowcarve.selection.event import Watched
from flowcarve.selection.kept import kept_columns, with_kept

MOST_TERMS = 1_000
MOST_TERMS_IN_A_FLOW = 50
LEFT_OUT = (
    "The selected terms alone do not fit the response, so the inference also conditions on the "
    "scores of {} of the columns that were left out. The coefficients are not adjusted for those."
)


@dataclass(frozen=True)
class Selected:
    """What the selection leaves to infer from. There is no `approach` if nothing was selected."""

    details: Details
    design: Design
    event: Watched
    setting: Setting
    noise: Noise
    largest: Floats
    approach: Approach | None = None
    warnings: dict[str, str] = field(default_factory=dict)  # for some of the design's columns


def bind(inputs: Inputs, options: Options) -> Setting:
    intercept = bool(options.intercept) or options.kind.has_baseline
    family = options.kind(inputs.data, intercept, options.sigma, options.robust, options.randomize)
    family.check_predictors()
    return Setting(inputs, family, options.jobs, kept_columns(options.keep, inputs))


def select(procedure: Procedure, inputs: Inputs, options: Options) -> Selected:
    if not procedure._is_users:
        inputs.encoded.clean()
    options.check_selector(type(procedure).__name__.lower(), procedure._not_with)
    setting, rng = bind(inputs, options), stream(options.seed, "selection")
    if rows := procedure._choose_rows(setting, rng):
        setting = rows.setting
    selector, family, y = procedure._bind(setting), setting.family, setting.inputs.data.y
    scan = scan_for(family, selector, options)
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    largest, largest_notes = selector.largest(choice), selector.largest_notes(choice)
    if setting.is_kept.any():
        largest = np.hstack([setting.kept, largest])
    noise = rows.noise if rows else family.noise(largest)
    seen = Seen(y)
    if options.randomize:
        added = Randomisation.drawn(family.spread(noise, largest), options.randomize, rng)
        added = replace(added, draws=rows.draws) if rows else added
        seen = Seen(y + added.values, added)
        choice = selector.choose(seen.y, rng)
    if options.target != "selected":
        check_target(options.target, setting, selector.candidates)
    notes = [*selector.notes(choice), *noise.notes]
    if noise.source and options.sigma is None:
        notes += largest_notes
    facts: dict[str, Any] = {"dropped_rows": rows.dropped if rows else None}
    facts |= selector.facts(choice)
    details = replace(details_of(procedure, inputs, setting, noise, options), **facts)
    design = with_kept(selector.design(choice), setting)
    event = Watched(selector, choice, rows_recur=rows.recurs if rows else None)
    found = Selected(details.with_notes(*notes), design, event, setting, noise, largest)
    if design.names:
        return _with_approach(found, seen, scan, options)
    doubts = (f"Check the selection: {doubt}." for doubt in noise.doubts)
    return replace(found, details=_by(found.details, bool(scan), family).with_notes(*doubts))


def _with_approach(found: Selected, seen: Seen, scan: str, options: Options) -> Selected:
    """With the models that the target asks for, and the method that will infer from them."""
    design, event, setting, noise = found.design, found.event, found.setting, found.noise
    selector, choice, family = event.selector, event.choice, setting.family
    _check_terms(len(design.names), options)
    fit = partial(selector.model, choice=choice, family=family, noise=noise, largest=found.largest)
    if is_selected := options.target == "selected":
        asked, meaning = about_selected(design, event, fit), Meaning.of(design, setting)
    else:
        asked = about_each(options.target, setting, event, selector.members(choice), fit)
        meaning = Meaning.of_target(options.target, asked.design, setting)
    bounds = bounds_for(asked, setting, noise.covariance is not None) if options.hybrid else {}
    approach = approach_for(asked, seen, options, scan, bounds)
    details = _by(found.details, isinstance(approach.method, Scanning), family)
    left_out = (asked.models[0] if options.global_test else approach.model).left_out
    if is_selected and selector.predicts and left_out and left_out.matters and left_out.count:
        details = details.with_notes(LEFT_OUT.format(left_out.count))
    reported = asked.design if is_selected else asked.tested
    details = replace(details, references=references(reported, setting), owners=asked.design.terms)
    details = details.with_notes(*meaning.notes)
    return replace(
        found, details=details, design=asked.design, approach=approach, warnings=meaning.warnings
    )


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
