"""`ClusterResult`, which `infer_clusters` returns.

It holds the findings, which are the tables and notes, and it prints, plots and saves them. The
features of a pair of clusters are tested only on request. That takes the analysis plan, which holds
the clusterer and the data, and is never saved.
"""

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
        """Return the state to pickle. Like a saved result, it has no clusterer and no data."""
        return {"_findings": replace(self._findings, coordinates=None), "_plan": None}

    @property
    def pairs(self) -> pd.DataFrame:
        """A table with one test for each pair of clusters."""
        return self._findings.pairs

    @property
    def table(self) -> pd.DataFrame:
        """The same table as `pairs`."""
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
        """Return each feature's mean in cluster `a` less its mean in cluster `b`.

        Each difference has its test, its interval and its false discovery rate (FDR).
        The last table of each pair is kept: it is in the summary and the page, and is saved.

        Args:
            a: A cluster's label. With only two clusters, both labels may be left out.
            b: Another cluster's label.
            names: The features to test, by default all. The FDR is among those.
        """
        pair = self._pair(a, b)
        plan = self._plan
        kept = self._findings.features.get(pair)
        if kept is not None and names is None:
            has_every_feature = len(kept) == self.details.columns
            if has_every_feature or not plan:
                return kept.copy()
        if plan is None:
            tested = ", ".join(map(str, self._findings.features)) or "none"
            raise FlowcarveError(
                "A saved result holds neither the clusterer nor the data, so it has only the "
                f"tables that were asked for before: {tested}. Run the analysis again to test "
                "other features."
            )
        first, second = map(self.names.index, pair)
        positions = plan.clustering.points.places(names)
        table = plan.features(first, second, positions)
        self._findings.features[pair] = table
        return table.copy()

    def _pair(self, a: Any, b: Any) -> tuple[Any, Any]:
        """Return the labels of the two clusters that `a` and `b` name, compared as text."""
        if len(self.names) < 2:
            raise FlowcarveError(ONE_CLUSTER)
        if a is None and b is None and len(self.names) == 2:
            a, b = self.names
        known = {str(name): name for name in self.names}
        if str(a) == str(b) or not {str(a), str(b)} <= set(known):
            raise FlowcarveError(f"Name two different clusters, of: {', '.join(known)}.")
        return known[str(a)], known[str(b)]

    def summary(self) -> str:
        """Return the tables as text, with an account in plain words of what was done."""
        return summary(self._findings)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """Return a figure of the clusters, and of the p-values of each pair.

        A saved result holds no coordinates, so its figure shows the clusters' sizes.
        """
        from flowcarve.report.cluster_plots import clusters_plot  # Matplotlib is slow

        return clusters_plot(self._findings)

    def plot_features(self, a: Any = None, b: Any = None) -> "Figure":
        """Return a forest plot of the 20 features of a pair that have the smallest p-values."""
        from flowcarve.report.cluster_plots import features_plot  # Matplotlib is slow

        pair = self._pair(a, b)
        table = self._findings.features.get(pair)
        if table is None:
            table = self.features(*pair)
        return features_plot(pair, table, self.details)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.cluster_plots import render  # it draws the plots too

        storage.write_text(path, render(self._findings))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        save_clusters(path, self._findings)
