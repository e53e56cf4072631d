"""The first half of an analysis: select, fit the selected model, and say how that was done."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flowcarve import __version__
from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import Meaning
from flowcarve.analysis.methods import Approach, Seen, approach_for, scan_for
from flowcarve.analysis.options import Options
from flowcarve.analysis.targets import about_each, about_selected, bounds_for, check_target
from flowcarve.core.arrays import stream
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
    setting, rng = bind(inputs, options), stream(options.seed, "selection")
    selector, family, y = procedure._bind(setting), setting.family, inputs.data.y
    scan = scan_for(family, selector, options)
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    largest, largest_notes = selector.largest(choice), selector.largest_notes(choice)
    if setting.is_kept.any():
        largest = np.hstack([setting.kept, largest])
    noise = family.noise(largest)
    seen = Seen(y)
    if options.randomize:
        added = Randomisation.drawn(family.spread(noise, largest), options.randomize, rng)
        seen = Seen(y + added.values, added)
        choice = selector.choose(seen.y, rng)
    if options.target != "selected":
        check_target(options.target, setting, selector.candidates)
    notes = [*selector.notes(choice), *noise.notes]
    if noise.source and options.sigma is None:
        notes += largest_notes
    details = _details(procedure, setting, noise, options).with_notes(*notes)
    design, event = with_kept(selector.design(choice), setting), Watched(selector, choice)
    if not design.names:
        doubts = (f"Check the selection: {doubt}." for doubt in noise.doubts)
        return Selected(_by(details, bool(scan), family).with_notes(*doubts), design, event)
    _check_terms(len(design.names), options)
    fit = partial(family.model, noise=noise, largest=largest)
    if options.target == "selected":
        asked, meaning = about_selected(design, event, fit), Meaning.of(design, setting)
    else:
        asked = about_each(options.target, setting, event, selector.members(choice), fit)
        meaning = Meaning.of_target(options.target, asked.design, setting)
    bounds = {}
    if options.hybrid:
        # A selector that builds more features than its largest model has may span every row.
        spanning = selector.candidates.matrix if selector.candidates else selector.largest(choice)
        columns = len(y) if largest_notes else spanning.shape[1]
        bounds = bounds_for(asked, setting, columns, noise.covariance is not None)
    approach = approach_for(asked, seen, options, scan, bounds)
    left_out = (asked.models[0] if options.global_test else approach.model).left_out
    if options.target == "selected" and left_out and left_out.matters and left_out.count:
        details = details.with_notes(LEFT_OUT.format(left_out.count))
    details = _by(details, isinstance(approach.method, Scanning), family).with_notes(*meaning.notes)
    return Selected(details, asked.design, event, approach, meaning.warnings)


def _by(details: Details, scanning: bool, family: Family) -> Details:
    """With the name of the method that "auto" stood for."""
    method = details.method.replace("auto", "direct" if scanning else "probes")
    return replace(details, exact=scanning and family.is_linear, method=method)


def _details(procedure: Procedure, setting: Setting, noise: Noise, options: Options) -> Details:
    inputs, data = setting.inputs, setting.inputs.data
    response, weights, sigma = data.response, data.weights, noise.sigma
    design = response.entries, response.trials, weights, data.strata, *data.absorbed.values()
    beside = [part for part in (response.times, data.offset, *design) if part is not None]
    kind = "sampling" if setting.family.is_sandwich else "precision"
    if sigma and weights is not None:  # for a weight of 1, and not for the average one
        sigma *= float(weights.mean()) ** 0.5
    values = np.column_stack([data.y, *beside, data.X.matrix])
    return Details(
        family=options.family,
        method=options.method,
        exact=False,
        level=options.level,
        seed=options.seed,
        rows=len(data.y),
        columns=len(data.X.names),
        intercept=setting.family.intercept,
        event=procedure._event(),
        sigma=options.sigma or sigma,
        sigma_source="" if noise.sigma is None else noise.source,
        randomize=options.randomize,
        classes=data.response.class_names,
        notes=inputs.encoded.notes,
        kept=tuple(dict.fromkeys(setting.kept_columns.terms)),
        text_columns=inputs.text_columns,
        robust=noise.robust,
        clustered=data.clusters is not None,
        dispersion=noise.dispersion,
        dispersion_source="" if noise.dispersion is None else noise.source,
        offset=data.offset_name,
        events=None if data.response.times is None else setting.family.observations(),
        target=options.target,
        hybrid=bool(options.hybrid),
        weights="" if weights is None else kind,
        trials=None if response.trials is None else int(response.trials.sum()),
        strata=None if data.strata is None else int(data.strata.max()) + 1,
        late_entry=response.entries is not None,
        absorbed={name: int(labels.max()) + 1 for name, labels in data.absorbed.items()},
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )


def _check_terms(count: int, options: Options) -> None:
    most, where = MOST_TERMS, ""
    if options.method == "flow" or options.global_test or options.mle or options.joint:
        most, where = MOST_TERMS_IN_A_FLOW, " for a flow, a global test, a joint set or the MLE"
    if count > most:
        raise FlowcarveError(f"{count} terms were selected; the limit is {most}{where}.")
