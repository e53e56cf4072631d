"""The calibration grid's table and figure."""

from dataclasses import asdict

import pandas as pd

from flowcarve.io import figures, storage
from flowcarve.io.text_tables import markdown, write_csv
from flowcarve.jobs.job import Job
from flowcarve.jobs.settings import Cell, NoSettings
from flowcarve.studies.coverage import JOINT_COLUMNS, ROW_COLUMNS, cell_scores, verdict
from flowcarve.studies.figures.calibration import calibration_figure
from flowcarve.studies.grid import CELLS


def cell(job: Job[Cell]) -> None:
    parts = (job.load("rows", part=part) for part in range(len(job.inputs["rows"])))
    rows = pd.DataFrame(
        [row for part in parts for row in part], columns=ROW_COLUMNS + JOINT_COLUMNS
    )
    scores = cell_scores(rows)
    line = asdict(CELLS[job.settings.cell]) | scores | {"verdict": verdict(scores)}
    write_csv(job.outputs["scores"], pd.DataFrame([line]))
    write_csv(job.outputs["replicates"], rows)
    job.record.log(scores)
    job.record.tags["verdict"] = verdict(scores)


def grid(job: Job[NoSettings]) -> None:
    table = pd.concat(map(pd.read_csv, job.inputs["cells"]), ignore_index=True)
    shown = table.map(lambda value: f"{value:.3f}" if isinstance(value, float) else value)
    shown = shown.mask(table.isna(), "")
    write_csv(job.outputs["csv"], table)
    storage.write_text(
        job.outputs["markdown"],
        markdown(shown, ["docs/accuracy.md defines the cells and columns."]),
    )
    figures.save(calibration_figure(table), job.outputs["png"], job.outputs["pdf"])
    job.record.log({"cells": len(table), "passing": (table.verdict == "passes").sum()})
    job.show_outputs()
