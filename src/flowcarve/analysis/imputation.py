"""What goes into the imputation of a regression's missing predictors.

The imputation model must hold all that the analysis does, or the imputed values would dilute the
effects. So it has the response, every column of X, and any offset, weights and groups. A survival
response enters as its event and its cumulative hazard (White and Royston, 2009).

These come from a draft of the dataset, in which any observed value stands in each gap. A variable
is one of the user's columns, and a term is a set of columns of X that is made from some variables.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Bools, Floats, Ints, standardise, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import progress_bar
from flowcarve.data.chained_equations import Incomplete, imputations
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Data
from flowcarve.data.encoding import is_empty
from flowcarve.data.raw import RawData

IMPUTER = "statsmodels' chained equations with predictive mean matching, given the response"
MOST_IN_A_CURVE = (
    0.05  # the share of imputed rows beyond which a curve or an interaction is flagged
)
DILUTED = (
    "it is a curve or an interaction of an imputed predictor, which the imputations follow only "
    "roughly, so its estimate may be too near 0: give imputations that were made for this model"
)


def gaps_in(raw: RawData) -> dict[str, Bools]:
    """Return a mask of the missing values of each predictor that has any."""
    gaps = {str(name): is_empty(column) for name, column in raw.predictors.items()}
    for name, is_missing in gaps.items():
        if is_missing.all():
            raise FlowcarveError(f"Column {name!r} has no values to impute from. Leave it out.")
    return {name: is_missing for name, is_missing in gaps.items() if is_missing.any()}


def as_draft(raw: RawData, gaps: dict[str, Bools]) -> RawData:
    """Return the data with the first observed value of each predictor in all its gaps."""
    rows = np.arange(len(raw.rows))
    return _filled(raw, {name: np.where(gap, gap.argmin(), rows) for name, gap in gaps.items()})


def imputed(
    raw: RawData, gaps: dict[str, Bools], draft: Dataset, options: Options
) -> list[RawData]:
    """Return the completed data sets."""
    assert options.impute
    response = _response_columns(draft.data)
    variables = [_variable(name, gaps, draft, response) for name in gaps]
    known = np.column_stack([*response, *_design_columns(draft, gaps), *_complete(draft, gaps)])
    rng = stream(options.seed, "imputation")
    chain = imputations(variables, known, _groupings(draft.data), options.impute, rng)
    completed = []
    with progress_bar(options.progress) as report:
        for values in chain:
            pairs = zip(variables, values, strict=True)
            completed.append(_filled(raw, {v.name: _donors(v.values, new) for v, new in pairs}))
            report("imputation", len(completed) / options.impute)
    return completed


def diluted_columns(dataset: Dataset, gaps: dict[str, Bools]) -> dict[str, str]:
    """Return a warning for each column whose term the imputations may pull towards 0.

    Each regression of the imputation is linear in one form of each incomplete variable.
    """
    encoded = dataset.encoded
    warnings = {}
    for name, owner in zip(encoded.names, encoded.owners, strict=True):
        variables = encoded.terms[owner].predictors
        incomplete = [variable for variable in variables if variable in gaps]
        if (
            not incomplete
            or np.any([gaps[v] for v in incomplete], axis=0).mean() <= MOST_IN_A_CURVE
        ):
            continue
        is_factor = dataset.predictors.is_factor(variables[0])
        is_plain = is_factor or len(_own_columns(variables[0], dataset).T) == 1
        if len(variables) > 1 or not is_plain:
            warnings[name] = DILUTED
    return warnings


def _filled(raw: RawData, donors: dict[str, Ints]) -> RawData:
    """Return the data in which each row of some predictors has the value of its donor's row."""
    predictors = raw.predictors.copy(deep=False)
    for label in predictors.columns:
        if str(label) in donors:
            predictors[label] = predictors[label].iloc[donors[str(label)]].array
    return replace(raw, predictors=predictors)


