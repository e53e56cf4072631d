"""The forest plot: each selective and naive interval, with its numbers beside it.

Each row has a label on the left, the two intervals in the middle, and five columns of text on the
right. The rows are the entries of `layout`, which come in blocks: one coefficient, or a factor's
heading and levels. Terms whose sizes differ too much for one axis go in separate panels, one under
another. The figure is laid out in inches, from the measured widths of its text.

An entry is a `TableLine`. Its `row` is its row of the result's table, and is None for a heading or
a reference level. Its five columns are the corrected estimate, the selective interval and p-value,
and the naive interval and p-value.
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
from flowcarve.report.layout import TableLine, blocks_of, cells, plain_blocks, ratio_name, reported
from flowcarve.report.text_tables import has_corrections

# For each kind of interval: its name, its colour, its thickness and its offset within the row.
KINDS = [("Selective", BLUE, 2.0, -0.13), ("Naive", RED, 1.0, 0.17)]
WIDEST = 1.5  # the axis makes room for this many naive lengths beyond each end of a naive interval
FARTHEST = 200.0  # the largest absolute logarithm of a ratio that is drawn
MOST_SPREAD = 15.0  # a panel is split if its terms' sizes differ by more than this factor
MOST_PANELS = 6
SIZE = 8.5  # of the text, in points

# These lengths are in inches.
AXIS = 2.7  # the width of a panel
ROW = 0.23  # the height of a row
GAP = 0.17  # between columns
BELOW = 0.38  # under each panel
ABOVE = 0.58  # over the first panel, for the headings
MARGIN = 0.12  # at the left and right of the figure

INDENT = "   "  # before the label of a factor's level
# The marks that can follow a label, and what each means.
FLAGS = {
    " †": "A diagnostic failed: see the table's warning.",
    " ‡": "Uninformative: its interval is so long that it is no evidence against an effect.",
}


@dataclass(frozen=True)
class Scale:
    """What the horizontal axis measures.

    Attributes:
        name: What the estimates are called.
        is_ratio: Whether their exponentials are shown, on a log scale.
        has_null: Whether to mark the null: a coefficient of 0, or a ratio of 1. Means have none.
    """

    name: str = "coefficient"
    is_ratio: bool = False
    has_null: bool = True


def findings_plot(findings: Findings) -> Figure:
    """Return the forest plot of the findings' table, as ratios if the family has them."""
    details = findings.details
    ratio = ratio_name(findings)
    # The null is not marked if every row is a level's mean, or if some row has no test against 0.
    if details.kind == "regression":
        has_null = not details.are_means or bool(details.kept)
        name = "coefficient" if has_null else "mean"
    else:
        has_null = not (any(details.nulls.values()) or findings.table.p_value.isna().any())
        name = "estimate"
    scale = Scale(ratio or name, bool(ratio), has_null)
    return _draw_forest(blocks_of(findings), details.level, scale, note=caption(findings))


def forest(
    table: pd.DataFrame, level: float, title: str, note: str = "", scale: Scale | None = None
) -> Figure:
    """Return the forest plot of any table of estimates and intervals, with `note` at its foot."""
    return _draw_forest(plain_blocks(table), level, scale or Scale(), title, note)


