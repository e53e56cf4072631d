"""The figure of the paper's bound: each flow's excess error, against its divergence."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.studies.figures.looks import ALONE, WIDTH
from flowcarve.report.figures import GREY, styled, with_caption

TITLES = {"study": "The studies' recipe", "default": "The default recipe"}
DIVERGENCES = np.geomspace(1e-4, 1, 100)


@styled
def bounds_figure(rows: pd.DataFrame) -> Figure:
    """Return the figure, from the accuracy benchmark's rows that have a `divergence`."""
    figure = Figure((WIDTH, 3.0))
    panels = figure.subplots(1, len(TITLES), sharex=True, sharey=True)
    for axes, (recipe, title) in zip(panels, TITLES.items(), strict=True):
        points = rows[rows.method == f"{recipe}_alone"]
        label = r"The bound, $\sqrt{\mathrm{KL}/2}$"
        axes.plot(DIVERGENCES, np.sqrt(DIVERGENCES / 2), color="black", lw=1, label=label)
        axes.plot(points.divergence, points.excess_error, ".", c=ALONE.colour, ms=3, alpha=0.6)
        axes.axhline(0, color=GREY, lw=0.6, zorder=0)
        axes.set(xscale="log", xlabel="KL divergence from the exact law", title=title)
    panels[0].set_ylim(-0.06, max(0.25, 1.1 * rows.excess_error.max()))
    panels[0].set_ylabel("Type I error less 0.05")
    panels[0].legend(loc="upper left")
    above = (rows.excess_error > np.sqrt(rows.divergence / 2)).sum()
    recipes = "; ".join(
        f"{title.lower()} has {RECIPES[name].description}" for name, title in TITLES.items()
    )
    caption = (
        "A point is the 5% test of one true coefficient by one flow alone, in a data set whose "
        f"exact law is known. Of {len(rows):,} points, {above} lie above the bound, and the "
        f"largest excess is {rows.excess_error.max():.3f}. {recipes.capitalize()}."
    )
    return with_caption(figure, caption)
