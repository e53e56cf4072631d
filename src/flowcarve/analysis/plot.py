"""A result's pictures: the forest plot, and one term's null law with and without selection."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from flowcarve.analysis.findings import Findings
from flowcarve.analysis.ratios import ratio_interval_text, ratio_name, ratio_text
from flowcarve.errors import FlowcarveError
from flowcarve.io.figures import BLUE, GREY, RED, footnote, styled
from flowcarve.io.text_tables import p_text

KINDS = [("Selective", BLUE, "o", -0.14), ("Naive", RED, "X", 0.14)]
WIDEST = 4  # naive lengths beyond which an interval is cut off, with an arrow
REGION = "#E2E2E2"
TOP = 1.08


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
    estimate, rows = table.estimate.to_numpy() / unit, np.arange(len(table))
    reach = WIDEST * (length / unit).max()
    low, high = max(ends.min(), estimate.min() - reach), min(ends.max(), estimate.max() + reach)
    limits = min(0, low), max(0, high)
    for (name, colour, marker, y), pairs in zip(KINDS, np.hsplit(ends, 2), strict=True):
        shown = pairs.clip(*limits)
        axes.hlines(rows + y, shown[:, 0], shown[:, 1], colour, lw=1.6)
        axes.plot(estimate, rows + y, marker, color=colour, ms=5, label=name)
        for side, arrow in enumerate("<>"):
            cut = shown[:, side] != pairs[:, side]
            axes.plot(shown[cut, side], rows[cut] + y, arrow, color=colour, ms=5)
    axes.axvline(0, color=GREY, lw=0.8, ls="--", zorder=0)
    flagged = (table.status != "ok").tolist()
    names = [_short(name, 32) + " †" * bad for name, bad in zip(table.term, flagged, strict=True)]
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
    warning = "† A diagnostic failed: see the table's warning. " if any(flagged) else ""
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


def _short(name: str, most: int) -> str:
    return name if len(name) <= most else f"{name[: most - 1]}…"


@styled
def term_plot(findings: Findings, name: str) -> Figure:
    laws = findings._null_laws
    if findings.terms.empty and len(findings.table):
        raise FlowcarveError("This result is from before release 0.3.0. Run the analysis again.")
    if name not in laws and name in {*findings.terms.term, *findings.table.term}:
        raise FlowcarveError(f"{name!r} has no null law to draw. The summary says why.")
    if name not in laws:
        raise FlowcarveError(f"{name!r} is not a tested term. They are: {', '.join(laws)}.")
    law, figure = laws[name], Figure((4.6, 2.9))
    table = findings.terms if name in set(findings.terms.term) else findings.table
    row, axes = table[table.term == name].iloc[0], figure.subplots()
    middles = (law.edges[:-1] + law.edges[1:]) / 2
    if len(law.chance):
        axes.stairs(TOP * law.chance, law.edges, color=REGION, fill=True, lw=0)
        axes.fill_between(middles, law.after, color=BLUE, alpha=0.3, lw=0)
        axes.plot(middles, np.where(law.chance > 0, law.after, np.nan), color=BLUE, lw=1.4)
    else:
        axes.stairs(law.after, law.edges, facecolor=(BLUE, 0.3), edgecolor=BLUE, fill=True, lw=1)
    handles = [
        *axes.plot(middles, law.before, color=RED, ls="--", lw=1.2, label="Null, no selection"),
        Patch(facecolor=(BLUE, 0.3), edgecolor=BLUE, label="Null, given the selection"),
        Line2D([], [], color="black", lw=1.4, label="Observed"),
    ]
    if len(law.chance):
        always = np.isin(law.chance, [0, 1]).all()
        handles.append(Patch(color=REGION, label="Same model" if always else "Its chance"))
    axes.axvline(law.observed, color="black", lw=1.4)
    label = "Statistic" if law.signed else "Length of the term's statistics"
    axes.set(xlim=law.edges[[0, -1]], ylim=(0, TOP), yticks=[])
    axes.set(xlabel=f"{label}, in standard errors", ylabel="Density, scaled to its peak")
    shown = _short(name, 22)
    title = f"{shown}: p {p_text(row.p_value, '= ')} (naive p {p_text(row.naive_p_value, '= ')})"
    axes.set_title(title, loc="left", parse_math=False)
    figure.legend(handles=handles, loc="outside lower center", ncols=2, fontsize=8)
    return figure
