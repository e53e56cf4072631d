"""The job that writes the table of the paper's single-cell example, and its forest plot.

The data are peripheral blood mononuclear cells (PBMC) of two classes. The class is regressed on
principal components of gene expression, whose number is chosen by cross-validation. The table has
a row for each component, and is written as CSV, Markdown and LaTeX.
"""

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import NoSettings
from flowcarve.paper.studies.base import Cells
from flowcarve.report import figures, text_tables
from flowcarve.report.forest import forest
from flowcarve.report.summary import flags
from flowcarve.tracking.analyses import log_table

ANSWER = "p_value", "ci_low", "ci_high"  # the columns that each method has, after its prefix
# Table 1 of Liu and Panigrahi (2025), as printed. It is shown; nothing is computed from it.
PRINTED = pd.DataFrame(
    [
        ("PC1", 0.000, -1.913, -0.581, 0.005, -1.840, -0.359),
        ("PC2", 0.000, -4.117, -2.375, 0.001, -4.590, -2.676),
        ("PC3", 0.022, -1.609, -0.125, 0.783, -2.947, 1.170),
        ("PC4", 0.516, -0.810, 0.407, 0.834, -1.932, 1.106),
        ("PC5", 0.588, -0.379, 0.668, 0.264, -0.353, 1.175),
        ("PC6", 0.136, -0.162, 1.186, 0.889, -4.660, 1.323),
    ],
    columns=["term", *(f"printed_{prefix}{name}" for prefix in ("naive_", "") for name in ANSWER)],
)
# The heading of each method's columns, by the prefix of their names.
GROUPS = {
    "": "Selective",
    "flow_": "Flow alone",
    "naive_": "Naive",
    "authors_": "Authors' way",
    "printed_": "Printed",
    "printed_naive_": "Printed naive",
}
ALONE = (
    "Selective: the flow, corrected by calling the selector. Flow alone: the same flow with no "
    "correction, which is the paper's method."
)
AUTHORS = (
    "Authors' way: the paper's recipe, with the flow evaluated with the other coefficients at 0. "
    "The flow was trained near the estimate, so there it extrapolates; ours is evaluated near "
    "the estimate, tilted, and checked against the selector."
)
PRINTED_NOTE = (
    "Printed: the paper's Table 1, from 140 memory and 93 naive cells and 6 components. Its "
    "components' signs may be the opposite of ours."
)


def table(job: Job[NoSettings]) -> None:
    """Write the table and the plot. With the paper's data, its printed values are shown too."""
    data = Cells(**storage.load(job.input("data"), "cells"))
    rows = pd.DataFrame(job.load("rows")).drop(columns=["scenario", "nu2", "replicate"])
    if data.is_papers:
        rows = rows.merge(PRINTED, how="left", on="term")
    rows = rows.assign(cells=len(data.labels), data=data.source)
    notes = _table_notes(data, rows)
    groups = {prefix: name for prefix, name in GROUPS.items() if f"{prefix}p_value" in rows}
    shown = text_tables.readable(rows, groups)
    title = "{1} against {0}".format(*data.classes)
    figure = forest(rows, 0.95, title, f"Data: {data.source}. {len(data.labels)} cells.")
    figures.save(figure, job.outputs["png"], job.outputs["pdf"])
    text_tables.write_csv(job.outputs["csv"], rows)
    storage.write_text(job.outputs["markdown"], text_tables.markdown(shown, notes))
    storage.write_text(job.outputs["latex"], text_tables.latex(shown, notes))
    job.record.log({"components": len(rows)})
    log_table(job.record, rows, ("estimate", "p_error", *ANSWER))
    distinct_warnings = dict.fromkeys(filter(None, rows.warning))
    job.record.tags |= {"data": data.source, "warning": "; ".join(distinct_warnings) or "none"}
    job.show_outputs()


def _table_notes(data: Cells, rows: pd.DataFrame) -> list[str]:
    """Return the notes under the table: on the data, the methods and the global test."""
    ones = int(data.labels.sum())
    first_row = rows.iloc[0]
    notes = [
        f"Data: {data.source}. {ones} {data.classes[1]} cells (coded 1) and "
        f"{len(data.labels) - ones} {data.classes[0]} cells; cross-validation chose "
        f"{len(rows)} components. Intervals are 95%. Each component's largest loading is "
        f"positive. The largest Monte Carlo error of a p-value is {rows.p_error.max():.3f}.",
        f"{ALONE} It is the average of five flows, each with {first_row.flow_recipe}.",
    ]
    if not data.raw_counts and not data.already_scaled:
        notes.append(
            "The values were not counts, so they were taken as normalised: scaled, with no "
            "quality control."
        )
    if data.already_scaled:
        notes.append("The values were already scaled, and were used as they came.")
    notes += data.notes
    if data.unlabelled:
        notes.append(f"{data.unlabelled} cells have no label and are in neither class.")
    if "global_failure" in rows:
        notes.append(f"The global test failed. {first_row.global_failure}")
    else:
        by_rank = text_tables.p_text(first_row.global_p_value, "= ")
        by_chi2 = text_tables.p_text(first_row.global_chi2_p_value, "= ")
        notes.append(
            f"All coefficients 0: p {by_rank} by rank among {first_row.global_draws} null draws; "
            f"p {by_chi2} by the pullback's chi-squared test."
        )
    notes += flags(rows)
    if "authors_p_value" in rows:
        notes.append(AUTHORS)
    if data.is_papers:
        notes.append(PRINTED_NOTE)
    return notes
