"""The fitted mean at new rows, and along one predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.questions.asker import VALUES, Asker, Question, in_theta
from flowcarve.analysis.questions.features import ModelColumns, described, differences
from flowcarve.core.arrays import Floats
from flowcarve.core.checks import check_among, check_whole
from flowcarve.data.dataset import Design
from flowcarve.errors import FlowcarveError
from flowcarve.inference.methods import Scanning
from flowcarve.models.base import Model
from flowcarve.models.protocols import Scannable
from flowcarve.selection.event import Event

SCALES = "response", "link"
MOST_CURVES = 12
QUANTILES = 0.1, 0.5, 0.9  # of a quantity that the curve's predictor interacts with


def prediction_table(
    asker: Asker, new: Any, scale: str, reference: Any, offset: Any
) -> pd.DataFrame:
    check_among("scale", scale, SCALES)
    columns, family = ModelColumns(asker), asker.selected.setting.family
    if asker.options.target == "marginal":
        raise FlowcarveError(
            'predict cannot be combined with target="marginal". Use target="full".'
        )
    model, rows = asker.approach.model, columns.source.given(new, "The new rows")
    (Z, own_offset), base = columns.at(rows, model), None
    if reference is not None:
        if len(given := columns.source.given(reference, "reference")) not in (1, len(rows)):
            raise FlowcarveError("reference must have one row, or one for each of the new rows.")
        base = columns.at(given, model)[0]
    elif family.data.absorbed:
        raise FlowcarveError("The absorbed effects are not estimated, so give a reference row.")
    elif family.has_baseline:
        base = family.whitening.means(columns.of(columns.observed.matrix, model.names))
    if offset is not None and (base is not None or family.data.offset is None):
        raise FlowcarveError("offset is for the mean of a model that has one, and not for a ratio.")
    offsets = _offsets(columns, rows, own_offset, offset) if base is None else own_offset
    labels = [str(label) for label in rows.index]
    return _answers(columns, model, asker.event_of([], every=True), labels, Z, base, offsets, scale)


def _offsets(columns: ModelColumns, rows: pd.DataFrame, own: Floats, given: Any) -> Floats:
    if given is not None:
        values = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
        if len(values) not in (1, len(rows)) or not np.isfinite(values).all():
            raise FlowcarveError("offset must be one number, or one for each of the new rows.")
        return np.broadcast_to(values, len(rows))
    source = columns.source
    terms = (
        [t for t in source.formula.terms if t.name.startswith("offset(")] if source.formula else []
    )
    needed = {name for term in terms for name in source.used_by(term)}
    if columns.asker.selected.setting.family.data.offset is not None and not (
        terms and needed <= set(rows)
    ):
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


def curves(asker: Asker, predictor: str, at: Any, points: int, scale: str) -> Curves:
    check_among("scale", scale, SCALES)
    check_whole("points", points, 2, 500)
    columns, family = ModelColumns(asker), asker.selected.setting.family
    own, source = columns.selected_for(predictor := str(predictor)), columns.source
    if source.is_factor(predictor):
        raise FlowcarveError(f"{predictor} is a factor, and has no curve. Use compare().")
    model, x = asker.model_of(own), source.column(predictor).astype(float)
    settings = columns.settings(
        _usual_settings(columns, predictor, model) if at is None else at, predictor
    )
    if len(settings) > MOST_CURVES:
        raise FlowcarveError(
            f"That is {len(settings)} curves; the limit is {MOST_CURVES}. Give at."
        )
    used = [name for name in source.table if columns.depending_on([name], model.names)]
    typical = {name: source.typical(name) for name in used}
    grid = np.linspace(x.min(), x.max(), points)
    rows = pd.DataFrame(
        [typical | each | {predictor: value} for each in settings for value in grid]
    )
    names = np.repeat([described(each) for each in settings], points)
    base, reference = None, settings[0] | {predictor: float(x.median())}
    if family.has_baseline or family.data.absorbed:
        base = columns.at(pd.DataFrame([typical | reference]), model)[0]
    labels = [described({predictor: float(f"{v:.6g}")} | each) for each in settings for v in grid]
    event, Z = asker.event_of(own, every=False), columns.at(rows, model)[0]
    table = _answers(columns, model, event, labels, Z, base, np.zeros(len(rows)), scale)
    held = {name: value for name, value in typical.items() if name not in reference}
    what, is_relative = table.attrs["estimate"], base is not None
    if family.is_linear and isinstance(
        name := getattr(asker.selected.setting.inputs.y, "name", None), str
    ):
        what += f" {'in' if is_relative else 'of'} {name}"
    if is_relative:
        what += f", against {described(_rounded(reference))}"
    elif family.data.offset is not None:
        what += ", at an offset of 0"
    table = table.assign(value=np.tile(grid, len(settings)), curve=names)
    is_ratio = is_relative and bool(family.words.ratio) and scale == "response"
    return Curves(table, predictor, what, is_relative, is_ratio, described(_rounded(held)))


def _rounded(values: dict[str, Any]) -> dict[str, Any]:
    return {name: float(f"{v:.4g}") if isinstance(v, float) else v for name, v in values.items()}


def _usual_settings(columns: ModelColumns, predictor: str, model: Model) -> dict[str, list[Any]]:
    """The levels, or a low, a middle and a high value, of the first that it interacts with."""
    source = columns.source
    for name in columns.partners(predictor, model)[:1]:
        if source.is_factor(name):
            return {name: source.levels(name)}
        return {name: source.column(name).quantile(QUANTILES, "nearest").unique().tolist()}
    return {}


def _answers(
    columns: ModelColumns,
    model: Model,
    event: Event,
    labels: list[str],
    Z: Floats,
    base: Floats | None,
    offsets: Floats,
    scale: str,
) -> pd.DataFrame:
    """At the rows of the model's columns Z: the linear predictor, or its change from `base`."""
    asker, selected = columns.asker, columns.asker.selected
    family = selected.setting.family
    if base is None:
        design = Design(columns.of(columns.observed.matrix, model.names), model.names)
        fit = family.predictor(model, design, selected.noise, selected.largest)
        model, constants = fit.model, fit.constant + offsets
        if isinstance(asker.approach.method, Scanning) and isinstance(model, Scannable):
            model = model.scanned()
        weights = [np.append([1.0] * family.intercept, z) for z in Z - fit.origin]
    else:
        weights, constants = [in_theta(model, z) for z in differences(Z, base)], 0 * offsets
    table = asker.table(model, event, list(map(Question, labels, weights, constants)))
    if scale == "response" and family.words.ratio:
        change = family.mean if base is None else _ratio
        for end in ("ci_low", "ci_high"):
            ends, errors = table[end].to_numpy(), table[f"{end}_error"].to_numpy()
            with np.errstate(invalid="ignore"):
                table[f"{end}_error"] = np.where(
                    errors > 0, change(ends + errors) - change(ends), errors
                )
        table[VALUES] = change(table[VALUES].to_numpy())
    table.attrs["estimate"] = asker.name_of(base is not None, scale)
    return table


def _ratio(difference: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(difference)
