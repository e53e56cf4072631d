"""The style that every figure shares, and helpers for captions, log axes and saving."""

import textwrap
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowcarve.core.storage import atomic

P = ParamSpec("P")

# Okabe and Ito's palette.
BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"

GREY = "#555555"
LETTERS_AN_INCH = 15  # across a caption
LINE_HEIGHT = 0.14  # of a caption, in inches
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,
}


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Return a version of a drawing function that runs with the shared `SETTINGS`."""

    @wraps(draw)
    def draw_with_settings(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(SETTINGS):
            return draw(*args, **kwargs)

    return draw_with_settings


def footnote(figure: Figure, text: str, colour: str = GREY) -> Figure:
    """Return the figure with this text at its foot, and its size unchanged."""
    figure.supxlabel(text, fontsize=8, color=colour, parse_math=False, wrap=True)
    return figure


def with_caption(figure: Figure, text: str, colour: str = GREY) -> Figure:
    """Return the figure with this text at its foot, and made taller by the room that takes."""
    width, height = figure.get_size_inches()
    lines = textwrap.wrap(text, int(LETTERS_AN_INCH * width))
    figure.set_size_inches(width, height + LINE_HEIGHT * len(lines))
    figure.supxlabel("\n".join(lines), fontsize=8, color=colour, parse_math=False)
    return figure


def shortened(name: str, most: int) -> str:
    """Return a name as one printable line, cut with an ellipsis to at most `most` characters."""
    one_line = " ".join(name.split())
    printable = "".join(filter(str.isprintable, one_line))
    return printable if len(printable) <= most else f"{printable[: most - 1]}…"


def log_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """Put the "x" or "y" axis on a log scale from `low` to `high`, as suits ratios.

    The ticks are a few round numbers, however narrow or wide the range is.
    """
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (low, high)})
    ticks = np.array(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    decades = np.log10(high / low)
    if decades > 0.7:  # the range spans more than a factor of about 5
        step = np.ceil(decades / 5)
        multiples = [1, 2, 5] if decades < 2 else [1]
        powers = step * np.arange(np.floor(np.log10(low) / step), np.log10(high) / step + 1)
        ticks = np.outer(10.0**powers, multiples).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis = axes.xaxis if which == "x" else axes.yaxis
    labels = [f"{tick:.10g}" if 1e-4 <= tick < 1e5 else f"{tick:.0e}" for tick in ticks]
    axis.set_ticks(ticks, labels)
    axis.set_minor_locator(ticker.NullLocator())


def save(figure: Figure, *paths: Path) -> None:
    """Save the figure at each path, in the format of its ending. A PDF gets no creation date."""
    for path in paths:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        with atomic(path) as scratch, matplotlib.rc_context(SETTINGS):
            figure.savefig(scratch, dpi=200, metadata=undated)
