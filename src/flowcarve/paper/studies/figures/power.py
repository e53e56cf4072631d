"""The figure of power: the default method beside an even split of the data.

Its three panels show the share of real effects found, the intervals' length and their coverage.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from flowcarve.paper.studies.coverage import LEVEL
from flowcarve.paper.studies.grid import SETTING
from flowcarve.report.figures import BLUE, GREY, ORANGE, RED, footnote, styled

# Each variant's label, colour and marker.
LOOKS = {
    "default": ("Default", BLUE, "o"),
    "split": ("Even split", RED, "X"),
    "split_with_sigma": ("Even split, told the true sigma", ORANGE, "P"),
    "complete_rows": ("Complete rows only", GREY, "s"),
}
LONGEST = 10.0  # a greater ratio of lengths is drawn at this value


@styled
def power_figure(table: pd.DataFrame) -> Figure:
    """Return the figure, with a row for each of the grid's settings in which power is measured."""
    table = table[table.found.notna()]
    names = table[SETTING].drop(columns="signal").astype(str).agg(", ".join, axis=1)
    places, labels = pd.factorize(names.str.replace("_", " ") if len(table) else np.empty(0))
    figure = Figure((10, 2.2 + 0.45 * len(labels)))
    found, length, coverage = figure.subplots(1, 3, sharey=True, width_ratios=[3, 3, 2])
    for k, (variant, (label, colour, marker)) in enumerate(LOOKS.items()):
        is_variant = table.variant == variant
        cells = table[is_variant]
        y = places[is_variant] + (min(k, 2) - 1) / 4  # no setting has both of the last two
        found.plot(cells.found, y, marker, color=colour, ms=5, label=label)
        length.hlines(y, cells.length_ratio, cells.length_95.clip(upper=LONGEST), colour, lw=1)
        length.plot(cells.length_ratio.clip(upper=LONGEST), y, marker, color=colour, ms=5)
        coverage.plot(cells.coverage, y, marker, color=colour, ms=5)
    band = 3 * np.nan_to_num(table.std_error.median())
    coverage.axvspan(LEVEL - band, min(LEVEL + band, 1), color="#E4E4E4", lw=0)
    coverage.axvline(LEVEL, color=GREY, lw=0.8, zorder=1)
    coverage.set(xlabel="Coverage,\nwith 3 standard errors")
    found.set(xlabel="Share of real effects found", xlim=(0, 1.02))
    length.set(xscale="log", xlim=(0.8, 1.1 * LONGEST))
    length.set_xlabel("Length over naive:\nmedian to 95th percentile")
    length.set_xticks([1, 1.5, 2, 4, LONGEST], ["1", "1.5", "2", "4", "10+"])
    length.xaxis.set_minor_formatter(NullFormatter())
    for axes in (found, coverage):
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    for axes in (found, length, coverage):
        for edge in range(1, len(labels)):
            axes.axhline(edge - 0.5, color=GREY, lw=0.5)
    found.set_yticks(range(len(labels)), labels, fontsize=8)
    found.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    figure.legend(*found.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return footnote(
        figure,
        "Simulated data. An effect is found if it is selected and has p < 0.05. Each method is "
        "scored for its own target.",
    )
