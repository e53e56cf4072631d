"""Figures 5 to 8: a panel for each metric and level of randomisation, drawn from the summary."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, RED, footnote, styled

PURPLE = "#AA4499"
ALONE = ("Flow alone (the paper's method)", PURPLE, "p")
# Each method's label, colour and marker. The colours are Okabe and Ito's, with some of Paul Tol's.
# The markers repeat what the colours say.
METHODS = {
    "naive": ("Naive", RED, "X"),
    "splitting": ("Splitting", GREEN, "s"),
    "flow_alone": ALONE,
    "flow_chi2": ALONE,
    "flow": ("Flow corrected by the selector", BLUE, "o"),
    "plain_rank": ("Rank with no flow", GREY, "d"),
    "polyhedral": ("Polyhedral", ORANGE, "^"),
    "bivnormal": ("Bivnormal", ORANGE, "D"),
    "sov": ("SOV", ORANGE, "P"),
    "adj_polyhedral_alone": ("Adj-Polyhedral, flow alone", PURPLE, "^"),
    "adj_bivnormal_alone": ("Adj-Bivnormal, flow alone", PURPLE, "D"),
    "adj_sov_alone": ("Adj-SOV, flow alone", PURPLE, "P"),
    "adj_polyhedral": ("Adj-Polyhedral, corrected", BLUE, "^"),
    "adj_bivnormal": ("Adj-Bivnormal, corrected", BLUE, "D"),
    "adj_sov": ("Adj-SOV, corrected", BLUE, "P"),
}
# What the correction is in each study.
CORRECTIONS = {
    "polynomial": "Corrected: by calling the selector along each coefficient's line. At "
    "\N{GREEK SMALL LETTER NU}\N{SUPERSCRIPT TWO} = 0 that is the exact direct method, and the "
    "flow plays no part.",
    "spline": "Alone: the pullback's length against chi-squared. Corrected: its rank among draws "
    "that the selector accepted. With no flow: the rank of the statistic's own length.",
    "lasso": "Adj: adjusted for the tuning, by the flow alone (the paper's method), or by the flow "
    "corrected by calling the selector along each coefficient's line.",
    "pcr": "Corrected: intervals by calling the selector along each coefficient's line; the test "
    "by a rank among draws that it accepted, in place of chi-squared.",
}
TITLES = {
    "polynomial": "Polynomial degree chosen by ANOVA",
    "spline": "Spline knots chosen by cross-validation",
    "lasso": "Lasso with its penalty chosen by cross-validation",
    "pcr": "Logistic regression on principal components counted by cross-validation",
}
METRICS = {
    "coverage": "Coverage",
    "length": "Interval length",
    "type1_error": "Type I error",
    "power": "Power",
}
NOMINAL = {"coverage": 0.95, "type1_error": 0.05}
SPACING = {"title_fontsize": 11, "columnspacing": 1.2, "handletextpad": 0.2}  # of the legend
FEW = 500  # replicates below which a figure says that it is a quick run


@styled
def study_figure(summary: pd.DataFrame, study: str, replicates: int) -> Figure:
    """Return one study's figure. `replicates` is the number in each scenario, before selection."""
    summary = summary[summary.method.isin(METHODS)]
    metrics = [metric for metric in METRICS if metric in set(summary.metric)]
    panels = [(nu2, metric) for nu2 in sorted(set(summary.nu2)) for metric in metrics]
    figure = Figure((11, 5.2 if summary.scenario.nunique() == 1 else 4.2))
    for k, (nu2, metric) in enumerate(panels):
        # Panels of the same metric share their y axis, except for the lengths.
        shared = None
        if k >= len(metrics) and metric != "length":
            shared = figure.axes[k - len(metrics)]
        axes = figure.add_subplot(1, len(panels), k + 1, sharey=shared)
        _draw_panel(axes, summary[summary.nu2 == nu2], metric)
        axes.set_title(rf"$\nu^2 = {nu2:g}$" if summary.nu2.nunique() > 1 else "")
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for pairs in drawn for handle, label in pairs}
    shown = {label: handles[label] for label, _, _ in METHODS.values() if label in handles}
    if shown:
        style: Any = SPACING | {"title": TITLES.get(study, study), "loc": "outside upper center"}
        figure.legend(shown.values(), shown, ncols=len(shown) if len(shown) < 6 else 4, **style)
    note = (
        f"{replicates:,} replicates a scenario, before selection. Bars: 2 Monte Carlo standard "
        "errors. Dashed: the nominal level."
    )
    if "length" in metrics:
        note += "\nLengths: filled, the mean of the bounded intervals; hollow, the median of all."
    if study in CORRECTIONS:
        note += f"\n{CORRECTIONS[study]}"
    if replicates < FEW:
        return footnote(figure, f"QUICK RUN, too few replicates to judge by. {note}", RED)
    return footnote(figure, note)


def _draw_panel(axes: Axes, rows: pd.DataFrame, metric: str) -> None:
    """Draw one metric. The x axis has the scenarios, or the methods if there is one scenario."""
    shown = rows[rows.metric == metric]
    scenarios = sorted(set(shown.scenario))
    methods = [method for method in METHODS if method in set(shown.method)]
    drawn_metrics = [metric, "median_length"] if metric == "length" else [metric]
    for k, method in enumerate(methods):
        label, colour, marker = METHODS[method]
        offset = k if len(scenarios) == 1 else 0.17 * (k - (len(methods) - 1) / 2)
        for name in drawn_metrics:
            part = rows[(rows.method == method) & (rows.metric == name) & np.isfinite(rows.value)]
            x = np.array([scenarios.index(s) for s in part.scenario]) + offset
            if name != metric:  # the median length is a hollow marker, with no bar
                axes.plot(x, part.value, marker, color=colour, mfc="white", ms=5, zorder=1)
                continue
            error = 2 * part.std_error.fillna(0).to_numpy()
            # A share's bar stays within [0, 1], and a length's stays above 0.
            below = np.minimum(error, (0.9 if metric == "length" else 1) * part.value)
            above = error if metric == "length" else np.minimum(error, 1 - part.value)
            y = part.value.to_numpy()
            bars = np.array([below, above])
            axes.errorbar(x, y, bars, fmt=marker, c=colour, ms=5, lw=1.1, capsize=2, label=label)
    if len(scenarios) == 1:
        names = [METHODS[method][0] for method in methods]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    else:
        names = [name.replace("rho", "\N{GREEK SMALL LETTER RHO}") for name in scenarios]
        axes.set_xticks(range(len(names)), [name.replace("=", " = ") for name in names])
    axes.set_xlim(-0.5, max(len(names), 1) - 0.5)
    axes.set_ylabel(METRICS[metric])
    axes.grid(axis="y", lw=0.4, alpha=0.5)
    if metric in NOMINAL:
        axes.axhline(NOMINAL[metric], color=GREY, ls="--", lw=0.9, zorder=0)
    if metric == "length" and shown.value.max() > 6 * shown.value.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    elif metric == "length":
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    elif metric != "coverage":
        axes.plot([0], [0], alpha=0)  # start at 0, and leave the shared axis free to grow
