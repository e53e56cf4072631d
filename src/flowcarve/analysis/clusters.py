"""The steps `select`, `plan` and `answer` for the tests between clusters.

`select` clusters the rows once. Each pair of clusters is then tested for a difference of means in
all the clustered coordinates together, and on request in each feature.

The vector nu is the contrast of rows that gives that difference: 1 / size in the first cluster,
-1 / size in the second, and 0 elsewhere. A test's line holds the data sets in which the two
clusters are moved together or apart. A scan runs the clusterer along it, to find where both
clusters come out again, and the test conditions on that.

A pair's test is a `RayTest`, which refers the whitened distance between the two means to a
truncated chi law. A feature's test is two-sided by the distance from the null: see
`inference.symmetric`. `points.sigma` is None if the covariance is estimated from the rows.
"""

import hashlib
from dataclasses import dataclass
from itertools import combinations
from math import nan
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.findings import ClusterDetails, ClusterFindings
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import threads_for
from flowcarve.core.arrays import Floats, Ints, standardise, stream
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.core.progress import progress_bar, silent
from flowcarve.core.threads import in_threads
from flowcarve.data.points import Points, principal_components
from flowcarve.inference.groups import RayTest
from flowcarve.inference.law import UNSELECTED
from flowcarve.inference.scan import TIE
from flowcarve.inference.symmetric import SymmetricScanning
from flowcarve.inference.table import answer as classical_answer
from flowcarve.inference.table import row_of, status, with_status
from flowcarve.models.clusters import MeanDifference, row_noise
from flowcarve.models.randomisation import Randomisation
from flowcarve.selection.clusterers import MOST_CLUSTERS, Clusterer, as_clusterer

