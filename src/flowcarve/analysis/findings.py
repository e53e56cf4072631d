"""What an analysis found, as plain values. The summary, the plot and the page are made from it.

What the tests between clusters found, as plain values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.core.file_format import stored
from flowcarve.data.encoding import TextColumn
from flowcarve.flows.history import History
from flowcarve.inference.joint import JointSet
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import GlobalTest

TERM_COLUMNS = ["term", "df", "statistic", "p_value", "naive_p_value", "p_error", "status"]
NOT_FLOATS = {
    "term": str, "status": str, "warning": str, "in_range": bool, "probes": int, "df": int,
}  # fmt: skip


def table_of(data: list[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Even with no rows, each column has its type."""
    table = pd.DataFrame(data, columns=columns)
    return table if data else table.astype({name: NOT_FLOATS.get(name, float) for name in columns})


@stored("Details")
@dataclass(frozen=True)
class Details:
    """How a result was made. `exact` says that its p-values have no numerical error."""

    family: str
    method: str
    exact: bool
    level: float
    seed: int
    rows: int
    columns: int
    intercept: bool
    event: str
    sigma: float | None
    sigma_source: str
    randomize: float
    classes: tuple[str, ...]
    notes: tuple[str, ...]
    version: str
    data_sha256: str
    training: History | None = None
    text_columns: tuple[TextColumn, ...] = ()
    # "rejection" or "chains", for each of "flow", "mle", "global_test" and "joint" that was found.
    samplers: dict[str, str] = field(default_factory=dict, hash=False)
    kept: tuple[str, ...] = ()  # the terms that are in every model
    robust: str = ""  # what the standard errors allow for, if they are robust
    clustered: bool = False
    dispersion: float | None = None  # of counts
    dispersion_source: str = ""
    offset: str = ""  # its name, if there is one
    events: int | None = None  # of a survival response
    coarse: bool = False  # the lines were scanned in few calls
    target: str = "selected"
    hybrid: bool = False
    weights: str = ""  # "precision" or "sampling", if there are any
    trials: int | None = None  # in all, of a grouped binomial response
    strata: int | None = None
    late_entry: bool = False  # the rows have start times
    absorbed: dict[str, int] = field(default_factory=dict, hash=False)  # each factor's levels
    kind: str = "regression"  # or "estimates" or "simulated": `rows` then counts those
    selector: str = ""  # its class
    dropped_rows: tuple[Any, ...] | None = None  # the labels of the outliers, if any were sought
    cut: float | None = None
    meaning: str = ""  # what each coefficient is, if the name of the `target` does not say it all
    are_means: bool = False  # the selected rows are levels' own means, and not differences
    # For each factor in the table, the levels that the others are compared with.
    references: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    owners: tuple[str, ...] = ()  # the term of each row of the table
    nuisances: tuple[str, ...] = ()  # of a simulated model
    nulls: dict[str, float] = field(default_factory=dict, hash=False)  # and the values tested
    widened: bool = False  # each hybrid interval holds its naive one
    simultaneous: bool = False  # the terms were chosen by eye
    # With the adjusted target: for each term, the columns of the other terms in its model.
    adjusted_for: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)

    def with_sampler(self, use: str, sampler: str) -> "Details":
        return replace(self, samplers=self.samplers | {use: sampler})

    def with_notes(self, *notes: str) -> "Details":
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    table: pd.DataFrame
    details: Details
    global_test: GlobalTest | None = None
    mle: pd.DataFrame | None = None
    joint: JointSet | None = None
    terms: pd.DataFrame = field(default_factory=lambda: table_of([], TERM_COLUMNS))
    null_laws: dict[str, NullLaw] = field(default_factory=dict)  # of each term and each column
    # What a hypothesis about each of these columns must warn of too. It is not saved.
    column_warnings: dict[str, str] = field(default_factory=dict)

    def with_notes(self, *notes: str) -> "Findings":
        """Return the same findings with these notes after their own."""
        return replace(self, details=self.details.with_notes(*notes))


@stored("ClusterDetails")
@dataclass(frozen=True)
class ClusterDetails:
    """`components` is 0 if the features themselves were clustered."""

    clusterer: str
    rows: int
    columns: int
    components: int
    sigma: float | None
    sigma_source: str
    randomize: float
    level: float
    seed: int
    notes: tuple[str, ...]
    version: str
    data_sha256: str


@dataclass(frozen=True, eq=False, repr=False)
class ClusterFindings:
    """`coordinates` has each row's place in the plot, on the two `axes`.

    That may be the row's own values, so it is never saved, and a result that was loaded has none.

    `features` holds the tables of features, by their pair.
    """

    pairs: pd.DataFrame
    labels: pd.Series
    details: ClusterDetails
    coordinates: Floats | None
    axes: tuple[str, str]
    features: dict[tuple[Any, Any], pd.DataFrame] = field(default_factory=dict)

    @property
    def names(self) -> list[Any]:
        """Of the clusters."""
        return list(self.labels.cat.categories)


def strongest(features: pd.DataFrame, count: int) -> pd.DataFrame:
    return features.sort_values(["p_value", "naive_p_value"], kind="stable").head(count)
