"""The plots of a term's null law, of a fitted curve, and of the joint confidence set.

`term_plot` shows the law of a term's statistic at the null, with and without the selection.
`curve_plot` shows the fitted curve of one predictor, with its selective and naive bands.
`outline` shows the joint set's shadow on two coefficients: every pair of values that they take at
some point of the set.
"""

from math import ceil

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import linalg

from flowcarve.analysis.findings import Findings
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.lengths import quantile
from flowcarve.core.number_text import p_text
from flowcarve.hypotheses.predictions import Curves
from flowcarve.inference.joint import JointSet
from flowcarve.report.facts import caption
from flowcarve.report.figures import BLUE, GREY, RED, log_axis, shortened, styled, with_caption

# For a null law.
REGION = "#E2E2E2"  # the shading of the selection probability
TOP = 1.08  # the top of the vertical axis; each density has a peak of 1

# For a curve.
WIDEST = 1.0  # a selective band is cut off this many times the naive bands' range beyond them
MOST_ACROSS = 3  # the most panels in a row
FARTHEST = 1e-30, 1e30  # the range of the ratios that are drawn

# For the joint set, which is evaluated on a polar grid around the estimate.
RINGS = 32
RAYS = 91


@styled
def term_plot(findings: Findings, name: str, captioned: bool = True) -> Figure:
    """Return a plot of the null law of a term or a column, with and without the selection.

    The HTML page turns `captioned` off, since it says once what each caption would repeat.
    """
    laws = findings.null_laws
    known = {*findings.terms.term, *findings.table.term, *findings.details.owners}
    if name not in laws and name in known:
        raise FlowcarveError(
            f"{name!r} has no null law to draw. Either its test failed, and the summary says "
            "why, or the result was saved without one. In that case, run the analysis again."
        )
    if name not in laws:
        raise FlowcarveError(f"{name!r} is not a tested term. They are: {', '.join(laws)}.")
    # The law is in bins, between `edges`. Each bin has the density `before` the selection, the
    # density `after` it, and the `chance` of the selection, which is empty if that is not known.
    # `signed` is true for one coefficient, and false for the length of several statistics.
    law = laws[name]
    table = findings.terms if name in set(findings.terms.term) else findings.table
    row = table[table.term == name].iloc[0]

    figure = Figure((4.6, 2.9))
    axes = figure.subplots()
    middles = (law.edges[:-1] + law.edges[1:]) / 2
    has_selection_probability = len(law.chance) > 0
    if has_selection_probability:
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
    if has_selection_probability:
        is_zero_or_one = np.isin(law.chance, [0, 1]).all()
        handles.append(Patch(color=REGION, label="Same choice" if is_zero_or_one else "Its chance"))
    axes.axvline(law.observed, color="black", lw=1.4)
    label = "Statistic" if law.signed else "Length of the term's statistics"
    axes.set(xlim=law.edges[[0, -1]], ylim=(0, TOP), yticks=[])
    axes.set(xlabel=f"{label}, in standard errors", ylabel="Density, scaled to its peak")
    shown = shortened(name, 22)
    title = f"{shown}: p {p_text(row.p_value, '= ')} (naive p {p_text(row.naive_p_value, '= ')})"
    axes.set_title(title, loc="left", parse_math=False)
    figure.legend(handles=handles, loc="outside upper center", ncols=2, fontsize=8)
    if not captioned:
        return figure
    text = caption(findings)
    if row.status != "ok":
        text = f"Its status is {row.status}: see the table's warning. {text}"
    return with_caption(figure, text)


