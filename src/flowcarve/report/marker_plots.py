"""The dot plot of marker genes, a map of the cells, and the HTML page."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import check_whole
from flowcarve.core.number_text import interval_text, p_text
from flowcarve.report import marker_summary
from flowcarve.report.figures import GREY, shortened, styled, with_caption
from flowcarve.report.marker_summary import DONORS, FDR, GRADIENTS, MarkerFindings
from flowcarve.report.page import encoded, filled

LARGEST_DOT = 150  # in square points, for a gene that every cell expresses
WIDEST_CHANGE = 4  # the log2 fold change at each end of the colours
LONGEST_NAME = 24
MOST_GENES = 150  # in a dot plot
LISTED = 10  # genes of each cluster, on the page


@styled
def dot_plot(findings: MarkerFindings, count: int) -> Figure:
    """Return a dot for each cluster and each of the `count` leading markers of any cluster."""
    check_whole("genes", count, 1, MOST_GENES)
    table = findings.table
    genes = pd.Index(findings.markers.groupby("cluster", sort=False).head(count).gene.unique())
    genes = genes[:MOST_GENES]
    clusters = pd.Index(table.cluster.unique())
    figure = Figure((max(3.2 + 0.22 * len(genes), 6), max(1.6 + 0.26 * len(clusters), 3)))
    axes = figure.subplots()
    if genes.empty:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No gene is a marker of any cluster.", ha="center")
        return with_caption(figure, " ".join(findings.notes))
    shown = table[table.gene.isin(genes)]
    dots = axes.scatter(
        genes.get_indexer(shown.gene),
        clusters.get_indexer(shown.cluster),
        LARGEST_DOT * shown.share_expressing,
        shown.log2_fold_change,
        cmap="RdBu_r",
        vmin=-WIDEST_CHANGE,
        vmax=WIDEST_CHANGE,
        edgecolors=np.where(shown.index.isin(findings.markers.index), "black", "none").tolist(),
        linewidths=0.7,
    )
    names = [shortened(_cluster_name(findings, name), LONGEST_NAME) for name in clusters]
    gene_names = [shortened(gene, LONGEST_NAME) for gene in genes]
    axes.set_xticks(range(len(genes)), gene_names, rotation=90, parse_math=False)
    axes.set_yticks(range(len(clusters)), names, parse_math=False)
    axes.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(clusters) - 0.3, -0.7), ylabel="Cluster")
    figure.colorbar(dots, label="Log2 fold change", extend="both", pad=0.01, aspect=15)
    for share in (0.25, 0.5, 1.0):
        axes.scatter([], [], LARGEST_DOT * share, GREY, label=f"{share:.0%}")
    figure.legend(title="Cells that\nexpress it", loc="outside right upper", labelspacing=1)
    caption = (
        f"Each cluster is compared with {findings.against}, by count splitting. A ringed dot is a "
        f"marker at a false discovery rate of {FDR:.0%}."
    )
    return with_caption(figure, " ".join([caption, *findings.notes]))


@styled
def embedding_plot(findings: MarkerFindings, coordinates: Floats) -> Figure:
    """Return a map of the cells at these UMAP coordinates, with each cluster's name on it."""
    figure = Figure((6, 5.5))
    axes = figure.subplots()
    labels = findings.labels
    colours = colormaps["tab10" if labels.nunique() <= 10 else "tab20"]
    size = float(np.clip(15_000 / len(labels), 0.5, 20))
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for k, cluster in enumerate(labels.cat.categories):
        x, y = coordinates[np.asarray(labels == cluster), :2].T
        axes.scatter(x, y, size, color=colours(k % colours.N), lw=0, rasterized=True)
        name = shortened(_cluster_name(findings, cluster), LONGEST_NAME)
        middle = float(np.median(x)), float(np.median(y))
        axes.text(*middle, name, ha="center", parse_math=False, path_effects=outline, zorder=5)
    axes.set(xlabel="UMAP 1", ylabel="UMAP 2", xticks=[], yticks=[])
    caption = "The map is of the whole counts, and the clusters were found in half of each count."
    return with_caption(figure, " ".join([caption, *findings.notes]))


def _cluster_name(findings: MarkerFindings, cluster: str) -> str:
    """Return a cluster's name, with its commonest earlier label if it has one."""
    label = "" if findings.agreement is None else findings.agreement.label[cluster]
    return f"{cluster}: {label}" if label else cluster


def render(findings: MarkerFindings) -> str:
    """Return the HTML of the page."""
    is_tested = not findings.table.empty
    leading = findings.markers.groupby("cluster", sort=False).head(LISTED)
    level = findings.params["level"]
    return filled(
        "markers.html",
        heading=marker_summary.heading(findings),
        paragraph=f"{GRADIENTS} {DONORS}",
        warnings=[note for note in findings.notes if note != DONORS],
        facts=marker_summary.facts(findings),
        methods=marker_summary.methods(findings) if is_tested else "",
        details=findings.params,
        clusters=marker_summary.clusters_table(findings),
        picture=encoded(dot_plot(findings, 4), 130),
        genes={
            name: _genes_table(rows, level) for name, rows in leading.groupby("cluster", sort=False)
        },
    )


def _genes_table(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return some rows of the table as text."""
    return pd.DataFrame(
        {
            "Gene": rows.gene,
            "Log2 fold change": rows.log2_fold_change.map("{:.2f}".format),
            f"{100 * level:g}% interval": list(map(interval_text, rows.ci_low, rows.ci_high)),
            "p": rows.p_value.map(p_text),
            "False discovery rate": rows.fdr.map(p_text),
            "Cells that express it": rows.share_expressing.map("{:.0%}".format),
            "In the reference": rows.share_in_reference.map("{:.0%}".format),
        }
    )
