"""The joint set for two terms: its shadow, which holds each pair that some theta in the set has."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import linalg

from flowcarve.core.lengths import quantile
from flowcarve.inference.joint import JointSet
from flowcarve.io.figures import BLUE, GREY, RED, styled, with_caption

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
    distance = quantile(p.clip(1e-300), len(joint.terms), joint.freedom)
    edge = quantile(1 - joint.level, len(joint.terms), joint.freedom)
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
