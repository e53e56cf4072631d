"""Figures 1 and 4, each of which shows one learnt law.

Each is drawn from the single row that its study gives: `spline_example` or `lasso_example`.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from flowcarve.report.figures import BLUE, GREY, ORANGE, RED, footnote, styled

# Each row of panels has the key of its draws, a colour, the stage's name and the x axis's symbol.
HISTOGRAMS = [
    ("before", RED, "selection", r"$\hat\beta_j/\sigma_j$"),
    ("after", BLUE, "pullback", r"$\hat\tau^{-1}(\hat\beta)_j$"),
]


@styled
def pullback_histograms(row: dict[str, Any]) -> Figure:
    """Return Figure 1: histograms of the coefficients, before and after the flow maps them."""
    draws, columns = row["before"].shape
    figure = Figure((10, 4.1))
    grid = figure.subplots(2, columns, sharex=True, sharey=True)
    z = np.linspace(-4.5, 4.5, 200)
    bins = np.linspace(-4.5, 4.5, 46).tolist()
    for panels, (name, colour, stage, symbol) in zip(grid, HISTOGRAMS, strict=True):
        for j, axes in enumerate(panels):
            axes.hist(row[name][:, j], bins, density=True, color=colour, alpha=0.65)
            axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "--", color="black", lw=1)
            axes.set_xlabel(symbol.replace("j", str(j + 1)))
        panels[0].set_ylabel(f"Density after {stage}")
    figure.suptitle(
        "Spline coefficients under the global null, given that cross-validation chose 5 knots"
    )
    note = (
        f"Dashed: N(0, 1). On these {draws:,} fresh draws, a 5% chi-squared test rejects "
        f"{row['naive_rejection_rate']:.1%} before the pullback and {row['rejection_rate']:.1%} "
        "after it."
    )
    return footnote(figure, note)


@styled
def lasso_factors(row: dict[str, Any]) -> Figure:
    """Return Figure 4: the two factors of the lasso's selective density, and their product."""
    figure = Figure((10, 3.4))
    panels = figure.subplots(1, 3, sharex=True)
    first, second, third = panels
    t = row["t"]
    plain = row["unadjusted_p_value"]
    adjusted = row["adjusted_p_value"]
    first.plot(t, row["before"], "--", color=RED, label="Before selection")
    first.plot(t, row["given_penalty"], color=BLUE, label=r"Given $\hat\lambda$ (learnt)")
    first.set(title=r"(I) Density given $\hat\lambda$", ylabel="Density")
    second.plot(t, row["chance"], color=ORANGE)
    second.set(title="(II) Lasso selection probability", ylabel="Probability")
    third.plot(t, row["unadjusted"], "--", color=ORANGE, label=f"SOV, p = {plain:.3f}")
    third.plot(t, row["adjusted"], color=BLUE, label=f"Adj-SOV, p = {adjusted:.3f}")
    third.set(title=r"(I) $\times$ (II), normalised", ylabel="Density")
    for axes in panels:
        axes.axvline(row["estimate"], color=GREY, ls=":")
        axes.set_xlabel(f"Least-squares coefficient of {row['term']}")
    for axes in (first, third):
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.legend(loc="upper left" if row["estimate"] > 0 else "upper right")
    note = (
        "Densities when the coefficient is 0, as it truly is. Dotted: the observed value. The data "
        "set is the first in which unadjusted SOV rejects at 5% for the first selected term."
    )
    return footnote(figure, note)
