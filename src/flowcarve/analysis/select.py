"""The second step of a regression: run the selector on the observed response.

The step also estimates the noise, since a randomised selection adds noise in proportion to it.

A `Setting` holds the data, the family and the kept columns. A `Design` is a matrix with the name
and the term of each column. Here the target is the name of a kind of model, such as "full": see
`analysis.defaults`.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flowcarve import __version__
from flowcarve.analysis import defaults
from flowcarve.analysis.conflicts import refuse_beside_estimates, refuse_late_entry
from flowcarve.analysis.findings import Details
from flowcarve.analysis.full_fits import full_fit
from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, stream
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.models.families.base import Noise
from flowcarve.models.families.quadratic import QuadraticFamily
from flowcarve.models.full_fit import FullFit
from flowcarve.models.randomisation import Randomisation
from flowcarve.selection.base import Procedure, Setting
from flowcarve.selection.event import Watched
from flowcarve.selection.kept import kept_columns, with_kept

FEWER_FOLDS = "A cluster's rows stay in one fold, so there were {} folds, one for each cluster."


@dataclass(frozen=True)
class RandomisedResponse:
    """The response `y` that the selector saw, and the noise that was added to it, if any."""

    y: Floats
    randomisation: Randomisation | None = None


@dataclass(frozen=True)
class Selection:
    """What the selector chose, and what the later steps need to know of that choice.

    Attributes:
        details: The facts and the notes so far. `plan` adds the method.
        design: The selected columns, with the kept ones. It has none if nothing was selected.
        event: That the selector makes the same choice again.
        setting: The data and the family, without any rows that were dropped as outliers.
        response: The response that the selector saw.
        noise: The estimate of sigma, of the dispersion or of the sandwich.
        largest: The columns of the largest candidate model, from which the noise is estimated.
        is_users_own: Whether the selector is the user's own function or estimator.
    """

    details: Details
    design: Design
    event: Watched
    setting: Setting
    response: RandomisedResponse
    noise: Noise
    largest: Floats
    is_users_own: bool


def select(
    dataset: Dataset, procedure: Procedure, options: Options, fit: FullFit | None = None
) -> Selection:
    """Return the procedure's choice on the observed data, or on a `fit` from another program."""
    if not procedure._is_users:  # only a user's selector can mend an unusable column
        dataset.encoded.clean()  # raises if any column is unusable
    refuse_late_entry(procedure, dataset, options)
    setting = bind(procedure, dataset, options, fit)
    rng = stream(options.seed, "selection")
    # A procedure may first drop some rows as outliers. `rows` is None if it does not do that.
    rows = procedure._choose_rows(setting, rng)
    if rows:
        setting = rows.setting
    selector = procedure._bind(setting)
    y = setting.family.observed
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)

    largest = selector.largest(choice)
    # These are notes on what the largest model had to leave out.
    omissions = selector.describe(choice).omissions
    if setting.is_kept.any():
        largest = np.hstack([setting.kept, largest])
    target = defaults.target_for(procedure, selector, setting, options)
    setting = defaults.for_few_rows(setting, largest, target, options)
    noise = rows.noise if rows else setting.family.noise(largest)
    if target == "adjusted":  # each term's model has its own sandwich, and its own notes
        noise = replace(noise, covariance=None, notes=(), doubts=())

    # With randomisation, the first choice served only to estimate the noise.
    response = RandomisedResponse(y)
    if options.randomize:
        # `spread` is a square root of the covariance of y, and W has a share of that covariance.
        added = Randomisation.drawn(setting.family.spread(noise, largest), options.randomize, rng)
        if rows:
            # The choice of rows has already seen its own draws of W, so the selector gets the same.
            added = replace(added, draws=rows.draws)
        response = RandomisedResponse(y + added.values, added)
        choice = selector.choose(response.y, rng)
        if selector.candidates is None:  # a user's selector may have built its own columns
            target = defaults.target_for(procedure, selector, setting, options)

    description = selector.describe(choice)
    notes = [*description.notes, *_notes_on_setting(procedure, setting), *noise.notes]
    if noise.source and options.sigma is None:
        notes += omissions
    details = replace(
        _details(procedure, dataset, setting, noise, options),
        target=target,
        hybrid=defaults.is_hybrid(procedure, selector, setting, target, options),
        simultaneous=selector.by_eye,
        candidates=tuple(dict.fromkeys(selector.candidates.terms)) if selector.candidates else (),
        dropped_rows=rows.dropped if rows else None,
        **description.facts,
    )
    details = replace(details, **setting.family.facts)
    return Selection(
        details=details.with_notes(*notes),
        design=with_kept(selector.design(choice), setting),
        # `Watched` is an event that also records whether any response changed the choice.
        event=Watched(selector, choice, rows_recur=rows.recurs if rows else None),
        setting=setting,
        response=response,
        noise=noise,
        largest=largest,
        is_users_own=procedure._is_users,
    )


