"""The columns that a regression uses, with their names resolved, and nothing yet encoded.

Data come by value, as arrays or frames X and y, or by name, as a table with a formula or a list of
its columns. Both come to this one form, so every later step is the same for all.

A factor of an option is one set of values for the rows. `absorb=["firm", "state:year"]` has two
factors, and the second combines two columns. The GROUPINGS are the options whose values label
groups of rows: `clusters`, `strata` and `absorb`. The other per-row options hold numbers.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flowcarve.core.arrays import Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.formula import ModelTerms, grouped_columns
from flowcarve.data.frames import is_polars, taken, to_pandas
from flowcarve.data.limits import check_size
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.rows import GROUPINGS
from flowcarve.data.table import Roles, Specification, Table
from flowcarve.data.value_labels import ValueLabels

PER_ROW = "offset", "weights", "frequency_weights", *GROUPINGS  # options with a value for each row
SEVERAL_FACTORS = "strata", "absorb"  # options that may have more than one factor
# The column that numbers the imputations in a long table from R's mice, Stata, SAS or SPSS.
IMPUTATION_COLUMNS = ".imp", "_mi_m", "_Imputation_", "Imputation_"
LONG_FORM = *IMPUTATION_COLUMNS, ".id", "_mi_id", "_mi_miss"  # these are never predictors

# The factors of each per-row option that is given. A factor that combines several columns is one
# frame of them all.
PerRow = dict[str, list[pd.DataFrame]]


@dataclass(frozen=True, eq=False)
class RawData:
    """The columns of a regression, before they are cleaned and encoded.

    Every frame has the same index, which holds what a message calls each row.

    Attributes:
        predictors: The columns that X is made from.
        response: The columns that y is made from.
        per_row: The offset, the weights and the groups.
        table: The user's whole table, which keeps all its rows.
        X, y: The user's own arrays or frames, or None if the data came by name.
        specification: How the data came by name, if they did.
        model: The terms of its formula, if it has one.
        value_labels: The labels of each column that has any. Such a column holds its codes.
        as_written: The columns that the user named as text. A number in one is a level, and is
            never suspected of being a code for a missing value.
        read_as_missing: For some columns, a sentence on what was taken for a missing value.
        notes: What was done to the data so far.
        incomplete_rows: The number of rows that have been dropped because they lacked a value.
    """

    predictors: pd.DataFrame
    response: pd.DataFrame
    per_row: PerRow
    table: Table
    X: Any = None
    y: Any = None
    specification: Specification = field(default_factory=Specification)
    model: ModelTerms | None = None
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    as_written: frozenset[str] = frozenset()
    read_as_missing: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    incomplete_rows: int = 0

    @classmethod
    def of(cls, X: Any, y: Any, options: Mapping[str, Any]) -> "RawData":
        """Return the raw data of X and y as `infer` takes them.

        X may also be a `Table`, and y is then the `Specification` of its columns.
        """
        is_by_name = isinstance(y, Specification)
        return _read_by_name(X, y, options) if is_by_name else _read_by_value(X, y, options)

    @property
    def rows(self) -> pd.Index:
        """Return the index that all the frames share."""
        return self.predictors.index

    @property
    def names(self) -> set[str]:
        """Return the names by which an option may refer to a column."""
        return {str(name) for frame in (self.table.cells, *self.frames()) for name in frame}

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the response, the predictors, and each factor of each per-row option."""
        yield self.response
        yield self.predictors
        yield from (frame for factors in self.per_row.values() for frame in factors)

    def changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "RawData":
        """Return the data with this change made to each of their frames."""
        per_row = {name: list(map(change, factors)) for name, factors in self.per_row.items()}
        return replace(
            self,
            predictors=change(self.predictors),
            response=change(self.response),
            per_row=per_row,
        )

    def take(self, places: Ints) -> "RawData":
        """Return the rows at these positions."""
        raw = self.changed(lambda frame: frame.iloc[places])
        if self.X is None:
            return raw
        return replace(raw, X=taken(self.X, places), y=taken(self.y, places))

    def explained(self, problem: str, name: object) -> str:
        """Return the message on a column's missing values, with what text was read as one."""
        return f"{problem} {self.read_as_missing.get(str(name), '')}".strip()

    def noted(self, *notes: str) -> "RawData":
        """Return the data with these notes added."""
        return replace(self, notes=(*self.notes, *notes))


def _read_by_value(X: Any, y: Any, options: Mapping[str, Any]) -> RawData:
    """Return the raw data of arrays or frames, whose options also hold values."""
    X = _as_matrix(X)
    y = _as_vector(y)
    _check_shapes(X, y)
    is_array = isinstance(X, np.ndarray)
    predictors = pd.DataFrame(X).add_prefix("x") if is_array else to_pandas(X)
    given = {name: options[name] for name in PER_ROW if options.get(name) is not None}
    indexes = _indexes(X) | _indexes(y)
    per_row = {name: _factors(values, name, len(X), indexes) for name, values in given.items()}
    raw = RawData(predictors, _response_frame(y), per_row, Table(predictors), X, y)
    rows = next(iter(indexes.values()), predictors.index)
    raw = raw.changed(lambda frame: _with_index(frame, rows))
    return replace(raw, table=Table(raw.predictors))


