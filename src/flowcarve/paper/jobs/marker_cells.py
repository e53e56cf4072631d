"""The job that prepares single cells for `markers`, when the config names a clusterer to scan.

It reads the cells, and keeps their most variable genes and their principal components. Counts also
go through quality control, and are normalised. The jobs in `markers.py` then cluster the cells and
test the genes.

The setting `counts` is a path, or the word "stand-in". That word asks for 700 real cells that ship
with scanpy, so that the jobs can run without a file from the user.
"""

from math import inf
from pathlib import Path

import numpy as np
from scipy import sparse

from flowcarve.core import storage
from flowcarve.core.errors import check_whole
from flowcarve.data.annotated import are_counts
from flowcarve.data.limits import check_size
from flowcarve.data.points import ROWS_A_COLUMN, principal_components
from flowcarve.paper.cells.counts import read_cells
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.preprocess import STAND_IN
from flowcarve.paper.jobs.settings import MarkerCells
from flowcarve.paper.studies import cells

AS_THEY_CAME = (
    "The values were not counts, so they were taken as normalised, with no quality control."
)
PASSED = "{:,} of {:,} cells passed quality control. Differences are of log(1 + counts per 10,000)."


def run(job: Job[MarkerCells]) -> None:
    """Save the expression (cells by genes), the components' scores, the names and the notes.

    The scores are each cell's coordinates on the principal components.
    """
    settings = job.settings
    path = Path(settings.counts)
    is_stand_in = settings.counts == "stand-in"
    # The stand-in's own matrix is scaled. Its `.raw` holds the values from before the scaling.
    given = cells.stand_in().raw.to_adata() if is_stand_in else read_cells(path, settings.genes_in)
    kept, notes = cells.normalised(
        given,
        settings.genes,
        fewest=settings.min_genes,
        most=settings.max_genes or inf,
        mitochondrial_share=settings.max_mitochondrial,
    )
    notes.append(PASSED.format(kept.n_obs, given.n_obs) if are_counts(given.X) else AS_THEY_CAME)
    check_size(kept.n_obs, kept.n_vars, "The table of cells and genes")
    # The tests estimate the components' covariance from the cells. That needs at least
    # ROWS_A_COLUMN cells for each component.
    most_components = min(kept.n_vars, kept.n_obs // ROWS_A_COLUMN)
    check_whole(
        f"With {kept.n_obs:,} cells, markers.components", settings.components, 1, most_components
    )
    # What the notes and the record call the data.
    source = STAND_IN if is_stand_in else path.name
    content = {
        "values": sparse.csr_matrix(kept.X).toarray().astype(np.float32),
        "scores": principal_components(cells.scaled(kept.X), settings.components),
        "genes": list(kept.var_names),
        "cells": list(kept.obs_names),
        "notes": [f"Data: {source}.", *notes],
    }
    storage.save(job.outputs["data"], "marker cells", content)
    job.record.tags |= {"data": source, "warning": " ".join(notes)}
    job.record.log({"cells": kept.n_obs, "genes": kept.n_vars, "dropped": given.n_obs - kept.n_obs})
