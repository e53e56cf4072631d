"""The forest plot: each interval in the reader's units, with its numbers beside it.

Terms whose sizes differ too much for one axis go on axes of their own, one under another.
"""

import textwrap
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import TextToPath
from matplotlib.transforms import Affine2D, Transform

from flowcarve.analysis.findings import Findings
from flowcarve.core.arrays import Floats
from flowcarve.report.facts import caption
from flowcarve.report.figures import BLUE, GREY, LETTERS_AN_INCH, RED, log_axis, shortened, styled
from flowcarve.report.layout import TableLine, blocks_of, cells, plain_blocks, ratio_name

KINDS = [("Selective", BLUE, 2.0, -0.13), ("Naive", RED, 1.0, 0.17)]
WIDEST = 1.5  # naive lengths, beyond the naive intervals, at which one is cut off with an arrow
FARTHEST = 200.0  # for the logarithm of a ratio
MOST_SPREAD, MOST_PANELS = 15.0, 6  # the first is the ratio of sizes on one axis
SIZE = 8.5  # of the text. The rest are in inches.
AXIS, ROW, GAP, BELOW, ABOVE, MARGIN = 2.7, 0.23, 0.17, 0.38, 0.58, 0.12
INDENT = "   "
FLAGS = {
    " †": "A diagnostic failed: see the table's warning.",
    " ‡": "Uninformative: its interval is so long that it is no evidence against an effect.",
}


@dataclass(frozen=True)
class Scale:
    """`name` is that of the estimates. They are levels, with no null, unless `has_null`."""

    name: str = "coefficient"
    is_ratio: bool = False
    has_null: bool = True


def findings_plot(findings: Findings) -> Figure:
    details, ratio = findings.details, ratio_name(findings)
    has_null = not details.are_means or bool(details.kept)
    name = "coefficient" if has_null else "mean"
    if details.kind != "regression":
        name, has_null = (
            "estimate",
            not (any(details.nulls.values()) or findings.table.p_value.isna().any()),
        )
    scale = Scale(ratio or name, bool(ratio), has_null)
    return _drawn(blocks_of(findings), details.level, scale, note=caption(findings))


def forest(
    table: pd.DataFrame, level: float, title: str, note: str = "", scale: Scale | None = None
) -> Figure:
    return _drawn(plain_blocks(table), level, scale or Scale(), title, note)


@styled
def _drawn(
    blocks: list[list[TableLine]], level: float, scale: Scale, title: str = "", note: str = ""
) -> Figure:
    if not blocks:
        figure = Figure((4, 1))
        figure.subplots().set_axis_off()
        figure.axes[0].text(0.5, 0.5, "Nothing was selected", ha="center")
        return figure
    panels, entries = _panels(blocks), [entry for block in blocks for entry in block]
    interval = f"{100 * level:g}% CI"
    heads = [scale.name.capitalize(), interval, "p", interval, "p"]
    texts = zip(heads, *(_signed(entry, scale) for entry in entries), strict=True)
    widths = [GAP + max(map(_width, column)) for column in texts]
    left = MARGIN + max(_width(_label(entry)) for entry in entries) + GAP
    width, edges = left + AXIS + sum(widths) + MARGIN, list(accumulate(widths))
    footer = textwrap.wrap(_key_to_flags(entries) + note, int(LETTERS_AN_INCH * width))
    heights = [ROW * (len(panel) + 0.3) for panel in panels]
    top = sum(heights) + BELOW * len(panels) + 0.2 + 0.16 * len(footer)
    figure = Figure((width, top + ABOVE + 0.25 * bool(title)))
    figure.set_layout_engine("none")
    size = figure.get_size_inches()
    inches = Affine2D().scale(*(1 / size)) + figure.transFigure
    own: dict[str, Any] = {"transform": inches, "parse_math": False}
    figure.text(MARGIN, top + ABOVE, title, size=10, **own)
    figure.text(MARGIN, 0.06, "\n".join(footer), size=8, color=GREY, va="bottom", **own)
    rule = Line2D([MARGIN, width - MARGIN], [top] * 2, color="black", lw=0.6, transform=inches)
    figure.add_artist(rule)
    bottom = top + BELOW
    for panel, height in zip(panels, heights, strict=True):
        bottom -= height + BELOW
        axes = figure.add_axes(tuple(np.array([left, bottom, AXIS, height]) / np.tile(size, 2)))
        _intervals(axes, panel, scale)
        _words(axes, panel, scale, left - MARGIN, edges)
    _heads(figure.axes[0], heads, left + AXIS + np.array(edges), top, inches)
    axes.set_xlabel(scale.name.capitalize() + " (log scale)" * scale.is_ratio, size=SIZE)
    return figure


def _key_to_flags(entries: list[TableLine]) -> str:
    marks = {_mark(entry) for entry in entries}
    return "".join(f"{mark.strip()} {text} " for mark, text in FLAGS.items() if mark in marks)


def _mark(entry: TableLine) -> str:
    if entry.row is not None and entry.row.status == "uninformative":
        return " ‡"
    return " †" * entry.is_flagged


