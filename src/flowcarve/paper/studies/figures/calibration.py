"""The calibration grid's figure: each cell's coverage, share flagged and interval length."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from flowcarve.paper.studies.coverage import LEVEL, MOST_FLAGGED
from flowcarve.report.figures import BLUE, GREY, ORANGE, RED, footnote, styled


@styled
def calibration_figure(table: pd.DataFrame) -> Figure:
    """Return the figure, with a row for each cell of the default variant.

    If the table has no such cell, all its cells are drawn.
    """
    is_default = table.variant == "default"
    if is_default.any():
        table = table[is_default]
    figure = Figure((10, 2 + 0.17 * len(table)))
    coverage, flagged, length = figure.subplots(1, 3, sharey=True, width_ratios=[3, 1, 1])
    rows = np.arange(len(table))

    band = 3 * table.std_error
    coverage.barh(rows, 2 * band, 1, LEVEL - band, color="#E4E4E4", label="3 standard errors")
    coverage.axvline(LEVEL, color=GREY, lw=0.8)
    coverage.plot(table.coverage, rows, "o", color=BLUE, ms=5, label="Selective, flagged rows too")
    coverage.plot(table.naive_coverage, rows, "X", color=RED, ms=4, label="Naive")
    coverage.set(xlabel="Coverage of 95% intervals", xlim=(None, 1.005))

    flagged.barh(rows, table.flagged, 0.6, color=ORANGE)
    flagged.axvline(MOST_FLAGGED, color=GREY, lw=0.8, ls="--")
    flagged.set(xlabel="Flagged or refused", xlim=(0, max(0.3, 1.05 * table.flagged.max())))

    length.plot(table.length_ratio, rows, "o", color=BLUE, ms=4)
    length.axvline(1, color=GREY, lw=0.8)
    ends = 0.7 * min(1, table.length_ratio.min()), 1.4 * max(10, table.length_ratio.max())
    length.set(xlabel="Median length\nover naive", xscale="log", xlim=ends)
    length.xaxis.set_major_formatter("{x:g}")
    length.xaxis.set_minor_formatter(NullFormatter())
    for axes in (coverage, flagged):
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))

    # Label the rows, and rule a line wherever the family or the selector changes.
    group = table.family + ", " + table.selector
    for axes in (coverage, flagged, length):
        for first in rows[group != group.shift()][1:]:
            axes.axhline(first - 0.5, color=GREY, lw=0.4)
    signal = (table.signal + " signal").replace("none signal", "no signal")
    names = (group + ": " + signal + ", " + table["shape"]).str.replace("_", " ")
    coverage.set_yticks(rows, names, fontsize=8)
    coverage.set_ylim(len(table) - 0.5, -0.5)
    figure.legend(*coverage.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    least = f"at least {table.data_sets.min()} data sets that got an answer"
    return footnote(figure, f"Simulated data. Each cell has {least}.")
