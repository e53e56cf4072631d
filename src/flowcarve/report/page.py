"""The findings as one self-contained HTML page.

The page fills a Jinja template from this folder with the summary's text and tables. Its figures are
embedded as PNG images, so it needs no other file. A term's null law is the distribution of its
statistic if its coefficients are 0, which is drawn with and without the selection.
"""

import base64
import io
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from flowcarve.analysis.findings import Findings
from flowcarve.report import summary
from flowcarve.report.facts import caption, facts, has_groups
from flowcarve.report.forest import findings_plot
from flowcarve.report.layout import ratio_name, ratio_table
from flowcarve.report.phrases import methods
from flowcarve.report.plots import outline, term_plot
from flowcarve.report.text_tables import readable

MOST_PICTURES = 60  # the most terms whose null laws are drawn


def render(findings: Findings) -> str:
    """Return the HTML of the findings' page."""
    forest_dpi = 160 if len(findings.table) < 200 else 80
    picture = encoded(findings_plot(findings), forest_dpi)
    joint = None
    if findings.joint and len(findings.table) > 1:
        # The joint confidence set is drawn for the first two coefficients, at 110 dots an inch.
        joint = encoded(outline(findings.joint, 0, 1, caption(findings)), 110)
    names = []
    if not findings.details.simultaneous:  # a choice by eye has no law to draw
        names = [name for name in findings.terms.term if name in findings.null_laws]
    laws = {
        name: encoded(term_plot(findings, name, captioned=False), 110)
        for name in names[:MOST_PICTURES]
    }
    return filled(
        "page.html",
        heading=summary.heading(findings),
        paragraph=summary.paragraph(findings),
        warnings=summary.warnings(findings),
        facts=facts(findings),
        table=readable(findings.table, summary.GROUPS),
        ratio=ratio_name(findings),
        ratios=ratio_table(findings) if ratio_name(findings) else None,
        mle=None if findings.mle is None else summary.mle_table(findings.mle),
        first=findings.table.iloc[0] if len(findings.table) else None,
        checks=_checks_table(findings.table) if findings.details.kind == "simulated" else None,
        details=findings.details,
        methods=methods(findings.details) if len(findings.table) else "",
        picture=picture,
        joint=joint,
        terms=summary.terms_table(findings.terms) if has_groups(findings) else None,
        laws=laws,
        more_laws=len(names) - len(laws),
    )


def _checks_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the diagnostics of a simulated model, as a table of text."""
    shown = table[["calibration", "normality", "limit", "acceptance_rate"]].map("{:.3f}".format)
    named = pd.concat([table.term, shown], axis=1)
    return named.rename(columns=lambda name: name.replace("_", " ").capitalize())


def filled(template: str, **values: object) -> str:
    """Return the named template of this folder, filled with these values, escaped for HTML."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True)
    return environment.get_template(template).render(values)


def encoded(figure: Figure, dpi: int) -> str:
    """Return the figure as a PNG image in base 64, to embed in a page."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return base64.b64encode(picture.getvalue()).decode()
