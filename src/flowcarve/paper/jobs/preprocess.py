"""The job that reads or downloads the single cells, and keeps two classes' scaled expression.

The config's `pbmc.counts` says where the cells come from. It is a path, or one of three words:
"paper" for the raw counts from 10x Genomics, "authors" for the matrix as the paper's authors
processed it, and "stand-in" for a small data set that comes with scanpy.

A class is a type of cell. The PBMC study, of peripheral blood mononuclear cells, tells two classes
apart by their genes. The expression is scaled when each gene has been standardised.
"""

import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.table import find_name
from flowcarve.paper.cells import download
from flowcarve.paper.cells.counts import read_counts
from flowcarve.paper.cells.labels import read_labels
from flowcarve.paper.cells.scaled import is_table, read_scaled
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import CellFiles
from flowcarve.paper.studies import cells
from flowcarve.tracking.records import digest

# How the tables and figures describe each source of cells.
STAND_IN = "stand-in: scanpy's pbmc68k_reduced, not the paper's data"
PAPERS = {
    "paper": "the paper's data: 10x Genomics 5k Human Donor1 PBMC",
    "authors": "the paper's data, as its authors processed it",
}


def run(job: Job[CellFiles]) -> None:
    """Save the scaled expression and the labels of the cells in the two classes."""
    settings = job.settings
    path, labels_path = _locate_files(settings)
    if path and labels_path and settings.counts in PAPERS:
        job.record.tags |= {"sha256 counts": digest(path), "sha256 labels": digest(labels_path)}
    first, second = map(str, settings.classes)
    # A text table is already scaled, and has no annotations that could hold the labels.
    if path and is_table(path):
        labels = _load_labels(settings, labels_path, pd.DataFrame())
        data = cells.from_scaled(read_scaled(path), labels, (first, second))
    else:
        matrix = read_counts(path) if path else cells.stand_in()
        labels = _load_labels(settings, labels_path, matrix.obs)
        data = cells.prepare(matrix, labels, (first, second))
    source = PAPERS.get(settings.counts, path.name) if path else STAND_IN
    data = replace(data, source=source, is_papers=settings.counts in PAPERS)
    storage.save(job.outputs["data"], "cells", vars(data))
    job.record.tags |= {"data": source, "warning": " ".join(data.notes) or "none"}
    for note in data.notes:
        print(f"flowcarve: {note}", file=sys.stderr)
    rows, genes = data.expression.shape
    job.record.log({"cells": rows, "genes": genes, "unlabelled": data.unlabelled})


def _locate_files(settings: CellFiles) -> tuple[Path | None, Path | None]:
    """Return the paths of the expression and of the labels, after any download that they need.

    The first is None for the stand-in. The second is None if the labels have no file of their own.
    """
    labels = Path(settings.labels) if settings.labels else None
    tenx = settings.download  # where to get the files of 10x Genomics
    if settings.counts == "paper":
        assert tenx  # the schema requires it
        return download.fetch(**tenx)
    if settings.counts == "authors":
        authors = settings.authors
        assert authors  # the default config has it
        if not (labels or tenx):
            raise FlowcarveError(
                "The authors' matrix holds no labels: use config/paper.yaml, which downloads them, "
                "or set pbmc.labels."
            )
        matrix = download.fetch_authors(**authors)
        if tenx and not labels:
            labels = download.fetch_labels(tenx["url"], tenx["folder"], tenx["labels_sha256"])
        return matrix, labels
    if settings.counts == "stand-in":
        return None, labels
    return Path(settings.counts), labels


def _load_labels(settings: CellFiles, file: Path | None, annotations: pd.DataFrame) -> pd.Series:
    """Return the labels by barcode, from `file` if there is one, or else from `annotations`."""
    if file:
        return read_labels(file, settings.label_column)
    if not annotations.shape[1]:
        raise FlowcarveError(
            f"{settings.counts} holds no labels: set pbmc.labels to a table of them."
        )
    what = "column of the cells' annotations"
    return annotations[find_name(settings.label_column, annotations.columns, what)]
