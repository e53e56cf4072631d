"""The accuracy benchmark's figure: each method's error against the samples and time it took."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flowcarve.report.figures import BLUE, GREEN, GREY, ORANGE, RED, footnote, styled

# Each series has a label, the methods that are its points, a colour and a Matplotlib format.
SERIES = [
    ("Flow and probes (study recipe, then default)", ["study", "default"], BLUE, "o-"),
    ("Flow alone", ["study_alone", "default_alone"], GREY, "s--"),
    ("Probes alone, same calls", ["study_probes", "default_probes"], GREEN, "^-"),
    ("auto", ["auto"], "black", "*"),
    ("Paper's recipe and evaluation", ["paper"], ORANGE, "D"),
]
COSTS = {"samples": "The flow's samples", "seconds": "Seconds"}
NOTE = (
    "Against exact inference, at the true theta. Bars: 2 standard errors. Errors under 0.0001 are "
    "drawn at 0.0001."
)


@styled
def accuracy_figure(summary: pd.DataFrame) -> Figure:
    """Return the figure, which has a column for each scenario and a row for each kind of cost."""
    pooled = summary[(summary.nu2 == "all") & (summary.scenario != "all")]
    figure = Figure((11.5, 5.2))
    grid = figure.subplots(2, pooled.scenario.nunique(), sharey=True, sharex="row", squeeze=False)
    for column, (scenario, rows) in zip(grid.T, pooled.groupby("scenario"), strict=True):
        value = rows.pivot(index="method", columns="metric", values="value")
        bars = 2 * rows.pivot(index="method", columns="metric", values="std_error").pivot_error
        # A method with no flow is drawn at the samples of the flow whose cost it matches.
        for name in ("study", "default"):
            if {name, f"{name}_probes"} <= set(value.index):
                value.loc[f"{name}_probes", "samples"] = value.samples[name]
        for axes, (cost, name) in zip(column, COSTS.items(), strict=True):
            for label, methods, colour, style in SERIES:
                shown = value.loc[[method for method in methods if method in value.index]]
                points = np.array([shown[cost], shown.pivot_error.clip(1e-4), bars[shown.index]])
                axes.errorbar(*points, fmt=style, color=colour, ms=4, lw=1, label=label)
            axes.axhline(value.pivot_error["naive"], color=RED, ls=":", label="Naive")
            axes.set(xscale="log", yscale="log", xlabel=name, ylim=(7e-5, 1))
            axes.tick_params(which="minor", labelbottom=False)
        column[0].set_xlim(1e3, 1e5)
        column[0].set_title(str(scenario).capitalize())
    for axes in grid[:, 0]:
        axes.set_ylabel("Mean error of the pivot")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return footnote(figure, NOTE)
