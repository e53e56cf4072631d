"""A result as one self-contained HTML page."""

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

MOST_PICTURES = 60


def render(result: Findings) -> str:
    picture = encoded(findings_plot(result), 160 if len(result.table) < 200 else 80)
    joint = None
    if result.joint and len(result.table) > 1:
        joint = encoded(outline(result.joint, 0, 1, caption(result)), 110)
    names = [name for name in result.terms.term if name in result.null_laws]
    names *= not result.details.simultaneous  # a choice by eye has no law to draw
    laws = {
        name: encoded(term_plot(result, name, captioned=False), 110)
        for name in names[:MOST_PICTURES]
    }
    return filled(
        "page.html",
        heading=summary.heading(result),
        paragraph=summary.paragraph(result),
        warnings=summary.warnings(result),
        facts=facts(result),
        table=readable(result.table, summary.GROUPS),
        ratio=ratio_name(result),
        ratios=ratio_table(result) if ratio_name(result) else None,
        mle=None if result.mle is None else summary.mle_table(result.mle),
        first=result.table.iloc[0] if len(result.table) else None,
        checks=_checks(result.table) if result.details.kind == "simulated" else None,
        details=result.details,
        methods=methods(result.details) if len(result.table) else "",
        picture=picture,
        joint=joint,
        terms=summary.terms_table(result.terms) if has_groups(result) else None,
        laws=laws,
        more_laws=len(names) - len(laws),
    )


def _checks(table: pd.DataFrame) -> pd.DataFrame:
    shown = table[["calibration", "normality", "limit", "acceptance_rate"]].map("{:.3f}".format)
    return pd.concat([table.term, shown], axis=1).rename(
        columns=lambda name: name.replace("_", " ").capitalize()
    )


def filled(template: str, **values: object) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True).get_template(template).render(values)


def encoded(figure: Figure, dpi: int) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return base64.b64encode(picture.getvalue()).decode()
