"""The fit of the model with every candidate, for the analyses that select from its estimates alone.

Those are the analyses of imputed data and of mixed models, and any by `LassoIC`. Each completed
data set is fitted as complete data would be, with the same weights and the same sandwich. Rubin's
rules then join the fits. `models.full_fit` explains how terms are selected from the result.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, Ints, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import progress_bar
from flowcarve.data.dataset import Dataset
from flowcarve.models.families.base import Family, Noise
from flowcarve.models.families.quadratic import fitted_columns
from flowcarve.models.full_fit import FullFit
from flowcarve.models.pooling import pooled
from flowcarve.models.protocols import Scannable
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM

NEEDS_FULL = "This analysis needs the model with every candidate."


def full_fit(family: Family, dataset: Dataset, options: Options) -> FullFit:
    """Return the full model's fit, which is pooled if the dataset has imputations."""
    columns = fitted_columns(family)
    origin = family.data.X.matrix[:, columns].mean(axis=0)
    imputations = dataset.imputations
    if not imputations:
        return _fit_of(family, columns, origin)
    fits: list[FullFit] = []
    with progress_bar(options.progress) as report:
        for data in imputations.numbers():
            fit = _fit_of(replace(family, data=data), columns, origin)
            # Only the first is asked about contrasts, so the others need not hold on to their rows.
            plain = FullFit(
                fit.estimates, fit.covariance, dispersion=fit.dispersion, facts=fit.facts
            )
            noise = replace(fit.noise, residuals=None, covariance=None, largest=None)
            fits.append(replace(plain if fits else fit, noise=noise))
            report("fitting the imputations", len(fits) / imputations.count)
    facts = {
        "imputations": imputations.count,
        "imputed": imputations.filled,
        "imputer": imputations.imputer,
    }
    return pooled(fits, replace(fits[0], noise=_mean_noise(fits), facts=_mean_facts(fits) | facts))


def _fit_of(family: Family, columns: Ints, origin: Floats) -> FullFit:
    """Return one data set's fit of these columns. Any intercept is the prediction at `origin`."""
    data = family.data
    design = data.X.part(columns)
    spare = len(data.y) - len(columns) - family.intercept - family.whitening.absorbed
    if spare < FEWEST_DEGREES_OF_FREEDOM:
        raise FlowcarveError(
            f"{NEEDS_FULL} {len(data.y):,} rows are too few for {len(columns):,} columns. Give "
            "fewer predictors."
        )
    if data.random:
        from flowcarve.models.mixed import mixed_fit  # statsmodels is slow to import

        X = with_intercept(design.matrix - origin * family.intercept, family.intercept)
        return mixed_fit(X, data.y, data.random)
    try:
        noise = family.noise(design.matrix)
        model = family.model(design, noise, design.matrix)
    except FlowcarveError as error:
        raise type(error)(f"{NEEDS_FULL} {error}") from None
    has_intercept = family.intercept and not (family.has_baseline or data.absorbed)
    predictor = family.predictor(model, design, noise, design.matrix) if has_intercept else None
    model = predictor.model if predictor else model
    model = model.scanned() if isinstance(model, Scannable) else model
    fit = FullFit.of_model(model, family.observations(), family.is_sandwich)
    if not (family.is_linear or family.is_sandwich):
        # As in R's mice, a likelihood's own variance is given the residual degrees of freedom.
        residual = max(family.observations() - model.dimension, 1)
        fit = replace(fit, degrees_of_freedom=lambda contrast: residual)
    if predictor:
        fit = fit.measured_from(origin - predictor.origin, predictor.constant)
    dispersion = (noise.sigma or 1.0) ** 2
    return replace(fit, dispersion=dispersion, noise=noise)


def _mean_noise(fits: list[FullFit]) -> Noise:
    """Return the noise with the imputations' mean variance, and with the notes of all of them."""
    noises = [fit.noise for fit in fits]
    sigmas = [noise.sigma for noise in noises if noise.sigma]
    dispersions = [noise.dispersion for noise in noises if noise.dispersion]
    return replace(
        noises[0],
        sigma=float(np.sqrt(np.mean(np.square(sigmas)))) if sigmas else None,
        dispersion=float(np.mean(dispersions)) if dispersions else None,
        notes=tuple(dict.fromkeys(note for noise in noises for note in noise.notes)),
        doubts=next((noise.doubts for noise in noises if noise.doubts), ()),
    )


def _mean_facts(fits: list[FullFit]) -> dict[str, Any]:
    """Return the first fit's facts, with the imputations' mean of each variance component."""
    facts = dict(fits[0].facts)
    if "variance_components" in facts:
        alike = zip(*(fit.facts["variance_components"] for fit in fits), strict=True)
        facts["variance_components"] = tuple(
            (*entries[0][:-1], float(np.mean([entry[-1] for entry in entries])))
            for entries in alike
        )
    return facts