@styled
def _draw_forest(
    blocks: list[list[TableLine]], level: float, scale: Scale, title: str = "", note: str = ""
) -> Figure:
    """Return a figure that is just large enough for these blocks, with all of them drawn."""
    if not blocks:
        figure = Figure((4, 1))
        figure.subplots().set_axis_off()
        figure.axes[0].text(0.5, 0.5, "Nothing was selected", ha="center")
        return figure
    panels = _split_into_panels(blocks)
    entries = [entry for block in blocks for entry in block]
    interval = f"{100 * level:g}% CI"
    is_corrected = has_corrections(pd.DataFrame([entry.row for entry in entries if entry.row]))
    first_heading = f"Corrected\n{scale.name}" if is_corrected else scale.name.capitalize()
    headings = [first_heading, interval, "p", interval, "p"]

    # Across the figure come the labels, then the panels from `left`, then the columns of text.
    columns = zip(headings, *(_cell_texts(entry, scale) for entry in entries), strict=True)
    widths = [GAP + max(map(_text_width, "\n".join(column).split("\n"))) for column in columns]
    edges = list(accumulate(widths))  # the columns' right edges, from the panels' right edge
    left = MARGIN + max(_text_width(_label(entry)) for entry in entries) + GAP
    width = left + AXIS + sum(widths) + MARGIN

    # Up the figure come the footer, then the panels as far as `top`, then the headings.
    footer = textwrap.wrap(_key_to_flags(entries) + note, int(LETTERS_AN_INCH * width))
    heights = [ROW * (len(panel) + 0.3) for panel in panels]
    top = sum(heights) + BELOW * len(panels) + 0.2 + 0.16 * len(footer)
    title_height = 0.25 if title else 0.0

    figure = Figure((width, top + ABOVE + title_height))
    figure.set_layout_engine("none")
    size = figure.get_size_inches()
    inches = Affine2D().scale(*(1 / size)) + figure.transFigure
    text_options: dict[str, Any] = {"transform": inches, "parse_math": False}
    figure.text(MARGIN, top + ABOVE, title, size=10, **text_options)
    figure.text(MARGIN, 0.06, "\n".join(footer), size=8, color=GREY, va="bottom", **text_options)
    rule = Line2D([MARGIN, width - MARGIN], [top] * 2, color="black", lw=0.6, transform=inches)
    figure.add_artist(rule)
    bottom = top + BELOW
    for panel, height in zip(panels, heights, strict=True):
        bottom -= height + BELOW
        rectangle = np.array([left, bottom, AXIS, height]) / np.tile(size, 2)
        axes = figure.add_axes(tuple(rectangle))
        _draw_intervals(axes, panel, scale)
        _write_rows(axes, panel, scale, left - MARGIN, edges)
    _write_headings(figure.axes[0], headings, left + AXIS + np.array(edges), top, inches)
    x_label = scale.name.capitalize()
    if scale.is_ratio:
        x_label += " (log scale)"
    axes.set_xlabel(x_label, size=SIZE)  # under the last panel
    return figure


def _split_into_panels(blocks: list[list[TableLine]]) -> list[list[TableLine]]:
    """Return the entries of each panel, so that terms of like size share an axis.

    A block's size is the largest absolute end of its naive intervals. A block stays whole, and the
    blocks keep their order within each panel.
    """
    naive_ends = [
        [(entry.row.naive_ci_low, entry.row.naive_ci_high) for entry in block if entry.row]
        for block in blocks
    ]
    log_sizes = np.log([max(np.abs(ends).max(), 1e-300) for ends in naive_ends])
    groups = [np.argsort(log_sizes)]
    while len(groups) < MOST_PANELS:  # split the widest group at its widest gap
        groups.sort(key=lambda group: np.ptp(log_sizes[group]))
        widest = groups[-1]
        if np.ptp(log_sizes[widest]) <= np.log(MOST_SPREAD):
            break
        after_gap = np.diff(log_sizes[widest]).argmax() + 1
        groups[-1:] = np.split(widest, [after_gap])
    groups.sort(key=min)
    return [[entry for k in sorted(group) for entry in blocks[k]] for group in groups]


def _draw_intervals(axes: Axes, entries: list[TableLine], scale: Scale) -> None:
    """Draw one panel's intervals and estimates. An interval that is cut off ends in an arrow."""
    places = np.flatnonzero([entry.row is not None for entry in entries])
    table = pd.DataFrame([entries[k].row for k in places])
    naive = table[["naive_ci_low", "naive_ci_high"]].to_numpy()
    selective = table[["ci_low", "ci_high"]].to_numpy()
    low, high = _axis_range(selective, naive, scale)
    shown = np.exp if scale.is_ratio else np.asarray
    for (name, colour, thickness, offset), ends in zip(KINDS, (selective, naive), strict=True):
        inside = ends.clip(low, high)
        starts, stops = shown(inside).T
        axes.hlines(places + offset, starts, stops, colour, lw=thickness, label=name)
        for side, arrow in enumerate("<>"):
            is_cut = inside[:, side] != ends[:, side]
            tips = shown(inside[is_cut, side])
            axes.plot(tips, places[is_cut] + offset, arrow, color=colour, ms=3 + thickness)

    estimates = np.clip([reported(entries[k].row) for k in places], low, high)
    selective_offset, naive_offset = (kind[-1] for kind in KINDS)
    axes.plot(shown(estimates), places + selective_offset, "s", color="black", ms=3.5)
    axes.plot(shown(table.estimate.clip(low, high)), places + naive_offset, "o", color=RED, ms=2.2)
    references = [k for k, entry in enumerate(entries) if entry.is_level and entry.row is None]
    axes.plot(shown(np.zeros(len(references))), references, "s", color="black", mfc="white", ms=3.5)
    if scale.has_null:
        axes.axvline(float(shown(0.0)), color=GREY, lw=0.7, ls="--", zorder=0)

    room = 0.04 * (high - low)
    if scale.is_ratio:
        log_axis(axes, "x", np.exp(low - room), np.exp(high + room))
    else:
        axes.set_xlim(low - room, high + room)
        axes.locator_params("x", nbins=5)
        axes.xaxis.set_major_formatter(lambda value, _: _tick_text(value, room / 1e6))


