"""Predictions: the fitted mean at new rows, and curves of it along one predictor.

The linear predictor at a row is a linear combination of the coefficients, so it is tested as any
other hypothesis is. That is the "link" scale. On the "response" scale its estimate and interval are
mapped to the mean.

A relative prediction is the change from a reference row: a difference, or a ratio. A Cox model and
one with absorbed effects have only those, since their baseline or effects are not estimated.

`Z` holds the model's columns at the rows, with shape (rows, columns), and `base` holds them at the
reference. `ModelColumns` computes them. They include any columns that the fit lacks, such as
collinear ones. Its `estimable` names them all, picks out the `fitted` ones, and says whether a row
`has` a finite estimate.

A `Subject` is the model in which predictions are tested, with the event that they condition on.
Here `target` is the option that says which model that is, and theta is that model's coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError, check_among, check_whole
from flowcarve.data.design import Design
from flowcarve.data.frames import in_order_of
from flowcarve.hypotheses.columns import ModelColumns, described, differences
from flowcarve.hypotheses.tester import VALUES, Hypothesis, HypothesisTester, Subject, in_theta
from flowcarve.models.base import Model

SCALES = "response", "link"
MOST_CURVES = 12
STEP = 1e-4  # in standard errors: the step over which the delta method measures a slope
FROM_FULL_MODEL = "Each prediction is from the model with every candidate, selected or not."
AT_THEIR_MEANS = " The predictors that the new rows lack are at their means."
FROM_CLEAR_EFFECTS = (
    "Each prediction is from the model of any kept terms and the clear effects: {}."
)
QUANTILES = 0.1, 0.5, 0.9  # the default values of a quantity that interacts with a curve's own


def prediction_table(
    tester: HypothesisTester, new: Any, scale: str, reference: Any, offset: Any
) -> pd.DataFrame:
    """Return the prediction at each new row. `Result.predict` describes the arguments."""
    check_among("scale", scale, SCALES)
    columns = ModelColumns(tester)
    family = tester.selection.setting.family
    target = tester.plan.details.target
    if target == "marginal":
        raise FlowcarveError('predict cannot be combined with target="marginal". Leave out target.')
    rows = columns.predictors.given(new, "The new rows")
    absent = [name for name in columns.predictors.table.columns if name not in rows.columns]
    # The full model's prediction does not usually depend on the selection. But the rows may lack
    # unselected predictors, which are then set to their means. The selection has then shaped what
    # is predicted, so the event must require the selected columns.
    is_shaped = target == "full" and bool(columns.depending_on(absent, columns.observed.names))
    subject = tester.about(tester.targets.design.names if is_shaped else [], every=True)
    names = columns.estimable(subject.fit).names
    Z, formula_offset = columns.at(rows, names)

    base = None
    if reference is not None:
        reference_rows = columns.predictors.given(reference, "reference")
        if len(reference_rows) not in (1, len(rows)):
            raise FlowcarveError("reference must have one row, or one for each of the new rows.")
        if len(reference_rows) > 1 and isinstance(reference, pd.DataFrame):
            reference_rows = in_order_of(rows.index, reference_rows, "reference")
        base = columns.at(reference_rows, names)[0]
    elif family.data.absorbed:
        raise FlowcarveError("The absorbed effects are not estimated, so give a reference row.")
    elif family.has_baseline:
        # A Cox model's default reference is the weighted mean of the observed rows.
        base = family.whitening.means(columns.of(columns.observed.matrix, names))
    if offset is not None and (base is not None or family.data.offset is None):
        raise FlowcarveError(
            "offset is for the mean of a model that has one, and not for a ratio. Leave out offset."
        )
    offsets = (
        _new_offsets(columns, rows, formula_offset, offset) if base is None else formula_offset
    )

    labels = [str(label) for label in rows.index]
    table = _predict(columns, subject, labels, Z, base, offsets, scale)
    if target == "adjusted":
        table.attrs["meaning"] = FROM_CLEAR_EFFECTS.format(", ".join(subject.model.names))
    elif target == "full":
        table.attrs["meaning"] = FROM_FULL_MODEL
        if is_shaped:
            table.attrs["meaning"] += AT_THEIR_MEANS
    return table


def _new_offsets(
    columns: ModelColumns, rows: pd.DataFrame, formula_offset: Floats, given: Any
) -> Floats:
    """Return each new row's offset: the one that the user gave, or else the formula's."""
    if given is not None:
        given = in_order_of(rows.index, given, "offset")
        values = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
        if len(values) not in (1, len(rows)) or not np.isfinite(values).all():
            raise FlowcarveError("offset must be one number, or one for each of the new rows.")
        return np.broadcast_to(values, len(rows))
    formula = columns.predictors.formula
    needed = {name for term in (formula.model.offsets if formula else ()) for name in term.columns}
    has_offset = columns.tester.selection.setting.family.data.offset is not None
    if has_offset and not (needed and needed <= set(rows)):
        raise FlowcarveError(
            "The model has an offset, so give the new rows'. offset=0 gives rates."
        )
    return formula_offset


@dataclass(frozen=True)
class Curves:
    """Predictions along one predictor, with what a plot needs to label them.

    Attributes:
        table: A row for each point. Its column "value" has the predictor's value, and "curve" has
            the name of the point's curve.
        predictor: The name of the predictor on the horizontal axis.
        what: The quantity on the vertical axis, in words.
        is_relative: Whether the predictions are changes from a reference row.
        is_ratio: Whether those changes are ratios.
        held: The values at which the other predictors are held, in words.
    """

    table: pd.DataFrame
    predictor: str
    what: str
    is_relative: bool
    is_ratio: bool
    held: str


def curves(tester: HypothesisTester, predictor: str, at: Any, points: int, scale: str) -> Curves:
    """Return the curves along a predictor's range. `Result.plot_curve` describes the arguments."""
    check_among("scale", scale, SCALES)
    check_whole("points", points, 2, 500)
    columns = ModelColumns(tester)
    family = tester.selection.setting.family
    predictor = str(predictor)
    predictor_columns = columns.selected_for(predictor)
    predictors = columns.predictors
    if predictors.is_factor(predictor):
        raise FlowcarveError(f"{predictor} is a factor, and has no curve. Use compare().")
    subject = tester.about(predictor_columns, every=False)
    x = predictors.column(predictor).astype(float)
    model = subject.model
    column_names = columns.estimable(subject.fit).names
    if at is None:
        at = _default_at(columns, predictor, model)
    settings = columns.settings(at, predictor)
    if len(settings) > MOST_CURVES:
        raise FlowcarveError(
            f"That is {len(settings)} curves; the limit is {MOST_CURVES}. Give at."
        )

    # Each setting gives one curve. Any other predictor of a reported column has its typical value.
    reported = [name for name in model.names if name in tester.tested]
    used = [name for name in predictors.table if columns.depending_on([name], reported)]
    typical = {name: predictors.typical(name) for name in used}
    grid = np.linspace(x.min(), x.max(), points)
    rows = pd.DataFrame(
        [typical | setting | {predictor: value} for setting in settings for value in grid]
    )
    curve_names = np.repeat([described(setting) for setting in settings], points)
    reference = settings[0] | {predictor: float(x.median())}
    base = None
    if family.has_baseline or family.data.absorbed:
        base = columns.at(pd.DataFrame([typical | reference]), column_names)[0]
    labels = [
        described({predictor: float(f"{value:.6g}")} | setting)
        for setting in settings
        for value in grid
    ]
    Z = columns.at(rows, column_names)[0]
    table = _predict(columns, subject, labels, Z, base, np.zeros(len(rows)), scale)

    is_relative = base is not None
    what = table.attrs["estimate"]
    if family.is_linear:
        response_name = getattr(tester.selection.setting.dataset.y, "name", None)
        if isinstance(response_name, str):
            what += f" {'in' if is_relative else 'of'} {response_name}"
    if is_relative:
        what += f", against {described(_rounded(reference))}"
    elif family.data.offset is not None:
        what += ", at an offset of 0"
    table = table.assign(value=np.tile(grid, len(settings)), curve=curve_names)
    is_ratio = is_relative and bool(family.words.ratio) and scale == "response"
    held_values = {name: value for name, value in typical.items() if name not in reference}
    phrases = [described(_rounded(held_values))]
    if len(reported) < len(model.names):
        phrases.append("the means of the unselected predictors")
    held = ", and ".join(filter(None, phrases))
    return Curves(table, predictor, what, is_relative, is_ratio, held)


