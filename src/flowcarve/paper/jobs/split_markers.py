"""The jobs that find marker genes by count splitting, when the workflow builds `markers`.

`counts` filters the cells, `tests` clusters them and tests the genes, and `table` writes the tables
and the figures. They pass the cells along in h5ad files.
"""

from math import inf
from pathlib import Path

import anndata

from flowcarve.api.markers import infer_markers
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.annotated import are_counts
from flowcarve.paper.cells.counts import read_cells
from flowcarve.paper.cells.marker_files import write_cells, write_markers
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.preprocess import STAND_IN
from flowcarve.paper.jobs.settings import MarkerCounts, NoSettings, SplitMarkers
from flowcarve.paper.studies import cells
from flowcarve.result.markers import KEY, Markers
from flowcarve.tracking.analyses import log_markers

NOT_COUNTS = (
    "{} does not hold raw counts, which count splitting needs. Give the counts, or set "
    "markers.clusterer to test these values by a scan."
)


def counts(job: Job[MarkerCounts]) -> None:
    """Write the counts of the cells that pass quality control, with notes on those."""
    settings = job.settings
    path = Path(settings.counts)
    is_stand_in = settings.counts == "stand-in"
    given = cells.stand_in_counts() if is_stand_in else read_cells(path, settings.genes_in)
    if not are_counts(given.X):
        raise FlowcarveError(NOT_COUNTS.format(path))
    most_genes = settings.max_genes or inf
    kept = cells.quality_control(given, settings.min_genes, most_genes, settings.max_mitochondrial)
    source = STAND_IN if is_stand_in else path.name
    notes = [f"Data: {source}.", f"{kept.n_obs:,} of {given.n_obs:,} cells passed quality control."]
    if not cells.mitochondrial_genes(given.var).any():
        notes.append(cells.NO_MITOCHONDRIAL_GENES)
    kept.uns["notes"] = notes
    write_cells(kept, job.outputs["cells"])
    job.record.tags |= {"data": source, "warning": " ".join(notes)}
    job.record.log({"cells": kept.n_obs, "genes": kept.n_vars, "dropped": given.n_obs - kept.n_obs})


def tests(job: Job[SplitMarkers]) -> None:
    """Write the cells again, with their clusters and the tests of their genes."""
    data = anndata.read_h5ad(job.input("cells"))
    infer_markers(data, **vars(job.settings), progress=False)
    data.uns[KEY]["notes"] += list(data.uns.pop("notes"))
    write_cells(data, job.outputs["cells"])
    log_markers(job.record, Markers(data))


def table(job: Job[NoSettings]) -> None:
    """Write the tables, the dot plot, the map of the cells and the page."""
    write_markers(anndata.read_h5ad(job.input("cells")), job.outputs["report"].parent)
    job.show_outputs()
