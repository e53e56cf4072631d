"""One clustering, and the test of each pair of its clusters."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.clusters.findings import ClusterDetails
from flowcarve.analysis.clusters.testing import Tester
from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.points import Points, principal_components
from flowcarve.models.clusters import row_noise
from flowcarve.result.clusters import ClusterResult
from flowcarve.selection.clusterers import MOST_CLUSTERS, as_clusterer

ESTIMATED = (
    "estimated from all the rows together, and raised for a cluster that looks like a long tail, "
    "so it is conservative if the clusters are real"
)


def analyse_clusters(points: Points, given: Any, options: Options) -> ClusterResult:
    tester = clustered(points, given, options)
    labels = pd.Categorical.from_codes(tester.codes, tester.names)
    details = _details(points, tester.clusterer.words, int(labels.isna().sum()), options)
    by_row = pd.Series(labels, points.features.index, name="cluster")
    return ClusterResult(tester.pairs(), by_row, details, *_map(points), _tester=tester)


def clustered(points: Points, given: Any, options: Options) -> Tester:
    clusterer, noise, seen = as_clusterer(given, points, options.seed), None, points.seen
    with threadpool_limits(1):
        if options.randomize:
            noise = row_noise(points, options.randomize, stream(options.seed, "selection"))
            seen = seen + noise.values.reshape(seen.shape)
        labels = pd.Categorical(clusterer.observed(seen))
    if len(names := tuple(labels.categories.tolist())) > MOST_CLUSTERS:
        raise FlowcarveError(f"There are {len(names):,} clusters; the limit is {MOST_CLUSTERS}.")
    return Tester(points, clusterer, noise, seen, labels.codes, names, options)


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
