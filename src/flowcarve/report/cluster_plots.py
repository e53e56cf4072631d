"""The plots and the page of the tests between clusters."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.analysis.findings import ClusterDetails, ClusterFindings, strongest
from flowcarve.report import cluster_summary as summary
from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, RED, shortened, styled, with_caption
from flowcarve.report.forest import Scale, forest
from flowcarve.report.page import encoded, filled
from flowcarve.report.text_tables import p_text

COLOURS = [
    BLUE,
    ORANGE,
    GREEN,
    "#CC79A7",
    "#56B4E9",
    RED,
    *map(colormaps["tab20b"], range(0, 20, 2)),
]
MOST_PAIRS = 21  # in the plot
SHOWN = 20  # features of a pair
SMALLEST = 1e-10  # p-value that is drawn


@styled
def clusters_plot(result: ClusterFindings) -> Figure:
    figure = Figure((9, 4.2))
    clusters, tests = figure.subplots(1, 2, width_ratios=[3, 2])
    if result.coordinates is None:
        _sizes(clusters, result)
    else:
        _scatter(clusters, result, result.coordinates)
    _pairs(tests, result.pairs)
    note = summary.caption(result.details)
    return with_caption(figure, note) if note else figure


def _sizes(axes: Axes, result: ClusterFindings) -> None:
    sizes, places = result.labels.value_counts(sort=False), np.arange(len(result.names))
    axes.bar_label(axes.barh(places, sizes, color=COLOURS), padding=3)
    axes.set_yticks(places, [shortened(str(name), 14) for name in sizes.index], parse_math=False)
    axes.invert_yaxis()
    axes.set(xlabel="Rows", title="The clusters' sizes (a saved result holds no rows)")


def _scatter(scatter: Axes, result: ClusterFindings, points: Any) -> None:
    codes = result.labels.cat.codes.to_numpy()
    x, y = points.T
    size = float(np.clip(4_000 / len(codes), 3, 18))
    scatter.scatter(x[codes < 0], y[codes < 0], s=size, color="lightgrey", linewidths=0)
    for k, name in enumerate(result.names):
        own = codes == k
        scatter.scatter(
            x[own], y[own], s=size, color=COLOURS[k % len(COLOURS)], alpha=0.8, linewidths=0
        )
        box = {
            "boxstyle": "round,pad=0.2",
            "fc": "white",
            "ec": COLOURS[k % len(COLOURS)],
            "alpha": 0.85,
        }
        text = shortened(str(name), 14)
        scatter.annotate(
            text,
            (np.median(x[own]), np.median(y[own])),
            (5, 5),
            textcoords="offset points",
            bbox=box,
            parse_math=False,
        )
    scatter.set_xlabel(shortened(result.axes[0], 50), parse_math=False)
    scatter.set_ylabel(shortened(result.axes[1], 50), parse_math=False)
    scatter.set_title("The clusters")


def _pairs(axes: Axes, pairs: pd.DataFrame) -> None:
    if pairs.empty:
        axes.set_axis_off()
        return
    is_cut = len(pairs) > MOST_PAIRS
    pairs = pairs.nlargest(MOST_PAIRS, "p_value") if is_cut else pairs
    y = np.arange(len(pairs))
    selective, naive = (pairs[name].clip(SMALLEST) for name in ("p_value", "naive_p_value"))
    axes.hlines(y, naive, selective, color="lightgrey", lw=1, zorder=0)
    axes.scatter(naive, y, s=55, color="white", edgecolors=RED, label="Naive")
    axes.scatter(selective, y, s=22, color=BLUE, label="Selective")
    axes.axvline(0.05, color=GREY, ls=":", lw=1)
    names = [
        f"{shortened(str(row.a), 12)} and {shortened(str(row.b), 12)}" + " †" * (row.status != "ok")
        for row in pairs.itertuples()
    ]
    axes.set_yticks(y, names, parse_math=False)
    axes.secondary_yaxis("right").set_yticks(y, list(map(p_text, pairs.p_value)), color=BLUE)
    axes.set(xscale="log", xlim=(SMALLEST / 5, 3), ylim=(len(y) - 0.5, -1.3))
    axes.set_xticks([SMALLEST, 1e-7, 1e-4, 0.05, 1], ["≤1e-10", "1e-7", "1e-4", "0.05", "1"])
    axes.set_xlabel(
        "p-value" + " (†: see the table's warning)" * bool((pairs.status != "ok").any())
    )
    axes.set_title(f"The {MOST_PAIRS} least distinct pairs" if is_cut else "Does each pair differ?")
    axes.legend(loc="upper left", ncols=2, borderaxespad=0, handletextpad=0.1, columnspacing=0.8)


def features_plot(pair: tuple[Any, Any], features: pd.DataFrame, details: ClusterDetails) -> Figure:
    tested = features.dropna(subset=["p_value", "naive_ci_low"])
    title = f"Cluster {shortened(str(pair[0]), 30)} less cluster {shortened(str(pair[1]), 30)}"
    note = f"The {SHOWN} smallest p-values of {len(tested):,}; the intervals ignore that choice."
    note = f"{note * (len(tested) > SHOWN)} {summary.caption(details)}".strip()
    return forest(strongest(tested, SHOWN), details.level, title, note, Scale("difference"))


def render(result: ClusterFindings) -> str:
    details = result.details
    asked = [
        (
            summary.features_heading(pair, features),
            summary.features_table(features, SHOWN),
            encoded(features_plot(pair, features, details), 110),
        )
        for pair, features in result.features.items()
    ]
    return filled(
        "clusters.html",
        heading=summary.heading(result),
        paragraph=summary.ONE_CLUSTER if result.pairs.empty else summary.PARAGRAPH,
        warnings=summary.warnings(result),
        pairs=summary.pairs_table(result.pairs),
        picture=encoded(clusters_plot(result), 130),
        asked=asked,
        facts=summary.facts(details),
        methods=summary.methods(details) if len(result.pairs) else "",
        details=details,
    )
