"""The forest plot: selective intervals beside naive ones."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.analysis.findings import Findings
from flowcarve.io.figures import BLUE, GREY, RED, footnote, styled
from flowcarve.io.text_tables import p_text

WIDEST = 4  # naive lengths beyond which an interval is cut off, with an arrow


def findings_plot(findings: Findings) -> Figure:
    return forest(findings.table, findings.details.level, "Selected terms")


@styled
def forest(table: pd.DataFrame, level: float, title: str, note: str = "") -> Figure:
    """Terms whose standard errors differ more than 20-fold are drawn in units of their own."""
    figure = Figure(
        (7, 1.9 + 0.42 * max(len(table), 1) if len(table) < 40 else 8 + 0.25 * len(table))
    )
    axes = figure.subplots()
    axes.set_title(title, parse_math=False, loc="left")
    if table.empty:
        axes.text(0.5, 0.5, "Nothing was selected", ha="center")
        axes.set_axis_off()
        return figure
    length = (table.naive_ci_high - table.naive_ci_low).to_numpy()
    mixed = length.max() > 20 * length.min()
    unit = length / 2 if mixed else np.ones(len(table))
    ends = table[["ci_low", "ci_high", "naive_ci_low", "naive_ci_high"]].to_numpy() / unit[:, None]
    estimate, rows, reach = (
        table.estimate.to_numpy() / unit,
        np.arange(len(table)),
        WIDEST * (length / unit).max(),
    )
    limits = (
        min(0, max(ends.min(), estimate.min() - reach)),
        max(0, min(ends.max(), estimate.max() + reach)),
    )
    _intervals(axes, rows - 0.14, estimate, ends[:, :2], limits, BLUE, "o", "Selective")
    _intervals(axes, rows + 0.14, estimate, ends[:, 2:], limits, RED, "X", "Naive")
    axes.axvline(0, color=GREY, lw=0.8, ls="--", zorder=0)
    flagged = (table.status != "ok").to_numpy()
    names = [
        (t if len(t) <= 32 else f"{t[:31]}…") + (" †" if bad else "")
        for t, bad in zip(table.term, flagged, strict=True)
    ]
    axes.set_yticks(rows, names, parse_math=False)
    axes.set_ylim(len(table) - 0.5, -0.5)
    scale = ", in half-lengths of its naive interval" if mixed else ""
    axes.set_xlabel(f"Coefficient{scale}, with {100 * level:g}% intervals")
    for column, offset, colour in (("p_value", -0.16, BLUE), ("naive_p_value", 0.16, RED)):
        for row, p in zip(rows, table[column], strict=True):
            axes.text(
                1.02,
                row + offset,
                f"p {p_text(p, '= ')}",
                color=colour,
                va="center",
                size=8,
                transform=axes.get_yaxis_transform(),
            )
    figure.legend(loc="outside upper right", ncols=2)
    warning = "† A diagnostic failed: see the table's warning. " if flagged.any() else ""
    if warning or note:
        footnote(figure, textwrap.fill(warning + note, 115), RED if warning else GREY)
    return figure


def _intervals(
    axes: Axes,
    rows: np.ndarray,
    estimate: np.ndarray,
    ends: np.ndarray,
    limits: tuple[float, float],
    colour: str,
    marker: str,
    label: str,
) -> None:
    shown = ends.clip(*limits)
    axes.hlines(rows, shown[:, 0], shown[:, 1], colour, lw=1.6)
    axes.plot(estimate, rows, marker, color=colour, ms=5, label=label)
    for side, arrow in enumerate("<>"):
        cut = shown[:, side] != ends[:, side]
        axes.plot(shown[cut, side], rows[cut], arrow, color=colour, ms=5)