def _read_by_name(
    table: Table, specification: Specification, options: Mapping[str, Any]
) -> RawData:
    """Return the raw data in the columns that a specification and the options name."""
    check_size(len(table.cells), len(table.names), table.name)
    given = {name: options[name] for name in PER_ROW if options.get(name) is not None}
    # For each option, `named` has the columns of each factor, and `in_options` has them all.
    named = {name: _columns_named(values, name, table) for name, values in given.items()}
    if specification.formula and specification.formula.random:
        named["random"] = [
            [table.find(name, "A random term") for name in term.group]
            for term in specification.formula.random
        ]
    in_options = {
        option: [name for factor in factors for name in factor] for option, factors in named.items()
    }
    numeric = [name for option in named if option not in GROUPINGS for name in in_options[option]]
    # These columns are predictors only if they are named as such, and never by default.
    aside = [*table.row_names, *(name for names in in_options.values() for name in names)]
    aside += [name for name in table.names if name in LONG_FORM]
    model = specification.formula.resolved(table.names, aside) if specification.formula else None
    if model:
        response_names = model.response_columns
        predictor_names = set(model.predictor_columns)
    else:
        response_names, predictor_names = _listed_columns(
            table, specification, options["keep"], aside
        )
    if set(response_names) & set(in_options.get("offset", ())):
        raise FlowcarveError("The response, the event and the offset must be different columns.")
    predictors = [name for name in dict.fromkeys(table.names) if name in predictor_names]
    roles = Roles(
        text=[table.find(name, "text") for name in specification.text],
        factors=model.factor_columns if model else (),
        quantities=[*response_names, *numeric],
        missing=ListedValues.of(options["missing_values"], "missing_values", table.names),
    )
    typed = table.read([*response_names, *numeric, *predictors], roles)
    per_row: PerRow = {}
    for option, factors in named.items():
        if not factors:  # the option holds values, and not names of columns
            rows = table.cells.index
            frames = _factors(given[option], option, len(rows), _indexes(table.cells))
            per_row[option] = [_with_index(frame, rows) for frame in frames]
        elif option in GROUPINGS:
            per_row[option] = [table.read_groups(names, roles) for names in factors]
        else:
            per_row[option] = [typed.frame[names] for names in factors]
    notes = [*typed.notes, *(model.notes if model else ())]
    if table.row_names and not (model or specification.predictors):
        notes.insert(0, f"{table.row_names_in} was taken as row names.")
    return RawData(
        predictors=typed.frame[predictors],
        response=typed.frame[response_names],
        per_row=per_row,
        table=table,
        specification=specification,
        model=model,
        value_labels=typed.value_labels,
        as_written=frozenset(roles.text),
        read_as_missing=typed.read_as_missing,
        notes=tuple(notes),
    )


def _listed_columns(
    table: Table, specification: Specification, keep: Any, aside: list[str]
) -> tuple[list[str], set[str]]:
    """Return the columns of the response, in order, and those of the predictors."""
    parts = {
        part: getattr(specification, part) for part in ("entry", "response", "event", "trials")
    }
    response_names = [table.find(name, part) for part, name in parts.items() if name]
    if len(set(response_names)) < len(response_names):
        raise FlowcarveError("The response, the event and the offset must be different columns.")
    listed = {table.find(name, "predictors") for name in specification.predictors}
    kept = {table.find(name, "keep") for name in keep or ()}
    in_both = set(response_names) & (listed | kept)
    if in_both:
        name = next(iter(in_both))
        raise FlowcarveError(f"{name!r} is both the response and a predictor.")
    if not listed:
        listed = set(table.names) - {*response_names, *aside}
    return response_names, kept | listed


def _columns_named(given: Any, option: str, table: Table) -> list[list[str]]:
    """Return the columns of each factor that an option names, or none if it gives values."""
    texts = [given] if isinstance(given, str) else given
    # A list of texts as long as the table holds a label for each row, and not names.
    is_short = isinstance(texts, list | tuple) and 0 < len(texts) < max(len(table.cells), 2)
    if not (is_short and all(isinstance(text, str) for text in texts)):
        return []
    if option == "clusters" and len(texts) > 1:
        raise FlowcarveError("clusters takes one column: clustering in two ways is not supported.")
    if option not in SEVERAL_FACTORS and len(texts) > 1:
        raise FlowcarveError(f"{option} takes one column, and not {len(texts)}.")
    groups = [grouped_columns(t, table.names) if option in GROUPINGS else [t] for t in texts]
    return [[table.find(name, option) for name in names] for names in groups]