def _donors(observed: Floats, completed: Floats) -> Ints:
    """Return, for each gap, a row that was observed to have its new value. Others get their own."""
    order = np.argsort(observed)  # the gaps come last
    donors = order[np.searchsorted(observed[order], completed)]
    return np.where(np.isnan(observed), donors, np.arange(len(observed)))


def _variable(
    name: str, gaps: dict[str, Bools], draft: Dataset, response: list[Floats]
) -> Incomplete:
    """Return an incomplete variable as numbers.

    If the model has it only in one rising or falling form, such as its logarithm, so does the
    imputation. If it interacts with complete variables, its regression gets their products with
    the response (Tilling et al., 2016).
    """
    column = draft.predictors.column(name)
    is_factor = draft.predictors.is_factor(name) or not types.is_numeric_dtype(column)
    if is_factor:
        # The commonest levels come first, so that the first questions have most rows to go by.
        by_frequency = pd.Index(column[~gaps[name]].astype(object).value_counts().index)
        values = by_frequency.get_indexer(column.astype(object)).astype(float)
    else:
        values = column.to_numpy(float)
        own = _own_columns(name, draft)
        if own.shape[1] == 1 and len(np.unique(own)) == len(np.unique(values)):
            values = own[:, 0]
    terms = draft.encoded.terms.values()
    partners = {other for term in terms if name in term.predictors for other in term.predictors}
    products = [
        standardise(_own_columns(partner, draft)) * standardise(part[:, None])
        for partner in sorted(partners - set(gaps))
        for part in response
    ]
    further = np.hstack([np.empty((len(values), 0)), *products])
    return Incomplete(name, np.where(gaps[name], np.nan, values), is_factor, further)


def _own_columns(name: str, dataset: Dataset) -> Floats:
    """Return the columns of X that are made from this variable alone."""
    encoded = dataset.encoded
    return encoded.matrix[:, [encoded.terms[k].predictors == (name,) for k in encoded.owners]]


def _complete(draft: Dataset, gaps: dict[str, Bools]) -> Floats:
    """Return the columns of X that depend on no missing value, each as a row."""
    encoded = draft.encoded
    is_complete = [gaps.keys().isdisjoint(encoded.terms[k].predictors) for k in encoded.owners]
    return encoded.matrix[:, is_complete].T


def _response_columns(data: Data) -> list[Floats]:
    """Return the columns that stand for the response."""
    response = data.response
    if response.times is None:
        return [data.y if response.scales is None else data.y / response.scales]
    # A survival response is the rank of its time, negated if it is censored. A row is at risk at
    # the ranks above its entry, up to its own.
    stops = np.abs(data.y).astype(int)
    entries = np.zeros_like(stops) if response.entries is None else response.entries
    size = stops.max() + 2
    at_risk = (np.bincount(entries + 1, None, size) - np.bincount(stops + 1, None, size)).cumsum()
    hazard = (np.bincount(stops, data.y > 0, size) / np.maximum(at_risk, 1)).cumsum()
    return [1.0 * (data.y > 0), hazard[stops] - hazard[entries]]


def _design_columns(draft: Dataset, gaps: dict[str, Bools]) -> Iterator[Floats]:
    """Yield any weights, trials and complete offset, and the logarithm of counts."""
    data = draft.data
    formula = draft.predictors.formula
    in_offset = [name for call in formula.model.offsets for name in call.columns] if formula else []
    if data.offset is not None and gaps.keys().isdisjoint(in_offset):
        yield data.offset
    yield from (column for column in (data.weights, data.response.trials) if column is not None)
    if data.offset is not None or data.response.whole:
        yield np.log1p(data.y)


def _groupings(data: Data) -> list[Ints]:
    """Return the labels of each way in which the rows are grouped, each once."""
    random = {effect.group: effect.labels for effect in data.random}
    groupings = [data.clusters, data.strata, *data.absorbed.values(), *random.values()]
    distinct = {labels.tobytes(): labels for labels in groupings if labels is not None}
    return list(distinct.values())
