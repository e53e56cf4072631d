"""The accuracy benchmark's figure: each method's error against the samples and time it took."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flowcarve.paper.studies.figures.looks import ALONE, CORRECTED, NAIVE, WIDTH
from flowcarve.report.figures import GREY, styled, with_caption

# Each series has a label, the methods that are its points, a colour and a Matplotlib format.
SERIES = [
    (ALONE.label, ["study_alone", "default_alone"], ALONE.colour, f"{ALONE.marker}-"),
    (CORRECTED.label, ["study", "default"], CORRECTED.colour, f"{CORRECTED.marker}-"),
    ("No flow, same calls", ["study_probes", "default_probes"], GREY, "d-"),
    ("No flow, as infer does", ["auto"], "black", "*"),
    ("The paper's recipe and reading", ["paper"], ALONE.colour, "D"),
]
COSTS = {"samples": "Samples", "seconds": "Seconds"}
NOTE = (
    "Against exact inference, at the true theta. Bars: 2 standard errors. Errors under 0.0001 are "
    "drawn at 0.0001. A line joins the studies' recipe, on the left, to the default one."
)


@styled
def accuracy_figure(summary: pd.DataFrame) -> Figure:
    """Return the figure, which has a column for each scenario and a row for each kind of cost."""
    pooled = summary[(summary.nu2 == "all") & (summary.scenario != "all")]
    figure = Figure((WIDTH, 4.4))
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
                if shown.empty:
                    continue
                points = np.array([shown[cost], shown.pivot_error.clip(1e-4), bars[shown.index]])
                axes.errorbar(*points, fmt=style, color=colour, ms=4, lw=1, label=label)
            axes.axhline(value.pivot_error["naive"], color=NAIVE.colour, ls=":", label=NAIVE.label)
            axes.set(xscale="log", yscale="log", xlabel=name, ylim=(7e-5, 1))
            axes.tick_params(which="minor", labelbottom=False)
        column[0].set(xlim=(1e3, 9e4))
        column[0].set_title(str(scenario).capitalize())
    for axes in grid[:, 0]:
        axes.set_ylabel("Error of the pivot")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return with_caption(figure, NOTE)
