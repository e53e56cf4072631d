"""Figures 5 to 8, drawn from a study's summary.

They have the paper's panels: one for each metric, in a row for each variance of the randomisation.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.paper.studies.figures.looks import METHODS, WIDTH
from flowcarve.report.figures import GREY, RED, styled, with_caption

# What the correction is in each study.
CORRECTIONS = {
    "polynomial": "Corrected: by calling the selector along each coefficient's line. Without "
    "randomisation that is exact, and the flow plays no part.",
    "spline": "Alone: the pullback's length against chi-squared. Corrected: its rank among draws "
    "that the selector accepted. With no flow: the rank of the statistic's own length.",
    "lasso": "Adj: adjusted for the tuning by the flow alone. Corrected: also by calling the "
    "selector along each coefficient's line.",
    "pcr": "Corrected: intervals by calling the selector along each coefficient's line, and the "
    "test by a rank among draws that it accepted. The test's flow has fewer draws and steps.",
}
TITLES = {
    "polynomial": "Polynomial degree chosen by ANOVA",
    "spline": "Spline knots chosen by cross-validation",
    "lasso": "Lasso with its penalty chosen by cross-validation",
    "pcr": "Principal components counted by cross-validation",
}
# The paper's name for each scenario: a prefix, and a count that starts at this number.
SCENARIO_NAMES = {"polynomial": ("SR", 1), "spline": ("SR", 0), "pcr": ("Corr", 1)}
METRICS = {
    "coverage": "Coverage",
    "length": "Interval length",
    "type1_error": "Type I error",
    "power": "Power",
}
NOMINAL = {"coverage": 0.95, "type1_error": 0.05}
FEW = 500  # replicates below which a figure says that it is a quick run


@styled
def study_figure(summary: pd.DataFrame, study: str, replicates: int) -> Figure:
    """Return one study's figure. `replicates` is the number in each scenario, before selection."""
    summary = summary[summary.method.isin(METHODS)]
    metrics = [metric for metric in METRICS if metric in set(summary.metric)]
    variances = sorted(set(summary.nu2))
    figure = Figure((WIDTH, 1.1 + 1.9 * max(len(variances), 1)))
    if metrics:
        # With one scenario the methods label the y axis, so the panels of a row share that.
        by_method = summary.scenario.nunique() == 1
        heights = summary.groupby("nu2").method.nunique() + 1 if by_method else None
        grid = figure.subplots(
            len(variances),
            len(metrics),
            squeeze=False,
            sharey="row" if by_method else False,
            height_ratios=heights,
        )
        for panels, nu2 in zip(grid, variances, strict=True):
            for axes, metric in zip(panels, metrics, strict=True):
                rows = summary[summary.nu2 == nu2]
                if by_method:
                    _draw_methods(axes, rows, metric)
                else:
                    _draw_scenarios(axes, rows, metric, _scenario_labels(summary, study))
                axes.set_title(rf"$\nu^2 = {nu2:g}$" if len(variances) > 1 else "")
        if by_method:
            figure.suptitle(TITLES.get(study, study))
        else:
            _add_legend(figure, TITLES.get(study, study))
    caption = _caption(summary, study, replicates, "length" in metrics)
    if replicates < FEW:
        return with_caption(figure, f"QUICK RUN, too few replicates to judge by. {caption}", RED)
    return with_caption(figure, caption)


def _caption(summary: pd.DataFrame, study: str, replicates: int, has_lengths: bool) -> str:
    sentences = [
        f"{replicates:,} replicates a scenario, before selection.",
        "Bars: 2 Monte Carlo standard errors. Dashed: the nominal level.",
    ]
    if has_lengths:
        sentences.append(
            "Lengths: filled, the mean of the bounded ones; hollow, the median of all."
        )
    sentences.append(CORRECTIONS.get(study, ""))
    if len(summary):
        sentences.append(f"Each flow has {summary.flow_recipe.iloc[0]}.")
    return " ".join(sentences)


def _add_legend(figure: Figure, title: str) -> None:
    """Add one legend for all the panels, with the methods in the order of METHODS."""
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for pairs in drawn for handle, label in pairs}
    shown = {look.label: handles[look.label] for look in METHODS.values() if look.label in handles}
    figure.legend(
        shown.values(),
        shown,
        loc="outside upper center",
        ncols=len(shown) if len(shown) < 5 else 3,
        title=title,
        title_fontsize=11,
        columnspacing=1.0,
        handletextpad=0.1,
    )


