"""What an analysis found, as plain values, from which summaries, plots and pages are made.

`Findings` holds the tables of a regression, of estimates or of a simulated model, and its `Details`
say how they were made. `ClusterFindings` and `ClusterDetails` do the same for the tests between
clusters. Both kinds of details are stored, so their fields are part of the file format.

`@stored` gives the name under which a class is saved. A null law is a statistic's density at the
null, which is kept for plots. `analysis.targets` and `analysis.term_models` explain the targets.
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
# The type of each column that does not hold floats.
NOT_FLOATS = {
    "term": str, "status": str, "warning": str, "in_range": bool, "probes": int, "df": int,
}  # fmt: skip


def table_of(data: list[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Return a table of these rows. Even if there are none, each column has its usual type."""
    table = pd.DataFrame(data, columns=columns)
    if data:
        return table
    return table.astype({name: NOT_FLOATS.get(name, float) for name in columns})


@stored("Details")
@dataclass(frozen=True)
class Details:
    """How a result was made.

    Attributes:
        family: The name of the response's family.
        method: How the selection probability was found: "direct" (by a scan), "probes" (by Monte
            Carlo) or "flow".
        exact: Whether the p-values have no numerical error.
        level: The confidence level of the intervals.
        seed: The seed of every random draw.
        rows: The number of rows that were analysed. For the other values of `kind`, it counts the
            estimates or the simulations.
        columns: The number of encoded columns of X, of estimates, or of a simulator's parameters.
        intercept: Whether every model has an intercept.
        event: What the inference conditions on, in words.
        sigma: The standard deviation of a Gaussian response's errors, if there is one.
        sigma_source: Where sigma, or the covariance of estimates, came from, in words.
        randomize: The variance of the noise that was added before selection, relative to the
            response's. It is 0 if none was added.
        classes: The names of a binary response's classes: that of 0, and then that of 1.
        notes: Remarks for the user on the data, the selection and the inference.
        version: The release of flowcarve that made the result.
        data_sha256: A hash of the numbers that were analysed.
        training: The training history of a flow, if one was trained.
        text_columns: The predictors that were encoded as levels, each with its reference level.
        samplers: "rejection" or "chains", for each of "flow", "mle", "global_test" and "joint" that
            was found.
        kept: The terms that are in every model.
        robust: What the standard errors allow for, in words, or "" if they are not robust.
        clustered: Whether the rows were given in clusters.
        dispersion: The dispersion of counts, if it was estimated.
        dispersion_source: Where the dispersion came from, in words.
        offset: The name of the offset, or "" if there is none.
        events: The number of events of a survival response.
        coarse: Whether the scan made few calls of the selector, and so left a numerical error.
        target: Which model each coefficient belongs to: "selected", "full", "adjusted" or
            "marginal".
        hybrid: Whether the hybrid limits the intervals' lengths.
        weights: The kind of weights, "precision" or "sampling", or "" if there are none.
        trials: The total number of trials of a grouped binomial response.
        strata: The number of strata, if there are any.
        late_entry: Whether the rows of a survival response have start times.
        absorbed: The number of levels of each absorbed factor.
        kind: The kind of analysis: "regression", "estimates", "simulated", or "fit" for a
            selection of terms in a fit from another program.
        selector: The name of the selector's class.
        dropped_rows: The labels of the rows that were dropped as outliers, or None if no outliers
            were sought.
        cut: The cutpoint, if the selector chose one.
        meaning: What each coefficient is, if the name of the `target` does not say it all.
        are_means: Whether the selected rows of the table are levels' own means, not differences.
        references: For each factor in the table, the levels that the others are compared with.
        owners: The term of each row of the table.
        nuisances: The names of a simulated model's nuisance parameters.
        nulls: The value that was tested, for each reported parameter of a simulated model.
        widened: Whether each hybrid interval was widened to hold its naive one.
        simultaneous: Whether the terms were chosen by eye, so that the inference is simultaneous.
        adjusted_for: Under the adjusted target, the columns of the other terms in each term's
            model.
        by_estimates: Whether terms were selected and tested from the full model's estimates and
            covariance alone.
        imputations: The number of imputed data sets, or 0 if nothing was imputed.
        imputed: The number of imputed values in each column that has any.
        imputer: What made the imputations, in words, or "" if the user gave them.
        groups: The number of groups in each grouping of a mixed model.
        variance_components: The entries of the random effects' covariance. Each has its grouping,
            its two columns, which are the same for a variance, and its value.
        candidates: The terms that the selector chose among, if it chose among the predictors.
        incomplete_rows: The number of rows that were left out because they lacked a value.
        response: The name of the response, if it is one column and has a name.
    """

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
    samplers: dict[str, str] = field(default_factory=dict, hash=False)
    kept: tuple[str, ...] = ()
    robust: str = ""
    clustered: bool = False
    dispersion: float | None = None
    dispersion_source: str = ""
    offset: str = ""
    events: int | None = None
    coarse: bool = False
    target: str = "selected"
    hybrid: bool = False
    weights: str = ""
    trials: int | None = None
    strata: int | None = None
    late_entry: bool = False
    absorbed: dict[str, int] = field(default_factory=dict, hash=False)
    kind: str = "regression"
    selector: str = ""
    dropped_rows: tuple[Any, ...] | None = None
    cut: float | None = None
    meaning: str = ""
    are_means: bool = False
    references: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    owners: tuple[str, ...] = ()
    nuisances: tuple[str, ...] = ()
    nulls: dict[str, float] = field(default_factory=dict, hash=False)
    widened: bool = False
    simultaneous: bool = False
    adjusted_for: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    by_estimates: bool = False
    imputations: int = 0
    imputed: dict[str, int] = field(default_factory=dict, hash=False)
    imputer: str = ""
    groups: dict[str, int] = field(default_factory=dict, hash=False)
    variance_components: tuple[tuple[str, str, str, float], ...] = ()
    candidates: tuple[str, ...] = ()
    incomplete_rows: int = 0
    response: str = ""

    def with_sampler(self, use: str, sampler: str) -> "Details":
        """Return the same details, with a record of the sampler that served this `use`."""
        return replace(self, samplers=self.samplers | {use: sampler})

    def with_notes(self, *notes: str) -> "Details":
        """Return the same details with these notes after their own."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The tables and the details of a regression, of estimates or of a simulated model.

    Attributes:
        table: The estimate, the p-value and the interval of each reported column.
        details: How they were made.
        global_test: The test that every selected coefficient is 0, if it was made.
        mle: The table of the selective maximum likelihood estimate, if it was found.
        joint: The joint confidence set, if it was found.
        terms: One test of all the columns of each term.
        null_laws: The null law of each term's and each column's statistic, by name.
        column_warnings: For some columns, a warning that a hypothesis about them must repeat. These
            are not saved.
    """

    table: pd.DataFrame
    details: Details
    global_test: GlobalTest | None = None
    mle: pd.DataFrame | None = None
    joint: JointSet | None = None
    terms: pd.DataFrame = field(default_factory=lambda: table_of([], TERM_COLUMNS))
    null_laws: dict[str, NullLaw] = field(default_factory=dict)
    column_warnings: dict[str, str] = field(default_factory=dict)

    def with_notes(self, *notes: str) -> "Findings":
        """Return the same findings with these notes after their own."""
        return replace(self, details=self.details.with_notes(*notes))


