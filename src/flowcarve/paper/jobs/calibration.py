"""The calibration grid's table and figures."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.publish import current_commit, publish
from flowcarve.paper.jobs.settings import CellName, NoSettings, Publication
from flowcarve.paper.studies.coverage import JOINT_COLUMNS, ROW_COLUMNS, cell_scores, verdict
from flowcarve.paper.studies.figures.calibration import calibration_figure
from flowcarve.paper.studies.figures.power import power_figure
from flowcarve.paper.studies.grid import CELLS, Cell
from flowcarve.report import figures
from flowcarve.report.text_tables import markdown, write_csv

FILES = {
    "csv": "calibration.csv", "markdown": "calibration.md", "png": "calibration.png",
    "pdf": "calibration.pdf", "power_png": "power.png", "power_pdf": "power.pdf",
}  # fmt: skip


def cell(job: Job[CellName]) -> None:
    rows = pd.DataFrame(chain.from_iterable(job.shards()), columns=ROW_COLUMNS + JOINT_COLUMNS)
    scores = cell_scores(rows)
    line = asdict(CELLS[job.settings.cell]) | scores | {"verdict": verdict(scores)}
    write_csv(job.outputs["scores"], pd.DataFrame([line]))
    write_csv(job.outputs["replicates"], rows)
    job.record.log(scores)
    job.record.tags["verdict"] = verdict(scores)


def grid(job: Job[NoSettings]) -> None:
    table = pd.concat(map(pd.read_csv, job.inputs["cells"]), ignore_index=True)
    _write(table, job.outputs)
    job.record.log({"cells": len(table), "passing": (table.verdict == "passes").sum()})
    job.show_outputs()


def publish_cells(job: Job[Publication]) -> None:
    """Published cells that this run left out keep their lines. Each line names its commit."""
    config, files = job.settings.config, {path.name: path for path in job.inputs["files"]}
    names = {name: str(path.relative_to(config["outdir"])) for name, path in files.items()}
    table = pd.read_csv(files[FILES["csv"]]).assign(commit=current_commit(short=True))
    if (earlier := Path(config["published"], names[FILES["csv"]])).exists():
        table = with_other_cells(table, pd.read_csv(earlier, dtype={"commit": str}))
    with TemporaryDirectory() as folder:
        _write(table, {kind: Path(folder, name) for kind, name in FILES.items()})
        publish(job, {names[name]: Path(folder, name) for name in files})


def with_other_cells(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """In the grid's order, and without cells that it no longer has."""
    both = pd.concat([new, old])
    parts = both[[each.name for each in fields(Cell)]].to_numpy()
    both.index = pd.Index([Cell(*each).name for each in parts])
    both = both[~both.index.duplicated()]
    return both.loc[[name for name in CELLS if name in both.index]].reset_index(drop=True)


def _write(table: pd.DataFrame, paths: Mapping[str, Path]) -> None:
    shown = table.map(lambda value: f"{value:.3f}" if isinstance(value, float) else value)
    notes = ["docs/accuracy.md defines the cells and columns."]
    write_csv(paths["csv"], table)
    storage.write_text(paths["markdown"], markdown(shown.mask(table.isna(), ""), notes))
    figures.save(calibration_figure(table), paths["png"], paths["pdf"])
    figures.save(power_figure(table), paths["power_png"], paths["power_pdf"])
