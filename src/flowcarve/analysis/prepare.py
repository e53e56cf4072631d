"""The first step of a regression: from the user's data, in any form, to a `Dataset`.

Arrays, frames, formulas and files first become one `RawData`, which holds the columns that are
used. `prepare` then settles which rows count, reads the response, encodes the predictors as
numbers, and checks the offset, the weights and the groups. Any note on what it did to the data goes
into the dataset.

In a `RawData`, `model` holds a formula's terms, and is None without a formula. `X` and `y` are the
user's own arrays or frames, and are None if the data came by name, as columns of a table. `per_row`
maps each option that has a value for each row, such as "weights", to a list of frames.
`options.kind` is the family's class.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.cleaning import cleaned, refuse_missing
from flowcarve.data.completed import data_sets, differing_values
from flowcarve.data.dataset import Dataset, Imputations
from flowcarve.data.design import Data, Response
from flowcarve.data.encoding import (
    IMPUTE,
    NOT_IMPUTED,
    Encoded,
    TextColumn,
    check_complete,
    check_labels,
    checked_levels,
    encode,
)
from flowcarve.data.expressions import Learned
from flowcarve.data.formula_matrix import fit_formula, numbers_of
from flowcarve.data.frames import row_name
from flowcarve.data.identifiers import is_code_of_groups, is_named_like_a_code, notes_on_identifiers
from flowcarve.data.limits import check_scale, check_size
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.predictors import Predictors
from flowcarve.data.random_effects import random_effects
from flowcarve.data.raw import RawData
from flowcarve.data.response import GivenResponse, as_truth, refuse_rows
from flowcarve.data.rows import GROUPINGS, numbered, repeated_rows
from flowcarve.data.text import lookalikes
from flowcarve.data.value_labels import ValueLabels
from flowcarve.models.families.base import FEWEST_CLUSTERS

WIDEST_OFFSET = 30.0  # the furthest that an offset may be from its median: a factor of 1e13
MOST_COPIED = 10_000_000  # a table with this many values or more is not copied
WIDEST_WEIGHTS = 1e12  # the limit on the largest weight over the smallest positive one
MOST_NOTES = 10  # the limit on notes about columns that look like identifiers
NO_RESPONSE = "Drop those rows with drop_missing=True (--drop-missing)."
NOTHING_TO_IMPUTE = "No predictor had a missing value, so nothing was imputed."


def prepare(X: Any, y: Any, options: Options) -> Dataset:
    """Return the dataset, with its names resolved, its rows chosen and its predictors encoded.

    X and y are arrays or frames, or a `Table` and the `Specification` of its columns. An unusable
    column of X is not refused yet, since a user's selector may mend it or drop it. X may also be
    several completed data sets: see `data.completed`.
    """
    raws = data_sets(X, y, vars(options))
    if len(raws) > 1 and options.impute:
        raise FlowcarveError("These data are imputed already. Leave out impute.")
    raws = [_usable_rows(raw, options) for raw in raws]
    if len(raws) > 1:
        return _with_imputations(raws, differing_values(raws), options)
    return _imputed(raws[0], options) if options.impute else _dataset(raws[0], options)


def _usable_rows(raw: RawData, options: Options) -> RawData:
    """Return the data with only the rows that are analysed, and refuse what is not data."""
    listed = options.missing_values, options.real_values
    raw = cleaned(raw, *listed, options.drop_missing, will_impute=bool(options.impute))
    _check_names(raw.predictors.columns.map(str))
    _check_complete(raw, options)
    return _rows_that_count(raw, options)


def _dataset(raw: RawData, options: Options) -> Dataset:
    """Return the dataset of rows that are settled."""
    columns = _response_columns(raw, options)
    response = _response(columns, raw, options)
    raw = _with_codes_as_levels(raw, response, options)
    predictors, encoded = _encode(raw)
    data = _data(raw, predictors, encoded, response, options)
    _check_matched_sets(data)
    notes = (*raw.notes, *encoded.notes, *_notes_on_groups(raw, data))
    if raw.X is not None:
        return Dataset(data, predictors, encoded, raw.X, raw.y, notes, raw.incomplete_rows)
    # Where the data came by name, a user's selector gets the encoded columns.
    encoded = encoded.as_own_frame()
    index = raw.table.selector_index(raw.rows)
    selector_y = columns.iloc[:, 0] if columns.shape[1] == 1 else columns.apply(as_truth)
    selector_X = encoded.frame(index)
    selector_y = selector_y.set_axis(index)
    return Dataset(data, predictors, encoded, selector_X, selector_y, notes, raw.incomplete_rows)


# Imputations


def _imputed(raw: RawData, options: Options) -> Dataset:
    """Return the dataset with its missing predictors imputed, if it has any."""
    from flowcarve.analysis import imputation  # statsmodels is slow to import

    gaps = imputation.gaps_in(raw)
    if not gaps:
        return _dataset(raw.noted(NOTHING_TO_IMPUTE), options)
    draft = _dataset(imputation.as_draft(raw, gaps), options)
    draft.encoded.clean()
    raws = imputation.imputed(raw, gaps, draft, options)
    filled = {name: int(is_missing.sum()) for name, is_missing in gaps.items()}
    warnings = imputation.diluted_columns(draft, gaps)
    return _with_imputations(raws, filled, options, imputer=imputation.IMPUTER, warnings=warnings)


def _with_imputations(
    raws: list[RawData], filled: dict[str, int], options: Options, **more: Any
) -> Dataset:
    """Return the first data set, with all of them as its `Imputations`, which `more` describes."""
    first = _dataset(raws[0], options)

    def numbers() -> Iterator[Data]:
        yield first.data
        yield from (_numbers_like(first, raw, options) for raw in raws[1:])

    return replace(first, imputations=Imputations(len(raws), filled, numbers, **more))


def _numbers_like(first: Dataset, raw: RawData, options: Options) -> Data:
    """Return a data set's numbers, by the first one's levels, knots and means.

    A coefficient then has the same meaning in all of them.
    """
    table = Predictors.of(raw.predictors, first.predictors.value_labels).table
    predictors = replace(first.predictors, table=table)
    response = _response(_response_columns(raw, options), raw, options)
    if predictors.formula:
        matrix = predictors.formula.encode(predictors.variables(table), len(table))
        encoded = replace(first.encoded, matrix=matrix)
    else:
        encoded = encode(table).clean()
    is_alike = encoded.names == first.encoded.names and np.isfinite(encoded.matrix).all()
    if not is_alike or response.class_names != first.data.response.class_names:
        raise FlowcarveError(
            "The imputations cannot all be encoded as the first is. Each must have the same "
            "levels, and a finite value in every column."
        )
    return _data(raw, predictors, encoded, response, options)


# The rows


def _check_complete(raw: RawData, options: Options) -> None:
    """Refuse a missing value wherever neither a selector nor an imputation could fill it in."""
    in_formula = raw.predictors.items() if raw.model and not options.impute else ()
    for name, column in in_formula:
        refuse_missing(column, f"Column {name!r}", raw, IMPUTE)
    if raw.X is None:  # otherwise the family checks the response, as it reads it
        for name, column in raw.response.items():
            refuse_missing(column, f"The response, {name!r},", raw, NO_RESPONSE)
    for option, factors in raw.per_row.items():
        for frame in factors:
            for name, column in frame.items():
                what = option if name == option else f"{option}, {name!r},"
                refuse_missing(column, what, raw, NOT_IMPUTED)


def _rows_that_count(raw: RawData, options: Options) -> RawData:
    """Return the data with each row repeated by its frequency, less any with no weight or trials.

    That comes before a formula is evaluated, since its knots and its means depend on every row.
    """
    if "frequency_weights" in raw.per_row:
        places, note = repeated_rows(_numbers(raw, "frequency_weights"))
        check_size(len(places), raw.predictors.shape[1])
        raw = raw.take(places).noted(note)
    if "weights" in raw.per_row:
        raw = _keep_rows(raw, _weights(raw) > 0, "Rows with a weight of 0")
    fewest = 3
    if options.family == "binomial":
        columns = _response_columns(raw, options)
        if columns.shape[1] == 2:  # successes and failures
            trials = _response(columns, raw, options).trials
            assert trials is not None
            raw = _keep_rows(raw, trials > 0, "Rows with no trials")
            fewest = 2  # each row may be one arm of a trial
    if len(raw.rows) < fewest or not raw.predictors.shape[1]:
        raise FlowcarveError(
            f"X has {len(raw.rows)} rows and {raw.predictors.shape[1]} columns; at least {fewest} "
            "and 1 are needed."
        )
    return raw


def _keep_rows(raw: RawData, is_kept: np.ndarray, others: str) -> RawData:
    """Return the data with only the kept rows, and a note on the rest, which it calls `others`."""
    if is_kept.all():
        return raw
    note = f"{others} were left out: {(~is_kept).sum():,}."
    return raw.take(np.flatnonzero(is_kept)).noted(note)


# The response


def _response_columns(raw: RawData, options: Options) -> pd.DataFrame:
    """Return the columns of y. A labelled response of two classes has its labels, and not codes."""
    labelled = Predictors.of(raw.response, raw.value_labels)
    # An expression's `column` is None unless it is just the name of a column.
    expressions = raw.model.response if raw.model else ()
    if any(expression.column is None for expression in expressions):  # some must be computed
        variables = labelled.variables(labelled.table)
        columns = []
        for expression in expressions:
            if expression.column is None:
                # `Learned` would keep such things as medians for new rows. A response needs none
                # kept.
                values = numbers_of(expression, variables, Learned())
                columns.append(pd.Series(values, name=expression.name))
            else:
                columns.append(raw.response[expression.column].reset_index(drop=True))
        return pd.concat(columns, axis=1).set_axis(raw.rows)
    if expressions and len(expressions) > 1:
        return raw.response[[expression.column for expression in expressions]]
    if raw.specification.trials:
        return _successes_and_failures(raw.response)
    is_class = options.family == "binomial" and raw.response.shape[1] == 1
    return labelled.table if is_class else raw.response


def _successes_and_failures(columns: pd.DataFrame) -> pd.DataFrame:
    """Return columns of successes and failures, given columns of successes and trials."""
    successes, trials = (column for _, column in columns.items())
    for column in (successes, trials):
        if not types.is_numeric_dtype(column):
            raise FlowcarveError(f"Successes and trials must be numbers; {column.name!r} is text.")
    has_too_many = (successes > trials).to_numpy()
    if has_too_many.any():
        row = has_too_many.argmax()
        raise FlowcarveError(
            f"There are more successes than trials at {row_name(columns.index, row)}: "
            f"{successes.name!r} is {successes.iloc[row]:g}, and {trials.name!r} is "
            f"{trials.iloc[row]:g}. Correct that row, or check that the columns are not swapped."
        )
    failures = trials.to_numpy(float) - successes.to_numpy(float)
    return successes.to_frame().assign(**{f"{trials.name} - {successes.name}": failures})


def _response(columns: pd.DataFrame, raw: RawData, options: Options) -> Response:
    """Return the response, as the family reads it from these columns."""
    response = options.kind.read(GivenResponse(*(column for _, column in columns.items())))
    if response.classes is not None and isinstance(raw.y, np.ndarray):
        return replace(response, classes=np.asarray(response.classes, dtype=raw.y.dtype))
    # A survival response's values are the ranks of its times, from 1, and negative if censored.
    is_one_time = response.times is not None and np.abs(response.values).max() == 1
    if is_one_time and response.entries is None and "strata" not in raw.per_row:
        raise FlowcarveError(
            f"The times are constant: {columns.columns[0]!r} is {columns.iat[0, 0]:g}. For matched "
            "sets, give the sets as strata."
        )
    return response


# The predictors


def _with_codes_as_levels(raw: RawData, response: Response, options: Options) -> RawData:
    """Return the data with zip codes, IDs of groups and names of arms declared to be levels."""
    # `real` has what the user declared to be real values. `plain` has the predictors that are used
    # as they stand, with None for each factor that a formula computes.
    real = ListedValues.of(options.real_values, "real_values", raw.names)
    plain = [factor.column for factor in raw.model.factors] if raw.model else raw.predictors.columns
    labels = dict(raw.value_labels)
    notes = []
    for name in filter(is_named_like_a_code, plain):
        if str(name) in labels or real.has_all(name):
            continue
        if is_code_of_groups(raw.predictors[name]):
            labels[str(name)] = ValueLabels(declared="levels")
            notes.append(
                f"Column {name!r} is named like a code, so its numbers were taken as levels. If it "
                f'is a quantity, give real_values={{{name!r}: "all"}}.'
            )
    # Text that differs in every row is an identifier, unless each row sums up one arm.
    is_grouped = response.trials is not None or "offset" in raw.per_row or bool(_offsets(raw))
    if is_grouped and len(plain) == 1 and plain[0] in raw.predictors.columns:
        arms = raw.predictors[plain[0]]
        if types.is_string_dtype(arms) and arms.is_unique and not arms.hasnans:
            labels.setdefault(str(arms.name), ValueLabels(declared="levels"))
    return replace(raw, value_labels=labels).noted(*notes)


def _offsets(raw: RawData) -> list[str]:
    """Return the text within each offset() of the formula, if there is a formula."""
    if not raw.model:
        return []
    # An argument is a pair of its keyword and its expression. This takes the first's expression.
    return [call.arguments()[0][1].name for call in raw.model.offsets]


def _encode(raw: RawData) -> tuple[Predictors, Encoded]:
    """Return the table of predictors, and its encoding as a matrix of numbers."""
    # A result tests hypotheses later, by when the user may have changed the frame.
    table = raw.predictors.copy(deep=raw.predictors.size < MOST_COPIED)
    predictors = Predictors.of(table, raw.value_labels)
    if raw.model:
        predictors, encoded = _encode_formula(raw, predictors)
        # These are the columns that C() declares to be factors.
        declared = raw.model.factor_columns
    else:
        encoded = encode(predictors.table)
        declared = []
        # An unusable column's message also says which of its texts were read as missing.
        problems = {
            j: raw.explained(problem, table.columns[j]) for j, problem in encoded.problems.items()
        }
        encoded = replace(encoded, problems=problems)
    if not encoded.names and not encoded.problems:
        raise FlowcarveError(
            "Every predictor is a text column with one value. Give one that varies."
        )
    _check_names(pd.Index(encoded.names))
    quantities = predictors.table.drop(columns=declared) if declared else predictors.table
    notes = (*encoded.notes, *islice(notes_on_identifiers(quantities), MOST_NOTES))
    return predictors, replace(encoded, notes=notes)


def _encode_formula(raw: RawData, predictors: Predictors) -> tuple[Predictors, Encoded]:
    """Return the predictors with the formula's encoder, and the matrix that the formula makes."""
    assert raw.model
    model = raw.model
    table = predictors.table
    notes = []
    text_columns = {}
    for j, (name, column) in enumerate(table.infer_objects().items()):
        check_complete(column, f"Column {name!r}")
        if not types.is_numeric_dtype(column):
            levels, doubts = checked_levels(column, declared=name in model.factor_columns)
            notes += doubts
            # C() may set another reference level, so only plain columns are listed.
            is_plain = any(len(term) == 1 and term[0].column == name for term in model.terms)
            if is_plain and model.intercept and len(levels) > 1:
                text_columns[j] = TextColumn(name, len(levels), str(levels[0]))
    groups = [numbered([frame]) for frame in raw.per_row.get("absorb", ())]
    if "strata" in raw.per_row:
        groups.append(numbered(raw.per_row["strata"]))
    encoder, matrix, factors = fit_formula(model, predictors.variables(table), raw.rows, groups)
    # These are the factors that the formula computes: neither a column, nor C() of one.
    derived = {
        factor.name: values
        for factor, values in factors.items()
        if factor.column is None and factor.factor_of is None
    }
    encoded = Encoded.of_matrix(matrix, encoder.names, encoder.terms)
    encoded = replace(encoded, text_columns=text_columns, notes=tuple(notes))
    return replace(predictors, formula=encoder, derived=derived), encoded


