"""Reading Parquet files, with their categorical columns and the order of the categories kept."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow
import pyarrow.parquet
from pandas.api import types

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.header import check_values, trim
from flowcarve.data.frames import with_sorted_categories
from flowcarve.data.limits import check_bytes, check_size, too_many_rows


def read_parquet(path: Path, most_rows: int) -> TableFile:
    """Return the cells of a Parquet file, with its rows numbered from 1.

    A pandas index that has a name, or is text, becomes columns of row names.
    """
    try:
        with open(path, "rb") as handle:
            file = pyarrow.parquet.ParquetFile(handle)
            _check_size(file.metadata, path, most_rows)
            stored = file.read()
        table = _with_dates_as_text(stored).to_pandas()
    except (FlowcarveError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FlowcarveError(f"{path} cannot be read as Parquet: {error}") from None
    categorical = _categorical_fields(stored.schema)
    in_index = _index_fields(stored.schema)
    fields = [name for name in stored.column_names if name not in in_index]
    columns = []
    declared_text = []  # the columns stored as text, whose digits are then levels and not numbers
    for field, (label, column) in zip(fields, table.items(), strict=True):
        if field in categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype("category")  # Parquet keeps the order of text categories only
        # This key marks a polars Categorical, whose categories have no order of their own.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in stored.field(field).metadata or {}):
            column = with_sorted_categories(column)
        if "string" in str(stored.field(field).type):
            declared_text.append(_column_name(label))
        columns.append(_to_cells(column).rename(_column_name(label)))
    taken = {column.name for column in columns}
    # A level of the index is left out if a column already has its name.
    index_columns = [
        _to_cells(table.index.get_level_values(level).to_series()).rename(_column_name(name))
        for level, name in enumerate(table.index.names)
        if _column_name(name) not in taken and (name is not None or _is_text_index(table.index))
    ]
    cells = pd.concat([*index_columns, *columns], axis=1).set_axis(range(1, len(table) + 1))
    if cells.columns.has_duplicates:
        repeated = cells.columns[cells.columns.duplicated()][0]
        raise FlowcarveError(
            f"{path} has more than one column named {repeated!r}. Give each its own name."
        )
    table_file = TableFile.of_cells(cells, path, declared_text=declared_text)
    if not index_columns:
        return table_file
    row_names = tuple(column.name for column in index_columns)
    return replace(table_file, row_names=row_names, row_names_in="The index")


def _with_dates_as_text(table: pyarrow.Table) -> pyarrow.Table:
    """Return the table with its dates as text, since pandas refuses one that is out of range."""
    for j, field in enumerate(table.schema):
        if pyarrow.types.is_date(field.type) or pyarrow.types.is_timestamp(field.type):
            table = table.set_column(j, field.name, table.column(j).cast(pyarrow.string()))
    return table


def _check_size(metadata: pyarrow.parquet.FileMetaData, path: Path, most_rows: int) -> None:
    """Refuse a file that is empty or too large, by its metadata alone."""
    if metadata.num_rows > most_rows:
        raise too_many_rows(most_rows, path)
    if not metadata.num_rows or not metadata.num_columns:
        raise FlowcarveError(f"{path} has no rows of data.")
    check_size(1, metadata.num_columns, str(path))  # this checks only the number of columns
    check_values(metadata.num_rows, metadata.num_columns, path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), path)


def _index_fields(schema: pyarrow.Schema) -> list[object]:
    """Return the fields in which pandas stored its index, if pandas wrote the file."""
    return list((schema.pandas_metadata or {}).get("index_columns", []))


def _categorical_fields(schema: pyarrow.Schema) -> set[str]:
    """Return the fields that were categorical in pandas, if pandas wrote the file."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}


def _is_text_index(index: pd.Index) -> bool:
    return index.nlevels == 1 and not types.is_numeric_dtype(index)


def _column_name(label: object) -> str:
    """Return a label as text. One with several levels, as after a pivot, is joined by "_"."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(str(part).strip() for part in parts if part is not None and part != "")


def _to_cells(column: pd.Series) -> pd.Series:
    """Return numbers and categories as they are, and anything else as trimmed objects."""
    column = column.reset_index(drop=True)
    if types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return column.astype(object).where(column.notna(), None).map(trim).astype(object)
