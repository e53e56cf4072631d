"""Marker genes in an AnnData: storing them as scanpy does, and `Markers`, which reads them.

scanpy keeps each statistic in `uns` as a record array, with a field for each cluster, and with the
genes in that cluster's order of scores. The shares of expressing cells are frames, by gene.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike
from flowcarve.report import marker_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEY = "rank_genes_groups"  # scanpy's default
METHOD = "count splitting"
# The column of `Markers.table` for each of the ranked statistics.
COLUMNS = {
    "names": "gene", "logfoldchanges": "log2_fold_change", "ci_low": "ci_low", "ci_high": "ci_high",
    "pvals": "p_value", "pvals_adj": "fdr", "scores": "score",
}  # fmt: skip
SHARES = {"pts": "share_expressing", "pts_rest": "share_in_reference"}


def store(
    cells: Any,
    key: str,
    labels: pd.Categorical,
    tables: dict[str, pd.DataFrame],
    more: dict[str, Any],
) -> None:
    """Put the labels in `obs`, and the tables of genes by clusters in `uns`, beside `more`."""
    groupby = more["params"]["groupby"]
    stored = dict(more)
    if tables:
        scores = tables["scores"]
        order = np.argsort(-scores.to_numpy(), axis=0, kind="stable")
        ranked = {"names": scores.index.to_numpy(object)[order]}
        for name in list(COLUMNS)[1:]:
            ranked[name] = np.take_along_axis(tables[name].to_numpy(), order, axis=0)
        for name, values in ranked.items():
            stored[name] = pd.DataFrame(
                values, columns=scores.columns, dtype=values.dtype
            ).to_records(index=False)
        stored |= {name: tables[name] for name in SHARES}
    cells.obs[groupby] = labels
    cells.uns[key] = stored
    # scanpy would take these from an earlier clustering of the same name.
    for stale in (f"dendrogram_{groupby}", f"{groupby}_colors"):
        cells.uns.pop(stale, None)


class Markers:
    """The marker genes that `infer_markers` stored in an AnnData, as tables, text and figures.

    Args:
        adata: The AnnData, which may have been written to a file and read again.
        key: The `key_added` that `infer_markers` was given, if any.
    """

    def __init__(self, adata: Any, key: str | None = None) -> None:
        stored = adata.uns.get(key or KEY, {})
        if stored.get("params", {}).get("method") != METHOD:
            raise FlowcarveError(
                f"adata.uns[{key or KEY!r}] holds no result of infer_markers. Run that first."
            )
        self._stored = stored
        self._labels = adata.obs[stored["params"]["groupby"]]

    @property
    def labels(self) -> pd.Series:
        """Each cell's cluster."""
        return self._labels

    @property
    def table(self) -> pd.DataFrame:
        """A row for each cluster and gene, with each cluster's strongest markers first."""
        stored = self._stored
        parts = []
        for cluster in stored["names"].dtype.names if "names" in stored else ():
            part = pd.DataFrame({column: stored[name][cluster] for name, column in COLUMNS.items()})
            for name, column in SHARES.items():
                part[column] = stored[name][cluster].loc[part.gene].to_numpy()
            parts.append(part.assign(cluster=cluster))
        columns = ["cluster", *COLUMNS.values(), *SHARES.values()]
        return (
            pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)
        )

    @property
    def agreement(self) -> pd.DataFrame | None:
        """Each cluster's commonest earlier `label` and its `share`, if labels were compared."""
        return self._stored.get("agreement")

    def summary(self) -> str:
        """Return each cluster's size and leading markers as text, with what was done."""
        return marker_summary.summary(self._findings)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, genes: int = 4) -> "Figure":
        """Return a dot plot of each cluster's leading markers, with this many of each."""
        from flowcarve.report.marker_plots import dot_plot  # Matplotlib is slow to import

        return dot_plot(self._findings, genes)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.marker_plots import render  # it draws the plot too

        storage.write_text(path, render(self._findings))

    @cached_property
    def _findings(self) -> marker_summary.MarkerFindings:
        stored = self._stored
        return marker_summary.MarkerFindings(
            self.table, self.labels, stored["params"], list(stored["notes"]), self.agreement
        )
