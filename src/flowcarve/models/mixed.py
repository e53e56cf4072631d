"""The full fit of a linear mixed model, by statsmodels' REML.

statsmodels has one grouping, whose groups are independent. The random effects of those groups may
be correlated. Any others are variance components: each is one column, with an independent effect
for each of its levels within a group. Groupings that cross have no such independent groups, so all
the rows then make one.

statsmodels' search often stops short where a variance is near 0. So its answer is the start of a
last search, on the deviance that `models.reml` needs for the degrees of freedom.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import RandomEffect
from flowcarve.models.families.base import Noise
from flowcarve.models.families.gaussian import EXACT_FIT
from flowcarve.models.full_fit import FullFit
from flowcarve.models.reml import Deviance, unit_columns

MOST_IN_A_GROUP = 1_000  # random effects of one independent group, whose matrix is dense
SINGULAR = (
    "The mixed model's fit is singular: a random effect has a variance of 0, or two have a "
    "correlation of 1 or -1. The data cannot support so many random effects, and the answer is "
    "that of a simpler model."
)
NOT_CONVERGED = (
    "The mixed model's fit did not converge, so its estimates and their errors could be wrong. "
    "Give fewer random effects."
)
# An entry of the random effects' covariance: its grouping, its two columns, and its value.
Component = tuple[str, str, str, float]


def mixed_fit(X: Floats, y: Floats, effects: Sequence[RandomEffect]) -> FullFit:
    """Return the REML fit of the columns of X, with its variance components among its `facts`."""
    groups = _independent_groups(effects)
    block, components = _arranged(effects, groups)
    # statsmodels' search needs columns of one size, and so gets these in place of the user's.
    unit_X, triangle = unit_columns(X)
    residuals = y - unit_X @ (unit_X.T @ y) / len(y)
    spread = residuals.std()
    if spread <= 1e-12 * np.abs(y).max():
        raise FlowcarveError(EXACT_FIT)
    Z, to_unit = unit_columns(block.columns.matrix if block else X[:, :0])
    sizes = [np.sqrt(np.mean(effect.columns.matrix**2)) for effect in components]
    specification = _variance_components(components, sizes, groups) if components else None
    model = MixedLM(residuals / spread, unit_X, groups, Z if block else None, specification)

    deviance = Deviance(model)
    theta, has_converged = deviance.minimum_near(_statsmodels_theta(model, deviance))
    if not has_converged:
        raise FlowcarveError(NOT_CONVERGED)

    # Back to the user's units. `from_unit` maps coefficients of `unit_X` to those of X.
    from_unit = np.linalg.inv(triangle)
    fit = deviance.full_fit(theta).mapped(spread * from_unit)
    correlated, variances, residual_variance = deviance.variances(theta)
    correlated = np.linalg.solve(to_unit, np.linalg.solve(to_unit, correlated).T)
    covariances = {block: correlated} | {
        effect: np.array([[variance / size**2]])
        for effect, variance, size in zip(components, variances, sizes, strict=True)
    }
    listed = [entry for e in effects for entry in _entries(e, spread**2 * covariances[e])]
    sigma = spread * residual_variance**0.5
    notes = (SINGULAR,) if deviance.is_singular(theta) else ()
    return replace(
        fit,
        estimates=fit.estimates + from_unit @ unit_X.T @ y / len(y),
        dispersion=sigma**2,
        noise=Noise(sigma, "of the residuals within groups, by REML", notes),
        facts={
            "groups": {effect.group: int(effect.labels.max()) + 1 for effect in effects},
            "variance_components": tuple(listed),
        },
    )


def _statsmodels_theta(model: Any, deviance: Deviance) -> Floats:
    """Return the theta that statsmodels finds, or its own start if its search breaks down."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # whether the last search converged is reported instead
        try:
            return deviance.theta_of(model.fit(method="lbfgs"))
        except np.linalg.LinAlgError:  # it inverts the covariance, which may reach 0
            return deviance.is_diagonal.astype(float)


def _independent_groups(effects: Sequence[RandomEffect]) -> Ints:
    """Return the labels of the grouping that holds all the others, or zeros if none does."""
    outer = min((effect.labels for effect in effects), key=np.max)
    if all(_is_nested(effect.labels, outer) for effect in effects):
        return outer
    return np.zeros_like(outer)


def _is_nested(inner: Ints, outer: Ints) -> bool:
    """Return whether each group of `inner` lies within one group of `outer`."""
    outer_of = np.zeros(inner.max() + 1, dtype=int)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


def _arranged(
    effects: Sequence[RandomEffect], groups: Ints
) -> tuple[RandomEffect | None, list[RandomEffect]]:
    """Return the groups' own effects, which may be correlated, and the variance components."""
    own = [effect for effect in effects if effect.labels.max() == groups.max()]
    block = max(own, key=lambda effect: len(effect.columns.names), default=None)
    components = [effect for effect in effects if effect is not block]
    for effect in components:
        if len(effect.columns.names) > 1:
            raise FlowcarveError(
                f"The random effects of {effect.group} cannot be correlated with each other: only "
                "one set can, and its grouping must hold all the others. Write "
                f"(... || {effect.group}) to make them independent, or make the other grouping a "
                "predictor."
            )
    return block, components


def _variance_components(
    components: Sequence[RandomEffect], sizes: Sequence[float], groups: Ints
) -> VCSpec:
    """Return the components as statsmodels takes them, each divided by its size."""
    rows_of_groups = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
    levels = [[np.unique(each.labels[rows]) for rows in rows_of_groups] for each in components]
    widest = np.sum([list(map(len, by_group)) for by_group in levels], axis=0).max()
    if widest > MOST_IN_A_GROUP:
        raise FlowcarveError(
            f"{widest:,} random effects are linked with each other; the limit is "
            f"{MOST_IN_A_GROUP:,}. Keep the grouping with most levels, and make the other a "
            "predictor."
        )
    matrices = [
        [
            (effect.labels[rows, None] == present) * effect.columns.matrix[rows] / size
            for rows, present in zip(rows_of_groups, by_group, strict=True)
        ]
        for effect, size, by_group in zip(components, sizes, levels, strict=True)
    ]
    column_names = [[list(map(str, present)) for present in by_group] for by_group in levels]
    return VCSpec([f"component {k}" for k in range(len(components))], column_names, matrices)


def _entries(effect: RandomEffect, covariance: Floats) -> Iterator[Component]:
    """Yield the variances of these random effects, and then their covariances."""
    names = effect.columns.names
    pairs = [(j, j) for j in range(len(names))]
    pairs += zip(*np.triu_indices(len(names), 1), strict=True)
    for j, k in pairs:
        yield effect.group, names[j], names[k], float(covariance[j, k])
