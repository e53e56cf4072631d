"""One term's null law with and without selection.

The fitted curve of one predictor, with its selective band beside the naive one.

The joint set for two terms: its shadow, which holds each pair that some theta in the set has.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import linalg

from flowcarve.analysis.findings import Findings
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.lengths import quantile
from flowcarve.hypotheses.predictions import Curves
from flowcarve.inference.joint import JointSet
from flowcarve.report.facts import caption
from flowcarve.report.figures import BLUE, GREY, RED, log_axis, shortened, styled, with_caption
from flowcarve.report.text_tables import p_text

REGION = "#E2E2E2"
TOP = 1.08


@styled
def term_plot(findings: Findings, name: str, captioned: bool = True) -> Figure:
    """A page says once what the caption would say under each of its pictures."""
    laws = findings.null_laws
    if name not in laws and name in {*findings.terms.term, *findings.table.term}:
        raise FlowcarveError(
            f"{name!r} has no null law to draw. Either its test failed, and the summary says "
            "why, or the result was saved without one. In that case, run the analysis again."
        )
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
        handles.append(Patch(color=REGION, label="Same choice" if always else "Its chance"))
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
    flag = f"Its status is {row.status}: see the table's warning. " * (row.status != "ok")
    return with_caption(figure, flag + caption(findings))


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


RINGS, RAYS = 32, 91


@styled
def outline(joint: JointSet, a: int, b: int, caption: str) -> Figure:
    inverse_root = np.linalg.inv(joint.root)[[a, b]]
    # Whitened points in `plane` move the two coefficients. Along `others`, both stay as they are.
    plane, others = linalg.qr(inverse_root.T)[0].T[:2], linalg.qr(inverse_root.T)[0].T[2:]
    angles = np.linspace(0, 2 * np.pi, RAYS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
    points = np.linspace(1e-6, joint.radius, RINGS)[:, None, None] * circle
    p = joint.p_values(points.reshape(RINGS * RAYS, -1), others).reshape(RINGS, RAYS)
    # Nearly linear in the distance, so that the contour between two rings is well placed.
    distance = quantile(p.clip(1e-300), len(joint.terms), joint.degrees_of_freedom)
    edge = quantile(1 - joint.level, len(joint.terms), joint.degrees_of_freedom)
    centre = joint.estimate[[a, b]]
    x, y = (centre + points @ inverse_root.T).transpose(2, 0, 1)

    figure = Figure((6, 5.4))
    axes = figure.subplots()
    if distance.min() < edge:
        axes.contourf(x, y, distance, [-1, edge], colors=[BLUE], alpha=0.2)
        axes.contour(x, y, distance, [edge], colors=[BLUE], linewidths=1.6)
    axes.plot(*(centre + edge * circle @ inverse_root.T).T, color=RED, ls="--", label="Naive")
    axes.plot(x[-1], y[-1], color=GREY, ls=":", lw=1, label="The flow's range")
    axes.plot(*centre, "o", color="black", ms=4, label="Estimate")
    axes.use_sticky_edges = False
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