@styled
def curve_plot(curves: Curves, findings: Findings) -> Figure:
    """Return a plot of fitted curves with their bands, in one panel a curve, on shared axes."""
    level = findings.details.level
    table = curves.table
    panels = list(table.groupby("curve", sort=False))
    across = 2 if len(panels) == 4 else min(len(panels), MOST_ACROSS)
    down = ceil(len(panels) / across)
    figure = Figure((max(5.2, 1 + 2.7 * across), 1.1 + 2.6 * down))
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    low, high = _vertical_limits(curves)
    for axes, (name, curve) in zip(grid.flat, panels, strict=False):
        selective_band = curve[["ci_low", "ci_high"]].clip(low, high).to_numpy().T
        naive_band = curve[["naive_ci_low", "naive_ci_high"]]
        axes.fill_between(curve.value, *selective_band, color=BLUE, alpha=0.25, lw=0)
        axes.plot(curve.value, naive_band, color=RED, ls="--", lw=0.9)
        axes.plot(curve.value, curve.estimate, color="black", lw=1.4)
        axes.set_title(shortened(str(name), 40), loc="left", parse_math=False)
        axes.set(xlim=(curve.value.min(), curve.value.max()), ylim=(low, high))
        if curves.is_relative:
            no_effect = 1.0 if curves.is_ratio else 0.0
            axes.axhline(no_effect, color=GREY, lw=0.7, zorder=0)
    for axes in grid.flat[len(panels) :]:
        axes.remove()

    if curves.is_ratio:
        log_axis(grid[0, 0], "y", low, high)
    lowest_of_each_column = grid.flat[max(len(panels) - across, 0) : len(panels)]
    for axes in lowest_of_each_column:
        axes.set_xlabel(shortened(curves.predictor, 40), parse_math=False)
        axes.tick_params(labelbottom=True)
    # The label breaks its line at ", against" or ", at an offset".
    y_label = curves.what[0].upper() + curves.what[1:].replace(", a", "\na", 1)
    for axes in grid[:, 0]:
        axes.set_ylabel(y_label, parse_math=False)
    handles = [
        Line2D([], [], color="black", lw=1.4, label="Estimate"),
        Patch(color=BLUE, alpha=0.25, lw=0, label=f"Selective, pointwise {100 * level:g}%"),
        Line2D([], [], color=RED, ls="--", lw=0.9, label="Naive"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)

    notes = []
    if curves.held:
        notes.append(f"At {shortened(curves.held, 300)}.")
    if ((table.ci_low < low) | (table.ci_high > high)).any():
        notes.append("The selective band runs off the picture.")
    if (table.status != "ok").any():
        notes.append("Some points are flagged: see curve()'s warnings.")
    return with_caption(figure, " ".join([*notes, caption(findings, of_rows=False)]))


def _vertical_limits(curves: Curves) -> tuple[float, float]:
    """Return a range that holds the naive bands, and the selective ones as far as `WIDEST`."""
    ends = curves.table[["naive_ci_low", "naive_ci_high", "ci_low", "ci_high"]].dropna().to_numpy()
    if not len(ends):
        raise FlowcarveError(f"No point of the curve has an estimate: {curves.table.warning[0]}.")
    if curves.is_ratio:
        ends = np.log(ends.clip(*FARTHEST))
    naive, selective = np.hsplit(ends, 2)
    reach = WIDEST * np.ptp(naive)
    wanted = np.append(naive, selective.clip(naive.min() - reach, naive.max() + reach))
    limits = np.array([wanted.min(), wanted.max()])
    # There is no margin on a side where the band is cut off.
    margin = 0.03 * np.ptp(wanted)
    if selective.min() >= limits[0]:
        limits[0] -= margin
    if selective.max() <= limits[1]:
        limits[1] += margin
    low, high = np.exp(limits) if curves.is_ratio else limits
    return float(low), float(high)


@styled
def outline(joint: JointSet, a: int, b: int, caption: str) -> Figure:
    """Return a plot of the joint set's shadow on coefficients `a` and `b`, with the naive one.

    `a` and `b` are positions in `joint.terms`. For coefficients theta, the whitened point is
    `joint.root @ (theta - estimate)`. The set is evaluated on rings of such points, out to the
    radius within which its flow was trained.
    """
    inverse_root = np.linalg.inv(joint.root)[[a, b]]
    # Whitened points in `plane` move the two coefficients. Along `others`, both stay as they are.
    basis = linalg.qr(inverse_root.T)[0].T
    plane, others = basis[:2], basis[2:]
    angles = np.linspace(0, 2 * np.pi, RAYS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
    points = np.linspace(1e-6, joint.radius, RINGS)[:, None, None] * circle
    # Each p-value is the largest that moving along `others` can reach, which gives the shadow.
    p = joint.p_values(points.reshape(RINGS * RAYS, -1), others).reshape(RINGS, RAYS)
    # `quantile` turns a p-value into the whitened distance that would have it with no selection.
    # That is nearly linear along a ray of the grid, so its contour is well placed between rings.
    distance = quantile(p.clip(1e-300), len(joint.terms), joint.degrees_of_freedom)
    edge = quantile(1 - joint.level, len(joint.terms), joint.degrees_of_freedom)
    centre = joint.estimate[[a, b]]
    x, y = (centre + points @ inverse_root.T).transpose(2, 0, 1)

    figure = Figure((6, 5.4))
    axes = figure.subplots()
    if distance.min() < edge:
        axes.contourf(x, y, distance, [-1, edge], colors=[BLUE], alpha=0.2)
        axes.contour(x, y, distance, [edge], colors=[BLUE], linewidths=1.6)
    naive_ellipse = centre + edge * circle @ inverse_root.T
    axes.plot(*naive_ellipse.T, color=RED, ls="--", label="Naive")
    axes.plot(x[-1], y[-1], color=GREY, ls=":", lw=1, label="The flow's range")
    axes.plot(*centre, "o", color="black", ms=4, label="Estimate")
    axes.use_sticky_edges = False
    # The lines through zero must not widen the view.
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.axhline(0, color=GREY, lw=0.5, zorder=0)
    axes.axvline(0, color=GREY, lw=0.5, zorder=0)
    axes.set(**limits)
    axes.set_xlabel(joint.terms[a], parse_math=False)
    axes.set_ylabel(joint.terms[b], parse_math=False)
    axes.set_title(f"{100 * joint.level:g}% joint confidence set", loc="left")
    selective = Patch(facecolor=(BLUE, 0.2), edgecolor=BLUE, label="Selective")
    handles = [selective, *axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=4)

    notes = []
    if len(others):
        notes.append(f"Both are shadows of sets for all {len(joint.terms)} terms.")
    if (distance[-1] < edge).any():
        notes.append("Where the set reaches the end of the flow's range, take it to go on.")
    if joint.is_doubtful:
        notes.append("The flow failed its check: see the summary.")
    return with_caption(figure, " ".join([*notes, caption]), RED if joint.is_doubtful else GREY)
