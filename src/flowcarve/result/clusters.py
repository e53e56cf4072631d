"""What `infer_clusters` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from flowcarve.analysis.clusters import Tester
from flowcarve.analysis.findings import ClusterFindings, plain_table, table_of
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike
from flowcarve.report.cluster_summary import ONE_CLUSTER, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ClusterResult(ClusterFindings):
    """`pairs` has a test for each two clusters, and `labels` has each row's cluster."""

    _tester: Tester | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result, like a saved one, holds neither the clusterer nor the data."""
        return vars(self) | {"_tester": None, "_map": None}

    def features(self, a: Any = None, b: Any = None, names: Any = None) -> pd.DataFrame:
        """Each feature's mean in cluster `a` less that in `b`, with its test, interval and FDR.

        The last table of each pair is kept: it is in the summary and the page, and is saved.

        Args:
            a: A cluster's label. With only two clusters, both labels may be left out.
            b: Another's.
            names: The features to test, by default all. The FDR is among those.
        """
        pair, tester = self._pair(a, b), self._tester
        kept = self._asked.get(pair)
        if kept is not None and names is None and (not tester or len(kept) == self.details.columns):
            return kept.copy()
        if tester is None:
            raise FlowcarveError(
                "A saved result holds neither the clusterer nor the data, so it has only the "
                f"tables that were asked for before: {', '.join(map(str, self._asked)) or 'none'}."
            )
        first, second = map(self.names.index, pair)
        self._asked[pair] = tester.features(first, second, tester.points.places(names))
        return self._asked[pair].copy()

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
        return summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """The clusters, and the p-values of each pair. A saved result shows their sizes."""
        from flowcarve.report.cluster_plots import clusters_plot  # Matplotlib is slow

        return clusters_plot(self)

    def plot_features(self, a: Any = None, b: Any = None) -> "Figure":
        """A forest plot of the 20 features of a pair that have the smallest p-values."""
        from flowcarve.report.cluster_plots import features_plot  # Matplotlib is slow

        pair = self._pair(a, b)
        table = self._asked[pair] if pair in self._asked else self.features(*pair)
        return features_plot(pair, table, self.details)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.cluster_plots import render  # it draws the plots too

        storage.write_text(path, render(self))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        index = self.labels.index
        parts = {
            "details": self.details,
            "pairs": plain_table(self.pairs),
            "names": self.names,
            "codes": self.labels.cat.codes.to_numpy(),
            "index": (index if index.dtype.kind in "iuf" else index.map(str)).tolist(),
            "axes": self._axes,
            "asked": [(pair, plain_table(table)) for pair, table in self._asked.items()],
        }
        storage.save(path, "result", parts)


def from_parts(parts: dict[str, Any]) -> ClusterResult:
    """The inverse of `ClusterResult.save`."""
    labels = pd.Series(
        pd.Categorical.from_codes(parts["codes"], parts["names"]), parts["index"], name="cluster"
    )
    asked = {pair: table_of(**table) for pair, table in parts["asked"]}
    return ClusterResult(
        table_of(**parts["pairs"]), labels, parts["details"], parts.get("map"), parts["axes"], asked
    )