def _factors(values: Any, name: str, rows: int, indexes: dict[str, pd.Index]) -> list[pd.DataFrame]:
    """Return an option's values as a frame for each factor.

    `indexes` holds the data's pandas index under the key "rows", or is empty if none has been seen.
    Values with an index must match that one, or else supply it, which changes `indexes` in place.
    """
    is_list = isinstance(values, list | tuple)
    # A list whose length is not the number of rows may be a list of factors, or of names.
    first = values[0] if is_list and 0 < len(values) != rows else values
    if isinstance(first, str):
        raise FlowcarveError(f"{name} takes a value for each row, such as data[{first!r}].")
    if is_list and name in SEVERAL_FACTORS and first is not values and np.ndim(first):
        return [frame for factor in values for frame in _factors(factor, name, rows, indexes)]
    if is_list:  # as objects, or a missing value among names would become the text "nan"
        values = pd.Series(values, dtype=object).to_numpy()
    values = _as_vector(values)
    is_table = name in SEVERAL_FACTORS and len(values.shape) == 2 and values.shape[1]
    if values.shape[: 1 if is_table else None] != (rows,):
        raise FlowcarveError(f"{name} must have {rows} values; its shape is {values.shape}.")
    for index in _indexes(values).values():
        if not index.equals(indexes.setdefault("rows", index)):
            raise FlowcarveError(f"{name} and the data have different indexes. Align them first.")
    frame = _name_columns(pd.DataFrame(to_pandas(values)).infer_objects(), name)
    return [frame.iloc[:, [k]] for k in range(frame.shape[1])]


def _indexes(values: Any) -> dict[str, pd.Index]:
    """Return the index of a pandas object under the key "rows", or else an empty dict."""
    return {"rows": values.index} if isinstance(values, pd.Series | pd.DataFrame) else {}


def _name_columns(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the frame with this name for each column that has none of its own."""
    return frame.rename(columns=lambda label: label if isinstance(label, str) and label else name)


def _with_index(frame: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    """Return a shallow copy of the frame with this index."""
    frame = frame.copy(deep=False)
    frame.index = rows
    return frame


def _check_shapes(X: Any, y: Any) -> None:
    """Refuse an X and a y whose shapes or indexes disagree, or an X that is too large."""
    if len(X.shape) != 2 or len(y.shape) not in (1, 2) or len(X) != len(y):
        raise FlowcarveError(
            f"X must have one row for each value of y; their shapes are {X.shape} and {y.shape}."
        )
    if y.shape[1:] not in ((), (2,), (3,)):
        raise FlowcarveError(
            f"y has {y.shape[1]} columns. A response has one; or successes and failures; or time "
            "and event; or start, stop and event."
        )
    check_size(*X.shape)
    if _indexes(X) and _indexes(y) and not X.index.equals(y.index):
        raise FlowcarveError(
            "X and y have different indexes, so their rows may not correspond. Align them first."
        )


def _response_frame(y: Any) -> pd.DataFrame:
    """Return the response's columns. In a structured array, the event is the boolean field."""
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if fields:
        if [y.dtype[name].kind == "b" for name in fields] not in ([True, False], [False, True]):
            raise FlowcarveError(
                "A structured y must have two fields: a boolean event, and a time. This has "
                f"{y.dtype}."
            )
        in_order = sorted(fields, key=lambda name: y.dtype[name].kind == "b")
        return pd.DataFrame({name: y[name] for name in in_order})
    return _name_columns(pd.DataFrame(to_pandas(y)), "y")


def _as_matrix(X: Any) -> Any:
    """Return X as a frame or an array, in which a single vector has become one column."""
    if sparse.issparse(X):
        raise FlowcarveError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.Series) or is_polars(X, dimensions=1):
        return X.to_frame(X.name or "x0")
    if isinstance(X, pd.DataFrame) or is_polars(X, dimensions=2):
        return X
    if hasattr(X, "collect"):
        raise FlowcarveError("X is a lazy frame. Pass X.collect().")
    X = _as_array(X, "X")
    return X[:, None] if X.ndim == 1 else X


def _as_vector(y: Any) -> Any:
    """Return values as a series, a frame or an array, in which a single column is a vector."""
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return y.iloc[:, 0]
    if is_polars(y, dimensions=2) and y.shape[1] == 1:
        y = y[to_pandas(y).columns[0]]
    if isinstance(y, pd.Series | pd.DataFrame) or is_polars(y, 1) or is_polars(y, 2):
        return y
    if isinstance(y, pd.Categorical):
        return pd.Series(y)
    y = _as_array(y, "y")
    return y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y


def _as_array(values: Any, name: str) -> np.ndarray:
    """Return the values as an array. Refuses masked values, and rows of different lengths."""
    if np.ma.is_masked(values):
        raise FlowcarveError(f"{name} has masked values. Drop those rows, or fill them in, first.")
    try:
        return np.asarray(values)
    except ValueError:
        raise FlowcarveError(f"The rows of {name} differ in length.") from None