def _check_names(names: pd.Index) -> None:
    """Refuse a name that more than one column has."""
    repeated = names[names.duplicated()]
    if len(repeated):
        raise FlowcarveError(f"X has more than one column named {repeated[0]!r}. Rename one.")


# The offset, the weights and the groups


def _data(
    raw: RawData, predictors: Predictors, encoded: Encoded, response: Response, options: Options
) -> Data:
    """Return all that has one entry a row, as numbers."""
    offset = _offset(raw, predictors, options)
    offset_name = ""
    if offset is not None:
        offset_name = "given" if offset.name == "offset" else offset.name
    per_row = raw.per_row
    data = Data(
        X=encoded.design,
        response=response,
        offset=None if offset is None else offset.to_numpy(float, copy=True),
        offset_name=offset_name,
        clusters=_clusters(raw) if "clusters" in per_row else None,
        weights=_weights(raw) if "weights" in per_row else None,
        strata=numbered(per_row["strata"]) if "strata" in per_row else None,
        absorbed=_absorbed(per_row.get("absorb", [])),
        random=random_effects(raw, predictors),
    )
    # A weighted Gaussian response is multiplied by the square roots of the weights.
    return data.weighted() if options.kind.is_linear else data


def _numbers(raw: RawData, option: str) -> pd.Series:
    """Return the column that this option gives, which must be real numbers."""
    column = raw.per_row[option][0].iloc[:, 0].infer_objects()
    if not types.is_numeric_dtype(column) or column.dtype.kind == "c":
        raise FlowcarveError(f"{option} must be numbers, and {column.name!r} is text.")
    return column


