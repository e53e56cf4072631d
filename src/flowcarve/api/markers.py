"""`infer_markers`, which finds marker genes by count splitting, and follows scanpy's habits."""

import sys
from collections.abc import Callable
from typing import Any

from flowcarve import __version__
from flowcarve.analysis import markers as steps
from flowcarve.analysis.options import Options
from flowcarve.api.tracking import run_with_tracking
from flowcarve.core.errors import FlowcarveError, check_between
from flowcarve.core.progress import progress_bar
from flowcarve.core.storage import PathLike
from flowcarve.data.cell_counts import CellCounts, obs_column
from flowcarve.report import marker_summary
from flowcarve.result.markers import KEY, METHOD, Markers, store

LABELS = "split_clusters"  # the default column of `obs`
USUAL_LABELS = "leiden", "louvain"  # the columns in which scanpy leaves its own clusters
ONE_CLUSTER = "The cells made one cluster, so there is nothing to compare."


def infer_markers(
    adata: Any,
    clusterer: Callable[[Any], Any] | None = None,
    *,
    resolution: float | None = None,
    batch: str | None = None,
    compare_to: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    groups: Any = "all",
    reference: Any = "rest",
    groupby: Any = None,
    key_added: str | None = None,
    copy: bool = False,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
    track: PathLike | None = None,
) -> Any:
    """Cluster single cells, and test each gene in each cluster with p-values that allow for that.

    It clusters one half of each count, and tests the other. The clusters go into
    `adata.obs["split_clusters"]`, and the tests into `adata.uns["rank_genes_groups"]`, where
    scanpy's functions find them. `Markers(adata)` reads them with their intervals. The counts are
    not changed. Cells from one donor say nothing about other donors.

    Args:
        adata: An AnnData of raw counts, sparse or dense, whose cells have passed quality control.
        clusterer: A function from an AnnData to a label for each cell, in place of scanpy's usual
            steps and Leiden's method. It gets half of each raw count, with `obs` and `var`. It is
            called twice, to check that it uses those counts.
        resolution: Leiden's resolution, by default 1. A higher one gives more clusters.
        batch: A column of `obs`. Cells are compared within each batch, and the default clustering
            removes each batch's mean.
        compare_to: A column of `obs` with earlier labels, whose agreement with the new clusters is
            reported. By default it is "leiden" or "louvain", if there is one.
        layer: The layer that holds the counts, if X does not.
        use_raw: Whether the counts are in `adata.raw`.
        groups: The clusters to test: "all", or a list of their names.
        reference: What each is compared with: "rest", or the name of a cluster.
        groupby: Always refused, since labels that were made from the same counts cannot be tested.
        key_added: The name of both the column of `obs` and the entry of `uns`.
        copy: Return a changed copy, and leave `adata` as it is.
        level: The intervals' coverage.
        seed: Fixes the split and the clustering.
        progress: Show a progress bar if the work is slow, and one message at the end.
        track: A folder in which to keep an MLflow run of this call.

    Returns:
        The copy if `copy` is true, and otherwise None.

    Raises:
        FlowcarveError: The input is bad; the message says why.
    """
    found = []

    def run() -> Markers:
        Options(level=level, seed=seed)  # which checks them
        _check_clusterer(clusterer, groupby, resolution)
        counts = CellCounts.of(adata, layer, use_raw, batch)
        earlier_name = compare_to or next((n for n in USUAL_LABELS if n in adata.obs), None)
        earlier = obs_column(adata.obs, earlier_name, "compare_to") if earlier_name else None
        with progress_bar(progress) as report:
            clustering = steps.select(counts, clusterer, resolution or 1.0, seed, report)
            report("marker genes", 0.85)
            pairs = steps.comparisons(list(clustering.labels.categories), groups, reference)
            tables, notes = steps.answer(counts, clustering, pairs, level) if pairs else ({}, [])
        if len(clustering.labels.categories) == 1:
            notes.append(ONE_CLUSTER)
        leiden = f"Leiden's method at resolution {resolution or 1:g}"
        # scanpy reads the first five. An h5ad file of an older release cannot hold None.
        params = {
            "groupby": key_added or LABELS,
            "reference": str(reference),
            "method": METHOD,
            "use_raw": bool(use_raw),
            "corr_method": "benjamini-hochberg",
            "clusterer": "a function of our own" if clusterer else leiden,
            "clustered_genes": clustering.clustered_genes,
            "genes": len(counts.var),
            "level": float(level),
            "seed": str(seed),
            "version": __version__,
        }
        optional = {"layer": layer, "batch": batch, "compare_to": earlier_name}
        params |= {name: value for name, value in optional.items() if value}
        more: dict[str, Any] = {"params": params, "notes": [*notes, marker_summary.DONORS]}
        if earlier is not None:
            more["agreement"], params["adjusted_rand_index"] = steps.agreement(
                clustering.labels, earlier
            )
        found.append(adata.to_memory(copy=True) if copy else adata)
        store(found[0], key_added or KEY, clustering.labels, tables, more)
        return Markers(found[0], key_added)

    markers = run_with_tracking(run, track, level=level, seed=seed)
    if progress:
        where = f"{markers.labels.nunique()} clusters are in obs[{markers.labels.name!r}]."
        notes = found[0].uns[key_added or KEY]["notes"]
        print("flowcarve:", where, *notes, file=sys.stderr)
    return found[0] if copy else None


def _check_clusterer(clusterer: Any, groupby: Any, resolution: float | None) -> None:
    """Refuse labels in place of a clusterer, and a resolution that would be ignored."""
    if groupby is not None or not (clusterer is None or callable(clusterer)):
        raise FlowcarveError(steps.STORED_LABELS)
    if resolution is not None:
        check_between("resolution", resolution, 0)
        if clusterer:
            raise FlowcarveError(
                "resolution cannot be combined with a clusterer. Set it inside your function."
            )