def _scenario_labels(summary: pd.DataFrame, study: str) -> dict[str, str]:
    """Return each scenario's label: the paper's name for it, above its setting."""
    labels = {}
    for place, scenario in enumerate(sorted(set(summary.scenario))):
        label = scenario.replace("rho", "\N{GREEK SMALL LETTER RHO}").replace("=", " = ")
        if study in SCENARIO_NAMES:
            prefix, first = SCENARIO_NAMES[study]
            label = f"{prefix}-{first + place}\n{label}"
        labels[scenario] = label
    return labels


def _finite(rows: pd.DataFrame, method: str, metric: str) -> pd.DataFrame:
    """Return one method's rows of one metric, without any whose value is infinite."""
    return rows[(rows.method == method) & (rows.metric == metric) & np.isfinite(rows.value)]


def _bars(part: pd.DataFrame, metric: str) -> np.ndarray:
    """Return each bar's reach below and above its value, within the values that are possible."""
    error = 2 * part.std_error.fillna(0).to_numpy()
    if metric == "length":
        return np.array([np.minimum(error, 0.9 * part.value), error])
    return np.array([np.minimum(error, part.value), np.minimum(error, 1 - part.value)])


def _draw_scenarios(axes: Axes, rows: pd.DataFrame, metric: str, labels: dict[str, str]) -> None:
    """Draw one metric, with the scenarios along the x axis and the methods side by side."""
    shown = rows[rows.metric == metric]
    scenarios = sorted(set(shown.scenario))
    methods = [method for method in METHODS if method in set(shown.method)]
    for place, method in enumerate(methods):
        label, colour, marker = METHODS[method]
        offset = 0.16 * (place - (len(methods) - 1) / 2)
        means = _finite(rows, method, metric)
        x = means.scenario.map(scenarios.index).to_numpy(float) + offset
        bars = _bars(means, metric)
        axes.errorbar(x, means.value, bars, fmt=marker, c=colour, ms=4.5, lw=1.1, label=label)
        if metric == "length":
            medians = _finite(rows, method, "median_length")
            x = medians.scenario.map(scenarios.index).to_numpy(float) + offset
            axes.plot(x, medians.value, marker, c=colour, mfc="white", ms=4.5, zorder=1)
    axes.set_xticks(range(len(scenarios)), [labels[scenario] for scenario in scenarios])
    axes.set_xlim(-0.5, max(len(scenarios), 1) - 0.5)
    axes.set_ylabel(METRICS[metric])
    axes.grid(axis="y", lw=0.4, alpha=0.5)
    if metric in NOMINAL:
        axes.axhline(NOMINAL[metric], color=GREY, ls="--", lw=0.9, zorder=0)
    if metric != "coverage":
        axes.set_ylim(0, 1.06 * axes.get_ylim()[1])


def _draw_methods(axes: Axes, rows: pd.DataFrame, metric: str) -> None:
    """Draw one metric of a study that has one scenario, with a row for each method."""
    methods = [method for method in METHODS if method in set(rows.method)]
    for place, method in enumerate(methods):
        _, colour, marker = METHODS[method]
        means = _finite(rows, method, metric)
        bars = _bars(means, metric)
        axes.errorbar(means.value, [place] * len(means), xerr=bars, fmt=marker, c=colour, ms=4.5)
        if metric == "length":
            medians = _finite(rows, method, "median_length").value
            axes.plot(medians, [place] * len(medians), marker, c=colour, mfc="white", ms=4.5)
    axes.set_yticks(range(len(methods)), [METHODS[method].label for method in methods])
    axes.set_ylim(len(methods) - 0.5, -0.5)
    axes.set_xlabel(METRICS[metric])
    axes.grid(axis="x", lw=0.4, alpha=0.5)
    if metric in NOMINAL:
        axes.axvline(NOMINAL[metric], color=GREY, ls="--", lw=0.9, zorder=0)
    lengths = rows[rows.metric == "length"].value
    if metric == "length" and lengths.max() > 6 * lengths.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif metric == "length":
        axes.set_xlim(0, 1.06 * axes.get_xlim()[1])
