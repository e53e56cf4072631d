"""One look for every figure, and how one is saved."""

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
BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
LETTERS_AN_INCH, LINE_HEIGHT = 15, 0.14  # of a caption; the second is in inches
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
    @wraps(draw)
    def inside(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(SETTINGS):
            return draw(*args, **kwargs)

    return inside


def footnote(figure: Figure, text: str, colour: str = GREY) -> Figure:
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
    name = "".join(filter(str.isprintable, " ".join(name.split())))
    return name if len(name) <= most else f"{name[: most - 1]}…"


def log_axis(axes: Axes, which: str, low: float, high: float) -> None:
    """For ratios, with a few round numbers however narrow or wide their range."""
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (low, high)})
    ticks = np.array(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    if (decades := np.log10(high / low)) > 0.7:
        step, within = np.ceil(decades / 5), [1, 2, 5] if decades < 2 else [1]
        powers = step * np.arange(np.floor(np.log10(low) / step), np.log10(high) / step + 1)
        ticks = np.outer(10.0**powers, within).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(
        ticks, [f"{tick:.10g}" if 1e-4 <= tick < 1e5 else f"{tick:.0e}" for tick in ticks]
    )
    axis.set_minor_locator(ticker.NullLocator())


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        with atomic(path) as scratch, matplotlib.rc_context(SETTINGS):
            figure.savefig(scratch, dpi=200, metadata=undated)
