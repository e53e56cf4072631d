"""A clusterer from what the user gave. Text such as "ward(k=3)" is never run."""

from dataclasses import dataclass
from typing import Any

from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.points import Points
from flowcarve.selection.clustering.base import Clusterer
from flowcarve.selection.clustering.linkage import Linkage
from flowcarve.selection.clustering.others import Lloyd, UsersClusterer
from flowcarve.selection.names import from_text

MOST_CLUSTERS = 50


@dataclass(frozen=True)
class Ward:
    k: int


@dataclass(frozen=True)
class Average:
    k: int


@dataclass(frozen=True)
class Kmeans:
    k: int
    starts: int = 10


BUILT_IN = {"ward": Ward, "average": Average, "kmeans": Kmeans}


def as_clusterer(given: Any, points: Points, seed: int) -> Clusterer:
    shape = points.seen.shape
    if isinstance(given, str) and (named := from_text(given, BUILT_IN)):
        check_whole("k", named.k, 2, min(MOST_CLUSTERS, shape[0] - 1))
        if isinstance(named, Kmeans):
            check_whole("starts", named.starts, 1, 1_000)
            return Lloyd(shape, named.k, named.starts, seed)
        return Linkage(shape, type(named).__name__.lower(), named.k)
    if isinstance(given, type) or not (callable(given) or hasattr(given, "fit_predict")):
        raise FlowcarveError(
            f"Unknown clusterer {str(given)[:40]!r}. Use ward(k=...), average(k=...), "
            "kmeans(k=...), a function from a matrix to labels, or an instance of a scikit-learn "
            "estimator. Labels alone will not do, since the clustering has to be run again."
        )
    return UsersClusterer(given, points, seed)