def _offset(raw: RawData, predictors: Predictors, options: Options) -> pd.Series | None:
    """Return the offset, from the formula or from an option, or None if there is none."""
    parts = _offsets(raw)
    if parts:
        if "offset" in raw.per_row:
            raise FlowcarveError(
                "There is an offset in the formula, and another beside it. Give only one."
            )
        options.check_family_takes("offset")
        assert predictors.formula
        values = predictors.formula.offset(predictors.variables(predictors.table), len(raw.rows))
        offset = pd.Series(values, raw.rows, name=" + ".join(parts))
        check_labels(offset, f"offset, {offset.name!r},")
    elif "offset" not in raw.per_row:
        return None
    elif raw.specification.is_exposure:
        exposure = _numbers(raw, "offset")
        refuse_rows(exposure, (exposure <= 0).to_numpy(), "An exposure must be above 0")
        offset = np.log(exposure.astype(float)).rename(f"log({exposure.name})")
    else:
        offset = _numbers(raw, "offset").astype(float)
    if (offset - offset.median()).abs().max() > WIDEST_OFFSET:
        raise FlowcarveError(
            f"offset runs from {offset.min():g} to {offset.max():g}, which is too wide for a "
            "logarithm. For an exposure, give its logarithm, or use --exposure."
        )
    return offset


