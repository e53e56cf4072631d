"""A result's `Details`: what was analysed, and how."""

import hashlib
from dataclasses import replace

import numpy as np

from flowcarve import __version__
from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import is_factor
from flowcarve.analysis.options import Options
from flowcarve.analysis.targets import Targets
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.data.encoding import levels_of
from flowcarve.data.text import spelt
from flowcarve.models.families.base import Noise
from flowcarve.selection.base import Procedure, Setting

OWN_MODEL = "each term's own model"
TYPE_TWO = (
    "adjusted for every candidate, selected or not, except the unselected terms that contain it, "
    "such as its square or its interactions"
)


def details_of(
    procedure: Procedure, dataset: Dataset, setting: Setting, noise: Noise, options: Options
) -> Details:
    """`setting` lacks any of the rows of `dataset` that the procedure dropped."""
    data, own_weights = dataset.data, setting.dataset.data.weights
    response, weights, sigma = data.response, data.weights, noise.sigma
    design = response.entries, response.trials, weights, data.strata, *data.absorbed.values()
    beside = [part for part in (response.times, data.offset, *design) if part is not None]
    kind = "sampling" if setting.family.is_sandwich else "precision"
    if sigma and own_weights is not None:  # for a weight of 1, and not for the average one
        sigma *= float(own_weights.mean()) ** 0.5
    values = np.column_stack([data.y, *beside, data.X.matrix])
    return Details(
        family=options.family,
        method=options.method,
        exact=False,
        level=options.level,
        seed=options.seed,
        rows=len(setting.fixed),
        columns=len(data.X.names),
        intercept=setting.family.intercept,
        event=procedure._event(),
        sigma=options.sigma or sigma,
        sigma_source="" if noise.sigma is None else noise.source,
        randomize=options.randomize,
        classes=data.response.class_names,
        notes=dataset.notes,
        kept=tuple(dict.fromkeys(setting.kept_columns.terms)),
        text_columns=dataset.text_columns,
        robust=noise.robust,
        clustered=data.clusters is not None,
        dispersion=noise.dispersion,
        dispersion_source="" if noise.dispersion is None else noise.source,
        offset=data.offset_name,
        events=None if data.response.times is None else setting.family.observations(),
        weights="" if weights is None else kind,
        trials=None if response.trials is None else int(response.trials.sum()),
        strata=None if data.strata is None else int(data.strata.max()) + 1,
        late_entry=response.entries is not None,
        absorbed={name: int(labels.max()) + 1 for name, labels in data.absorbed.items()},
        selector=type(procedure).__name__,
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )


def with_models(details: Details, asked: Targets, setting: Setting) -> Details:
    """Return the details with what each coefficient is compared with and adjusted for."""
    reported = asked.design if details.target == "selected" else asked.tested
    details = replace(details, references=_references(reported, setting), owners=asked.design.terms)
    if details.target == "adjusted":
        return _with_own_models(details, asked)
    if details.target != "full" or details.meaning:
        return details
    assert asked.term_models
    every = set(asked.term_models.candidates.terms)
    if all(every <= set(fit.design.terms) for fit in asked.fits):
        return details
    return replace(details, meaning=TYPE_TWO)


def _with_own_models(details: Details, asked: Targets) -> Details:
    """The adjusted target has a model for each term, and estimates the noise in each."""
    adjusted_for = {}
    for term, fit in zip(dict.fromkeys(asked.design.terms), asked.fits, strict=True):
        pairs = zip(fit.design.names, fit.design.terms, strict=True)
        adjusted_for[term] = tuple(name for name, owner in pairs if owner != term)
    own = f"from the residuals of {OWN_MODEL}"
    details = replace(details, adjusted_for=adjusted_for, dispersion=None, dispersion_source="")
    if details.robust:
        kind, _, degrees_of_freedom = details.robust.partition(", from")
        return replace(details, robust=f"{kind}, {own},{degrees_of_freedom.rpartition(',')[2]}")
    if details.sigma_source.startswith("estimated"):
        source = f"{details.sigma_source}; but each standard error comes {own}"
        return replace(details, sigma_source=source)
    return details


def _references(design: Design, setting: Setting) -> dict[str, tuple[str, ...]]:
    """For each factor among these columns, the levels that have none."""
    predictors, owners, found = setting.dataset.predictors, np.array(design.terms, dtype=object), {}
    present = set(design.terms)
    for term in (t for t in setting.dataset.encoded.terms.values() if t.name in present):
        own = design.part(np.flatnonzero(owners == term.name))
        if own.names[0].startswith(f"{term.name}[") and is_factor(own.matrix):
            names, rest = term.predictors, ~own.matrix.any(axis=1)
            if len(names) == 1 and rest.any() and predictors.is_factor(names[0]):
                found[term.name] = tuple(
                    map(spelt, levels_of(predictors.column(names[0])[rest].dropna()))
                )
    return found
