"""One look for every figure, and how one is saved."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure

from flowcarve.io.storage import atomic

P = ParamSpec("P")

# Okabe and Ito's palette.
BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555"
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


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        with atomic(path) as scratch, matplotlib.rc_context(SETTINGS):
            figure.savefig(scratch, dpi=200, metadata=undated)
