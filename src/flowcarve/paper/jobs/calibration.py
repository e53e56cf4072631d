"""The jobs that score the calibration grid, and write and publish its table and figures.

A cell of the grid is one simulated setting, such as a family with a selector and a signal. The
grid's table has a row for each cell, with the fields of its `Cell`, its scores and a verdict. The
scores are measures such as coverage, length and power, which `studies.coverage` defines.
"""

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

# The name of each of the grid's files, by the name of the rule's output.
FILES = {
    "csv": "calibration.csv", "markdown": "calibration.md", "png": "calibration.png",
    "pdf": "calibration.pdf", "power_png": "power.png", "power_pdf": "power.pdf",
}  # fmt: skip


def cell(job: Job[CellName]) -> None:
    """Gather one cell's replicates, and write them and the cell's row of the grid's table."""
    rows = pd.DataFrame(chain.from_iterable(job.shards()), columns=ROW_COLUMNS + JOINT_COLUMNS)
    scores = cell_scores(rows)
    cell_row = asdict(CELLS[job.settings.cell]) | scores | {"verdict": verdict(scores)}
    write_csv(job.outputs["scores"], pd.DataFrame([cell_row]))
    write_csv(job.outputs["replicates"], rows)
    job.record.log(scores)
    job.record.tags["verdict"] = verdict(scores)


def grid(job: Job[NoSettings]) -> None:
    """Join the cells' rows, and write the grid's table and figures."""
    table = pd.concat(map(pd.read_csv, job.inputs["cells"]), ignore_index=True)
    _write_table_and_figures(table, job.outputs)
    job.record.log({"cells": len(table), "passing": (table.verdict == "passes").sum()})
    job.show_outputs()


def publish_cells(job: Job[Publication]) -> None:
    """Publish this run's cells, together with the published cells that it left out.

    Each row of the published table names the commit that computed it.

    To publish is to copy the files from the run's `outdir` to the config's folder `published`.
    """
    config = job.settings.config
    files = {path.name: path for path in job.inputs["files"]}
    # Each file has the same path within the published folder as within `outdir`.
    published_names = {
        name: str(path.relative_to(config["outdir"])) for name, path in files.items()
    }
    table = pd.read_csv(files[FILES["csv"]]).assign(commit=current_commit(short=True))
    published_table = Path(config["published"], published_names[FILES["csv"]])
    if published_table.exists():
        table = with_other_cells(table, pd.read_csv(published_table, dtype={"commit": str}))
    # The files are written again from the merged table, and this run's own stay as they are.
    with TemporaryDirectory() as folder:
        _write_table_and_figures(table, {kind: Path(folder, name) for kind, name in FILES.items()})
        publish(job, {published_names[name]: Path(folder, name) for name in files})


def with_other_cells(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `new`, and those of `old` for the cells that `new` lacks.

    The rows are in the grid's order. A cell that is not in the grid is dropped.
    """
    both = pd.concat([new, old])
    # The table has no column of the cells' names, so each name is rebuilt from its fields.
    designs = both[[field.name for field in fields(Cell)]].to_numpy()
    both.index = pd.Index([Cell(*design).name for design in designs])
    both = both[~both.index.duplicated()]
    return both.loc[[name for name in CELLS if name in both.index]].reset_index(drop=True)


def _write_table_and_figures(table: pd.DataFrame, paths: Mapping[str, Path]) -> None:
    """Write the grid's files to `paths`, which has the keys of `FILES`."""
    shown = table.map(lambda value: f"{value:.3f}" if isinstance(value, float) else value)
    notes = ["docs/accuracy.md defines the cells and columns."]
    write_csv(paths["csv"], table)
    storage.write_text(paths["markdown"], markdown(shown.mask(table.isna(), ""), notes))
    figures.save(calibration_figure(table), paths["png"], paths["pdf"])
    figures.save(power_figure(table), paths["power_png"], paths["power_pdf"])