def _weights(raw: RawData) -> Floats:
    """Return the weights, once they are checked."""
    column = _numbers(raw, "weights")
    values = column.to_numpy(float, copy=True)
    refuse_rows(column, values < 0, "Weights cannot be negative")
    if not values.any():
        raise FlowcarveError("The weights are all 0. Give some rows a positive weight.")
    check_scale(values.max(), "The largest weight")
    rule = f"A weight must be 0, or at least {1 / WIDEST_WEIGHTS:g} of the largest"
    refuse_rows(column, (values > 0) & (values < values.max() / WIDEST_WEIGHTS), rule)
    return values


def _clusters(raw: RawData) -> Ints:
    """Return the number of each row's cluster, counted from 0. Too few clusters are refused."""
    labels = numbered(raw.per_row["clusters"])
    count = labels.max() + 1
    if count < FEWEST_CLUSTERS:
        raise FlowcarveError(f"There are {count} clusters; {FEWEST_CLUSTERS} are needed.")
    return labels


def _absorbed(factors: list[pd.DataFrame]) -> dict[str, Ints]:
    """Return the number of each row's group in each absorbed factor, by a unique name."""
    names = [":".join(frame.columns) for frame in factors]
    if len(set(names)) < len(names):
        names = [f"{name} {k + 1}" for k, name in enumerate(names)]
    return {name: numbered([frame]) for name, frame in zip(names, factors, strict=True)}


