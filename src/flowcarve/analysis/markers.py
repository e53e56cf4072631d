"""The steps `select` and `answer` for marker genes, which need no scan.

Each count is split into two independent halves: see `models.count_splitting`. The cells are
clustered on the first half, and each gene is tested on the second. The tests then owe nothing to
the clustering.

The default clustering sees only the most variable genes. The others took no part in it, so they
are tested on their whole counts, which is twice the information.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse, stats
from sklearn.metrics import adjusted_rand_score

from flowcarve.analysis import leiden
from flowcarve.core.arrays import Ints, batches, seed_for, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import Progress
from flowcarve.core.sparse_sums import VALUES_AT_ONCE, column_moments
from flowcarve.data.cell_counts import CellCounts
from flowcarve.data.frames import in_order_of
from flowcarve.inference.rate_ratios import Comparison, RateRatios
from flowcarve.models.count_splitting import split

MOST_CLUSTERS = 500
FEW_CELLS = 5  # a cluster with fewer that can be compared gets a note
ALIKE = 0.5  # the adjusted Rand index above which two sets of labels are the same clustering
STORED_LABELS = (
    "Labels that were made from these same counts differ in the genes that made them, whether or "
    "not the clusters are real, so they cannot be tested. Let infer_markers cluster half of each "
    "count, and give your labels as compare_to to carry their names over."
)
Clusterer = Callable[[AnnData], Any]


@dataclass(frozen=True)
class SplitClustering:
    """The clusters of the first half of the counts, and the counts that are left to test.

    Attributes:
        labels: Each cell's cluster, by a name.
        tested: The counts that the clustering did not see.
        clustered_genes: The number of genes that it saw half of.
    """

    labels: pd.Categorical
    tested: sparse.csr_matrix
    clustered_genes: int


def select(
    counts: CellCounts, clusterer: Clusterer | None, resolution: float, seed: int, report: Progress
) -> SplitClustering:
    """Split the counts, and cluster one half by Leiden's method or by the user's function."""
    scanpy_seed = seed_for(seed, "leiden") % 2**31
    report("marker genes", 0)
    groups = leiden.rough_groups(counts.matrix, counts.batches, scanpy_seed)
    report("marker genes", 0.15)
    first, second = split(counts.matrix, groups, counts.batches, stream(seed, "count splitting"))
    report("marker genes", 0.3)
    if clusterer:
        labels = _users_labels(clusterer, first, counts, seed)
        return SplitClustering(labels, second, first.shape[1])
    scores, genes = leiden.components(first, counts.batches, scanpy_seed)
    del first
    report("marker genes", 0.45)
    numbers = leiden.leiden(scores, resolution, scanpy_seed)
    is_clustered = np.isin(np.arange(second.shape[1]), genes)
    parts = (batches(a, VALUES_AT_ONCE) for a in (second.data, counts.matrix.data, second.indices))
    for half, whole, columns in zip(*parts, strict=True):
        half[:] = np.where(is_clustered[columns], half, whole)
    return SplitClustering(_named(numbers), second, len(genes))


def _users_labels(
    clusterer: Clusterer, half: sparse.csr_matrix, counts: CellCounts, seed: int
) -> pd.Categorical:
    """Return the labels that the user's function gives, and refuse any that it did not compute.

    It is asked again with the cells' counts shuffled within each batch. Its labels should move with
    the counts. If they stay with the cells, they were made beforehand.
    """
    # scanpy would take the genes that this column marks, and it was made from the whole counts.
    var = counts.var.drop(columns="highly_variable", errors="ignore")

    def labels_of(matrix: sparse.csr_matrix) -> pd.Categorical:
        try:
            answer = clusterer(AnnData(matrix, counts.obs.copy(), var.copy()))
        except Exception as error:
            raise FlowcarveError(
                f"The clusterer raised {type(error).__name__} ({error}). It gets an AnnData with "
                "half of each raw count in X, and with obs and var, but no embedding or graph."
            ) from error
        if np.shape(answer) != (len(counts.obs),) or pd.isna(answer).any():
            raise FlowcarveError(
                f"The clusterer must return a label for each of the {len(counts.obs):,} cells, "
                'such as adata.obs["leiden"]. Filter the cells before you call infer_markers.'
            )
        return _named(in_order_of(counts.obs.index, answer, "the clusterer's labels"))

    order = np.empty(len(counts.obs), dtype=int)
    shuffled = np.lexsort([stream(seed, "shuffle").random(len(order)), counts.batches])
    order[np.argsort(counts.batches, kind="stable")] = shuffled
    moved = labels_of(half[order]).codes
    labels = labels_of(half)
    stayed = adjusted_rand_score(moved, labels.codes)
    if stayed > max(ALIKE, adjusted_rand_score(moved, labels.codes[order])):
        raise FlowcarveError(f"The clusterer ignores the counts that it is given. {STORED_LABELS}")
    return labels


def _named(labels: Any) -> pd.Categorical:
    """Return the labels as text, in their own order."""
    categorical = pd.Categorical(labels).remove_unused_categories()
    if len(categorical.categories) > MOST_CLUSTERS:
        raise FlowcarveError(
            f"There are {len(categorical.categories):,} clusters; the limit is {MOST_CLUSTERS}. "
            "Lower the resolution."
        )
    return categorical.rename_categories(str).as_unordered()


def comparisons(names: list[str], groups: Any, reference: Any) -> list[Comparison]:
    """Return the comparisons that scanpy's `groups` and `reference` stand for."""

    def place(name: Any) -> int:
        if str(name) not in names:
            raise FlowcarveError(
                f"There is no cluster {name!r}. The clusters are: {', '.join(names)}."
            )
        return names.index(str(name))

    if isinstance(groups, str | int):
        groups = names if groups == "all" else [groups]
    other = None if reference == "rest" else place(reference)
    places = dict.fromkeys(map(place, groups))
    return [(cluster, other) for cluster in places if cluster != other and len(names) > 1]


