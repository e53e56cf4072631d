"""A result's `Details`: what was analysed, and how."""

import hashlib

import numpy as np

from flowcarve import __version__
from flowcarve.analysis.findings import Details
from flowcarve.analysis.meaning import is_factor
from flowcarve.analysis.options import Options
from flowcarve.data.dataset import Design
from flowcarve.data.encoding import levels_of
from flowcarve.data.inputs import Inputs
from flowcarve.data.source import spelt
from flowcarve.families.base import Noise
from flowcarve.selection.base import Procedure, Setting


def details_of(
    procedure: Procedure, inputs: Inputs, setting: Setting, noise: Noise, options: Options
) -> Details:
    """`setting` lacks any of the rows of `inputs` that the procedure dropped."""
    data, own_weights = inputs.data, setting.inputs.data.weights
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
        selector=type(procedure).__name__,
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )


def references(design: Design, setting: Setting) -> dict[str, tuple[str, ...]]:
    """For each factor among these columns, the levels that have none."""
    source, owners, found = setting.inputs.source, np.array(design.terms, dtype=object), {}
    present = set(design.terms)
    for term in (t for t in setting.inputs.encoded.terms.values() if t.name in present):
        own = design.part(np.flatnonzero(owners == term.name))
        if own.names[0].startswith(f"{term.name}[") and is_factor(own.matrix):
            names, rest = source.used_by(term), ~own.matrix.any(axis=1)
            if len(names) == 1 and rest.any() and source.is_factor(names[0]):
                found[term.name] = tuple(
                    map(spelt, levels_of(source.column(names[0])[rest].dropna()))
                )
    return found
