"""The calibration grid: a row for each cell, with its coverage, share flagged and length."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from flowcarve.io.figures import BLUE, GREEN, GREY, ORANGE, RED, footnote, styled
from flowcarve.studies.coverage import LEVEL, MOST_FLAGGED
from flowcarve.studies.grid import SETTING


def _with_probes_beside(table: pd.DataFrame) -> pd.DataFrame:
    """One line for each setting. If it was run both ways, the probes' columns get a suffix."""
    keys = [*SETTING, "remedy"]
    is_second = (table.method == "probes") & table.duplicated(keys, keep=False)
    return table[~is_second].merge(table[is_second], "left", keys, suffixes=("", "_probes"))


@styled
def calibration_figure(table: pd.DataFrame) -> Figure:
    """The remedies' cells are left to the figure of power, unless there are no others."""
    is_plain = (table.remedy == "none") & table.found.isna()
    table = _with_probes_beside(table[is_plain] if is_plain.any() else table)
    figure = Figure((10, 2 + 0.22 * len(table)))
    coverage, flagged, length = figure.subplots(1, 3, sharey=True, width_ratios=[3, 1, 1])
    rows = np.arange(len(table))
    band = 3 * table.std_error
    coverage.barh(rows, 2 * band, 1, LEVEL - band, color="#E4E4E4", label="3 standard errors")
    coverage.axvline(LEVEL, color=GREY, lw=0.8)
    coverage.plot(table.ok_coverage, rows, "o", color=BLUE, ms=5, label="Rows that say ok")
    if table.ok_coverage_probes.notna().any():
        hollow: dict[str, Any] = {"color": BLUE, "mfc": "none", "ms": 7, "mew": 0.7}
        coverage.plot(table.ok_coverage_probes, rows, "o", **hollow, label="The same, by probes")
        length.plot(table.length_ratio_probes, rows, "o", **hollow)
    coverage.plot(table.coverage, rows, "|", color="black", ms=8, label="All rows")
    if (joint := table.joint_coverage).notna().any():
        coverage.plot(joint, rows, "D", color=GREEN, mfc="none", ms=5, label="Joint set")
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
    group = table.family + ", " + table.selector
    for axes in (coverage, flagged, length):
        for first in rows[group != group.shift()][1:]:
            axes.axhline(first - 0.5, color=GREY, lw=0.4)
    signal = (table.signal + " signal").replace("none signal", "no signal")
    names = (group + ": " + signal + ", " + table["shape"]).str.replace("_", " ")
    coverage.set_yticks(rows, names, fontsize=8)
    coverage.set_ylim(len(table) - 0.5, -0.5)
    figure.legend(*coverage.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    least = f"at least {table.data_sets.min()} data sets that got an answer from flowcarve.infer"
    return footnote(figure, f"Simulated data. Each cell has {least}.")
