"""Estimates and their standard errors, from a table file with a row for each."""

from pathlib import Path

import pandas as pd
from pandas.api import types

from flowcarve.errors import FlowcarveError
from flowcarve.io.columns import Roles, typed, written
from flowcarve.io.incomplete import complete_rows
from flowcarve.io.tables import find_name, read_cells

MOST_ROWS = 2_000_000


def read_estimates(
    path: Path, estimate: str, error: str, name: str | None, drop_missing: bool
) -> tuple[pd.Series, pd.Series, list[str]]:
    """The estimates, their variances, and notes. Without names, they go by their lines."""
    cells, notes = read_cells(path, [estimate], MOST_ROWS), list[str]()
    used = [
        find_name(each, cells.columns, f"column of {path}")
        for each in (estimate, error, name)
        if each
    ]
    if len(set(used)) < len(used):
        raise FlowcarveError("The estimate, the error and the name must be different columns.")
    table = typed(cells[used[:2]], cells.attrs.get("delimiter", ""), notes, Roles(quantities=used))
    table = table.assign(**{each: written(cells[each]) for each in used[2:]})
    table = table[complete_rows(table, cells, path, drop_missing, notes)]
    for each in used[:2]:
        if not types.is_numeric_dtype(table[each]):
            raise FlowcarveError(f"Column {each!r} must be numbers, and is text.")
    if (bad := table[used[1]] <= 0).any():
        raise FlowcarveError(
            f"A standard error must be above 0, unlike that at line {bad.idxmax()}."
        )
    table.index = pd.Index(table[used[2]] if name else "line " + table.index.astype(str))
    return table[used[0]], table[used[1]].astype(float) ** 2, notes
