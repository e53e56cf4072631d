"""The plots and the HTML page of the tests between clusters.

The main figure shows the clusters beside the p-values of each pair of them. A forest plot shows how
the features differ between the two clusters of one pair.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.analysis.findings import ClusterDetails, ClusterFindings, strongest
from flowcarve.core.number_text import p_text
from flowcarve.report import cluster_summary as summary
from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, RED, shortened, styled, with_caption
from flowcarve.report.forest import Scale, forest
from flowcarve.report.page import encoded, filled

# The clusters take these colours in turn.
COLOURS = [
    BLUE,
    ORANGE,
    GREEN,
    "#CC79A7",
    "#56B4E9",
    RED,
    *map(colormaps["tab20b"], range(0, 20, 2)),
]
MOST_PAIRS = 21  # the most pairs whose p-values are drawn
SHOWN = 20  # the most features that are shown for one pair
SMALLEST = 1e-10  # a smaller p-value is drawn at this value


@styled
def clusters_plot(findings: ClusterFindings) -> Figure:
    """Return a figure of the clusters, beside the naive and selective p-values of each pair.

    A result that was loaded from a file has no coordinates, so it shows the clusters' sizes.
    """
    figure = Figure((9, 4.2))
    cluster_axes, test_axes = figure.subplots(1, 2, width_ratios=[3, 2])
    if findings.coordinates is None:
        _draw_sizes(cluster_axes, findings)
    else:
        _draw_points(cluster_axes, findings, findings.coordinates)
    _draw_p_values(test_axes, findings.pairs)
    note = summary.caption(findings.details)
    return with_caption(figure, note) if note else figure


def _draw_sizes(axes: Axes, findings: ClusterFindings) -> None:
    """Draw a bar for the number of rows in each cluster."""
    sizes = findings.labels.value_counts(sort=False)
    places = np.arange(len(findings.names))
    bars = axes.barh(places, sizes, color=COLOURS)
    axes.bar_label(bars, padding=3)
    axes.set_yticks(places, [shortened(str(name), 14) for name in sizes.index], parse_math=False)
    axes.invert_yaxis()
    axes.set(xlabel="Rows", title="The clusters' sizes (a saved result holds no rows)")


def _draw_points(axes: Axes, findings: ClusterFindings, points: Any) -> None:
    """Draw each row in its cluster's colour, and label each cluster at its median."""
    codes = findings.labels.cat.codes.to_numpy()
    x, y = points.T
    # The markers shrink as the rows grow in number.
    size = float(np.clip(4_000 / len(codes), 3, 18))
    in_no_cluster = codes < 0
    axes.scatter(x[in_no_cluster], y[in_no_cluster], s=size, color="lightgrey", linewidths=0)
    for k, name in enumerate(findings.names):
        in_cluster = codes == k
        colour = COLOURS[k % len(COLOURS)]
        axes.scatter(x[in_cluster], y[in_cluster], s=size, color=colour, alpha=0.8, linewidths=0)
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour, "alpha": 0.85}
        axes.annotate(
            shortened(str(name), 14),
            (np.median(x[in_cluster]), np.median(y[in_cluster])),
            (5, 5),
            textcoords="offset points",
            bbox=box,
            parse_math=False,
        )
    axes.set_xlabel(shortened(findings.axes[0], 50), parse_math=False)
    axes.set_ylabel(shortened(findings.axes[1], 50), parse_math=False)
    axes.set_title("The clusters")


def _draw_p_values(axes: Axes, pairs: pd.DataFrame) -> None:
    """Draw each pair's naive and selective p-values, joined by a line, on a log scale.

    `pairs` has a row for each pair, whose clusters are named in the columns `a` and `b`.
    """
    if pairs.empty:
        axes.set_axis_off()
        return
    is_cut = len(pairs) > MOST_PAIRS
    if is_cut:
        pairs = pairs.nlargest(MOST_PAIRS, "p_value")
    y = np.arange(len(pairs))
    selective = pairs["p_value"].clip(SMALLEST)
    naive = pairs["naive_p_value"].clip(SMALLEST)
    axes.hlines(y, naive, selective, color="lightgrey", lw=1, zorder=0)
    axes.scatter(naive, y, s=55, color="white", edgecolors=RED, label="Naive")
    axes.scatter(selective, y, s=22, color=BLUE, label="Selective")
    axes.axvline(0.05, color=GREY, ls=":", lw=1)

    axes.set_yticks(y, [_pair_label(row) for row in pairs.itertuples()], parse_math=False)
    axes.secondary_yaxis("right").set_yticks(y, list(map(p_text, pairs.p_value)), color=BLUE)
    axes.set(xscale="log", xlim=(SMALLEST / 5, 3), ylim=(len(y) - 0.5, -1.3))
    axes.set_xticks([SMALLEST, 1e-7, 1e-4, 0.05, 1], ["≤1e-10", "1e-7", "1e-4", "0.05", "1"])
    x_label = "p-value"
    if (pairs.status != "ok").any():
        x_label += " (†: see the table's warning)"
    axes.set_xlabel(x_label)
    axes.set_title(f"The {MOST_PAIRS} least distinct pairs" if is_cut else "Does each pair differ?")
    axes.legend(loc="upper left", ncols=2, borderaxespad=0, handletextpad=0.1, columnspacing=0.8)


def _pair_label(row: Any) -> str:
    """Return the names of a pair's two clusters, with a dagger if its test is flagged."""
    label = f"{shortened(str(row.a), 12)} and {shortened(str(row.b), 12)}"
    return label if row.status == "ok" else f"{label} †"


def features_plot(pair: tuple[Any, Any], features: pd.DataFrame, details: ClusterDetails) -> Figure:
    """Return a forest plot of a pair's differences, for the features with the smallest p-values."""
    tested = features.dropna(subset=["p_value", "naive_ci_low"])
    title = f"Cluster {shortened(str(pair[0]), 30)} less cluster {shortened(str(pair[1]), 30)}"
    note = summary.caption(details)
    if len(tested) > SHOWN:
        cut = f"The {SHOWN} smallest p-values of {len(tested):,}; the intervals ignore that choice."
        note = f"{cut} {note}"
    return forest(strongest(tested, SHOWN), details.level, title, note.strip(), Scale("difference"))


def render(findings: ClusterFindings) -> str:
    """Return the tests between clusters as one self-contained HTML page."""
    details = findings.details
    # Each section is a heading, a table and a picture. `encoded` takes a figure and its dots an
    # inch, and returns a PNG image as text.
    feature_sections = [
        (
            summary.features_heading(pair, features),
            summary.features_table(features, SHOWN),
            encoded(features_plot(pair, features, details), 110),
        )
        for pair, features in findings.features.items()
    ]
    return filled(
        "clusters.html",
        heading=summary.heading(findings),
        paragraph=summary.ONE_CLUSTER if findings.pairs.empty else summary.PARAGRAPH,
        warnings=summary.warnings(findings),
        pairs=summary.pairs_table(findings.pairs),
        picture=encoded(clusters_plot(findings), 130),
        asked=feature_sections,
        facts=summary.facts(details),
        methods=summary.methods(details) if len(findings.pairs) else "",
        details=details,
    )