def _heads(axes: Axes, heads: list[str], edges: Floats, top: float, inches: Transform) -> None:
    """`edges` are the right ones of the columns. The line over each two is their key too."""
    own: dict[str, Any] = {"transform": inches, "size": SIZE}
    for head, edge in zip(heads, edges, strict=True):
        axes.text(
            edge, top + 0.07, head, ha="right", style="italic" if head == "p" else "normal", **own
        )
    for (name, colour, thickness, _), first in zip(KINDS, (0, 2), strict=True):
        ends = edges[[first, first + 2]] + [GAP, 0]
        axes.text(ends.mean(), top + 0.32, name, ha="center", color=colour, **own)
        axes.figure.add_artist(
            Line2D(ends, [top + 0.26] * 2, color=colour, lw=thickness, transform=inches)
        )


def _panels(blocks: list[list[TableLine]]) -> list[list[TableLine]]:
    """A factor stays whole, and the terms keep their order on each axis."""
    ends = [[(e.row.naive_ci_low, e.row.naive_ci_high) for e in block if e.row] for block in blocks]
    sizes = np.log([max(np.abs(each).max(), 1e-300) for each in ends])
    groups = [np.argsort(sizes)]
    while len(groups) < MOST_PANELS:  # split the widest group at its widest gap
        groups.sort(key=lambda group: np.ptp(sizes[group]))
        if np.ptp(sizes[groups[-1]]) <= np.log(MOST_SPREAD):
            break
        groups[-1:] = np.split(groups[-1], [np.diff(sizes[groups[-1]]).argmax() + 1])
    return [[entry for k in sorted(own) for entry in blocks[k]] for own in sorted(groups, key=min)]


def _intervals(axes: Axes, entries: list[TableLine], scale: Scale) -> None:
    places = np.flatnonzero([entry.row is not None for entry in entries])
    table = pd.DataFrame([entries[k].row for k in places])
    naive, both = (
        table[["naive_ci_low", "naive_ci_high"]].to_numpy(),
        table[["ci_low", "ci_high"]].to_numpy(),
    )
    lengths = np.diff(naive)
    wanted = np.append(
        both.clip(naive[:, :1] - WIDEST * lengths, naive[:, 1:] + WIDEST * lengths), naive
    )
    wanted = np.append(wanted, [0.0] * scale.has_null)
    low, high = np.clip(
        [wanted.min(), wanted.max()], *([-FARTHEST, FARTHEST] if scale.is_ratio else [None, None])
    )
    shown = np.exp if scale.is_ratio else np.asarray
    room = 0.04 * (high - low)
    for (name, colour, thickness, y), ends in zip(KINDS, (both, naive), strict=True):
        inside = ends.clip(low, high)
        starts, stops = shown(inside).T
        axes.hlines(places + y, starts, stops, colour, lw=thickness, label=name)
        for side, arrow in enumerate("<>"):
            cut = inside[:, side] != ends[:, side]
            axes.plot(
                shown(inside[cut, side]), places[cut] + y, arrow, color=colour, ms=3 + thickness
            )
    axes.plot(
        shown(table.estimate.clip(low, high)), places + KINDS[0][-1], "s", color="black", ms=3.5
    )
    bases = [k for k, entry in enumerate(entries) if entry.is_level and entry.row is None]
    axes.plot(shown(np.zeros(len(bases))), bases, "s", color="black", mfc="white", ms=3.5)
    if scale.has_null:
        axes.axvline(float(shown(0.0)), color=GREY, lw=0.7, ls="--", zorder=0)
    if scale.is_ratio:
        log_axis(axes, "x", np.exp(low - room), np.exp(high + room))
    else:
        axes.set_xlim(low - room, high + room)
        axes.locator_params("x", nbins=5)
        axes.xaxis.set_major_formatter(
            lambda value, _: _minus(f"{value if abs(value) > room / 1e6 else 0:.10g}")
        )


def _words(
    axes: Axes, entries: list[TableLine], scale: Scale, left: float, edges: list[float]
) -> None:
    axes.set_yticks(range(len(entries)), list(map(_label, entries)), ha="left", parse_math=False)
    axes.set_ylim(len(entries) - 0.35, -0.65)
    axes.tick_params(labelsize=SIZE)
    axes.tick_params("y", length=0, pad=72 * left)
    axes.spines["left"].set_visible(False)
    for place, entry in enumerate(entries):
        for text, edge in zip(_signed(entry, scale), edges, strict=True):
            where = {
                "transform": axes.get_yaxis_transform(),
                "ha": "right",
                "va": "center_baseline",
            }
            if text:
                axes.text(1 + edge / AXIS, place, text, where, size=SIZE)


def _label(entry: TableLine) -> str:
    return INDENT * entry.is_level + shortened(entry.label, 36) + _mark(entry)


def _signed(entry: TableLine, scale: Scale) -> list[str]:
    return list(map(_minus, cells(entry, scale.is_ratio)))


def _minus(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _width(text: str) -> float:
    font = FontProperties(size=SIZE)
    return (
        float(TextToPath().get_text_width_height_descent(text.replace(" ", "i"), font, False)[0])
        / 72
    )
