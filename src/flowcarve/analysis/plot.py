"""The forest plot: selective intervals beside naive ones."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.analysis.findings import Findings
from flowcarve.analysis.ratios import ratio_interval_text, ratio_name, ratio_text
from flowcarve.io.figures import BLUE, GREY, RED, footnote, styled
from flowcarve.io.text_tables import p_text

WIDEST = 4  # naive lengths beyond which an interval is cut off, with an arrow


def findings_plot(findings: Findings) -> Figure:
    level, ratio = findings.details.level, ratio_name(findings)
    return forest(findings.table, level, "Selected terms", ratio=ratio)


@styled
def forest(
    table: pd.DataFrame, level: float, title: str, note: str = "", ratio: str = ""
) -> Figure:
    """Terms whose standard errors differ more than 20-fold are drawn in units of their own.

    With the name of a `ratio`, each interval is also written as one.
    """
    height = 1.9 + 0.42 * max(len(table), 1) if len(table) < 40 else 8 + 0.25 * len(table)
    figure = Figure((8.5 if ratio else 7, height))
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
    beside: dict[str, Any] = {"va": "center", "size": 8, "transform": axes.get_yaxis_transform()}
    for prefix, offset, colour in (("", -0.16, BLUE), ("naive_", 0.16, RED)):
        for row, text in zip(rows, _captions(table, prefix, bool(ratio)), strict=True):
            axes.text(1.02, row + offset, text, color=colour, **beside)
    if ratio:
        axes.text(1.02, 1.01, f"{ratio.capitalize()} (interval)", size=8, transform=axes.transAxes)
    figure.legend(loc="outside upper right", ncols=2)
    warning = "† A diagnostic failed: see the table's warning. " if flagged.any() else ""
    if warning or note:
        footnote(figure, textwrap.fill(warning + note, 115), RED if warning else GREY)
    return figure


def _captions(table: pd.DataFrame, prefix: str, with_ratios: bool) -> list[str]:
    texts = [f"p {p_text(p, '= ')}" for p in table[f"{prefix}p_value"]]
    if not with_ratios:
        return texts
    values = table[["estimate", f"{prefix}ci_low", f"{prefix}ci_high"]].to_numpy(float).tolist()
    return [
        f"{ratio_text(value, low, high)} {ratio_interval_text(low, high)}, {text}"
        for (value, low, high), text in zip(values, texts, strict=True)
    ]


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
