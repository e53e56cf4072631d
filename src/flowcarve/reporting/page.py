"""A result as one self-contained HTML page."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from flowcarve.reporting import prose
from flowcarve.reporting.text import readable

if TYPE_CHECKING:
    from flowcarve.result import Result


def render(result: "Result") -> str:
    picture = io.BytesIO()
    result.plot().savefig(picture, format="png", dpi=160 if len(result.table) < 200 else 80)
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        heading=prose.heading(result),
        paragraph=prose.paragraph(result),
        warnings=prose.warnings(result),
        facts=prose.facts(result),
        table=readable(result.table, prose.GROUPS),
        mle=None if result.mle is None else prose.mle_table(result.mle),
        first=result.table.iloc[0] if len(result.table) else None,
        details=result.details,
        picture=base64.b64encode(picture.getvalue()).decode(),
    )
