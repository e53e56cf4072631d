"""The job that writes the tables and the figures of an accuracy benchmark.

The benchmark's replicates were computed in batches, called shards, with a file of rows for each.
"""

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import NoSettings
from flowcarve.paper.studies.figures.accuracy import accuracy_figure
from flowcarve.paper.studies.figures.bounds import bounds_figure
from flowcarve.paper.studies.summary import accuracy_scores, summarise
from flowcarve.report import figures
from flowcarve.report.text_tables import markdown, write_csv

# The metrics that the Markdown table shows, in order. The CSV file has them all.
SHOWN = "pivot_error p_error exact_level median_end_error open flagged failed seconds"
NOTE = "docs/accuracy.md defines the methods, their recipes and the columns."


def run(job: Job[NoSettings]) -> None:
    """Score every shard, and write the summary as CSV, as Markdown and, if wanted, as figures."""
    scores = (accuracy_scores(pd.DataFrame(rows)) for rows in job.shards())
    summary = summarise(job.study, scores)
    pooled = summary[summary.nu2 == "all"]  # over all the randomisation variances
    wide = pooled.pivot(index=["scenario", "method", "n"], columns="metric", values="value")
    shown = wide.filter(SHOWN.split()).map(lambda value: "" if pd.isna(value) else f"{value:.3f}")
    write_csv(job.outputs["csv"], summary)
    storage.write_text(job.outputs["markdown"], markdown(shown.reset_index(), [NOTE]))
    if "png" in job.outputs:
        figures.save(accuracy_figure(summary), job.outputs["png"], job.outputs["pdf"])
        checked = pd.DataFrame(row for rows in job.shards() for row in rows if "divergence" in row)
        figures.save(bounds_figure(checked), job.outputs["bounds_png"], job.outputs["bounds_pdf"])
    metrics = {
        f"{row.metric} {row.method} {row.scenario}": row.value for row in pooled.itertuples()
    }
    job.record.log(metrics)
    job.show_outputs()
