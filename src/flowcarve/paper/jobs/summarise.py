"""The jobs that summarise the simulation studies, and check the paper's claims against them.

A study's replicates were computed in batches, called shards, with a file of rows for each.
"""

import pandas as pd

from flowcarve.core import storage
from flowcarve.flows.recipes import RECIPES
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
    "alone is by the same flow with no correction. Printed is from the paper's text, or from the "
    "output of its authors' notebooks. Replicates counts those of one scenario, before selection."
)
RECIPE_NOTE = "The flows' recipes were: {}. The paper's own has {}."
LENGTHS_NOTE = (
    "Five claims need the flow's intervals to be longer than ours are. tables/authors_recipe.md "
    "holds them against the paper's own recipe, and against the exact intervals."
)
# The columns that the Markdown table of claims shows, and their headings.
HEADINGS = {
    "study": "Study",
    "claim": "Claim",
    "rule": "Rule",
    "replicates": "Replicates",
    "printed": "Printed",
    "ours": "Ours",
    "reproduces": "Reproduces",
    "flow_alone": "Flow alone",
    "flow_alone_reproduces": "Reproduces, flow alone",
}


def study(job: Job[NoSettings]) -> None:
    """Write all of one study's rows to a CSV file, and save the study's summary.

    The shards are read one at a time, and only each replicate's scores stay in memory.
    """
    scores = []
    recipe = ""
    path = job.outputs["replicates"]
    with storage.atomic(path) as scratch, open(scratch, "w", encoding="utf-8") as handle:
        for number, shard in enumerate(job.shards()):
            rows = pd.DataFrame(shard, columns=summary.ROW_COLUMNS)
            handle.write(csv_text(rows, header=number == 0))
            scores.append(summary.scores(rows))
            recipe = shard[0]["flow_recipe"] if shard else recipe
    table = summary.summarise(job.study, scores).assign(flow_recipe=recipe)
    job.save("summary", table.to_dict("records"))
    for row in table.itertuples():
        job.record.log({f"{row.metric} {row.method} {row.scenario} nu2 {row.nu2:g}": row.value})


def combine(job: Job[Claims]) -> None:
    """Join the studies' summaries, and write the table of which claims they reproduce."""
    rows = [row for path in job.inputs["summaries"] for row in storage.load(path, "summary")]
    table = pd.DataFrame(rows, columns=summary.STUDY_COLUMNS)
    verdicts = claims(table, job.settings.replicates)
    write_csv(job.outputs["summary"], table)
    write_csv(job.outputs["csv"], verdicts)
    shown = verdicts[list(HEADINGS)].astype(str).rename(columns=HEADINGS)
    recipes = table.groupby("study", sort=False).flow_recipe.first()
    recipe_note = RECIPE_NOTE.format(
        "; ".join(f"{study}, {recipe}" for study, recipe in recipes.items()),
        RECIPES["paper"].description,
    )
    notes = [FLOW_NOTE, recipe_note, LENGTHS_NOTE, PBMC_NOTE]
    storage.write_text(job.outputs["markdown"], markdown(shown, notes))
    job.record.log({"claims": len(verdicts), "reproduced": (verdicts.reproduces == "yes").sum()})
    job.record.log(summary.headlines(table))
    job.show_outputs()
