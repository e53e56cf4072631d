"""Reading estimates and their standard errors from a table file that has a row for each."""

from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.cleaning import cleaned, refuse_missing
from flowcarve.data.encoding import NOT_IMPUTED
from flowcarve.data.files.tables import read_table
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.raw import RawData
from flowcarve.data.table import Roles

MOST_ROWS = 2_000_000  # of a file of estimates, in place of the limit for a table of data


def read_estimates(
    path: Path,
    estimate: str,
    error: str,
    name: str | None,
    drop_missing: bool = False,
    missing_values: Any = None,
    real_values: Any = None,
) -> tuple[pd.Series, pd.Series, tuple[str, ...]]:
    """Return the estimates, their variances, and notes on how the file was read.

    `estimate`, `error` and `name` are the columns of the estimates, their standard errors and their
    names. Without `name`, each estimate is named after its line in the file. The other arguments go
    to `cleaned`, and say how to treat missing values.
    """
    table = read_table(path, [estimate], MOST_ROWS)
    numeric = [table.find(estimate, "estimate"), table.find(error, "error")]
    name_columns = [table.find(name, "name")] if name else []
    if len({*numeric, *name_columns}) < len(numeric + name_columns):
        raise FlowcarveError("The estimate, the error and the name must be different columns.")
    missing = ListedValues.of(missing_values, "missing_values", table.names)
    # As `quantities`, these columns are numbers even if their digits look like codes.
    numbers = table.read(numeric, Roles(quantities=numeric, missing=missing))
    # The rows are cleaned as a regression's are, with the numbers in the place of the response.
    raw = RawData(
        predictors=table.read_groups(name_columns, Roles(text=name_columns)),
        response=numbers.frame,
        per_row={},
        table=table,
        value_labels=numbers.value_labels,
        read_as_missing=numbers.read_as_missing,
        notes=numbers.notes,
    )
    raw = cleaned(raw, missing_values, real_values, drop_missing)
    for heading, column in (*raw.response.items(), *raw.predictors.items()):
        refuse_missing(column, f"Column {heading!r}", raw, NOT_IMPUTED)
        if heading in numeric and not types.is_numeric_dtype(column):
            raise FlowcarveError(f"Column {heading!r} must be numbers, and is text.")
    estimates, errors = (raw.response[heading].astype(float) for heading in numeric)
    not_positive = errors <= 0
    if not_positive.any():
        raise FlowcarveError(
            f"A standard error must be above 0, unlike that at line {not_positive.idxmax()}. "
            "Correct it, or delete the row."
        )
    if name_columns:
        labels = pd.Index(raw.predictors[name_columns[0]])
    else:
        labels = pd.Index("line " + raw.rows.astype(str))
    return estimates.set_axis(labels), errors.set_axis(labels) ** 2, raw.notes
