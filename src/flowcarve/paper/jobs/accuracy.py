"""The accuracy benchmarks' tables and figure."""

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import NoSettings
from flowcarve.paper.studies.figures.accuracy import accuracy_figure
from flowcarve.paper.studies.summary import accuracy_scores, summarise
from flowcarve.report import figures
from flowcarve.report.text_tables import markdown, write_csv

SHOWN = "pivot_error p_error exact_level median_end_error open flagged failed seconds"
NOTE = "docs/accuracy.md defines the methods and the columns."


def run(job: Job[NoSettings]) -> None:
    scores = (accuracy_scores(pd.DataFrame(rows)) for rows in job.shards())
    summary = summarise(job.record.study, scores)
    pooled = summary[summary.nu2 == "all"]
    wide = pooled.pivot(index=["scenario", "method", "n"], columns="metric", values="value")
    shown = wide.filter(SHOWN.split()).map(lambda v: "" if pd.isna(v) else f"{v:.3f}")
    write_csv(job.outputs["csv"], summary)
    storage.write_text(job.outputs["markdown"], markdown(shown.reset_index(), [NOTE]))
    if "png" in job.outputs:
        figures.save(accuracy_figure(summary), job.outputs["png"], job.outputs["pdf"])
    job.record.log({f"{r.metric} {r.method} {r.scenario}": r.value for r in pooled.itertuples()})
    job.show_outputs()
