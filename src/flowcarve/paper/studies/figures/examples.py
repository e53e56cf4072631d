"""Figures 1 and 4, each of which shows one learnt law.

Each is drawn from the single row that its study gives: `spline_example` or `lasso_example`.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flowcarve.paper.studies.figures.looks import ALONE, CORRECTED, METHODS, WIDTH
from flowcarve.paper.studies.summary import ALPHA
from flowcarve.report.figures import GREY, RED, styled, with_caption

# Each row of panels has the key of its draws, a colour, its label and the x axis's symbol.
HISTOGRAMS = [
    ("before", GREY, "After selection", r"$\hat\beta_j/\sigma_j$"),
    ("after", ALONE.colour, "Pulled back", r"$\hat\tau^{-1}(\hat\beta)_j$"),
]


@styled
def pullback_histograms(row: dict[str, Any]) -> Figure:
    """Return Figure 1: histograms of the coefficients, before and after the flow maps them."""
    draws, columns = row["before"].shape
    figure = Figure((WIDTH, 3.3))
    grid = figure.subplots(2, columns, sharex=True, sharey=True)
    z = np.linspace(-4.5, 4.5, 200)
    bins = np.linspace(-4.5, 4.5, 37).tolist()
    for panels, (name, colour, label, symbol) in zip(grid, HISTOGRAMS, strict=True):
        for j, axes in enumerate(panels):
            axes.hist(row[name][:, j], bins, density=True, color=colour, alpha=0.55)
            axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "--", color=RED, lw=1.1)
            axes.set(xlabel=symbol.replace("j", str(j + 1)), xticks=[-3, 0, 3])
        panels[0].set_ylabel(label)
    figure.suptitle("Spline coefficients under the global null, given that 5 knots were chosen")
    caption = (
        f"Densities of {draws:,} fresh draws. Red, dashed: N(0, 1). A 5% chi-squared test rejects "
        f"{row['naive_rejection_rate']:.1%} of them before the pullback, and "
        f"{row['rejection_rate']:.1%} after it. The flow has {row['flow_recipe']}."
    )
    return with_caption(figure, caption)


@styled
def lasso_factors(row: dict[str, Any], study: pd.DataFrame) -> Figure:
    """Return Figure 4: the two factors of the lasso's selective density, and their product.

    `study` holds the rows of all the replicates of the lasso study.
    """
    figure = Figure((WIDTH, 2.7))
    panels = figure.subplots(1, 3, sharex=True)
    first, second, third = panels
    t = row["t"]
    unadjusted = METHODS["sov"].colour
    first.plot(t, row["before"], "--", color=unadjusted, label="Before selection")
    first.plot(t, row["given_penalty"], color=CORRECTED.colour, label=r"Given $\hat\lambda$")
    first.set(title=r"(I) Density given $\hat\lambda$", ylabel="Density")
    second.plot(t, row["chance"], color=GREY)
    second.set(title="(II) Selection probability", ylabel="Probability")
    label = f"SOV, p = {row['unadjusted_p_value']:.3f}"
    third.plot(t, row["unadjusted"], "--", color=unadjusted, label=label)
    label = f"Adj-SOV, p = {row['adjusted_p_value']:.3f}"
    third.plot(t, row["adjusted"], color=CORRECTED.colour, label=label)
    third.set(title=r"(I) $\times$ (II), normalised", ylabel="Density")
    for axes in panels:
        axes.set_xlabel(r"$\hat\beta_1$")
        height = 1 if axes is second else 0.74  # the legends are above the lines
        axes.axvline(row["estimate"], 0, height, color=RED, lw=1)
    for axes in (first, third):
        axes.set_ylim(0, 1.4 * axes.get_ylim()[1])
        axes.legend(loc="upper left", fontsize=8, handlelength=1.5, borderaxespad=0.1)
    disagreeing, rejecting, selected = _count_disagreements(study, row["nu2"])
    caption = (
        "Densities when the coefficient is 0, as it truly is. Red: the observed value. This data "
        "set was picked as the first in which SOV rejects at 5% for the first selected term, and "
        f"Adj-SOV does not. In the lasso study that happens in {disagreeing} of the {selected} "
        f"data sets that select anything; SOV rejects in {rejecting}. The density (I) is from a "
        f"flow with {row['flow_recipe']}, corrected by the selector."
    )
    return with_caption(figure, caption)


def _count_disagreements(study: pd.DataFrame, nu2: float) -> tuple[int, int, int]:
    """Return the counts of replicates in which only SOV rejects, in which it does, and of all.

    Each test is of the first selected term.
    """
    first_terms = study[study.nu2 == nu2].drop_duplicates(["replicate", "method"])
    p_values = first_terms.pivot(index="replicate", columns="method", values="p_value")
    p_values = p_values.reindex(columns=["sov", "adj_sov"])
    rejects = p_values.sov < ALPHA
    return int((rejects & (p_values.adj_sov >= ALPHA)).sum()), int(rejects.sum()), len(p_values)
