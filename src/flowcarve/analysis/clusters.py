"""The tests of one clustering: of each pair of clusters, and of each feature for a pair.

One clustering, and the test of each pair of its clusters.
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
FEWEST = 5  # rows in a cluster
MOST_SKEW = 0.5  # of a difference of means
NEARBY = np.linspace(-0.3, 0.3, 31)  # standard errors
MOST_CHANGES = 2
TIED = "a tie decided the clusters, which leaves no evidence: use randomize"
SMALL = f"a cluster has under {FEWEST} rows, so an outlier would count as a difference"
FRAYED = "tiny changes of the data undo the clusters, which leaves little power: use randomize"
SKEWED = "the values are so skewed that the difference of means is far from normal"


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
    """The tests of a clustering. Each scans a line, given that its two clusters come out again."""

    clustering: Clustering
    options: Options

    def pairs(self) -> pd.DataFrame:
        every = list(combinations(range(len(self.clustering.names)), 2))
        return pd.DataFrame(self._each(self.pair, every, "pairs"), columns=PAIR_COLUMNS)

    def features(self, a: int, b: int, places: Ints) -> pd.DataFrame:
        """The mean of cluster a, less that of b."""
        nu, method = self._nu(a, b), self._method(a, b)
        common = self._cautions(a, b, method)

        def work(place: int) -> dict[str, Any]:
            return self._feature(method, nu, place, common)

        table = pd.DataFrame(self._each(work, list(places), "features"), columns=FEATURE_COLUMNS)
        if (tested := table.p_value.notna()).any():
            table.loc[tested, "fdr"] = stats.false_discovery_control(table.p_value[tested])
        if self.clustering.points.sigma is None:
            for name, values in self._t_tests(nu, places).items():
                table[name] = values
        return table

    def _each(self, work: Any, items: list[Any], stage: str) -> list[dict[str, Any]]:
        threads = threads_for(self.clustering.clusterer, self.options)
        rows = []
        with threadpool_limits(1), progress_bar(self.options.progress) as report:
            report(stage, 0)
            for row in in_threads(work, items, threads):
                rows.append(row)
                report(stage, len(rows) / len(items))
        return rows

    def _nu(self, a: int, b: int) -> Floats:
        first, second = self.clustering.codes == a, self.clustering.codes == b
        return first / first.sum() - second / second.sum()

    def _method(self, a: int, b: int) -> SymmetricScanning:
        return SymmetricScanning(
            self.clustering.clusterer.event(
                self.clustering.coordinates, self.clustering.codes == a, self.clustering.codes == b
            ),
            coarse=self.options.scan == "coarse",
            even=bool(self.clustering.noise),
            randomisation=self.clustering.noise,
            whole_tails=self.clustering.points.sigma is None and not self.clustering.noise,
        )

    def pair(self, pair: tuple[int, int]) -> dict[str, Any]:
        nu, method = self._nu(*pair), self._method(*pair)
        model = MeanDifference.of_all(
            self.clustering.points, nu, "the distance between the clusters"
        )
        warnings = self._cautions(*pair, method)
        try:
            lines = model.allowing_for_tails().lines
            p_value = RayTest(method)(model.names[0], lines, 0, silent)[0]["p_value"]
        except TieError:
            p_value, warnings = 1.0, [*warnings, TIED]
        a, b = (self.clustering.names[k] for k in pair)
        return {
            "a": a,
            "b": b,
            "size_a": int((nu > 0).sum()),
            "size_b": int((nu < 0).sum()),
            "distance": float(np.linalg.norm(nu @ self.clustering.points.seen)),
            "p_value": p_value,
            "naive_p_value": model.ray("", model.targets).naive_p_value,
        } | status(warnings)

    def _cautions(self, a: int, b: int, method: SymmetricScanning) -> list[str]:
        """Those that hold for every test of this pair."""
        nu, found = self._nu(a, b), []
        if self.clustering.points.sigma is None and min((nu > 0).sum(), (nu < 0).sum()) < FEWEST:
            found.append(SMALL)
        if not (self.clustering.noise or self.clustering.clusterer.cost.is_batched):
            (line,) = MeanDifference.of_all(self.clustering.points, nu, "").lines
            same = method.event.along(line, NEARBY, stream("unused"))[0]
            found += [FRAYED] * int(np.diff(same).sum() > MOST_CHANGES)
        return found

    def _feature(
        self, method: SymmetricScanning, nu: Floats, place: int, common: list[str]
    ) -> dict[str, Any]:
        points, level = self.clustering.points, self.options.level
        values, name = points.features.values[:, place], points.features.names[place]
        if points.sigma is None and not np.ptp(values):
            return {"term": name, "estimate": 0.0} | status(["it is constant"])
        model = MeanDifference.of_feature(points, nu, place)
        (line,) = model.lines
        if np.linalg.norm(points.roots[1] @ model.step) > 1e-8 * np.linalg.norm(nu):
            row = row_of(method, line, level, self.options.seed)[0]
        else:  # its line leaves what is clustered as it is
            row = classical_answer(UNSELECTED, line, level) | classical_answer(
                UNSELECTED, line, level, "naive_"
            )
            row |= {"term": name, "estimate": line.estimate, "warning": ""}
        skew = np.mean(standardise(values) ** 3) * (nu**3).sum() / (nu @ nu) ** 1.5
        is_skewed = points.sigma is None and abs(skew) > MOST_SKEW
        own = [row["warning"].replace(TIE, TIED), SKEWED * bool(is_skewed)]
        return with_status(row | {"fdr": nan}, [*common, *own])

    def _t_tests(self, nu: Floats, places: Ints) -> dict[str, Floats]:
        """The usual two-sample ones, with a pooled variance."""
        groups = [
            self.clustering.points.features.values[np.ix_(rows, places)]
            for rows in (nu > 0, nu < 0)
        ]
        degrees_of_freedom, estimates = (
            np.count_nonzero(nu) - 2,
            groups[0].mean(axis=0) - groups[1].mean(axis=0),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.sqrt(
                sum(len(each) * each.var(axis=0) for each in groups)
                / degrees_of_freedom
                * (nu @ nu)
            )
            p_values = 2 * stats.t.sf(np.abs(estimates / errors), degrees_of_freedom)
        half = errors * stats.t.isf((1 - self.options.level) / 2, degrees_of_freedom)
        return {
            "naive_p_value": p_values,
            "naive_ci_low": estimates - half,
            "naive_ci_high": estimates + half,
        }


ESTIMATED = (
    "estimated from all the rows together, and raised for a cluster that looks like a long tail, "
    "so it is conservative if the clusters are real"
)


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
    return ClusterFindings(plan.pairs(), labels, details, *_map(points))


def _map(points: Points) -> tuple[Floats, tuple[str, str]]:
    """Two coordinates for each row, and their names."""
    seen, names = points.seen, points.features.names
    if seen.shape[1] == 1:
        name = "Component 1" if points.components else names[0]
        return np.column_stack([seen, np.arange(len(seen))]), (name, "Row")
    if seen.shape[1] == 2 and not points.components:
        return seen.copy(), (names[0], names[1])
    first = seen[:, :2].copy() if points.components else principal_components(seen, 2)
    return first, ("Component 1", "Component 2")


def _details(points: Points, clusterer: str, unclustered: int, options: Options) -> ClusterDetails:
    features, sigma = points.features, points.sigma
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
        notes=features.notes + (f"Rows in no cluster: {unclustered:,}.",) * bool(unclustered),
        version=__version__,
        data_sha256=hashlib.sha256(features.values.tobytes()).hexdigest(),
    )