@stored("ClusterDetails")
@dataclass(frozen=True)
class ClusterDetails:
    """How the tests between clusters were made.

    Attributes:
        clusterer: What found the clusters, in words.
        rows: The number of rows that the clusterer was given.
        columns: The number of features.
        components: The number of principal components that were clustered, or 0 if the features
            themselves were.
        sigma: The standard deviation of every feature, if the user gave it as one number.
        sigma_source: Where the features' covariance came from, in words.
        randomize: The covariance of the noise that was added before clustering, relative to a
            row's. It is 0 if none was added.
        level: The confidence level of the intervals.
        seed: The seed of every random draw.
        notes: Remarks for the user on the data and the clusters.
        version: The release of flowcarve that made the result.
        data_sha256: A hash of the features' values.
    """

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
    """The tables and the details of the tests between clusters.

    Attributes:
        pairs: The test of each pair of clusters.
        labels: Each row's cluster, as a categorical series.
        details: How the tests were made.
        coordinates: Each row's place in the plot. That may be the row's own values, so it is never
            saved, and a result that was loaded has none.
        axes: The names of the two coordinates.
        features: The tests of the features, for each pair of clusters that has them.
    """

    pairs: pd.DataFrame
    labels: pd.Series
    details: ClusterDetails
    coordinates: Floats | None
    axes: tuple[str, str]
    features: dict[tuple[Any, Any], pd.DataFrame] = field(default_factory=dict)

    @property
    def names(self) -> list[Any]:
        """The labels of the clusters."""
        return list(self.labels.cat.categories)


def strongest(features: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the `count` features with the smallest p-values. The naive ones break any ties."""
    return features.sort_values(["p_value", "naive_p_value"], kind="stable").head(count)
