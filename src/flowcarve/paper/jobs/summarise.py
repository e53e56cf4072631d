"""Per-replicate rows, the summary and the table of claims."""

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Claims, NoSettings
from flowcarve.paper.studies import summary
from flowcarve.paper.studies.claims import claims
from flowcarve.report.text_tables import csv_text, markdown, write_csv

PBMC_NOTE = (
    "The claims about the PBMC data need the paper's own matrix; tables/pbmc.md holds them "
    "against ours when it has that."
)
FLOW_NOTE = (
    "Where a claim is about the flow, Ours is by the flow corrected by the selector, and Flow "
    "alone is by the paper's own method."
)
HEADINGS = {
    "study": "Study",
    "claim": "Claim",
    "rule": "Rule",
    "ours": "Ours",
    "reproduces": "Reproduces",
    "flow_alone": "Flow alone",
    "flow_alone_reproduces": "Reproduces, flow alone",
}


def study(job: Job[NoSettings]) -> None:
    """Reads one shard at a time, and keeps only a line of scores for each replicate."""
    parts = []
    path = job.outputs["replicates"]
    with storage.atomic(path) as scratch, open(scratch, "w", encoding="utf-8") as handle:
        for number, shard in enumerate(job.shards()):
            rows = pd.DataFrame(shard, columns=summary.ROW_COLUMNS)
            handle.write(csv_text(rows, header=not number))
            parts.append(summary.scores(rows))
    table = summary.summarise(job.record.study, parts)
    job.save("summary", table.to_dict("records"))
    for r in table.itertuples():
        job.record.log({f"{r.metric} {r.method} {r.scenario} nu2 {r.nu2:g}": r.value})


def combine(job: Job[Claims]) -> None:
    rows = [row for path in job.inputs["summaries"] for row in storage.load(path, "summary")]
    table = pd.DataFrame(rows, columns=summary.COLUMNS)
    found = claims(table, job.settings.replicates)
    write_csv(job.outputs["summary"], table)
    write_csv(job.outputs["csv"], found)
    shown = found[list(HEADINGS)].rename(columns=HEADINGS)
    storage.write_text(job.outputs["markdown"], markdown(shown, [FLOW_NOTE, PBMC_NOTE]))
    job.record.log({"claims": len(found), "reproduced": (found.reproduces == "yes").sum()})
    job.show_outputs()