def _rounded(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values, with each float rounded to four significant digits."""
    return {name: float(f"{v:.4g}") if isinstance(v, float) else v for name, v in values.items()}


def _default_at(columns: ModelColumns, predictor: str, model: Model) -> dict[str, list[Any]]:
    """Return values of the first predictor that this one interacts with, if there is one.

    They are a factor's levels, or a quantity's low, middle and high values.
    """
    predictors = columns.predictors
    partners = columns.partners(predictor, model)
    if not partners:
        return {}
    name = partners[0]
    if predictors.is_factor(name):
        return {name: predictors.levels(name)}
    return {name: predictors.column(name).quantile(QUANTILES, "nearest").unique().tolist()}


def _predict(
    columns: ModelColumns,
    subject: Subject,
    labels: list[str],
    Z: Floats,
    base: Floats | None,
    offsets: Floats,
    scale: str,
) -> pd.DataFrame:
    """Return a table of the prediction at each row of Z, or of its change from `base`.

    Z has the columns that `Estimable` names. A change ignores the offsets.
    """
    tester = columns.tester
    fit = subject.fit
    estimable = columns.estimable(fit)
    family = tester.selection.setting.family
    model = subject.model
    if base is None:
        # A mean needs the intercept, so the family gives a model whose theta has it. At a row z,
        # the linear predictor is constant + theta @ (1, z - origin), plus any offset.
        design = Design(columns.of(columns.observed.matrix, model.names), model.names)
        predictor = family.predictor(model, design, fit.noise, fit.largest)
        subject = replace(subject, fit=replace(fit, model=tester.plan.for_method(predictor.model)))
        rows = estimable.fitted(Z) - predictor.origin
        constants = predictor.constant + offsets
        intercept = [1.0] if family.intercept else []
        weights = [np.append(intercept, z) for z in rows]
    else:
        Z = differences(Z, base)
        constants = 0 * offsets
        weights = [in_theta(model, z) for z in estimable.fitted(Z)]
    intercept_weight = 1.0 if base is None else 0.0
    hypotheses = [
        Hypothesis(label, row_weights, constant, is_estimable=estimable.has(z, intercept_weight))
        for label, row_weights, constant, z in zip(labels, weights, constants, Z, strict=True)
    ]
    table = tester.table(subject, hypotheses)
    # A family with no word for a ratio has the same values on both scales.
    if scale == "response" and family.words.ratio:
        _to_response_scale(table, family.mean if base is None else _ratio)
    table.attrs["estimate"] = tester.name_of(base is not None, scale)
    return table


def _to_response_scale(table: pd.DataFrame, transform: Callable[[Floats], Floats]) -> None:
    """Map a table's estimates, intervals and errors from the link scale, in place."""
    for end in ("ci_low", "ci_high"):
        ends = table[end].to_numpy()
        errors = table[f"{end}_error"].to_numpy()
        with np.errstate(invalid="ignore"):
            mapped_errors = transform(ends + errors) - transform(ends)
            table[f"{end}_error"] = np.where(errors > 0, mapped_errors, errors)
    # The standard error follows by the delta method, with a central difference for the slope.
    low, high = (
        transform((table.estimate + sign * STEP * table.std_error).to_numpy()) for sign in (-1, 1)
    )
    table["std_error"] = (high - low) / (2 * STEP)
    table[VALUES] = transform(table[VALUES].to_numpy())


def _ratio(difference: Floats) -> Floats:
    """Return the ratio whose logarithm is this difference. It may be infinite."""
    with np.errstate(over="ignore"):
        return np.exp(difference)