def _notes_on_groups(raw: RawData, data: Data) -> Iterator[str]:
    """Yield notes on groups that may be misspelt, or that say nothing of any coefficient."""
    for option in GROUPINGS:
        columns = (column for frame in raw.per_row.get(option, ()) for _, column in frame.items())
        for column in columns:
            for first, second in islice(lookalikes(column.unique()), 1):
                yield (
                    f"In {option}, {first!r} and {second!r} are different groups. If they are two "
                    "spellings of one, correct the data."
                )
    for name, labels in data.absorbed.items():
        single = int((np.bincount(labels) == 1).sum())
        if single:
            yield f"Groups of {name} with one row add nothing: {single:,}."
    if data.strata is None:
        return
    sizes = np.bincount(data.strata)
    events = np.bincount(data.strata, data.y > 0)  # a survival response is positive for an event
    empty = int((events == 0).sum())
    if empty:
        yield f"Strata with no events add nothing: {empty:,} of {len(sizes):,}."
    single = int((sizes == 1).sum())
    if single:
        yield f"Strata of one row add nothing: {single:,} of {len(sizes):,}."


def _check_matched_sets(data: Data) -> None:
    """Raise if the strata are matched sets, and one has several cases beside a control.

    A survival response is the rank of its time, negated if it is censored. In matched sets every
    rank is 1. Efron's rule for ties is exact there only for one case, and can halve an estimate.
    """
    if data.strata is None or np.abs(data.y).max() > 1:
        return
    cases, controls = (np.bincount(data.strata, rows) for rows in (data.y > 0, data.y < 0))
    if ((cases > 1) & (controls > 0)).any():
        raise FlowcarveError(
            "Some matched sets have several cases, so a Cox model would pull the estimates towards "
            "0. Fit statsmodels' ConditionalLogit to every candidate, and give that fit to "
            'flowcarve.infer_estimates with selector="stepwise".'
        )