def _axis_range(selective: Floats, naive: Floats, scale: Scale) -> tuple[float, float]:
    """Return the range of coefficients that a panel shows. Each array has an interval a row.

    The range holds the naive intervals, any null, and the selective intervals as far as `WIDEST`.
    """
    reach = WIDEST * np.diff(naive)
    within_reach = selective.clip(naive[:, :1] - reach, naive[:, 1:] + reach)
    wanted = np.append(within_reach, naive)
    if scale.has_null:
        wanted = np.append(wanted, 0.0)
    low, high = wanted.min(), wanted.max()
    if scale.is_ratio:
        low, high = np.clip([low, high], -FARTHEST, FARTHEST)
    return low, high


def _write_rows(
    axes: Axes, entries: list[TableLine], scale: Scale, left: float, edges: list[float]
) -> None:
    """Write each entry's label to the left of a panel, and its numbers to the right.

    The labels start `left` inches before the panel. The columns end `edges` inches after it.
    """
    axes.set_yticks(range(len(entries)), list(map(_label, entries)), ha="left", parse_math=False)
    # The axis runs downwards, so that the first entry is at the top.
    axes.set_ylim(len(entries) - 0.35, -0.65)
    axes.tick_params(labelsize=SIZE)
    axes.tick_params("y", length=0, pad=72 * left)  # an inch has 72 points
    axes.spines["left"].set_visible(False)
    placement = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center_baseline"}
    for place, entry in enumerate(entries):
        for text, edge in zip(_cell_texts(entry, scale), edges, strict=True):
            if text:
                axes.text(1 + edge / AXIS, place, text, placement, size=SIZE)


def _write_headings(
    axes: Axes, headings: list[str], edges: Floats, top: float, inches: Transform
) -> None:
    """Write the headings of the columns, whose right edges are at `edges`.

    Each kind of interval has a rule over its two columns, in its own style, which serves as a key.
    """
    text_options: dict[str, Any] = {"transform": inches, "size": SIZE}
    for heading, edge in zip(headings, edges, strict=True):
        is_italic = heading == "p"
        axes.text(
            edge,
            top + 0.07,
            heading,
            ha="right",
            style="italic" if is_italic else "normal",
            **text_options,
        )
    # The selective columns follow column 0, the estimate, and the naive ones follow column 2.
    for (name, colour, thickness, _), column_before in zip(KINDS, (0, 2), strict=True):
        ends = edges[[column_before, column_before + 2]] + [GAP, 0]
        axes.text(ends.mean(), top + 0.32, name, ha="center", color=colour, **text_options)
        rule = Line2D(ends, [top + 0.26] * 2, color=colour, lw=thickness, transform=inches)
        axes.figure.add_artist(rule)


def _key_to_flags(entries: list[TableLine]) -> str:
    """Return an explanation of each mark that these entries have."""
    marks = {_mark(entry) for entry in entries}
    return "".join(f"{mark.strip()} {text} " for mark, text in FLAGS.items() if mark in marks)


def _mark(entry: TableLine) -> str:
    """Return the key of `FLAGS` that applies to an entry, or "" if none does."""
    if entry.row is not None and entry.row.status == "uninformative":
        return " ‡"
    return " †" if entry.is_flagged else ""


def _label(entry: TableLine) -> str:
    """Return an entry's shortened label with any mark, indented if it is a factor's level."""
    indent = INDENT if entry.is_level else ""
    return indent + shortened(entry.label, 36) + _mark(entry)


def _cell_texts(entry: TableLine, scale: Scale) -> list[str]:
    """Return the text of an entry's five columns."""
    return list(map(_with_minus_signs, cells(entry, scale.is_ratio)))


def _tick_text(value: float, negligible: float) -> str:
    """Return a tick's label, which is 0 if the value is no larger than `negligible`."""
    rounded = value if abs(value) > negligible else 0
    return _with_minus_signs(f"{rounded:.10g}")


def _with_minus_signs(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _text_width(text: str) -> float:
    """Return the width of the text in inches, counting a space as the letter i."""
    font = FontProperties(size=SIZE)
    # False says that the text is not mathematics.
    points, _, _ = TextToPath().get_text_width_height_descent(text.replace(" ", "i"), font, False)
    return float(points) / 72