PAIR_COLUMNS = [
    "a",
    "b",
    "size_a",
    "size_b",
    "distance",
    "p_value",
    "naive_p_value",
    "status",
    "warning",
]
FEATURE_COLUMNS = [
    "term", "estimate", "p_value", "ci_low", "ci_high", "fdr", "naive_p_value", "naive_ci_low",
    "naive_ci_high", "status", "warning",
]  # fmt: skip
FEWEST = 5  # a cluster with fewer rows is flagged, if the covariance is estimated
MOST_SKEW = 0.5  # a difference of means with a larger skewness is flagged, likewise
NEARBY = np.linspace(-0.3, 0.3, 31)  # points of a line near the data, in standard errors
MOST_CHANGES = 2  # a pair is flagged if it comes and goes more often than this among those points
TIED = "a tie decided the clusters, which leaves no evidence: use randomize"
SMALL = f"a cluster has under {FEWEST} rows, so an outlier would count as a difference"
FRAYED = "tiny changes of the data undo the clusters, which leaves little power: use randomize"
SKEWED = "the values are so skewed that the difference of means is far from normal"
ESTIMATED = (
    "estimated from all the rows together, and raised for a cluster that looks like a long tail, "
    "so it is conservative if the clusters are real"
)


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters that were found in the observed data.

    Attributes:
        points: The features, the coordinates that are clustered, and their covariance.
        clusterer: What found the clusters, and can be run again.
        noise: What was added to the coordinates before they were clustered, if anything was.
        coordinates: What the clusterer saw, with that noise.
        codes: The place of each row's cluster among the `names`, or -1 if it is in none.
        names: The clusters' labels.
    """

    points: Points
    clusterer: Clusterer
    noise: Randomisation | None
    coordinates: Floats
    codes: Ints
    names: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class ClusterPlan:
    """The tests of a clustering. Each scans a line, given that its two clusters come out again.

    Its methods take a cluster by its place among the clustering's `names`.
    """

    clustering: Clustering
    options: Options

    def pairs(self) -> pd.DataFrame:
        """Return a table with the test of each pair of clusters."""
        pairs = list(combinations(range(len(self.clustering.names)), 2))
        return pd.DataFrame(self._rows_in_threads(self.pair, pairs, "pairs"), columns=PAIR_COLUMNS)

    def features(self, a: int, b: int, places: Ints) -> pd.DataFrame:
        """Return a table with a test of each of the features at these `places`.

        Each estimate is the mean of cluster a, less that of cluster b.
        """
        nu = self._nu(a, b)
        method = self._method(a, b)
        common = self._cautions(a, b, method)

        def test_feature(place: int) -> dict[str, Any]:
            return self._feature(method, nu, place, common)

        rows = self._rows_in_threads(test_feature, list(places), "features")
        table = pd.DataFrame(rows, columns=FEATURE_COLUMNS)
        is_tested = table.p_value.notna()
        if is_tested.any():
            table.loc[is_tested, "fdr"] = stats.false_discovery_control(table.p_value[is_tested])
        if self.clustering.points.sigma is None:
            for name, values in self._t_tests(nu, places).items():
                table[name] = values
        return table

    def _rows_in_threads(self, work: Any, items: list[Any], stage: str) -> list[dict[str, Any]]:
        """Return the row that `work` gives for each item, and show the progress of this `stage`."""
        threads = threads_for(self.clustering.clusterer, self.options)
        rows = []
        with threadpool_limits(1), progress_bar(self.options.progress) as report:
            report(stage, 0)
            for row in in_threads(work, items, threads):
                rows.append(row)
                report(stage, len(rows) / len(items))
        return rows

    def _nu(self, a: int, b: int) -> Floats:
        """Return the contrast of rows that gives the mean of cluster a, less that of b."""
        in_a = self.clustering.codes == a
        in_b = self.clustering.codes == b
        return in_a / in_a.sum() - in_b / in_b.sum()

    def _method(self, a: int, b: int) -> SymmetricScanning:
        """Return the scan for the event that clusters a and b both come out again.

        With randomisation, the scan takes even steps and does not refine them. Without it, an
        estimated covariance calls for `whole_tails`, which keeps a feature's p-value from falling
        below the naive one.
        """
        clustering = self.clustering
        in_a = clustering.codes == a
        in_b = clustering.codes == b
        return SymmetricScanning(
            clustering.clusterer.event(clustering.coordinates, in_a, in_b),
            coarse=self.options.scan == "coarse",
            even=bool(clustering.noise),
            randomisation=clustering.noise,
            whole_tails=clustering.points.sigma is None and not clustering.noise,
        )

    def pair(self, pair: tuple[int, int]) -> dict[str, Any]:
        """Return the row of the test that these two clusters have the same mean."""
        points = self.clustering.points
        nu = self._nu(*pair)
        method = self._method(*pair)
        model = MeanDifference.of_all(points, nu, "the distance between the clusters")
        warnings = self._cautions(*pair, method)
        try:
            # This raises an estimated variance if a cluster looks like a long tail of the rest.
            lines = model.allowing_for_tails().lines
            test, _ = RayTest(method)(model.names[0], lines, 0, silent)  # 0 is the seed
            p_value = test["p_value"]
        except TieError:
            p_value = 1.0
            warnings.append(TIED)
        a, b = (self.clustering.names[k] for k in pair)
        return {
            "a": a,
            "b": b,
            "size_a": int((nu > 0).sum()),
            "size_b": int((nu < 0).sum()),
            "distance": float(np.linalg.norm(nu @ points.seen)),
            "p_value": p_value,
            "naive_p_value": model.ray("", model.targets).naive_p_value,
        } | status(warnings)

    def _cautions(self, a: int, b: int, method: SymmetricScanning) -> list[str]:
        """Return the warnings that hold for every test of this pair."""
        clustering = self.clustering
        nu = self._nu(a, b)
        warnings = []
        if clustering.points.sigma is None and min((nu > 0).sum(), (nu < 0).sum()) < FEWEST:
            warnings.append(SMALL)
        if not (clustering.noise or clustering.clusterer.cost.is_batched):
            (line,) = MeanDifference.of_all(clustering.points, nu, "").lines
            # This says whether both clusters come out again, at each of the nearby points.
            same = method.event.along(line, NEARBY, stream("unused"))[0]
            if np.diff(same).sum() > MOST_CHANGES:
                warnings.append(FRAYED)
        return warnings

    def _feature(
        self, method: SymmetricScanning, nu: Floats, place: int, common: list[str]
    ) -> dict[str, Any]:
        """Return the row of the feature at `place`, with the pair's `common` warnings too."""
        points = self.clustering.points
        level = self.options.level
        values = points.features.values[:, place]
        name = points.features.names[place]
        if points.sigma is None and not np.ptp(values):
            return {"term": name, "estimate": 0.0} | status(["it is constant"])
        model = MeanDifference.of_feature(points, nu, place)
        (line,) = model.lines
        # `step` is how the clustered coordinates' means move apart along this feature's line.
        # `roots[1]` is the inverse root of their covariance.
        whitened_step = points.roots[1] @ model.step
        if np.linalg.norm(whitened_step) > 1e-8 * np.linalg.norm(nu):
            row = row_of(method, line, level, self.options.seed)[0]
        else:  # its line leaves what is clustered as it is, so the classical answer holds
            row = {"term": name, "estimate": line.estimate, "warning": ""}
            row |= classical_answer(UNSELECTED, line, level)
            row |= classical_answer(UNSELECTED, line, level, "naive_")
        warnings = [*common, row["warning"].replace(TIE, TIED)]
        # This is the skewness of nu @ values, if the rows are independent and alike.
        skew = np.mean(standardise(values) ** 3) * (nu**3).sum() / (nu @ nu) ** 1.5
        if points.sigma is None and abs(skew) > MOST_SKEW:
            warnings.append(SKEWED)
        return with_status(row | {"fdr": nan}, warnings)

    def _t_tests(self, nu: Floats, places: Ints) -> dict[str, Floats]:
        """Return the table's naive columns, from two-sample t tests with a pooled variance."""
        values = self.clustering.points.features.values
        groups = [values[np.ix_(rows, places)] for rows in (nu > 0, nu < 0)]
        degrees_of_freedom = np.count_nonzero(nu) - 2
        estimates = groups[0].mean(axis=0) - groups[1].mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            sum_of_squares = sum(len(group) * group.var(axis=0) for group in groups)
            errors = np.sqrt(sum_of_squares / degrees_of_freedom * (nu @ nu))
            p_values = 2 * stats.t.sf(np.abs(estimates / errors), degrees_of_freedom)
        half_width = errors * stats.t.isf((1 - self.options.level) / 2, degrees_of_freedom)
        return {
            "naive_p_value": p_values,
            "naive_ci_low": estimates - half_width,
            "naive_ci_high": estimates + half_width,
        }