def answer(
    counts: CellCounts, clustering: SplitClustering, pairs: Sequence[Comparison], level: float
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return a table of genes by comparisons for each statistic, and any notes.

    The statistics have scanpy's names. Fold changes are in base 2, and are relative to that of the
    typical gene.
    """
    labels = clustering.labels.codes.astype(int)
    names = [clustering.labels.categories[cluster] for cluster, _ in pairs]
    ratios = RateRatios.of(clustering.tested, labels, counts.batches, pairs)
    centres = ratios.centres
    scores, p_values = ratios.test(centres)
    low, high = ratios.intervals(level)
    has_counts = ratios.first + ratios.second > 0
    adjusted = np.ones_like(p_values)
    for k, is_tested in enumerate(has_counts):
        adjusted[k, is_tested] = stats.false_discovery_control(p_values[k, is_tested])
    shares = _expressing_shares(counts.matrix, labels, pairs)
    statistics = {
        "scores": scores,
        "logfoldchanges": has_counts * ratios.log_ratios_from(centres) / np.log(2),
        "ci_low": (low - centres) / np.log(2),
        "ci_high": (high - centres) / np.log(2),
        "pvals": p_values,
        "pvals_adj": adjusted,
        "pts": shares[0],
        "pts_rest": shares[1],
    }
    tables = {
        key: pd.DataFrame(rows.T, counts.var.index, names) for key, rows in statistics.items()
    }
    few = [name for name, cells in zip(names, ratios.cells[:, 0], strict=True) if cells < FEW_CELLS]
    note = (
        f"Clusters {', '.join(few)} have under {FEW_CELLS} cells that share a batch with the cells "
        "that they are compared with, so their tests say little."
    )
    return tables, [note] if few else []


def _expressing_shares(
    counts: sparse.csr_matrix, labels: Ints, pairs: Sequence[Comparison]
) -> list[np.ndarray]:
    """Return the share of cells that have any count of each gene, on each side of each pair."""
    sizes = np.bincount(labels)
    rows = np.arange(len(labels))
    expressing = column_moments(counts, rows, labels, len(sizes), np.ones(len(rows)))[3]
    return [
        side @ expressing / (side @ sizes)[:, None] for side in RateRatios.sides(pairs, len(sizes))
    ]


def agreement(labels: pd.Categorical, earlier: pd.Series) -> tuple[pd.DataFrame, float]:
    """Return each cluster's commonest earlier label, and the adjusted Rand index of the two."""
    is_known = earlier.notna().to_numpy()
    if not is_known.any():
        raise FlowcarveError(f"The column {earlier.name!r} has no labels to compare with.")
    known = earlier[is_known].astype(str).to_numpy()
    cells = pd.crosstab(labels[is_known], known).reindex(labels.categories, fill_value=0)
    shares = cells.max(axis=1) / cells.sum(axis=1).clip(lower=1)
    table = pd.DataFrame({"label": cells.idxmax(axis=1).where(shares > 0, ""), "share": shares})
    return table.rename_axis(None), float(adjusted_rand_score(labels.codes[is_known], known))
