"""The numbers of a formula's random terms: each row's group, and the columns that vary by group."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from flowcarve.core.arrays import independent, standardise
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design, RandomEffect
from flowcarve.data.formula_matrix import fit_formula
from flowcarve.data.predictors import Predictors
from flowcarve.data.raw import RawData
from flowcarve.data.rows import numbered

FEWEST_GROUPS = 3


def random_effects(raw: RawData, predictors: Predictors) -> tuple[RandomEffect, ...]:
    """Return the random effects, and refuse any whose variance the data cannot tell."""
    if "random" not in raw.per_row:
        return ()
    effects = tuple(_effects(raw, predictors))
    pairs = Counter((effect.group, name) for effect in effects for name in effect.columns.names)
    (group, name), count = pairs.most_common(1)[0]
    if count > 1:
        raise FlowcarveError(
            f"{name} has two random effects for {group}. A random term has an intercept unless it "
            f"starts with 0, as in (0 + time | {group})."
        )
    for effect in effects:
        _check(effect)
    return effects


def _effects(raw: RawData, predictors: Predictors) -> Iterator[RandomEffect]:
    assert raw.model
    assert raw.specification.formula
    parts = raw.specification.formula.random, raw.model.random, raw.per_row["random"]
    for term, slopes, frame in zip(*parts, strict=True):
        group = ":".join(frame.columns)
        columns = Design(
            np.ones((len(frame), int(slopes.intercept))), ("Intercept",) * slopes.intercept
        )
        if slopes.terms:
            variables = predictors.variables(predictors.table)
            encoder, matrix, _ = fit_formula(slopes, variables, raw.rows, [])
            columns = columns.beside(Design(matrix, tuple(encoder.names)))
        if not columns.names:
            raise FlowcarveError(f"The random term of {group} has no columns. Write (1 | {group}).")
        places = np.arange(len(columns.names))
        labels = numbered([frame])
        for block in [places] if term.is_correlated else places[:, None]:
            yield RandomEffect(group, labels, columns.part(block))


def _check(effect: RandomEffect) -> None:
    Z = effect.columns.matrix
    groups = int(effect.labels.max()) + 1
    if groups < FEWEST_GROUPS:
        raise FlowcarveError(
            f"{effect.group} has {groups} groups, which is too few to estimate their variance. "
            "Make it a predictor."
        )
    if groups * Z.shape[1] >= len(Z):
        raise FlowcarveError(
            f"{effect.group} has {groups * Z.shape[1]:,} random effects for {len(Z):,} rows, so "
            "they cannot be told from the noise. Leave some out."
        )
    if not independent(standardise(Z, centre=False) / np.sqrt(len(Z)), 1e-9).all():
        raise FlowcarveError(
            f"The random slopes of {effect.group} are constant or collinear. Leave some out."
        )
