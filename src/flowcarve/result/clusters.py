"""What `infer_clusters` returns."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from flowcarve.analysis.clusters import ClusterPlan
from flowcarve.analysis.findings import ClusterDetails, ClusterFindings
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike
from flowcarve.report.cluster_summary import ONE_CLUSTER, summary
from flowcarve.result.stored import save_clusters

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ClusterResult:
    """The clusters that were found, and the selective tests of their differences."""

    _findings: ClusterFindings
    _plan: ClusterPlan | None = None  # for later tests of features. A loaded result has none.

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result, like a saved one, holds neither the clusterer nor the data."""
        return {"_findings": replace(self._findings, coordinates=None), "_plan": None}

    @property
    def pairs(self) -> pd.DataFrame:
        """A test for each two clusters."""
        return self._findings.pairs

    @property
    def table(self) -> pd.DataFrame:
        """The same as `pairs`."""
        return self.pairs

    @property
    def labels(self) -> pd.Series:
        """Each row's cluster."""
        return self._findings.labels

    @property
    def names(self) -> list[Any]:
        """The clusters' labels."""
        return self._findings.names

    @property
    def details(self) -> ClusterDetails:
        """How the result was made, and the notes on it."""
        return self._findings.details

    def features(self, a: Any = None, b: Any = None, names: Any = None) -> pd.DataFrame:
        """Each feature's mean in cluster `a` less that in `b`, with its test, interval and FDR.

        The last table of each pair is kept: it is in the summary and the page, and is saved.

        Args:
            a: A cluster's label. With only two clusters, both labels may be left out.
            b: Another's.
            names: The features to test, by default all. The FDR is among those.
        """
        pair, plan = self._pair(a, b), self._plan
        kept = self._findings.features.get(pair)
        if kept is not None and names is None and (not plan or len(kept) == self.details.columns):
            return kept.copy()
        if plan is None:
            tested = ", ".join(map(str, self._findings.features)) or "none"
            raise FlowcarveError(
                "A saved result holds neither the clusterer nor the data, so it has only the "
                f"tables that were asked for before: {tested}."
            )
        first, second = map(self.names.index, pair)
        self._findings.features[pair] = plan.features(
            first, second, plan.clustering.points.places(names)
        )
        return self._findings.features[pair].copy()

    def _pair(self, a: Any, b: Any) -> tuple[Any, Any]:
        if len(self.names) < 2:
            raise FlowcarveError(ONE_CLUSTER)
        if a is None and b is None and len(self.names) == 2:
            a, b = self.names
        known = {str(name): name for name in self.names}
        if str(a) == str(b) or not {str(a), str(b)} <= set(known):
            raise FlowcarveError(f"Name two different clusters, of: {', '.join(known)}.")
        return known[str(a)], known[str(b)]

    def summary(self) -> str:
        """The tables, and what was done in plain words."""
        return summary(self._findings)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """The clusters, and the p-values of each pair. A saved result shows their sizes."""
        from flowcarve.report.cluster_plots import clusters_plot  # Matplotlib is slow

        return clusters_plot(self._findings)

    def plot_features(self, a: Any = None, b: Any = None) -> "Figure":
        """A forest plot of the 20 features of a pair that have the smallest p-values."""
        from flowcarve.report.cluster_plots import features_plot  # Matplotlib is slow

        pair = self._pair(a, b)
        table = (
            self._findings.features[pair]
            if pair in self._findings.features
            else self.features(*pair)
        )
        return features_plot(pair, table, self.details)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.cluster_plots import render  # it draws the plots too

        storage.write_text(path, render(self._findings))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        save_clusters(path, self._findings)
