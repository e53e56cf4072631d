"""The fitted mean at new rows, and along one predictor."""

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
STEP = 1e-4  # standard errors, over which the slope of the link is measured
FROM_FULL_MODEL = "Each prediction is from the model with every candidate, selected or not."
AT_THEIR_MEANS = " The predictors that the new rows lack are at their means."
FROM_CLEAR_EFFECTS = (
    "Each prediction is from the model of any kept terms and the clear effects: {}."
)
QUANTILES = 0.1, 0.5, 0.9  # of a quantity that the curve's predictor interacts with


def prediction_table(
    tester: HypothesisTester, new: Any, scale: str, reference: Any, offset: Any
) -> pd.DataFrame:
    check_among("scale", scale, SCALES)
    columns, family = ModelColumns(tester), tester.selection.setting.family
    if (target := tester.plan.details.target) == "marginal":
        raise FlowcarveError('predict cannot be combined with target="marginal". Leave out target.')
    rows = columns.predictors.given(new, "The new rows")
    absent = [name for name in columns.predictors.table.columns if name not in rows.columns]
    # Rows that lack the unselected predictors ask a question that the selection has shaped.
    is_shaped = target == "full" and columns.depending_on(absent, columns.observed.names)
    subject = tester.about(tester.targets.design.names if is_shaped else [], every=True)
    names = columns.estimable(subject.fit).names
    (Z, own_offset), base = columns.at(rows, names), None
    if reference is not None:
        if len(given := columns.predictors.given(reference, "reference")) not in (1, len(rows)):
            raise FlowcarveError("reference must have one row, or one for each of the new rows.")
        if len(given) > 1 and isinstance(reference, pd.DataFrame):
            given = in_order_of(rows.index, given, "reference")
        base = columns.at(given, names)[0]
    elif family.data.absorbed:
        raise FlowcarveError("The absorbed effects are not estimated, so give a reference row.")
    elif family.has_baseline:
        base = family.whitening.means(columns.of(columns.observed.matrix, names))
    if offset is not None and (base is not None or family.data.offset is None):
        raise FlowcarveError("offset is for the mean of a model that has one, and not for a ratio.")
    offsets = _offsets(columns, rows, own_offset, offset) if base is None else own_offset
    labels = [str(label) for label in rows.index]
    table = _answers(columns, subject, labels, Z, base, offsets, scale)
    if target == "adjusted":
        table.attrs["meaning"] = FROM_CLEAR_EFFECTS.format(", ".join(subject.model.names))
    elif target == "full":
        table.attrs["meaning"] = FROM_FULL_MODEL + AT_THEIR_MEANS * bool(is_shaped)
    return table


def _offsets(columns: ModelColumns, rows: pd.DataFrame, own: Floats, given: Any) -> Floats:
    if given is not None:
        given = in_order_of(rows.index, given, "offset")
        values = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
        if len(values) not in (1, len(rows)) or not np.isfinite(values).all():
            raise FlowcarveError("offset must be one number, or one for each of the new rows.")
        return np.broadcast_to(values, len(rows))
    formula = columns.predictors.formula
    needed = {name for each in (formula.model.offsets if formula else ()) for name in each.columns}
    has_offset = columns.tester.selection.setting.family.data.offset is not None
    if has_offset and not (needed and needed <= set(rows)):
        raise FlowcarveError(
            "The model has an offset, so give the new rows'. offset=0 gives rates."
        )
    return own


@dataclass(frozen=True)
class Curves:
    """`table` has a row for each point, with the `predictor`'s "value" and its "curve"."""

    table: pd.DataFrame
    predictor: str
    what: str  # is on the vertical axis
    is_relative: bool
    is_ratio: bool
    held: str  # the other predictors' values, in words