def bind(
    procedure: Procedure, dataset: Dataset, options: Options, fit: FullFit | None = None
) -> Setting:
    """Return the data, the family and the kept columns, from which a selector is built."""
    family = defaults.family_for(procedure, dataset.data, options)
    family.check_predictors()
    is_kept = kept_columns(options.keep, dataset)
    if dataset.imputations:
        refuse_beside_estimates("Imputed data", procedure, options)
    if fit or dataset.imputations or dataset.data.random or procedure._needs_estimates:
        if fit or dataset.data.random:  # these bring their own covariance, and need no sandwich
            family = options.kind(dataset.data, options.intercept)
        family = QuadraticFamily.of(family, fit or full_fit(family, dataset, options))
    return Setting(dataset, family, options.jobs, is_kept)


def _notes_on_setting(procedure: Procedure, setting: Setting) -> list[str]:
    """Return notes on any folds, or any sandwich, that the data did not allow."""
    notes = []
    clusters = setting.dataset.data.clusters
    if clusters is not None and getattr(procedure, "folds", 0) > clusters.max() + 1:
        notes.append(FEWER_FOLDS.format(clusters.max() + 1))
    if setting.family.obstacle == defaults.NO_RESIDUALS:
        notes.append(defaults.NO_SANDWICH)
    return notes


def _details(
    procedure: Procedure, dataset: Dataset, setting: Setting, noise: Noise, options: Options
) -> Details:
    """Return the details that the data, the options and the noise's estimate settle.

    `setting` lacks any of the rows of `dataset` that the procedure dropped.
    """
    data = dataset.data
    response = data.response
    weights = data.weights
    weights_kind = "sampling" if setting.family.is_sandwich else "precision"

    sigma = noise.sigma
    analysed_weights = setting.dataset.data.weights
    if sigma and analysed_weights is not None:  # report it for a weight of 1, not the average one
        sigma *= float(analysed_weights.mean()) ** 0.5

    # The hash covers the response, the predictors, and whichever of these columns there are.
    optional = (
        response.times,
        data.offset,
        response.entries,
        response.trials,
        weights,
        data.strata,
        *data.absorbed.values(),
    )
    present = [column for column in optional if column is not None]
    values = np.column_stack([data.y, *present, data.X.matrix])
    name = dataset.y.name if isinstance(dataset.y, pd.Series) else None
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
        incomplete_rows=dataset.incomplete_rows,
        response=name if isinstance(name, str) else "",
        kept=tuple(dict.fromkeys(setting.kept_columns.terms)),
        text_columns=dataset.text_columns,
        robust=noise.robust,
        clustered=data.clusters is not None,
        dispersion=noise.dispersion,
        dispersion_source="" if noise.dispersion is None else noise.source,
        offset=data.offset_name,
        events=None if data.response.times is None else setting.family.observations(),
        weights="" if weights is None else weights_kind,
        trials=None if response.trials is None else int(response.trials.sum()),
        strata=None if data.strata is None else int(data.strata.max()) + 1,
        late_entry=response.entries is not None,
        absorbed={name: int(labels.max()) + 1 for name, labels in data.absorbed.items()},
        selector=type(procedure).__name__,
        version=__version__,
        data_sha256=hashlib.sha256(values.ravel().data).hexdigest(),
    )
