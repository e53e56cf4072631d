"""From the data that a user passes, in any form, to checked dataset."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.analysis.given import Given
from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.dataset import Coded, Dataset
from flowcarve.data.design import Data
from flowcarve.data.encoding import Encoded, check_labels, encode
from flowcarve.data.labels import GROUPINGS, numbered
from flowcarve.data.limits import check_scale
from flowcarve.data.predictors import Predictors
from flowcarve.data.response import GivenResponse, refuse_rows
from flowcarve.data.suspects import missing_codes, suspects
from flowcarve.data.text import lookalikes
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import FEWEST_CLUSTERS

WIDEST_OFFSET = 30.0  # from its median: a factor of 1e13
MOST_COPIED = 10_000_000  # values
WIDEST_WEIGHTS = 1e12  # the largest over the smallest


def prepare(X: Any, y: Any, options: Options) -> Dataset:
    """Unusable columns are not refused yet, since a user's selector may mend or drop them."""
    given = Given.of(X, y, vars(options))
    if options.drop_missing:
        given = given.complete()
    if "frequency_weights" in given.beside:
        given = given.repeated()
    if "weights" in given.beside:
        counts = _weights(_column(given, "weights")) > 0
        given = given.take(counts, f"Rows with a weight of 0 were left out: {(~counts).sum():,}.")
    response = options.kind.read(GivenResponse(*given.responses))
    if response.trials is not None and not (counts := response.trials > 0).all():
        given = given.take(counts, f"Rows with no trials were left out: {(~counts).sum():,}.")
        response = options.kind.read(GivenResponse(*given.responses))
    if response.classes is not None and isinstance(given.y, np.ndarray):
        response = replace(response, classes=np.asarray(response.classes, dtype=given.y.dtype))
    frame, coded = given.frame, given.coded
    encoded = _encoded(frame, coded)
    data = _with_design(Data(encoded.design, response), given)
    numbers = response.values if response.times is None else response.times
    notes = (
        *given.notes,
        *encoded.notes,
        *missing_codes(numbers, "The response"),
        *_notes(data, given),
    )
    data = data.weighted() if options.kind.is_linear else data
    labels = {label: j for j, label in enumerate(frame.columns)}
    text = (*(coded.text_columns if coded else ()), *encoded.text_columns.values())
    # A result answers questions later, by when the user may have changed a frame.
    table = frame.copy(deep=not coded and frame.size < MOST_COPIED)
    table.columns = table.columns.map(str)
    source = coded.source if coded else Predictors(table)
    return Dataset(data, given.X, given.y, labels, replace(encoded, notes=notes), text, source)


def _encoded(frame: pd.DataFrame, coded: Coded | None) -> Encoded:
    encoded = encode(frame)
    if not encoded.names and not encoded.problems:
        raise FlowcarveError("Every predictor is a text column with one value.")
    for each in (pd.Index(encoded.names), frame.columns):
        if each.has_duplicates:
            raise FlowcarveError(
                f"X has more than one column named {each[each.duplicated()][0]!r}."
            )
    if not coded:
        return replace(encoded, notes=(*encoded.notes, *suspects(frame)))
    # A term is numbered by its first column.
    first = {term: j for j, term in reversed(list(enumerate(coded.terms)))}
    owners = np.array([first[coded.terms[j]] for j in encoded.sources], dtype=int)
    terms = {j: coded.terms[j] for j in sorted(first.values())}
    return replace(encoded, owners=owners, terms=terms, notes=coded.notes)


def _with_design(data: Data, given: Given) -> Data:
    if "offset" in given.beside:
        name = (column := _column(given, "offset")).name
        data = replace(
            data, offset=_offset(column), offset_name="given" if name == "offset" else name
        )
    if "weights" in given.beside:
        data = replace(data, weights=_weights(_column(given, "weights")))
    if "clusters" in given.beside:
        data = replace(data, clusters=_cluster_labels(_checked(given, "clusters")))
    if "strata" in given.beside:
        data = replace(data, strata=numbered(_checked(given, "strata")))
    if "absorb" in given.beside:
        factors = _checked(given, "absorb")
        is_named = factors.columns.is_unique
        names = [name if is_named else f"{name} {k + 1}" for k, name in enumerate(factors.columns)]
        data = replace(
            data, absorbed={name: numbered(factors.iloc[:, [k]]) for k, name in enumerate(names)}
        )
    return data


def _checked(given: Given, option: str) -> pd.DataFrame:
    frame = given.labelled(given.beside[option])
    for name, column in frame.items():
        check_labels(column, option if name == option else f"{option}, {name!r},")
    return frame


def _column(given: Given, option: str) -> pd.Series:
    column = _checked(given, option).iloc[:, 0]
    if not types.is_numeric_dtype(column) or column.dtype.kind == "c":
        raise FlowcarveError(f"{option} must be numbers.")
    return column


def _weights(column: pd.Series) -> Floats:
    values = column.to_numpy(float, copy=True)
    refuse_rows(column, values < 0, "Weights cannot be negative")
    if not values.any():
        raise FlowcarveError("The weights are all 0.")
    check_scale(values.max(), "The largest weight")
    rule = f"A weight must be 0, or at least {1 / WIDEST_WEIGHTS:g} of the largest"
    refuse_rows(column, (values > 0) & (values < values.max() / WIDEST_WEIGHTS), rule)
    return values


def _cluster_labels(frame: pd.DataFrame) -> Ints:
    codes = numbered(frame)
    if (count := codes.max() + 1) < FEWEST_CLUSTERS:
        raise FlowcarveError(f"There are {count} clusters; {FEWEST_CLUSTERS} are needed.")
    return codes


def _offset(column: pd.Series) -> Floats:
    values = column.to_numpy(float, copy=True)
    if np.abs(values - np.median(values)).max() > WIDEST_OFFSET:
        raise FlowcarveError(
            f"offset runs from {values.min():g} to {values.max():g}, which is too wide for a "
            "logarithm. For an exposure, give its logarithm, or use --exposure."
        )
    return values


def _notes(data: Data, given: Given) -> Iterator[str]:
    """On groups that may be misspelt, or that say nothing of any coefficient."""
    for option in (name for name in GROUPINGS if name in given.beside):
        for _, column in given.beside[option].items():
            for first, second in islice(lookalikes(column.unique()), 1):
                yield (
                    f"In {option}, {first!r} and {second!r} are different groups. If they are two "
                    "spellings of one, correct the data."
                )
    for name, labels in data.absorbed.items():
        if single := int((np.bincount(labels) == 1).sum()):
            yield f"Groups of {name} with one row add nothing: {single:,}."
    if data.strata is not None:
        sizes, events = np.bincount(data.strata), np.bincount(data.strata, data.y > 0)
        if empty := int((events == 0).sum()):
            yield f"Strata with no events add nothing: {empty:,} of {len(sizes):,}."
        if single := int((sizes == 1).sum()):
            yield f"Strata of one row add nothing: {single:,} of {len(sizes):,}."