def curves(tester: HypothesisTester, predictor: str, at: Any, points: int, scale: str) -> Curves:
    check_among("scale", scale, SCALES)
    check_whole("points", points, 2, 500)
    columns, family = ModelColumns(tester), tester.selection.setting.family
    own, predictors = columns.selected_for(predictor := str(predictor)), columns.predictors
    if predictors.is_factor(predictor):
        raise FlowcarveError(f"{predictor} is a factor, and has no curve. Use compare().")
    subject, x = tester.about(own, every=False), predictors.column(predictor).astype(float)
    model, wanted = subject.model, columns.estimable(subject.fit).names
    settings = columns.settings(
        _usual_settings(columns, predictor, model) if at is None else at, predictor
    )
    if len(settings) > MOST_CURVES:
        raise FlowcarveError(
            f"That is {len(settings)} curves; the limit is {MOST_CURVES}. Give at."
        )
    reported = [name for name in model.names if name in tester.tested]
    used = [name for name in predictors.table if columns.depending_on([name], reported)]
    typical = {name: predictors.typical(name) for name in used}
    grid = np.linspace(x.min(), x.max(), points)
    rows = pd.DataFrame(
        [typical | each | {predictor: value} for each in settings for value in grid]
    )
    names = np.repeat([described(each) for each in settings], points)
    base, reference = None, settings[0] | {predictor: float(x.median())}
    if family.has_baseline or family.data.absorbed:
        base = columns.at(pd.DataFrame([typical | reference]), wanted)[0]
    labels = [described({predictor: float(f"{v:.6g}")} | each) for each in settings for v in grid]
    Z = columns.at(rows, wanted)[0]
    table = _answers(columns, subject, labels, Z, base, np.zeros(len(rows)), scale)
    held = {name: value for name, value in typical.items() if name not in reference}
    what, is_relative = table.attrs["estimate"], base is not None
    if family.is_linear and isinstance(
        name := getattr(tester.selection.setting.dataset.y, "name", None), str
    ):
        what += f" {'in' if is_relative else 'of'} {name}"
    if is_relative:
        what += f", against {described(_rounded(reference))}"
    elif family.data.offset is not None:
        what += ", at an offset of 0"
    table = table.assign(value=np.tile(grid, len(settings)), curve=names)
    is_ratio = is_relative and bool(family.words.ratio) and scale == "response"
    at_means = ["the means of the unselected predictors"] * (len(reported) < len(model.names))
    where = ", and ".join(filter(None, [described(_rounded(held)), *at_means]))
    return Curves(table, predictor, what, is_relative, is_ratio, where)


def _rounded(values: dict[str, Any]) -> dict[str, Any]:
    return {name: float(f"{v:.4g}") if isinstance(v, float) else v for name, v in values.items()}


def _usual_settings(columns: ModelColumns, predictor: str, model: Model) -> dict[str, list[Any]]:
    """The levels, or a low, a middle and a high value, of the first that it interacts with."""
    predictors = columns.predictors
    for name in columns.partners(predictor, model)[:1]:
        if predictors.is_factor(name):
            return {name: predictors.levels(name)}
        return {name: predictors.column(name).quantile(QUANTILES, "nearest").unique().tolist()}
    return {}


def _answers(
    columns: ModelColumns,
    subject: Subject,
    labels: list[str],
    Z: Floats,
    base: Floats | None,
    offsets: Floats,
    scale: str,
) -> pd.DataFrame:
    """Return the linear predictor at each row of Z, or its change from `base`.

    Z has the columns that `Estimable` names.
    """
    tester, fit, estimable = columns.tester, subject.fit, columns.estimable(subject.fit)
    family, model = tester.selection.setting.family, subject.model
    if base is None:
        design = Design(columns.of(columns.observed.matrix, model.names), model.names)
        predictor = family.predictor(model, design, fit.noise, fit.largest)
        subject = replace(subject, fit=replace(fit, model=tester.plan.for_method(predictor.model)))
        rows, constants = estimable.fitted(Z) - predictor.origin, predictor.constant + offsets
        weights = [np.append([1.0] * family.intercept, z) for z in rows]
    else:
        Z, constants = differences(Z, base), 0 * offsets
        weights = [in_theta(model, z) for z in estimable.fitted(Z)]
    questions = [
        Hypothesis(label, own, constant, is_estimable=estimable.has(z, float(base is None)))
        for label, own, constant, z in zip(labels, weights, constants, Z, strict=True)
    ]
    table = tester.table(subject, questions)
    if scale == "response" and family.words.ratio:
        change = family.mean if base is None else _ratio
        for end in ("ci_low", "ci_high"):
            ends, errors = table[end].to_numpy(), table[f"{end}_error"].to_numpy()
            with np.errstate(invalid="ignore"):
                table[f"{end}_error"] = np.where(
                    errors > 0, change(ends + errors) - change(ends), errors
                )
        low, high = (
            change((table.estimate + k * STEP * table.std_error).to_numpy()) for k in (-1, 1)
        )
        table["std_error"] = (high - low) / (2 * STEP)  # by the delta method
        table[VALUES] = change(table[VALUES].to_numpy())
    table.attrs["estimate"] = tester.name_of(base is not None, scale)
    return table


def _ratio(difference: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(difference)
