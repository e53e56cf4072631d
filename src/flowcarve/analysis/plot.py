"""One term's null law with and without selection."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from flowcarve.analysis.facts import caption
from flowcarve.analysis.findings import Findings
from flowcarve.core.errors import FlowcarveError
from flowcarve.io.figures import BLUE, RED, shortened, styled, with_caption
from flowcarve.io.text_tables import p_text

REGION = "#E2E2E2"
TOP = 1.08


@styled
def term_plot(findings: Findings, name: str, captioned: bool = True) -> Figure:
    """A page says once what the caption would say under each of its pictures."""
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
