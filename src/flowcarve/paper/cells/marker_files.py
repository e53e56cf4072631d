"""The files that the command `flowcarve markers` and the workflow write for marker genes."""

from pathlib import Path

import numpy as np
from anndata import AnnData

from flowcarve.analysis import leiden
from flowcarve.core import storage
from flowcarve.data.cell_counts import CellCounts
from flowcarve.report import figures
from flowcarve.report.marker_plots import embedding_plot
from flowcarve.report.text_tables import write_csv
from flowcarve.result.markers import Markers

FILES = (
    "genes.csv", "clusters.csv", "markers.png", "markers.pdf", "embedding.png", "embedding.pdf",
    "report.html",
)  # fmt: skip
CELLS = "cells.h5ad"  # the counts, with the result


def write_cells(cells: AnnData, path: Path) -> None:
    """Write an h5ad file, atomically."""
    with storage.atomic(path) as scratch:
        cells.write_h5ad(scratch)


def write_markers(cells: AnnData, folder: Path) -> None:
    """Write the FILES of the markers that these cells hold, whose counts must be in X.

    The map is the cells' own UMAP if they have one.
    """
    markers = Markers(cells)
    findings = markers._findings
    write_csv(folder / "genes.csv", findings.table)
    labels = markers.labels.astype(object).rename("cluster")
    write_csv(folder / "clusters.csv", labels.rename_axis("cell").reset_index())
    figures.save(markers.plot(), folder / "markers.png", folder / "markers.pdf")
    markers.report(folder / "report.html")
    if "X_umap" in cells.obsm:
        coordinates = np.asarray(cells.obsm["X_umap"])
    else:
        counts = CellCounts.of(cells, None, False, findings.params.get("batch"))
        coordinates = leiden.embedding(counts.matrix, counts.batches)
    figure = embedding_plot(findings, coordinates)
    figures.save(figure, folder / "embedding.png", folder / "embedding.pdf")
