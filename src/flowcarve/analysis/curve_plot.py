"""The fitted curve of one predictor, with its selective band beside the naive one."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from flowcarve.analysis.facts import caption
from flowcarve.analysis.findings import Findings
from flowcarve.analysis.questions.predictions import Curves
from flowcarve.core.errors import FlowcarveError
from flowcarve.io.figures import BLUE, GREY, RED, log_axis, shortened, styled, with_caption

WIDEST = 1.0  # times the naive bands' range, beyond which the selective one runs off the picture
MOST_ACROSS = 3
FARTHEST = 1e-30, 1e30  # for a ratio


@styled
def curve_plot(curves: Curves, result: Findings) -> Figure:
    """Each curve has a panel, and they share their axes."""
    level = result.details.level
    parts = list(curves.table.groupby("curve", sort=False))
    across = min(len(parts), MOST_ACROSS if len(parts) != 4 else 2)
    down = -(-len(parts) // across)
    figure = Figure((max(5.2, 1 + 2.7 * across), 1.1 + 2.6 * down))
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    low, high = _limits(curves)
    for axes, (name, own) in zip(grid.flat, parts, strict=False):
        bands = own[["ci_low", "ci_high"]].clip(low, high).to_numpy().T
        axes.fill_between(own.value, *bands, color=BLUE, alpha=0.25, lw=0)
        axes.plot(own.value, own[["naive_ci_low", "naive_ci_high"]], color=RED, ls="--", lw=0.9)
        axes.plot(own.value, own.estimate, color="black", lw=1.4)
        axes.set_title(shortened(str(name), 40), loc="left", parse_math=False)
        axes.set(xlim=(own.value.min(), own.value.max()), ylim=(low, high))
        if curves.is_relative:
            axes.axhline(float(curves.is_ratio), color=GREY, lw=0.7, zorder=0)
    for axes in grid.flat[len(parts) :]:
        axes.remove()
    if curves.is_ratio:
        log_axis(grid[0, 0], "y", low, high)
    for axes in grid.flat[max(len(parts) - across, 0) : len(parts)]:
        axes.set_xlabel(shortened(curves.predictor, 40), parse_math=False)
        axes.tick_params(labelbottom=True)
    for axes in grid[:, 0]:
        axes.set_ylabel(
            curves.what[0].upper() + curves.what[1:].replace(", a", "\na", 1), parse_math=False
        )
    handles = [
        Line2D([], [], color="black", lw=1.4, label="Estimate"),
        Patch(color=BLUE, alpha=0.25, lw=0, label=f"Selective, pointwise {100 * level:g}%"),
        Line2D([], [], color=RED, ls="--", lw=0.9, label="Naive"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)
    table = curves.table
    notes = [f"At {shortened(curves.held, 300)}."] * bool(curves.held)
    notes += ["The selective band runs off the picture."] * bool(
        ((table.ci_low < low) | (table.ci_high > high)).any()
    )
    notes += ["Some points are flagged: see curve()'s warnings."] * bool(
        (table.status != "ok").any()
    )
    return with_caption(figure, " ".join([*notes, caption(result, of_rows=False)]))


def _limits(curves: Curves) -> tuple[float, float]:
    ends = curves.table[["naive_ci_low", "naive_ci_high", "ci_low", "ci_high"]].dropna().to_numpy()
    if not len(ends):
        raise FlowcarveError(f"No point of the curve has an estimate: {curves.table.warning[0]}.")
    naive, selective = np.hsplit(np.log(ends.clip(*FARTHEST)) if curves.is_ratio else ends, 2)
    reach = WIDEST * np.ptp(naive)
    wanted = np.append(naive, selective.clip(naive.min() - reach, naive.max() + reach))
    limits = np.array([wanted.min(), wanted.max()])
    # There is no margin on a side where the band is cut off.
    limits += (
        0.03
        * np.ptp(wanted)
        * np.array([-1 * (selective.min() >= limits[0]), selective.max() <= limits[1]])
    )
    low, high = np.exp(limits) if curves.is_ratio else limits
    return float(low), float(high)
