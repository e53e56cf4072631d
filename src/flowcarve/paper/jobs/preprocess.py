"""Read or download the cells, and keep the scaled expression of the two classes."""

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

STAND_IN = "stand-in: scanpy's pbmc68k_reduced, not the paper's data"
PAPERS = {
    "paper": "the paper's data: 10x Genomics 5k Human Donor1 PBMC",
    "authors": "the paper's data, as its authors processed it",
}


def run(job: Job[CellFiles]) -> None:
    settings = job.settings
    path, labels = _files(settings)
    if path and labels and settings.counts in PAPERS:
        job.record.tags |= {"sha256 counts": digest(path), "sha256 labels": digest(labels)}
    first, second = map(str, settings.classes)
    if path and is_table(path):
        column = _labels(settings, labels, pd.DataFrame())
        data = cells.from_scaled(read_scaled(path), column, (first, second))
    else:
        matrix = read_counts(path) if path else cells.stand_in()
        data = cells.prepare(matrix, _labels(settings, labels, matrix.obs), (first, second))
    source = PAPERS.get(settings.counts, path.name) if path else STAND_IN
    data = replace(data, source=source, is_papers=settings.counts in PAPERS)
    storage.save(job.outputs["data"], "cells", vars(data))
    job.record.tags |= {"data": source, "warning": " ".join(data.notes) or "none"}
    for note in data.notes:
        print(f"flowcarve: {note}", file=sys.stderr)
    rows, genes = data.expression.shape
    job.record.log({"cells": rows, "genes": genes, "unlabelled": data.unlabelled})


def _files(settings: CellFiles) -> tuple[Path | None, Path | None]:
    """The expression, unless it is the stand-in, and the labels, unless it holds them."""
    labels, tenx = Path(settings.labels) if settings.labels else None, settings.download
    if settings.counts == "paper":
        assert tenx  # the schema requires it
        return download.fetch(**tenx)
    if settings.counts == "authors":
        where = settings.authors
        assert where  # the default config has it
        if not (labels or tenx):
            raise FlowcarveError(
                "The authors' matrix holds no labels: use config/paper.yaml, which downloads them, "
                "or set pbmc.labels."
            )
        matrix = download.fetch_authors(**where)
        if tenx and not labels:
            labels = download.fetch_labels(tenx["url"], tenx["folder"], tenx["labels_sha256"])
        return matrix, labels
    return None if settings.counts == "stand-in" else Path(settings.counts), labels


def _labels(settings: CellFiles, file: Path | None, annotations: pd.DataFrame) -> pd.Series:
    if file:
        return read_labels(file, settings.label_column)
    if not annotations.shape[1]:
        raise FlowcarveError(
            f"{settings.counts} holds no labels: set pbmc.labels to a table of them."
        )
    what = "column of the cells' annotations"
    return annotations[find_name(settings.label_column, annotations.columns, what)]
