"""The job that writes the tables of the paper's own recipe beside the exact answer.

One table has the ratios of lengths that the paper makes claims about. The other has each method's
coverage and length.
"""

import pandas as pd

from flowcarve.core import storage
from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import NoSettings
from flowcarve.paper.studies import summary
from flowcarve.paper.studies.length_claims import READINGS, length_ratios
from flowcarve.report.text_tables import markdown, write_csv

RATIOS_NOTE = (
    "Ratios of mean lengths, with standard errors in brackets. Exact: by calling the selector, "
    "with no flow. The other three columns read the same flows. Their reading: with the other "
    "coefficients at 0. Others at their estimates: the same, but for that. Our reading: inside the "
    "training data only, and tilted to other values."
)
METHODS_NOTE = (
    "In the names, authors is their reading, near has the others at their estimates, and tilted is "
    "our reading. The length is the mean of the bounded intervals. A failure counts as a miss."
)
METRICS = ["coverage", "length", "median_length", "unbounded", "failed"]


def run(job: Job[NoSettings]) -> None:
    """Write the ratios and the summary as CSV files, and both as one Markdown page."""
    shards = (pd.DataFrame(rows, columns=summary.ROW_COLUMNS) for rows in job.shards())
    scores = pd.concat(map(summary.scores, shards))
    ratios = length_ratios(scores)
    methods = summary.summarise(job.study, [scores])
    write_csv(job.outputs["csv"], ratios)
    write_csv(job.outputs["summary"], methods)
    recipe_note = f"Every flow is trained by the paper's recipe: {RECIPES['paper'].description}."
    tables = (
        markdown(_shown_ratios(ratios), [RATIOS_NOTE, recipe_note]),
        markdown(_shown_methods(methods), [METHODS_NOTE]),
    )
    storage.write_text(job.outputs["markdown"], "\n".join(tables))
    job.record.log({f"{row.ratio} {row.reading}": row.value for row in ratios.itertuples()})
    job.show_outputs()


def _shown_ratios(ratios: pd.DataFrame) -> pd.DataFrame:
    """Return a table of text, with a row for each claim and a column for each reading."""
    rows = []
    for (study, ratio, printed), readings in ratios.groupby(
        ["study", "ratio", "printed"], sort=False
    ):
        row = {"Study": study, "Ratio": ratio, "The paper": printed}
        for each in readings.itertuples():
            row[READINGS[each.reading]] = f"{each.value:.2f} ({each.std_error:.2f})"
        rows.append(row)
    return pd.DataFrame(rows)


def _shown_methods(methods: pd.DataFrame) -> pd.DataFrame:
    """Return a table of text, with a row for each cell and method, and a column for each metric."""
    wide = methods.pivot(index=["scenario", "nu2", "method", "n"], columns="metric", values="value")
    shown = wide.reindex(columns=METRICS).map(
        lambda value: "" if pd.isna(value) else f"{value:.3f}"
    )
    return shown.reset_index().astype(str)