def select(points: Points, given: Any, options: Options) -> Clustering:
    """Return the clusters that the `given` name, function or estimator finds."""
    clusterer = as_clusterer(given, points, options.seed)
    noise = None
    coordinates = points.seen
    with threadpool_limits(1):
        if options.randomize:
            noise = row_noise(points, options.randomize, stream(options.seed, "selection"))
            coordinates = coordinates + noise.values.reshape(coordinates.shape)
        labels = pd.Categorical(clusterer.observed(coordinates))
    names = tuple(labels.categories.tolist())
    if len(names) > MOST_CLUSTERS:
        raise FlowcarveError(
            f"There are {len(names):,} clusters; the limit is {MOST_CLUSTERS}. Ask for fewer."
        )
    return Clustering(points, clusterer, noise, coordinates, labels.codes, names)


def plan(clustering: Clustering, options: Options) -> ClusterPlan:
    """Return the tests of this clustering."""
    return ClusterPlan(clustering, options)


def answer(plan: ClusterPlan) -> ClusterFindings:
    """Return the test of each pair of clusters. Features are tested later, on request."""
    clustering = plan.clustering
    points = clustering.points
    clusters = pd.Categorical.from_codes(clustering.codes, clustering.names)
    unclustered = int(clusters.isna().sum())
    details = _details(points, clustering.clusterer.words, unclustered, plan.options)
    labels = pd.Series(clusters, points.features.index, name="cluster")
    return ClusterFindings(plan.pairs(), labels, details, *_plot_coordinates(points))


def _plot_coordinates(points: Points) -> tuple[Floats, tuple[str, str]]:
    """Return two coordinates at which to plot each row, and the names of the two axes."""
    seen = points.seen
    names = points.features.names
    if seen.shape[1] == 1:
        name = "Component 1" if points.components else names[0]
        return np.column_stack([seen, np.arange(len(seen))]), (name, "Row")
    if seen.shape[1] == 2 and not points.components:
        return seen.copy(), (names[0], names[1])
    first_two = seen[:, :2].copy() if points.components else principal_components(seen, 2)
    return first_two, ("Component 1", "Component 2")


def _details(points: Points, clusterer: str, unclustered: int, options: Options) -> ClusterDetails:
    """Return the details of a clustering that left `unclustered` rows in no cluster."""
    features = points.features
    notes = features.notes
    if unclustered:
        notes += (f"Rows in no cluster: {unclustered:,}.",)
    sigma = points.sigma
    source = ESTIMATED if sigma is None else "given as a matrix"
    if isinstance(sigma, float):
        source = f"given as sigma = {sigma:g} for each feature, with no correlation"
    return ClusterDetails(
        clusterer=clusterer,
        rows=len(features.values),
        columns=len(features.names),
        components=points.components,
        sigma=sigma if isinstance(sigma, float) else None,
        sigma_source=source,
        randomize=options.randomize,
        level=options.level,
        seed=options.seed,
        notes=notes,
        version=__version__,
        data_sha256=hashlib.sha256(features.values.tobytes()).hexdigest(),
    )
