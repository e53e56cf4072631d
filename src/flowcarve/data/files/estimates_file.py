"""Estimates and their standard errors, from a table file with a row for each."""

from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.cleaning import cleaned, refuse_missing
from flowcarve.data.files.tables import read_table
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.raw import RawData
from flowcarve.data.table import Roles

MOST_ROWS = 2_000_000


def read_estimates(
    path: Path,
    estimate: str,
    error: str,
    name: str | None,
    drop_missing: bool = False,
    missing_values: Any = None,
    real_values: Any = None,
) -> tuple[pd.Series, pd.Series, tuple[str, ...]]:
    """Return the estimates, their variances, and notes. Without names, they go by their lines."""
    table = read_table(path, [estimate], MOST_ROWS)
    numeric = [table.find(estimate, "estimate"), table.find(error, "error")]
    names = [table.find(name, "name")] if name else []
    if len({*numeric, *names}) < len(numeric + names):
        raise FlowcarveError("The estimate, the error and the name must be different columns.")
    missing = ListedValues.of(missing_values, "missing_values", table.names)
    read = table.read(numeric, Roles(quantities=numeric, missing=missing))
    raw = RawData(
        predictors=table.read_groups(names, Roles(text=names)),
        response=read.frame,
        per_row={},
        table=table,
        value_labels=read.value_labels,
        read_as_missing=read.read_as_missing,
        notes=read.notes,
    )
    raw = cleaned(raw, missing_values, real_values, drop_missing)
    for each, column in (*raw.response.items(), *raw.predictors.items()):
        refuse_missing(column, f"Column {each!r}", raw)
        if each in numeric and not types.is_numeric_dtype(column):
            raise FlowcarveError(f"Column {each!r} must be numbers, and is text.")
    estimates, errors = (raw.response[each].astype(float) for each in numeric)
    if (bad := errors <= 0).any():
        raise FlowcarveError(
            f"A standard error must be above 0, unlike that at line {bad.idxmax()}."
        )
    labels = pd.Index(raw.predictors[names[0]] if names else "line " + raw.rows.astype(str))
    return estimates.set_axis(labels), errors.set_axis(labels) ** 2, raw.notes
